"""Prediction from any solver's result."""

__all__: list[str] = []
