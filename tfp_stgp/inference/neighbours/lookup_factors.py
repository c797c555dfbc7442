"""Factors of a summand whose values are looked up in a small matrix over targets or stations."""

import abc
from typing import Any

import gpflow
import tensorflow as tf

from tfp_stgp.kernels.stations import StationCovariance
from tfp_stgp.sde.factors import Factor

from .lags import Radial

# At these lengthscales, a code's rows come before all others, or the code makes no difference.
_APART, _TOGETHER = 2.0**-10, 2.0**30


class LookedUp(abc.ABC):
    """A factor with the methods of `summands.Called` that never calls its kernel at every pair."""

    def __init__(self, factor: Factor) -> None:
        self.factor, self._columns = factor, factor.active()

    @abc.abstractmethod
    def _entries(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        """Return the factor at two arrays of rows, which are broadcast together."""

    @abc.abstractmethod
    def variance(self, X: tf.Tensor) -> tf.Tensor:
        """Return the factor [N] between each of the rows X [N, D] and itself."""

    @abc.abstractmethod
    def lengthscales(self) -> Radial:
        """Return the form by which neighbours are found."""

    def matrices(self, X: tf.Tensor) -> tf.Tensor:
        """Return the factor [B, n, n] within each block of rows X [B, n, D]."""
        return self._entries(X[:, :, None], X[:, None])

    def across(self, targets: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
        """Return the factor [B, n] between each target [B, D] and its own rows X [B, n, D]."""
        return self._entries(targets[:, None], X)

    def between(self, A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
        """Return the factor [..., a, b] between rows A [..., a, D] and B [..., b, D]."""
        return self._entries(A[..., None, :], B[..., None, :, :])


class Coregionalised(LookedUp):
    """GPflow's `Coregion`, which is B[i, j] for rows of codes i and j."""

    def _entries(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        kernel: Any = self.factor.kernel
        first, second = (tf.cast(x[..., self._columns[0]], tf.int32) for x in (left, right))
        entries = tf.reshape(kernel.output_covariance(), [-1])
        return tf.gather(entries, first * kernel.output_dim + second)

    def variance(self, X: tf.Tensor) -> tf.Tensor:
        return self._entries(X, X)

    def lengthscales(self) -> Radial:
        """Return a form under which the rows of every code are equally near."""
        return Radial(self._columns, tf.constant([_TOGETHER], tf.float64))

    def own_code_first(self) -> Radial:
        """Return a form under which only the rows of the same code are near."""
        return Radial(self._columns, tf.constant([_APART], tf.float64))


class AtStations(LookedUp):
    """A `StationCovariance`, which is evaluated once for each distinct place."""

    def _distinct(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the distinct places of rows X [..., D], and the index [...] of each row's."""
        width = len(self._columns)
        places = tf.reshape(tf.gather(X, self._columns, axis=-1), [-1, width])
        places, index = tf.raw_ops.UniqueV2(x=tf.stop_gradient(places) + 0.0, axis=[0])
        places = tf.cast(tf.ensure_shape(places, [None, width]), gpflow.default_float())
        return places, tf.ensure_shape(tf.reshape(index, tf.shape(X)[:-1]), X.shape[:-1])

    def _entries(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        (first, of_left), (second, of_right) = self._distinct(left), self._distinct(right)
        entries = tf.reshape(self.factor.kernel.K(first, second), [-1])
        return tf.gather(entries, of_left * tf.shape(second)[0] + of_right)

    def variance(self, X: tf.Tensor) -> tf.Tensor:
        places, index = self._distinct(X)
        return tf.gather(self.factor.kernel.K_diag(places), index)

    def lengthscales(self) -> Radial:
        kernel: Any = self.factor.kernel
        return Radial(self._columns, tf.constant(kernel.reaches))


def looked_up(factor: Factor) -> LookedUp | None:
    """Return the factor as one that is looked up, if its kernel is of such a kind."""
    kind = type(factor.kernel)
    if kind is gpflow.kernels.Coregion and len(factor.active()) == 1:
        return Coregionalised(factor)
    return AtStations(factor) if kind is StationCovariance else None
