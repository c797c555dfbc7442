"""Pictures of a fitted model. Each function draws on `ax`, or on new axes, and returns them.

`model` is a `TableModel`, or a Markov or Vecchia model with one output.
"""

from .covariates import effects
from .diagnostics import calibration, kernel, training
from .left_out import residuals
from .maps import mean_map, overview, uncertainty_map
from .mixing import modes
from .over_time import components, series

__all__ = [
    "calibration",
    "components",
    "effects",
    "kernel",
    "mean_map",
    "modes",
    "overview",
    "residuals",
    "series",
    "training",
    "uncertainty_map",
]
