"""Positive amounts whose standard deviation is a fixed share of their mean."""

from typing import Any

import tensorflow as tf
from gpflow.base import MeanAndVariance

from .arguments import positive_parameter
from .exposure import ExposureLikelihood


class GammaByMean(ExposureLikelihood):
    """A gamma likelihood with mean exposure × exp(f) and variance mean² / shape.

    In GPflow's Gamma, exp(f) is the scale. Changing its shape changes the mean, so all of f would
    have to move with it.
    """

    def __init__(
        self, shape: Any = 1.0, *, exposure: float = 1.0, exposure_column: int | None = None
    ) -> None:
        super().__init__(exposure, exposure_column)
        self.shape = positive_parameter(shape, "shape")

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.exposure_at(X) * tf.exp(F)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return tf.square(self.exposure_at(X)) * tf.exp(2 * F) / self.shape

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        mean = self.exposure_at(X) * tf.exp(Fmu + Fvar / 2)
        return mean, (tf.math.expm1(Fvar) + tf.exp(Fvar) / self.shape) * tf.square(mean)

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        density = _expected_log_density(Y, self._with_offset(X, F), 0.0, self.shape)
        return self._handle_zero_exposure(X, Y, density)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        expected = _expected_log_density(Y, self._with_offset(X, Fmu), Fvar, self.shape)
        return tf.reduce_sum(self._handle_zero_exposure(X, Y, expected), -1)


def _expected_log_density(Y: Any, mean: tf.Tensor, variance: Any, shape: tf.Tensor) -> tf.Tensor:
    """Return the expectation of log p(y | f) under f ~ N(mean, variance)."""
    log_y = tf.math.log(tf.convert_to_tensor(Y, shape.dtype))
    error = log_y - mean
    constant = shape * tf.math.log(shape) - tf.math.lgamma(shape)
    return constant - log_y + shape * (error - tf.exp(error + variance / 2))
