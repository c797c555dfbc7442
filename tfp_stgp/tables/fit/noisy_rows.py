"""Rows as values of f with Gaussian noise. A learned site is such a value too."""

from typing import Any, NamedTuple

import gpflow
import numpy as np

from tfp_stgp.inference.sites.gaussian import noisy_values
from tfp_stgp.models.learned import SiteModel

_LEAST_PRECISION = 1e-3  # of a learned site, as a share of the mean


class NoisyRows(NamedTuple):
    """The rows are in time order."""

    X: np.ndarray
    values: np.ndarray  # with the mean function in them
    noise: np.ndarray  # the variance that is known, White terms included

    def take(self, rows: np.ndarray) -> "NoisyRows":
        return NoisyRows(*(x[rows] for x in self))


def noisy_rows(model: Any) -> NoisyRows:
    """Return the rows of any model with one output."""
    problem = model.as_problem()
    timeline, decomposition = problem.timeline, problem.placement.decomposition
    X = timeline.exact_rows.numpy()
    if not isinstance(model, SiteModel):
        (rows,) = noisy_values(timeline, decomposition, gpflow.functions.Zero(), model.likelihood)
        return NoisyRows(X, *(np.array(x[:, 0], float) for x in (rows.values, rows.noise)))
    sites = problem.values.sites
    shift, precision = (np.array(x, float).ravel() for x in sites)
    usable = np.maximum(precision, _LEAST_PRECISION * np.abs(precision).mean() + 1e-12)
    if (usable != precision).any():
        # A weak or negative site keeps its slope at the posterior mean.
        mean = np.ravel(problem.site_reading(problem.remainder(), sites).marginal.mean)
        shift += (usable - precision) * mean
    nugget = np.ravel(decomposition.nugget_covariance(timeline.X))
    return NoisyRows(X, shift / usable, 1 / usable + nugget)
