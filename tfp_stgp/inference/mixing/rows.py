"""The mixing model's observed rows, as a weighted sparse matrix of times by places."""

from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from .factors import FactorMoments, FactorSites

TIME, SPACE = 0, 1
# Once the rows fill this fraction of the matrix, it is also stored densely for speed.
_DENSE_SHARE = 1 / 32


class KeyedRows(NamedTuple):
    """N observations, each at one of the distinct times and places that `shape` counts."""

    keys: tf.Tensor  # [N, 2]: the index of a time and of a place
    weights: tf.Tensor  # [N]: the precision, in units of the model's one noise variance
    values: tf.Tensor  # [N], less any bias
    shape: tuple[int, int]
    grids: tuple[tf.Tensor, tf.Tensor] | None = None  # sums of weights, and of weighted values

    @classmethod
    def of(
        cls, keys: np.ndarray, weights: np.ndarray, values: np.ndarray, shape: tuple[int, int]
    ) -> "KeyedRows":
        dtype = gpflow.default_float()
        rows = cls(
            tf.constant(keys, tf.int64),
            tf.constant(weights, dtype),
            tf.constant(values, dtype),
            shape,
        )
        if len(keys) < _DENSE_SHARE * np.prod(shape, dtype=float):
            return rows
        weight_grid = tf.scatter_nd(rows.keys, rows.weights, shape)
        value_grid = tf.scatter_nd(rows.keys, rows.weights * rows.values, shape)
        return rows._replace(grids=(weight_grid, value_grid))

    @property
    def size(self) -> int:
        return int(self.keys.shape[0])

    def batch(self, size: int, seed: tf.Tensor) -> "KeyedRows":
        """Return rows drawn at random with replacement, weighted so that any sum is unbiased."""
        chosen = tf.random.stateless_uniform([size], seed, 0, self.size, tf.int64)
        keys, weights, values = (
            tf.gather(x, chosen) for x in (self.keys, self.weights, self.values)
        )
        return KeyedRows(keys, weights * (self.size / size), values, self.shape)

    def summed(self, onto: int, table: tf.Tensor, times_values: bool = False) -> tf.Tensor:
        """Return, for each key of the factor `onto`, the weighted sum of `table` over that key's
        rows.

        :param table: [S, keys of the other factor, ...].
        :param times_values: whether to multiply each row's weight by its value.
        """
        swapped = tf.experimental.numpy.swapaxes(table, 0, 1)
        flat = tf.reshape(swapped, [swapped.shape[0], -1])
        if self.grids is not None:
            sums = tf.matmul(self.grids[times_values], flat, transpose_a=onto == SPACE)
        else:
            entries = self.weights * self.values if times_values else self.weights
            matrix = tf.SparseTensor(self.keys, entries, self.shape)
            sums = tf.sparse.sparse_dense_matmul(matrix, flat, adjoint_a=onto == SPACE)
        return tf.experimental.numpy.swapaxes(
            tf.reshape(sums, [self.shape[onto], *swapped.shape[1:]]), 0, 1
        )

    def sites(self, onto: int, other: FactorMoments, noise: tf.Tensor) -> FactorSites:
        """Return the sites on the factor `onto`: the log likelihood, averaged over the other
        factor.
        """
        return FactorSites(
            self.summed(onto, other.mean, True) / noise, self.summed(onto, other.second) / noise
        )

    def log_scale(self, noise: tf.Tensor, count: int) -> tf.Tensor:
        """Return the terms of the log likelihood that involve neither factor, without
        log(weights).
        """
        squares = tf.reduce_sum(self.weights * tf.square(self.values))
        return -0.5 * (count * tf.math.log(2 * np.pi * noise) + squares / noise)
