"""Rows as values of f with Gaussian noise, which is the form in which the fit loop sees any data.

A learned site with precision λ and shift h is the value h / λ with noise of variance 1 / λ.
"""

from typing import Any, NamedTuple

import gpflow
import numpy as np

from tfp_stgp.inference.rules.site_rules import CVI
from tfp_stgp.inference.sites.gaussian import noisy_values
from tfp_stgp.models.learned import SiteModel

_LEAST_PRECISION = 1e-3  # the least precision of a learned site, as a share of the sites' mean


class NoisyRows(NamedTuple):
    """N noisy values of f, in time order."""

    X: np.ndarray  # [N, D]
    values: np.ndarray  # [N]. The mean function is not subtracted.
    noise: np.ndarray  # [N], the known variance of the noise, including any White terms

    def take(self, rows: np.ndarray) -> "NoisyRows":
        return NoisyRows(*(x[rows] for x in self))


def noisy_rows(model: Any) -> NoisyRows:
    """Return the rows, or the learned sites, of a model with one output as noisy values of f."""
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
        # A site whose precision is raised keeps its gradient at the posterior mean.
        marginal = problem.values.cavity  # What CVI keeps as its cavities are the marginals.
        if not (isinstance(model.inference, CVI) and np.all(marginal.covariance)):
            marginal = problem.site_reading(problem.remainder(), sites).marginal
        shift += (usable - precision) * np.ravel(marginal.mean)
    nugget = np.ravel(decomposition.nugget_covariance(timeline.X))
    return NoisyRows(X, shift / usable, 1 / usable + nugget)
