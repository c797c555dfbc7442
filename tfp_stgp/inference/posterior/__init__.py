"""Predicting from any solver's result, and saving that result."""

__all__: list[str] = []
