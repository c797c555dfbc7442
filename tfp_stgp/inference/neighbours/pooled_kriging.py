"""The marginals of f at the rows of a pool, from one factorisation of the pool's neighbours.

A pool is a group of near rows with weak sites that counts as one row: see `pooling.py`.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import in_pieces, joined, loop, traced
from tfp_stgp.foundations.trees import map_tensors

from .conditionals import RowBlocks, covariances, lag_parts, tile_length
from .pooling import Pools
from .shared_kriging import cross_covariances
from .summands import Summand, prior_variances

RUN_LENGTH = 8


def runs_of(pools: Pools) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that share a pool, cut into runs [R, RUN_LENGTH], and each run's pool [R].

    A short run is filled up with -1.
    """
    rows = np.argsort(pools.labels, kind="stable")
    rows = rows[pools.sizes[pools.labels[rows]] > 1]
    labels = pools.labels[rows]
    slots = (np.arange(len(rows)) - np.searchsorted(labels, labels)) % RUN_LENGTH
    runs = np.full([np.sum(slots == 0), RUN_LENGTH], -1, np.int32)
    runs[np.cumsum(slots == 0) - 1, slots] = rows
    return runs, labels[slots == 0]


def _krige_runs(
    summands: Sequence[Summand], neighbours: tuple[tf.Tensor, ...], targets: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the means of f, and the variances that the neighbours explain, as [R, RUN_LENGTH]."""

    def of_tile(_: object, runs: tf.Tensor) -> tuple[object, tuple[tf.Tensor, tf.Tensor]]:
        X, values, observed, noise, at = (tf.gather(x, runs) for x in (*neighbours, targets))
        blocks = RowBlocks.of(summands, X, observed, noise)
        root = tf.linalg.cholesky(covariances(lag_parts(summands), blocks))
        sides = tf.concat([values[..., None], cross_covariances(summands, X, at)], 2)
        white = tf.linalg.triangular_solve(root, sides * observed[..., None])
        means = tf.reduce_sum(white[..., 1:] * white[..., :1], 1)
        return (), (means, tf.reduce_sum(tf.square(white[..., 1:]), 1))

    # The spare slots of the last tile repeat the first run, at which any kernel is defined.
    count = tf.shape(targets)[0]
    tiles = in_pieces(tf.range(count), tile_length(neighbours[0].shape[1]))
    results = joined(loop(of_tile, (), tiles, in_flight=4)[1])
    return map_tensors(lambda x: x[:count], results)


_traced_krige_runs = traced("neighbours", "targets")(_krige_runs)


def krige_runs(
    summands: Sequence[Summand], neighbours: tuple[tf.Tensor, ...], targets: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean and variance [R × RUN_LENGTH] of f at targets [R, RUN_LENGTH, D].

    :param neighbours: each run's rows [R, n, D], and their values, `observed` and noise [R, n].
    """
    # A shared graph would keep a called factor alive for good.
    krige = _krige_runs if any(x.called for x in summands) else _traced_krige_runs
    means, explained = (tf.reshape(x, [-1]) for x in krige(summands, neighbours, targets))
    return means, prior_variances(summands, tf.reshape(targets, [-1, targets.shape[2]])) - explained
