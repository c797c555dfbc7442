"""Counts with an exposure: the time, area or population over which each was taken."""

from typing import Any

import tensorflow as tf
from gpflow.base import MeanAndVariance

from .arguments import positive_parameter
from .exposure import ExposureLikelihood


class CountLikelihood(ExposureLikelihood):
    """The base of likelihoods for counts whose expected value is exposure × exp(f)."""

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.exposure_at(X) * tf.exp(F)

    def _overdispersion(self) -> Any:
        """Return the c for which the variance is mean + c × mean²."""
        return 0.0

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        mean = self._conditional_mean(X, F)
        return mean + self._overdispersion() * tf.square(mean)

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        mean = self._conditional_mean(X, Fmu + Fvar / 2)
        spread = tf.math.expm1(Fvar) + self._overdispersion() * tf.exp(Fvar)
        return mean, mean + spread * tf.square(mean)

    def _log_power_over_factorial(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        """Return log(mean^y / y!), which stays finite when both y and the exposure are zero."""
        return Y * F + tf.math.xlogy(Y, self.exposure_at(X)) - tf.math.lgamma(Y + 1)


class Poisson(CountLikelihood):
    """Counts y ~ Poisson(exposure × exp(f)).

    :param exposure: a factor of the mean, such as a time or an area, that all rows share.
    :param exposure_column: a column of X that multiplies it. Exclude that column from the kernel
        with `active_dims`.
    """

    def __init__(self, *, exposure: float = 1.0, exposure_column: int | None = None) -> None:
        super().__init__(exposure, exposure_column)

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        return self._log_power_over_factorial(X, F, Y) - self._conditional_mean(X, F)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        mean = self._conditional_mean(X, Fmu + Fvar / 2)
        return tf.reduce_sum(self._log_power_over_factorial(X, Fmu, Y) - mean, -1)


class NegativeBinomial(CountLikelihood):
    """Counts of mean m = exposure × exp(f) and variance m + dispersion × m².

    :param dispersion: the initial value, as one number or one for each column of Y. As it nears 0,
        the counts become Poisson.
    :param exposure: a factor of the mean, such as a time or an area, that all rows share.
    :param exposure_column: a column of X that multiplies it. Exclude that column from the kernel
        with `active_dims`.
    """

    def __init__(
        self, dispersion: Any = 1.0, *, exposure: float = 1.0, exposure_column: int | None = None
    ) -> None:
        super().__init__(exposure, exposure_column)
        self.dispersion = positive_parameter(dispersion, "dispersion")

    def _overdispersion(self) -> Any:
        return self.dispersion

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        size = 1 / self.dispersion
        rising = tf.math.lgamma(Y + size) - tf.math.lgamma(size) - Y * tf.math.log(size)
        exposure = self.exposure_at(X)
        log_ratio = F + tf.math.log(tf.where(exposure > 0, exposure, 1) * self.dispersion)
        tail = tf.where(exposure > 0, tf.nn.softplus(log_ratio), 0)
        return self._log_power_over_factorial(X, F, Y) + rising - (Y + size) * tail
