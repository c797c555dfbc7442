"""Averaging over many structural kernels, for many separate series at once."""

__all__: list[str] = []
