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

    :param variance: the variance of the process.
    :param lengthscales: one lengthscale, or one for each column.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def K_r(self, r: tf.Tensor) -> tf.Tensor:
        """Return the covariance at the given distances.

        :param r: distances, in lengthscales.
        """
        x = math.sqrt(7) * r
        return self.variance * (1 + x + 2 * x**2 / 5 + x**3 / 15) * tf.exp(-x)


class LagKernel(gpflow.kernels.Kernel):
    """The base of stationary kernels of one column, which a subclass defines by `K_lag`."""

    @abc.abstractmethod
    def K_lag(self, lag: tf.Tensor) -> tf.Tensor:
        """Return the covariance at the given lags.

        :param lag: differences in time, from 0 up.
        """

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        return self.K_lag(tf.abs(lags(self, X, X2)))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        times = column(self, X)
        return tf.ones_like(times) * self.K_lag(tf.zeros([1], times.dtype))


class Celerite(LagKernel):
    """The kernel exp(-c τ) (a cos(d τ) + b sin(d τ)) of Foreman-Mackey et al. (2017).

    It is celerite's complex term. It is a covariance only while |b d| <= a c, so the trained
    parameter is `skew` = b d / (a c).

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
        """Return the covariance at the given lags.

        :param lag: differences in time, from 0 up.
        """
        return tf.exp(-self.c * lag) * (
            self.a * tf.cos(self.d * lag) + self.b * tf.sin(self.d * lag)
        )


class DampedOscillator(LagKernel):
    """A harmonic oscillator driven by white noise (Foreman-Mackey et al., 2017).

    It is celerite's SHO term.

    :param variance: the variance of the process.
    :param period: the period that it would have without damping.
    :param quality: the quality factor. Above 1/2 the process oscillates, at 1/2 it is Matérn-3/2,
        and below it is overdamped.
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
        """Return the feedback [2, 2] and emission [1, 2] of a state with identity covariance."""
        spring, damper = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 0], [0, -1]])
        feedback = 2 * math.pi / self.period * (1 / self.quality * damper + spring)
        return feedback, tf.sqrt(self.variance) * np.eye(1, 2)

    def K_lag(self, lag: tf.Tensor) -> tf.Tensor:
        """Return the covariance at the given lags.

        :param lag: differences in time, from 0 up.
        """
        return lagged_covariance(*self.feedback_and_emission(), lag)[..., 0, 0]


class CauchySpectralMixture(LagKernel):
    """The kernel Σ variance exp(-τ / lengthscale) cos(2π frequency τ), a sum over peaks.

    It is a spectral mixture (Wilson and Adams, 2013) with Cauchy peaks in place of Gaussian ones,
    which gives it an exact state-space form.

    :param variances: [peaks], the variance of each peak.
    :param frequencies: [peaks], in cycles per unit of time.
    :param lengthscales: [peaks], the time in which each peak fades.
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
        """Return the covariance at the given lags.

        :param lag: differences in time, from 0 up.
        """
        lag = lag[..., None]
        peaks = tf.exp(-lag / self.lengthscales) * tf.cos(2 * math.pi * self.frequencies * lag)
        return tf.reduce_sum(self.variances * peaks, -1)
