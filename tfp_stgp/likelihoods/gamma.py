"""Positive amounts whose standard deviation is a fixed share of their mean."""

from typing import Any

import gpflow
import tensorflow as tf
from gpflow.base import MeanAndVariance

from .arguments import positive_parameter


class GammaByMean(gpflow.likelihoods.ScalarLikelihood):
    """y is gamma, of mean exp(f) and variance mean² / shape.

    In GPflow's Gamma, exp(f) is the scale. There the shape cannot move unless all of f moves too.
    """

    def __init__(self, shape: Any = 1.0) -> None:
        super().__init__()
        self.shape = positive_parameter(shape, "shape")

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return tf.exp(F)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return tf.exp(2 * F) / self.shape

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        mean = tf.exp(Fmu + Fvar / 2)
        return mean, (tf.math.expm1(Fvar) + tf.exp(Fvar) / self.shape) * tf.square(mean)

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        return _expected_log_density(Y, F, 0.0, self.shape)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        return tf.reduce_sum(_expected_log_density(Y, Fmu, Fvar, self.shape), -1)


def _expected_log_density(Y: Any, mean: tf.Tensor, variance: Any, shape: tf.Tensor) -> tf.Tensor:
    """Under f ~ N(mean, variance)."""
    log_y = tf.math.log(tf.convert_to_tensor(Y, shape.dtype))
    error = log_y - mean
    constant = shape * tf.math.log(shape) - tf.math.lgamma(shape)
    return constant - log_y + shape * (error - tf.exp(error + variance / 2))
