"""Positive amounts whose logarithm has Gaussian noise."""

from typing import Any

import gpflow
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function

from .arguments import positive_parameter
from .exposure import ExposureLikelihood


class LogNormal(ExposureLikelihood):
    """Positive amounts for which log(y / exposure) ~ N(f, variance).

    The median of y is exposure × exp(f), and its mean is exp(variance / 2) times that.

    :param variance: the initial value, as one number or one for each column of Y.
    :param exposure: a factor of the mean, such as a time or an area, that all rows share.
    :param exposure_column: a column of X that multiplies it. Exclude that column from the kernel
        with `active_dims`.
    """

    def __init__(
        self, variance: Any = 1.0, *, exposure: float = 1.0, exposure_column: int | None = None
    ) -> None:
        super().__init__(exposure, exposure_column)
        self.variance = positive_parameter(variance, "variance")

    def _variance(self, X: tf.Tensor) -> tf.Tensor:
        """Return the noise variance. For several targets, a table makes it a function of X."""
        return evaluate_parameter_or_function(self.variance, X)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return _moments(F, self._variance(X), self.exposure_at(X))[0]

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return _moments(F, self._variance(X), self.exposure_at(X))[1]

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        return _moments(Fmu, Fvar + self._variance(X), self.exposure_at(X))

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        return self._log_density(X, Y, F, self._variance(X))

    def _predict_log_density(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        return tf.reduce_sum(self._log_density(X, Y, Fmu, Fvar + self._variance(X)), -1)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        return tf.reduce_sum(
            self._log_density(X, Y, Fmu, self._variance(X)) - Fvar / (2 * self._variance(X)), -1
        )

    def _log_density(self, X: tf.Tensor, Y: tf.Tensor, mean: tf.Tensor, variance: Any) -> tf.Tensor:
        """Return the log density of y, if log(y / exposure) has that mean and variance."""
        logs = tf.math.log(Y)
        density = gpflow.logdensities.gaussian(logs, self._with_offset(X, mean), variance) - logs
        return self._handle_zero_exposure(X, Y, density)


def _moments(log_mean: tf.Tensor, log_variance: tf.Tensor, exposure: tf.Tensor) -> MeanAndVariance:
    """Return the mean and variance of y, from those of log(y / exposure)."""
    mean = exposure * tf.exp(log_mean + log_variance / 2)
    return mean, tf.math.expm1(log_variance) * tf.square(mean)
