"""The rows of a model: checked, put in time order, or read in chunks."""

__all__: list[str] = []
