"""Linear algebra shaped for XLA's CPU backend."""

__all__: list[str] = []
