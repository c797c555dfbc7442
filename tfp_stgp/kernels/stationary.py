"""Stationary kernels with exact state-space forms."""

import abc
import math
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .common import column, lagged_covariance, lags, positive


class Matern72(gpflow.kernels.IsotropicStationary):
    """The Matérn kernel whose samples have three derivatives.

    :param variance: of the process.
    :param lengthscales: one, or one for each column.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def K_r(self, r: tf.Tensor) -> tf.Tensor:
        """The covariance at some distances.

        :param r: distances, in lengthscales.
        """
        x = math.sqrt(7) * r
        return self.variance * (1 + x + 2 * x**2 / 5 + x**3 / 15) * tf.exp(-x)


class LagKernel(gpflow.kernels.Kernel):
    @abc.abstractmethod
    def K_lag(self, lag: tf.Tensor) -> tf.Tensor:
        """The covariance at lags that are not negative.

        :param lag: differences in time, from 0 up.
        """

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """The covariance of each row of X with each of X2.

        :param X: [..., N, D].
        :param X2: [..., N2, D]. By default, X.
        """
        return self.K_lag(tf.abs(lags(self, X, X2)))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """The variance of each row of X.

        :param X: [..., N, D].
        """
        times = column(self, X)
        return tf.ones_like(times) * self.K_lag(tf.zeros([1], times.dtype))


class Celerite(LagKernel):
    """exp(-c τ) (a cos(d τ) + b sin(d τ)): celerite's complex term.

    It is a covariance only while |b d| <= a c, so the trained parameter is `skew` = b d / (a c).

    :param a: the variance.
    :param b: the weight of the sine.
    :param c: the rate of decay.
    :param d: the frequency, in radians per unit of time.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(
        self, a: float = 1.0, b: float = 0.0, c: float = 1.0, d: float = 1.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.a, self.c, self.d = positive(a, "a"), positive(c, "c"), positive(d, "d")
        skew, dtype = b * d / (a * c), gpflow.default_float()
        margin = 4 * np.finfo(dtype).eps
        if not abs(skew) <= 1 + margin:
            raise ValueError(
                f"`b` must satisfy |b d| <= a c, so be within ±{a * c / d:g}, but it is {b}."
            )
        self.skew = gpflow.Parameter(
            dtype(np.clip(skew, margin - 1, 1 - margin)), transform=tfp.bijectors.Tanh()
        )

    @property
    def b(self) -> tf.Tensor:
        """The weight of the sine."""
        return self.skew * self.a * self.c / self.d

    def K_lag(self, lag: tf.Tensor) -> tf.Tensor:
        """The covariance at some lags.

        :param lag: differences in time, from 0 up.
        """
        return tf.exp(-self.c * lag) * (
            self.a * tf.cos(self.d * lag) + self.b * tf.sin(self.d * lag)
        )


class DampedOscillator(LagKernel):
    """A harmonic oscillator driven by white noise: celerite's SHO term.

    :param variance: of the process.
    :param period: without damping.
    :param quality: above 1/2 it rings, at 1/2 it is Matérn-3/2, and below it is overdamped.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(
        self, variance: float = 1.0, period: float = 1.0, quality: float = 1.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.variance = positive(variance, "variance")
        self.period = positive(period, "period")
        self.quality = positive(quality, "quality")

    def feedback_and_emission(self) -> tuple[tf.Tensor, tf.Tensor]:
        # Of a state with unit covariance.
        spring, damper = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 0], [0, -1]])
        feedback = 2 * math.pi / self.period * (1 / self.quality * damper + spring)
        return feedback, tf.sqrt(self.variance) * np.eye(1, 2)

    def K_lag(self, lag: tf.Tensor) -> tf.Tensor:
        """The covariance at some lags.

        :param lag: differences in time, from 0 up.
        """
        return lagged_covariance(*self.feedback_and_emission(), lag)[..., 0, 0]


class CauchySpectralMixture(LagKernel):
    """Σ variance exp(-τ / lengthscale) cos(2π frequency τ): its spectrum is a sum of Cauchy peaks.

    Each argument lists one value for each peak. Frequencies are in cycles per unit of time.

    :param variances: [peaks].
    :param frequencies: [peaks].
    :param lengthscales: [peaks], the time in which each fades.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(self, variances: Any, frequencies: Any, lengthscales: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.variances = positive(variances, "variances", rank=1)
        self.lengthscales = positive(lengthscales, "lengthscales", rank=1)
        self.frequencies = gpflow.Parameter(
            np.atleast_1d(frequencies).astype(gpflow.default_float())
        )
        for name in ("frequencies", "lengthscales"):
            if getattr(self, name).shape != self.variances.shape:
                raise ValueError(
                    f"`{name}` must list one value for each of the {self.variances.shape[0]} "
                    f"variances, but it has shape {getattr(self, name).shape}."
                )

    def K_lag(self, lag: tf.Tensor) -> tf.Tensor:
        """The covariance at some lags.

        :param lag: differences in time, from 0 up.
        """
        lag = lag[..., None]
        peaks = tf.exp(-lag / self.lengthscales) * tf.cos(2 * math.pi * self.frequencies * lag)
        return tf.reduce_sum(self.variances * peaks, -1)
