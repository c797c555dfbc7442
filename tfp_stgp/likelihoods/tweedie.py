"""Zeros and positive amounts: a Poisson number of gamma amounts, added up.

With mean μ, dispersion φ and power p, the number has mean λ(μ) = μ^(2-p) / ((2-p) φ), and each
amount has shape α = (2-p) / (p-1). So P(y = 0) = exp(-λ(μ)), and above zero

    log p(y | μ) = log p(y | μ = y) - deviance(y, μ) / 2φ.

Only the first term is a series (Dunn and Smyth, 2005), and it does not depend on f.
"""

import math
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.base import MeanAndVariance

from tfp_stgp.foundations.conversion import as_array

from .arguments import positive_parameter
from .exposure import ExposureLikelihood

# The series is summed over `_TERMS` terms, of which `_TERMS_BELOW` lie below its peak. They are at
# least a third of a standard deviation apart, so they reach seven standard deviations below the
# peak and nine above.
_TERMS, _TERMS_BELOW = 48, 21
# A bell-shaped series that is sampled this often in each standard deviation gives its sum to
# rounding error.
_TERMS_PER_DEVIATION = 1.5
_STIRLING_FROM = 15.0
# At a power of 1 the density is a row of spikes, which rounded data would drive a fit towards.
_POWER_MARGIN = 0.01


class Tweedie(ExposureLikelihood):
    """Zeros and positive amounts, of mean m = exposure × exp(f) and variance dispersion × m^power.

    Both parameters are trainable, and are one number or one for each column of Y. They are
    sdmTMB's `tweedie_p` and `phi`.

    :param power: a number between 1 (a scaled Poisson) and 2 (a gamma). Training keeps it from 1.01
        to 1.99.
    :param dispersion: a positive factor of the variance.
    :param exposure: a factor of the mean, such as a time or an area, that all rows share.
    :param exposure_column: a column of X that multiplies it. Exclude that column from the kernel
        with `active_dims`.
    """

    def __init__(
        self,
        power: Any = 1.5,
        dispersion: Any = 1.0,
        *,
        exposure: float = 1.0,
        exposure_column: int | None = None,
    ) -> None:
        super().__init__(exposure, exposure_column)
        value = as_array(power, "`power`")
        if not np.all((value > 1) & (value < 2)):
            raise ValueError(
                f"`power` must be above 1 and below 2, but it is {power}. "
                "For 1 use Poisson, and for 2 gpflow.likelihoods.Gamma."
            )
        margin = min(_POWER_MARGIN, (value.min() - 1) / 2, (2 - value.max()) / 2)
        low, high = np.array([1 + margin, 2 - margin], gpflow.default_float())
        self.power = gpflow.Parameter(value, transform=tfp.bijectors.Sigmoid(low, high))
        self.dispersion = positive_parameter(dispersion, "dispersion")

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.exposure_at(X) * tf.exp(F)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.dispersion * self.exposure_at(X) ** self.power * tf.exp(self.power * F)

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        mean = self.exposure_at(X) * tf.exp(Fmu + Fvar / 2)
        noise = self._conditional_variance(X, Fmu + self.power * Fvar / 2)
        return mean, noise + tf.math.expm1(Fvar) * tf.square(mean)

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        density = _expected_log_density(
            Y, self._with_offset(X, F), 0.0, self.power, self.dispersion
        )
        return self._handle_zero_exposure(X, Y, density)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        log_mean = self._with_offset(X, Fmu)
        expected = _expected_log_density(Y, log_mean, Fvar, self.power, self.dispersion)
        return tf.reduce_sum(self._handle_zero_exposure(X, Y, expected), -1)


def _expected_log_density(
    Y: tf.Tensor, mean: tf.Tensor, variance: Any, power: tf.Tensor, dispersion: tf.Tensor
) -> tf.Tensor:
    """Return the expectation of log p(y | f) under f ~ N(mean, variance)."""
    # Rows with equal values share one series, so it has no gradient for Y.
    Y = tf.stop_gradient(tf.convert_to_tensor(Y, power.dtype))
    above, below = power - 1, 2 - power
    log_divisor = tf.math.log(below * dispersion)
    of_zero = -tf.exp(below * mean + below**2 * variance / 2 - log_divisor)

    zero = tf.equal(Y, 0)
    log_y = tf.math.log(tf.where(zero, tf.ones_like(Y), Y))
    shape = below / above
    error = tf.where(zero, tf.zeros_like(mean), log_y - mean)
    too_low = tf.math.expm1(above * error + above**2 * variance / 2)
    too_high = tf.math.expm1(-below * error + below**2 * variance / 2)
    misfit = tf.exp(below * log_y - log_divisor) * (shape * too_low + too_high)
    series = _once_per_value(lambda x: _log_series(below * x - log_divisor, shape), log_y)
    return tf.where(zero, of_zero, series - log_y - misfit)


def _once_per_value(function: Callable[[tf.Tensor], tf.Tensor], values: tf.Tensor) -> tf.Tensor:
    """Apply an elementwise function to values [..., P], computing it once for each distinct value.

    Zeros and rounded amounts repeat many times. The function takes [distinct, 1], and returns one
    column, or one for each of the P.
    """
    distinct, index = tf.unique(tf.reshape(values, [-1]))
    results = function(distinct[:, None])
    width = results.shape[1]
    index = tf.reshape(index, tf.shape(values)) * width + tf.range(width)
    return tf.gather(tf.reshape(results, [-1]), index)


def _log_series(log_rate: tf.Tensor, shape: tf.Tensor) -> tf.Tensor:
    """Return log(y p(y | μ = y)) from log λ(y) and α, by summing over the number n of amounts.

    Stirling's formula is taken out of both gamma functions, so that nothing large cancels.
    """
    log_rate, shape = log_rate[..., None], shape[..., None]
    peak = tf.stop_gradient(tf.exp(log_rate))
    deviation = tf.sqrt(peak / (1 + tf.stop_gradient(shape)))
    stride = tf.maximum(tf.floor(deviation / _TERMS_PER_DEVIATION), 1)
    first = tf.maximum(tf.round(peak) - _TERMS_BELOW * stride, 1)
    n = first + stride * tf.range(_TERMS, dtype=peak.dtype)
    excess = tf.math.log(n) - log_rate
    terms = -(1 + shape) * n * (excess + tf.math.expm1(-excess))
    terms -= _stirling_error(n) + _stirling_error(n * shape)
    constant = tf.math.log(stride * tf.sqrt(shape) / (2 * math.pi))
    return tf.reduce_logsumexp(terms, -1) + constant[..., 0]


def _stirling_error(x: tf.Tensor) -> tf.Tensor:
    """Return log Γ(x) minus Stirling's approximation to it."""
    small, inverse = tf.minimum(x, _STIRLING_FROM), 1 / tf.maximum(x, _STIRLING_FROM)
    formula = (small - 0.5) * tf.math.log(small) - small + math.log(2 * math.pi) / 2
    square = tf.square(inverse)
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return tf.where(x < _STIRLING_FROM, tf.math.lgamma(small) - formula, series)
