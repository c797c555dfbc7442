"""Gaussian sites on the rows, from noise or from a rule, and their projection onto a chain."""

__all__: list[str] = []
