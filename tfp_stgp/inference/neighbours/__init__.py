"""Nearest neighbours: reading a kernel, searching, and conditioning on a few rows."""

__all__: list[str] = []
