"""GPflow's `Coregion` as a factor of a summand. It is read from its matrix, with no kernel call."""

from typing import Any

import tensorflow as tf

from ..sde.factors import Factor
from .lags import Radial

# At these lengthscales, a code's rows come before all others, or the code makes no difference.
_APART, _TOGETHER = 2.0**-10, 2.0**30


class Coregionalised:
    """The factor that is B[i, j] for rows of codes i and j. It has the methods of `Called`."""

    def __init__(self, factor: Factor) -> None:
        self.factor, (self._column,) = factor, factor.active()

    def _entries(self, left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        """Return B at two arrays of rows, which are broadcast together."""
        kernel: Any = self.factor.kernel
        first, second = (tf.cast(x[..., self._column], tf.int32) for x in (left, right))
        entries = tf.reshape(kernel.output_covariance(), [-1])
        return tf.gather(entries, first * kernel.output_dim + second)

    def matrices(self, X: tf.Tensor) -> tf.Tensor:
        return self._entries(X[:, :, None], X[:, None])

    def across(self, targets: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
        return self._entries(targets[:, None], X)

    def between(self, A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
        return self._entries(A[:, None], B)

    def variance(self, X: tf.Tensor) -> tf.Tensor:
        return self._entries(X, X)

    def lengthscales(self) -> Radial:
        """Return a form under which the rows of every code are equally near."""
        return Radial((self._column,), tf.constant([_TOGETHER], tf.float64))

    def own_code_first(self) -> Radial:
        """Return a form under which only the rows of the same code are near."""
        return Radial((self._column,), tf.constant([_APART], tf.float64))
