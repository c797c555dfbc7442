"""Pictures of a fitted model. Each function draws on `ax`, or on new axes, and returns them.

`model` is a `TableModel`, or a Markov or Vecchia model with one output. Of a table's several
targets, a picture shows the one that `target` names, and by default the first.
"""

from .covariates import effects
from .diagnostics import calibration, kernel, training
from .leave_one_out import residuals
from .mixing import modes
from .over_space import maps, mean_map, median_map, uncertainty_map
from .over_time import components, series
from .overviews import overview
from .variograms import variogram

__all__ = [
    "calibration",
    "components",
    "effects",
    "kernel",
    "maps",
    "mean_map",
    "median_map",
    "modes",
    "overview",
    "residuals",
    "series",
    "training",
    "uncertainty_map",
    "variogram",
]
