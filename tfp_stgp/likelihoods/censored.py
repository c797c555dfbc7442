"""Observations that are known only to lie below or above a limit (Tobin, 1958)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import likelihoods as known
from gpflow.base import MeanAndVariance
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function

from .arguments import column_index
from .gamma import GammaByMean
from .lognormal import LogNormal
from .recognition import cell_log_prob, keeps_density

_KINDS = (known.Gaussian, LogNormal, known.StudentT, known.Gamma, GammaByMean)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
# Below this, a gamma tail probability is replaced by the first term of its expansion.
_MIN_TAIL_PROBABILITY = 1e-30
# Within this distance of zero, Student's distribution function is replaced by its tangent.
_NEAR_ZERO = 1e-3


class Censored(known.ScalarLikelihood):
    """A likelihood for data in which some Y are only limits on the true value.

    A column of X holds each row's side: -1 if the true value is below Y, 1 if it is above, and 0 if
    Y is the value itself. A censored row contributes the probability of its side of the limit.
    Predicted means and variances are those of the uncensored value, whatever that column holds.

    :param likelihood: the likelihood of the uncensored value. It is GPflow's `Gaussian`, `StudentT`
        or `Gamma`, or `LogNormal`.
    :param side_column: the column of X that holds the sides, or a list with one for each column of
        Y. Exclude those columns from the kernel with `active_dims`.
    """

    def __init__(self, likelihood: Any, *, side_column: int | Sequence[int] = -1) -> None:
        super().__init__()
        if not any(keeps_density(likelihood, kind) for kind in _KINDS):
            raise TypeError(
                "Censoring needs a distribution function, so `likelihood` must be a Gaussian, "
                f"LogNormal, StudentT or Gamma, but it is {type(likelihood).__name__}."
            )
        given = list(side_column) if isinstance(side_column, Sequence) else [side_column]
        if not given or None in given:
            raise ValueError("`side_column` must name a column of X, or one for each column of Y.")
        self.likelihood = likelihood
        self.side_columns = np.array([column_index(x, "side_column") for x in given])

    def sides_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the side of each row, as [..., 1] or with one for each column of Y.

        :param X: the inputs [..., D].
        """
        return tf.stack([X[..., int(column)] for column in self.side_columns], -1)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.likelihood.conditional_mean(X, F)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.likelihood.conditional_variance(X, F)

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        return self.likelihood.predict_mean_and_var(X, Fmu, Fvar)

    def _log_tail_probability(
        self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor, f_variance: Any = 0
    ) -> Any:
        """Return the log probability that the true value lies on each row's side of Y.

        Under Gaussian or lognormal noise only, f is integrated out with variance `f_variance`.
        """
        inner = self.likelihood
        sign = 1 - 2 * tf.cast(self.sides_at(X) > 0, F.dtype)
        if has_normal_noise(self):
            if isinstance(inner, LogNormal):
                error = tf.math.log(Y / inner.exposure_at(X)) - F
                noise = inner._variance(X)  # noqa: SLF001 (GPflow's hook, which a subclass may set)
            else:
                error, noise = Y - F, inner.conditional_variance(X, F)
            standard = tfp.distributions.Normal(tf.zeros([], F.dtype), 1)
            return standard.log_cdf(sign * error / tf.sqrt(noise + f_variance))
        if isinstance(inner, known.StudentT):
            scale = evaluate_parameter_or_function(
                inner.scale, X, lower_bound=inner.scale_lower_bound
            )
            return _log_student_cdf(sign * (Y - F) / scale, float(inner.df))
        shape = evaluate_parameter_or_function(inner.shape, X)
        return _log_gamma_tail(shape, shape * Y / inner.conditional_mean(X, F), sign > 0)

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        density = cell_log_prob(self.likelihood)(X, F, Y)
        return tf.where(self.sides_at(X) == 0, density, self._log_tail_probability(X, F, Y))

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        shape = [-1] + [1] * len(Fmu.shape)
        F = Fmu + tf.sqrt(Fvar) * _NODES.reshape(shape)
        weights = (_WEIGHTS / _WEIGHTS.sum()).reshape(shape)
        return tf.reduce_sum(self._scalar_log_prob(X, F, Y) * weights, [0, -1])

    def _predict_log_density(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        if not has_normal_noise(self) or Y.shape[-1] != 1:
            return super()._predict_log_density(X, Fmu, Fvar, Y)
        density = self.likelihood.predict_log_density(X, Fmu, Fvar, Y)
        chance = self._log_tail_probability(X, Fmu, Y, Fvar)[..., 0]
        return tf.where(self.sides_at(X)[..., 0] == 0, density, chance)


def uncensored(likelihood: Any) -> Any:
    """Return the likelihood inside a `Censored`, or any other likelihood as it is."""
    return likelihood.likelihood if isinstance(likelihood, Censored) else likelihood


def has_normal_noise(likelihood: Censored) -> bool:
    """Return whether y or its logarithm is f plus Gaussian noise."""
    return isinstance(likelihood.likelihood, known.Gaussian | LogNormal)


def _log_student_cdf(t: tf.Tensor, freedom: float) -> tf.Tensor:
    """Return log P(T ≤ t) for Student's t distribution with `freedom` degrees of freedom.

    The incomplete beta function gives no gradient at t = 0, so the tangent is used near there.
    """
    is_near = tf.abs(t) < _NEAR_ZERO
    squares = tf.square(tf.where(is_near, tf.ones_like(t), t))
    ones = tf.ones_like(t)
    tail = tf.math.betainc(freedom / 2 * ones, ones / 2, freedom / (freedom + squares)) / 2
    peak = math.exp(math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2))
    tangent = 0.5 + t * peak / math.sqrt(math.pi * freedom)
    return tf.math.log(tf.where(is_near, tangent, tf.where(t < 0, tail, 1 - tail)))


def _log_gamma_tail(shape: tf.Tensor, x: tf.Tensor, is_lower: tf.Tensor) -> tf.Tensor:
    """Return log P(G < x) where `is_lower` and log P(G > x) elsewhere, for G ~ Gamma(shape)."""
    shape = shape + tf.zeros_like(x)
    chance = tf.where(is_lower, tf.math.igamma(shape, x), tf.math.igammac(shape, x))
    is_far = chance < _MIN_TAIL_PROBABILITY
    divisor = tf.where(is_lower, shape * (1 - x / (shape + 1)), x - shape + 1)
    leading = shape * tf.math.log(x) - x - tf.math.lgamma(shape)
    far = leading - tf.math.log(tf.where(is_far, divisor, 1))
    return tf.where(is_far, far, tf.math.log(tf.where(is_far, tf.ones_like(x), chance)))
