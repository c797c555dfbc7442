"""Processes that are zero at an origin in time and wander from there."""

import abc
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .common import column, pairs, positive


class _FromOrigin(gpflow.kernels.Kernel):
    def __init__(self, variance: float = 1.0, origin: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not np.isfinite(origin):
            raise ValueError(f"`origin` must be a finite time, but it is {origin!r}.")
        self.variance = positive(variance, "variance")
        self.origin = float(origin)

    @abc.abstractmethod
    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """The covariance for unit variance, of two times measured from the origin."""

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        return self.variance * self.K_elapsed(*(time - self.origin for time in pairs(self, X, X2)))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        elapsed = column(self, X) - self.origin
        return self.variance * self.K_elapsed(elapsed, elapsed)


class Wiener(_FromOrigin):
    """A random walk that starts at `origin` and gains `variance` per unit of time."""

    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        return tf.nn.relu(tf.minimum(first, second))


class IntegratedWiener(_FromOrigin):
    """The process whose slope is `Wiener`. With a constant and a trend it is the cubic spline."""

    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        shared = tf.nn.relu(tf.minimum(first, second))
        return shared**3 / 3 + tf.abs(first - second) * shared**2 / 2


class LinearTrend(_FromOrigin):
    """A straight line through zero at `origin`, whose slope has `variance`."""

    def K_elapsed(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        return first * second
