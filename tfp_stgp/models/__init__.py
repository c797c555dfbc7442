"""Gaussian process models that take time linear in the length of the record."""

from typing import TYPE_CHECKING

from tfp_stgp.inference.posterior.posterior import Posterior

from .averaged import AveragedGPR
from .chunked import ChunkedGPR
from .counterparts import missing_model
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

if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

    def __getattr__(name: str) -> None:
        raise missing_model(name)
