"""Greedy selection of the neighbours that reduce a target's conditional variance the most.

Under a sum or a product of kernels, the nearest rows repeat one another, while a row further off
may say what they cannot. This leaves about a quarter of the error of taking the nearest.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .conditionals import RowBlocks, covariances, lag_parts
from .summands import Summand
from .threads import in_threads

CANDIDATES = 3  # for each neighbour
_TILE = 64


def _most_informative(covariance: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:
    """Return the positions [B, count] of the rows to keep, or -1 when they run out.

    This is a pivoted Cholesky factorisation, whose next pivot is the row that explains the most of
    the last row's remaining variance.

    :param covariance: [B, n, n], with each block's target last.
    :param usable: [B, n], true for the candidates. It is overwritten.
    """
    every, size = np.arange(len(covariance)), covariance.shape[1]
    variance, cross = np.einsum("bii->bi", covariance).copy(), covariance[:, -1].copy()
    root, chosen = np.zeros([len(every), count, size]), np.empty([len(every), count], int)
    floor = 1e-12 * variance + 1e-300
    for step in range(count):
        gains = np.where(usable, cross**2 / np.maximum(variance, floor), -1)
        best = gains.argmax(1)
        chosen[:, step] = np.where(usable[every, best], best, -1)
        usable[every, best] = False
        explained = (root[every, None, :step, best] @ root[:, :step])[:, 0]
        pivot = np.sqrt(np.maximum(variance, floor)[every, best, None])
        root[:, step] = column = (covariance[every, best] - explained) / pivot
        variance -= column**2
        cross -= column * column[:, -1:]
    return chosen


def narrowed(
    summands: Sequence[Summand],
    noise: float,
    X: tf.Tensor,
    targets: np.ndarray,
    candidates: np.ndarray,
    count: int,
) -> np.ndarray:
    """Return the best `count` of the candidates [R, C] of each target row [R], and -1 for none.

    :param noise: the variance of a typical row's noise.
    """
    members = np.column_stack([candidates, targets])

    def of_tile(start: int) -> np.ndarray:
        tile = np.resize(members[start : start + _TILE], [_TILE, members.shape[1]])
        present = tf.constant(tile >= 0, summands[0].variance.dtype)
        rows = tf.gather(X, np.where(tile >= 0, tile, tile[:, -1:]))
        blocks = RowBlocks.of(summands, rows, present, noise * present)
        covariance = np.asarray(covariances(lag_parts(summands), blocks), np.float64)
        tile[:, -1] = -1  # The target is no candidate, and position -1 now gives no row.
        return np.take_along_axis(tile, _most_informative(covariance, tile >= 0, count), 1)

    kept = [of_tile(0)]  # It compiles.
    kept += in_threads(of_tile, range(_TILE, len(members), _TILE))
    return np.concatenate(kept)[: len(members)]
