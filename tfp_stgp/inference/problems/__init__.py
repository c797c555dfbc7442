"""A model at its present parameters: it makes the sites, and hands them to a solver."""

__all__: list[str] = []
