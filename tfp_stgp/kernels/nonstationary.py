"""Nonstationary kernels, whose processes are zero at an origin in time."""

import abc
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .common import column, positive, time_pairs


class _OriginKernel(gpflow.kernels.Kernel):
    """The base of kernels that depend on the time elapsed since `origin`."""

    def __init__(self, variance: float = 1.0, origin: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not np.isfinite(origin):
            raise ValueError(f"`origin` must be a finite time, but it is {origin!r}.")
        self.variance = positive(variance, "variance")
        self.origin = float(origin)

    @abc.abstractmethod
    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """Return the covariance of pairs of times, at unit variance.

        :param first: times since the origin.
        :param second: other times since the origin, which broadcast with the first.
        """

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        return self.variance * self.K_elapsed(
            *(time - self.origin for time in time_pairs(self, X, X2))
        )

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        elapsed = column(self, X) - self.origin
        return self.variance * self.K_elapsed(elapsed, elapsed)


class Wiener(_OriginKernel):
    """A random walk that starts at `origin` and gains `variance` per unit of time.

    :param variance: the variance that is gained in each unit of time.
    :param origin: the time at which the process is zero.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """Return the covariance of pairs of times, at unit variance.

        :param first: times since the origin.
        :param second: other times since the origin, which broadcast with the first.
        """
        return tf.nn.relu(tf.minimum(first, second))


class IntegratedWiener(_OriginKernel):
    """The process whose slope is `Wiener`. With a constant and a trend it is the cubic spline.

    :param variance: the variance that the slope gains in each unit of time.
    :param origin: the time at which the process is zero.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """Return the covariance of pairs of times, at unit variance.

        :param first: times since the origin.
        :param second: other times since the origin, which broadcast with the first.
        """
        shared = tf.nn.relu(tf.minimum(first, second))
        return shared**3 / 3 + tf.abs(first - second) * shared**2 / 2


class LinearTrend(_OriginKernel):
    """A straight line through zero at `origin`, whose slope has `variance`.

    :param variance: the variance of the slope.
    :param origin: the time at which the process is zero.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """Return the covariance of pairs of times, at unit variance.

        :param first: times since the origin.
        :param second: other times since the origin, which broadcast with the first.
        """
        return first * second
