"""Fitting a likelihood's own parameters, such as a dispersion, by leave-one-out densities.

A row's cavity is the prediction of f at that row from all the other rows. The parameters maximise
the sum of log ∫ p(y | f) cavity(f) df, whose gradient is that of expectation propagation (Seeger,
2005). The integrals are taken by Gauss-Hermite quadrature.

The ELBO would score each row under a posterior that was fitted to that row too. That understates
the dispersion wherever the field is fine enough to follow single rows.
"""

from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.optimize
import tensorflow as tf

from tfp_stgp.likelihoods import pointwise
from tfp_stgp.models.learned import SiteModel

from .settings import Settings

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)
_NODE_SPREAD = 2.0  # The nodes have up to this multiple of the marginal's variance.
_LEAST_CAVITY_SHARE = 1e-6  # the least precision of a cavity, as a share of the marginal's
_MOST_STEPS = 12
# Tweedie's power and dispersion lie along a narrow ridge, on which the first steps gain little.
_LEAST_NATS = 2e-4
# An unconstrained parameter moves at most this far in a round, since the cavities would move too.
_LONGEST_MOVE = 1.0


class Trial(NamedTuple):
    """The best parameters for fixed cavities, and the mean leave-one-out log density under them."""

    values: np.ndarray  # unconstrained
    score: float
    first_score: float  # the score at the parameters from which the search started


def _quadrature(
    model: SiteModel, rows: np.ndarray, more_variance: float, move: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and log weights [K, rows] that integrate over the cavities of some rows.

    The nodes lie around the marginal, which is where the likelihood times the cavity has its mass.
    Each cavity first gains `more_variance`, and its mean gains `move`.
    """
    store = model.site_store
    arrays = store.shift, store.precision, store.cavity_mean, store.cavity_covariance
    # What CVI keeps as its cavities are the marginals.
    shift, precision, mean, variance = (np.array(x, float).ravel()[rows] for x in arrays)
    variance = np.maximum(variance, 1e-30)
    cavity_variance = variance / np.maximum(1 - precision * variance, _LEAST_CAVITY_SHARE)
    cavity_mean = mean - cavity_variance * (shift - precision * mean)
    if more_variance:
        cavity_mean += move
        cavity_variance = np.maximum(cavity_variance + more_variance, cavity_variance / 100)
        usable = np.maximum(precision, 0)  # A negative site keeps only its slope.
        slope = shift - precision * mean + usable * (mean - cavity_mean)
        variance = 1 / (1 / cavity_variance + usable)
        mean = cavity_mean + variance * slope
    spread = np.minimum(_NODE_SPREAD * variance, cavity_variance)
    nodes = mean + np.sqrt(spread) * _NODES[:, None]
    log_ratios = _NODES[:, None] ** 2 - (nodes - cavity_mean) ** 2 / cavity_variance
    log_ratios += np.log(spread / cavity_variance)
    return nodes, np.log(_WEIGHTS / _WEIGHTS.sum())[:, None] + log_ratios / 2


class LikelihoodStep:
    """The step that fits the likelihood of a model with CVI sites, on a sample of its rows."""

    def __init__(self, model: SiteModel, settings: Settings) -> None:
        timeline, likelihood = model.as_problem().timeline, model.likelihood
        count = len(timeline.X)
        self._model, self._variables = model, likelihood.trainable_variables
        self._rows = np.random.default_rng(0).permutation(count)[: settings.likelihood_rows]
        self._counted_rows = min(count, settings.to_refine.conditionals)
        X, Y = tf.gather(timeline.X, self._rows), tf.gather(timeline.Y, self._rows)

        @tf.function(autograph=False)
        def loss(nodes: tf.Tensor, log_weights: tf.Tensor) -> tuple[tf.Tensor, Any]:
            with tf.GradientTape() as tape:
                logs = pointwise.log_density(likelihood, X, nodes[..., None], Y)[..., 0]
                score = tf.reduce_sum(tf.reduce_logsumexp(logs + log_weights, 0))
                score += sum(x.log_prior_density() for x in likelihood.trainable_parameters)
                value = -score / len(self._rows)
            return value, tape.gradient(value, self._variables, unconnected_gradients="zero")

        self._loss = loss

    @property
    def row_count(self) -> int:
        """The number of rows that are scored."""
        return len(self._rows)

    def assign(self, values: np.ndarray) -> None:
        """Set the likelihood's variables to these unconstrained values."""
        ends = np.cumsum([np.prod(x.shape, dtype=int) for x in self._variables])
        for variable, part in zip(self._variables, np.split(values, ends[:-1]), strict=True):
            variable.assign(part.reshape(variable.shape).astype(variable.dtype.name))

    def trial(self, more_variance: float = 0.0, move: float = 0.0, rounds: int = 1) -> Trial:
        """Return the best parameters by L-BFGS, and leave the likelihood unchanged.

        :param more_variance: the variance of noise that is added to f, or removed if it is
            negative.
        :param move: the change in the level of f that goes with that noise.
        :param rounds: a factor on the limits for the number of steps and for the distance moved.
        """
        dtype, losses = gpflow.default_float(), []
        arrays = _quadrature(self._model, self._rows, more_variance, move)
        quadrature = [tf.constant(x.astype(dtype)) for x in arrays]

        def evaluate(values: np.ndarray) -> tuple[float, np.ndarray]:
            self.assign(values)
            value, gradients = self._loss(*quadrature)
            losses.append(float(value))
            return losses[-1], np.concatenate([np.ravel(x) for x in gradients], dtype=float)

        start = np.concatenate([np.ravel(x) for x in self._variables], dtype=float)
        reach = rounds * _LONGEST_MOVE
        result = scipy.optimize.minimize(
            evaluate,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(start - reach, start + reach),
            options={"maxiter": rounds * _MOST_STEPS, "ftol": _LEAST_NATS / len(self._rows)},
        )
        self.assign(start)
        if result.fun < losses[0]:
            return Trial(result.x, -float(result.fun), -losses[0])
        return Trial(start, -losses[0], -losses[0])

    def __call__(self) -> float:
        """Improve the likelihood's parameters, and return the gain in nats.

        The gain is scaled to the number of rows on which a kernel is scored, so the two add up.
        """
        if not self._variables:
            return 0.0
        values, score, first_score = self.trial()
        self.assign(values)
        return (score - first_score) * self._counted_rows if score > first_score else 0.0
