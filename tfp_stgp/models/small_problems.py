"""Deciding when a small regression is answered by one Cholesky factor, with nothing compiled.

Tracing and compiling a Kalman filter takes seconds. Up to a few hundred rows, a dense factor costs
about as much as one eager call of the compiled filter, so compiling would not repay its time.
"""

import gpflow
import tensorflow as tf

from tfp_stgp import kernels
from tfp_stgp.foundations.subclasses import overrides
from tfp_stgp.inference.problems.problem import Problem
from tfp_stgp.sde.factors import Factor
from tfp_stgp.sde.terms import Decomposition

MOST_ROWS = 300
MOST_QUERIES = 2000
# With less noise than this share of the prior variance, the filter keeps more digits.
_LEAST_NOISE_SHARE = 1e-5
# The state-space forms of these kernels are exact, so both methods describe the same model.
_EXACT_IN_TIME = (
    gpflow.kernels.Constant,
    gpflow.kernels.Cosine,
    gpflow.kernels.Exponential,
    gpflow.kernels.Matern12,
    gpflow.kernels.Matern32,
    gpflow.kernels.Matern52,
    gpflow.kernels.Product,
    gpflow.kernels.Sum,
    kernels.Matern72,
)


def _has_exact_form(factor: Factor) -> bool:
    return all(type(part.kernel) in _EXACT_IN_TIME for part in (factor, *factor.descendants()))


def is_small_and_plain(problem: Problem) -> bool:
    """Return whether this is an eager call on few rows, with one output and an exact form."""
    decomposition, likelihood = problem.placement.decomposition, problem.likelihood
    return (
        tf.executing_eagerly()
        and problem.timeline.X.shape[0] <= MOST_ROWS
        and decomposition.outputs == 1
        and not (decomposition.loaded or decomposition.windows)
        and all(term.mixing is None for term in decomposition.terms)
        and all(_has_exact_form(factor) for term in decomposition.terms for factor in term.time)
        and type(likelihood) is gpflow.likelihoods.Gaussian
        and not overrides(likelihood, gpflow.likelihoods.Gaussian)
    )


def is_well_conditioned(dense: Decomposition, problem: Problem) -> bool:
    """Return whether the kernel's dense covariance with the problem's noise factors accurately."""
    # GPflow's own kernels lose digits far from the origin, so only functions of the lags will do.
    if not dense.summands or any(summand.called for summand in dense.summands):
        return False
    prior_variance = sum(float(summand.variance) for summand in dense.summands)
    noise_variance = tf.reduce_min(problem.likelihood.variance_at(problem.timeline.X))
    return float(noise_variance) >= _LEAST_NOISE_SHARE * prior_variance
