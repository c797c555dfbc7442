"""Where a model keeps each term of its kernel: at stations, pseudo-points or inducing times."""

__all__: list[str] = []
