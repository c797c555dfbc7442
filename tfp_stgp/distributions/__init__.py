"""Gauss-Markov processes as TensorFlow Probability distributions."""

from .leg import LEG, PEG
from .markov import MarkovGaussianProcess
from .trees import TreeLEG, TreePEG

__all__ = ["LEG", "PEG", "MarkovGaussianProcess", "TreeLEG", "TreePEG"]
