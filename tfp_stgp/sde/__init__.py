"""GPflow kernels as linear stochastic differential equations."""

from .convert import state_space
from .forms import StateSpace, stationary

__all__ = ["StateSpace", "state_space", "stationary"]
