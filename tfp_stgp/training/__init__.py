"""Fitting models."""

from .fitting import fit
from .history import History
from .restarts import fit_best

__all__ = ["History", "fit", "fit_best"]
