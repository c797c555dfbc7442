"""Weights that make rows independent, with unit variance: each row's error given its neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from .conditionals import RowBlocks, covariances, lag_parts, tile_length
from .summands import Summand


class Whitening(NamedTuple):
    members: np.ndarray  # [R, n] rows, with the target last, and -1 for none
    weights: np.ndarray  # [R, n]

    @classmethod
    def independent(cls, rows: np.ndarray, variances: np.ndarray) -> "Whitening":
        return cls(rows[:, None], variances[rows, None] ** -0.5)

    @classmethod
    def under(
        cls, summands: Sequence[Summand], X: np.ndarray, noise: np.ndarray, members: np.ndarray
    ) -> "Whitening":
        size, dtype, weights = members.shape[1], gpflow.default_float(), []
        length = tile_length(size)
        for start in range(0, len(members), length):
            tile = np.resize(members[start : start + length], [length, size])
            rows = np.where(tile >= 0, tile, tile[:, -1:])
            given = tf.constant(tile >= 0, dtype), tf.constant(noise[rows], dtype)
            blocks = RowBlocks.of(summands, tf.constant(X[rows]), *given)
            root = tf.linalg.cholesky(tf.cast(covariances(lag_parts(summands), blocks), tf.float64))
            last = tf.one_hot([size - 1] * length, size, dtype=tf.float64)[..., None]
            weights.append(tf.linalg.triangular_solve(root, last, adjoint=True)[..., 0])
        return cls(members, np.concatenate(weights)[: len(members)])
