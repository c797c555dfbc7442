"""Gauss-Markov processes as TensorFlow Probability distributions."""

from .leg import LEG, PEG
from .markov import MarkovGaussianProcess

__all__ = ["LEG", "PEG", "MarkovGaussianProcess"]
