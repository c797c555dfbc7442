"""Gaussian process models that take time linear in the length of the record."""

from .gpr import MarkovGPR
from .posterior import Posterior
from .sgpr import MarkovSGPR

__all__ = ["MarkovGPR", "MarkovSGPR", "Posterior"]
