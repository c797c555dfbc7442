"""Any model's rows as values of f with Gaussian noise, and the mean's coefficients from those."""

import dataclasses
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from ..effects.covariates import estimate_all
from ..effects.estimation import conditionals_for
from ..effects.regression import Regression
from ..models.learned import SiteModel
from ..neighbours.choosing import voters
from ..neighbours.search import Search
from ..neighbours.summands import prior_variances, split
from ..neighbours.whitening import Whitening
from ..sites.gaussian import noisy_values

_LEAST_PRECISION = 1e-3  # of a learned site, as a share of the mean
_LEAST_NOISE = 1e-10  # as a share of the prior's variance
_ROUGH_NEIGHBOURS = 20


class NoisyRows(NamedTuple):
    """In time order."""

    X: np.ndarray
    values: np.ndarray  # with the mean function in them
    noise: np.ndarray  # White terms included


def noisy_rows(model: Any) -> NoisyRows:
    problem = model.as_problem()
    timeline, decomposition = problem.timeline, problem.placement.decomposition
    X = timeline.exact_rows.numpy()
    if not isinstance(model, SiteModel):
        (rows,) = noisy_values(timeline, decomposition, gpflow.functions.Zero(), model.likelihood)
        return NoisyRows(X, *(np.array(x[:, 0], float) for x in (rows.values, rows.noise)))
    sites = problem.values.sites
    shift, precision = (np.array(x, float).ravel() for x in sites)
    usable = np.maximum(precision, _LEAST_PRECISION * np.abs(precision).mean() + 1e-12)
    if (
        usable != precision
    ).any():  # A weak or negative site keeps its slope at the posterior mean.
        mean = np.ravel(problem.site_reading(problem.remainder(), sites).marginal.mean)
        shift += (usable - precision) * mean
    nugget = np.ravel(decomposition.nugget_covariance(timeline.X))
    return NoisyRows(X, shift / usable, 1 / usable + nugget)


def has_coefficients(model: Any) -> bool:
    """Whether its mean is ours, and its kernel one that neighbours take."""
    one_output = not isinstance(model.kernel, gpflow.kernels.MultioutputKernel)
    return isinstance(model.mean_function, Regression) and one_output


def has_effects(model: Any) -> bool:
    return has_coefficients(model) and bool(model.mean_function.effects)


def estimate_mean(model: Any, retune: bool = False, rough: bool = False) -> None:
    """Set the coefficients of the model's mean from its rows, with the levels that those have.

    With learned sites, this is one step of Newton's method. A `rough` one has few neighbours.
    """
    if not has_coefficients(model):
        return
    (X, values, noise), mean = noisy_rows(model), model.mean_function
    effects = [
        x if x.levels is None else dataclasses.replace(x, levels=x.levels.seen_in(X))
        for x in mean.all_effects()
    ]
    rows, summands = tf.constant(X), split(model.kernel, X.shape[1])[0]
    size, neighbours = conditionals_for(effects, len(X))
    neighbours = min(neighbours, _ROUGH_NEIGHBOURS) if rough else neighbours
    search = Search(voters(summands, rows), rows, neighbours, seed=0)
    members = search.earlier(search.sample(size))
    noise = np.maximum(noise, _LEAST_NOISE * prior_variances(summands, rows).numpy())
    white = Whitening.under(summands, X, noise, members)
    if not np.isfinite(white.weights).all():
        raise FloatingPointError(
            "The covariance of some near rows is singular to rounding error. Use float64, or a "
            "likelihood with more noise."
        )
    mean.hold(*estimate_all(effects, X, values, white, retune=retune)[:2])
