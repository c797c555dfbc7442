"""Deciding whether `likelihood="auto"` models the logarithms of positive targets.

This applies to several targets, and to a censored series. The logarithms of concentrations, for
example, are much nearer to being linearly related than the concentrations themselves.
"""

from typing import Any

import numpy as np
import scipy.stats

from ..data.schema import Rows, Schema
from ..families.censored import Outcomes
from .choices import Choices

_LEAST_SKEWNESS = 0.5
_COMPARED_ROWS = 2000
_STANDARD_ERRORS = 2.0  # the margin by which the logarithms must win


def may_be_lognormal(columns: Schema, rows: Rows, choices: Choices) -> bool:
    """Return whether a lognormal fit is worth trying: the targets are positive and skewed."""
    is_open = choices.names_family and choices.likelihood == "auto" and not choices.needs_gradients
    # Any other positive series gets an average of both families.
    is_compared = columns.targets or (rows.is_censored and not (columns.space or columns.noise))
    if not (is_open and is_compared and choices.max_steps != 0 and rows.values.min() > 0):
        return False
    codes = columns.target_codes(rows.inputs)
    each = (rows.values[codes == code] for code in np.unique(codes))
    return any(x.std() > 1e-6 * x.mean() and scipy.stats.skew(x) > _LEAST_SKEWNESS for x in each)


def predicts_better(candidate: Any, current: Any) -> bool:
    """Return whether one `TableModel` clearly beats another in leave-one-out log density."""
    chosen = np.random.default_rng(0).permutation(len(current.rows.values))[:_COMPARED_ROWS]
    rows = current.rows.where(chosen)

    def log_densities(fitted: Any) -> np.ndarray:
        outcomes = Outcomes(fitted.left_out(chosen), fitted.scaling.observations(rows))
        return outcomes.log_density(fitted.scaling.target_scale(rows.inputs)[1])

    gains = log_densities(candidate) - log_densities(current)
    return bool(gains.mean() > _STANDARD_ERRORS * scipy.stats.sem(gains))
