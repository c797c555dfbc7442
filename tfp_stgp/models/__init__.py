"""Gaussian process models that take time linear in the length of the record."""

from ..posterior.posterior import Posterior
from .averaged import AveragedGPR
from .chunked import ChunkedGPR
from .gpr import MarkovGPR
from .lmm import InfiniteLMM
from .sgpr import MarkovSGPR
from .vecchia import VecchiaGPR, VecchiaVGP
from .vgp import MarkovSVGP, MarkovVGP

__all__ = [
    "AveragedGPR",
    "ChunkedGPR",
    "InfiniteLMM",
    "MarkovGPR",
    "MarkovSGPR",
    "MarkovSVGP",
    "MarkovVGP",
    "Posterior",
    "VecchiaGPR",
    "VecchiaVGP",
]
