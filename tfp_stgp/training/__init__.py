"""Fitting models."""

from .fitting import fit
from .history import History

__all__ = ["History", "fit"]
