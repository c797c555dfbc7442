"""How each term of a kernel sees space and time: at stations, or through pseudo-points."""

__all__: list[str] = []
