"""The parts of the nearest-neighbour (Vecchia) approximation that need no model.

They read a kernel's lengthscales, search for each row's neighbours, and condition on a few rows.
"""

__all__: list[str] = []
