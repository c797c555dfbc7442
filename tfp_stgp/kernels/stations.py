"""A kernel over space that has a given covariance among some stations (Nott and Dunsmuir, 2002)."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

_JITTER = 1e-10


class StationCovariance(gpflow.kernels.Kernel):
    """The field of `kernel`, with its values at the stations Z given the covariance C instead.

    Any other place follows the stations by the kriging weights w(x) = k(Z, Z)⁻¹ k(Z, x), so

        K(x, x') = k(x, x') + w(x)' (C - k(Z, Z)) w(x').

    That is C at the stations, and `kernel` far from them all.

    :param kernel: a kernel over the columns that `active_dims` selects.
    :param stations: Z [S, d], in those columns.
    :param covariance: C [S, S].
    :param reaches: [d], the distances in which a search for neighbours measures each column.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        stations: np.ndarray,
        covariance: np.ndarray,
        reaches: np.ndarray,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.kernel, self.stations, self.covariance = kernel, stations, covariance
        self.reaches = reaches

    def _weights_and_excess(self, *places: tf.Tensor) -> tuple[list[tf.Tensor], tf.Tensor]:
        """Return w [..., N, S] at each array of places, and C - k(Z, Z)."""
        prior = self.kernel(self.stations)
        diagonal = tf.linalg.diag_part(prior)
        inverse = tf.linalg.inv(tf.linalg.set_diag(prior, (1 + _JITTER) * diagonal))
        return [self.kernel(x, self.stations) @ inverse for x in places], self.covariance - prior

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        if X2 is None:
            (weights,), excess = self._weights_and_excess(X)
            return self.kernel(X) + tf.matmul(weights @ excess, weights, transpose_b=True)
        (weights, others), excess = self._weights_and_excess(X, X2)
        return self.kernel(X, X2) + tf.tensordot(weights @ excess, others, [[-1], [-1]])

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        (weights,), excess = self._weights_and_excess(X)
        return self.kernel(X, full_cov=False) + tf.reduce_sum(weights @ excess * weights, -1)
