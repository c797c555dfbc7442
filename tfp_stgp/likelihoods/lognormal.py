"""Positive amounts whose logarithm has Gaussian noise."""

from typing import Any

import gpflow
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function

from .arguments import positive_parameter


class LogNormal(gpflow.likelihoods.ScalarLikelihood):
    """log y ~ N(f, variance). The median of y is exp(f), and its mean exp(f + variance / 2).

    :param variance: trainable; one number, or one for each column of Y.
    """

    def __init__(self, variance: Any = 1.0) -> None:
        super().__init__()
        self.variance = positive_parameter(variance, "variance")

    def _variance(self, X: tf.Tensor) -> tf.Tensor:
        """A table of several targets replaces the parameter with a function of the rows."""
        return evaluate_parameter_or_function(self.variance, X)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return _moments(F, self._variance(X))[0]

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return _moments(F, self._variance(X))[1]

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        return _moments(Fmu, Fvar + self._variance(X))

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        return _log_density(Y, F, self._variance(X))

    def _predict_log_density(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        return tf.reduce_sum(_log_density(Y, Fmu, Fvar + self._variance(X)), -1)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        return tf.reduce_sum(
            _log_density(Y, Fmu, self._variance(X)) - Fvar / (2 * self._variance(X)), -1
        )


def _moments(log_mean: tf.Tensor, log_variance: tf.Tensor) -> MeanAndVariance:
    """Of y, from those of log y."""
    mean = tf.exp(log_mean + log_variance / 2)
    return mean, tf.math.expm1(log_variance) * tf.square(mean)


def _log_density(Y: tf.Tensor, log_mean: tf.Tensor, log_variance: tf.Tensor) -> tf.Tensor:
    logs = tf.math.log(Y)
    return gpflow.logdensities.gaussian(logs, log_mean, log_variance) - logs
