"""The kernels that GPflow lacks. They work in GPflow's own models too."""

from .separable import Separable

__all__ = ["Separable"]
