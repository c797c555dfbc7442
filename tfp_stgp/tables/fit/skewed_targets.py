"""Whether several positive targets are better modelled by their logarithms, under "auto".

The logarithms of concentrations are much nearer to being linearly related than they are themselves.
"""

from typing import Any

import numpy as np
import scipy.stats

from ..data.schema import Rows, Schema
from .choices import Choices

_LEAST_SKEWNESS = 0.5
_COMPARED_ROWS = 2000
_STANDARD_ERRORS = 2.0  # by which the logarithms must win


def may_be_lognormal(columns: Schema, rows: Rows, choices: Choices) -> bool:
    """Return whether the family is left open, and several targets are positive and skewed."""
    is_open = choices.names_family and choices.likelihood == "auto" and not choices.needs_gradients
    if not (is_open and columns.targets and choices.max_steps != 0 and rows.values.min() > 0):
        return False
    codes = columns.target_codes(rows.inputs)
    each = (rows.values[codes == code] for code in np.unique(codes))
    return any(x.std() > 1e-6 * x.mean() and scipy.stats.skew(x) > _LEAST_SKEWNESS for x in each)


def predicts_better(challenger: Any, holder: Any) -> bool:
    """Return whether one `TableModel` clearly beats another on their rows, each left out."""
    chosen = np.random.default_rng(0).permutation(len(holder.rows.values))[:_COMPARED_ROWS]
    rows = holder.rows.where(chosen)

    def log_densities(fitted: Any) -> np.ndarray:
        centre, spread = fitted.scaling.target_scale(rows.inputs)
        in_model_units = fitted.left_out(chosen).log_density((rows.values - centre) / spread)
        return np.asarray(in_model_units - np.log(spread))

    gains = log_densities(challenger) - log_densities(holder)
    return bool(gains.mean() > _STANDARD_ERRORS * scipy.stats.sem(gains))
