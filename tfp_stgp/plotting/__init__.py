"""Pictures of a fitted model. Each function draws on `ax`, or on new axes, and returns them.

`model` is a `TableModel`, or a Markov model with one output.
"""

from .diagnostics import calibration, kernel, training
from .maps import mean_map, overview, uncertainty_map
from .mixing import modes
from .over_time import components, series

__all__ = [
    "calibration",
    "components",
    "kernel",
    "mean_map",
    "modes",
    "overview",
    "series",
    "training",
    "uncertainty_map",
]
