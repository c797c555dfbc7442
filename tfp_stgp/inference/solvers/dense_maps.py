"""Predicting a large map from a dense factor, with few solves.

Each query's variance costs n² operations. But over a small patch of a map, the covariances with
all n rows are combinations of those with a few, the skeleton (Cheng, Gimbutas, Martinsson and
Rokhlin, 2005):

    k(X, x) = T k(skeleton, x),    so    k(x, X) C⁻¹ k(X, x) = k(x, skeleton) T'C⁻¹T k(skeleton, x).

So a patch needs one solve for each column of T. Every query is checked at further rows, and one
that the skeleton does not give to rounding error is left to be worked out directly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import tensorflow as tf

from ..neighbours.summands import Summand
from .dense_kernel import cross_covariance

SKELETON = 384  # rows
_CHECKED = 32  # rows
PATCH = 6144  # queries, at most
_ROWS_IN_A_PATCH = 80  # Each may put a cusp in the patch, and so needs a place in the skeleton.


def is_worthwhile(rows: int, queries: int) -> bool:
    """Return whether a map has so many queries for each row that skeletons save time."""
    return rows > 2.5 * SKELETON and _patch_size(rows, queries) > 4 * SKELETON


def _patch_size(rows: int, queries: int) -> int:
    return min(PATCH, queries * _ROWS_IN_A_PATCH // rows)


def patches(queries: np.ndarray, X: np.ndarray) -> list[np.ndarray]:
    """Return the positions of the queries in compact patches. X holds the fitted rows."""
    spreads = np.where(X.std(0) > 0, X.std(0), np.inf)
    points, size = queries / spreads, _patch_size(len(X), len(queries))

    def halved(positions: np.ndarray) -> list[np.ndarray]:
        if (count := -(-len(positions) // size)) == 1:
            return [positions]
        widest = np.argmax(np.ptp(points[positions], axis=0))
        order = positions[np.argsort(points[positions, widest], kind="stable")]
        cut = len(order) * (count // 2) // count
        return halved(order[:cut]) + halved(order[cut:])

    return halved(np.arange(len(queries)))


def _pivots(matrix: tf.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the order in which Gaussian elimination takes a tall matrix's rows, and its factor."""
    places, lower, _ = scipy.linalg.lu(np.asarray(matrix), p_indices=True, check_finite=False)
    return np.argsort(places), lower


class Skeleton(NamedTuple):
    """For the m queries of a patch, k(X, queries) = interpolation @ covariances'."""

    interpolation: tf.Tensor  # T, [n, s]
    covariances: tf.Tensor  # [m, s]
    errors: tf.Tensor  # [m], the root mean square at the rows that were checked


def skeleton(summands: Sequence[Summand], X: tf.Tensor, queries: tf.Tensor) -> Skeleton:
    """Return the skeleton of a patch, from pivots among the rows and the queries in turn."""

    def row_pivots(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _pivots(cross_covariance(summands, X, tf.gather(queries, chosen)))

    def with_rows(rows: np.ndarray) -> tf.Tensor:
        return cross_covariance(summands, queries, tf.gather(X, rows))

    random = np.random.default_rng(0)
    order, _ = row_pivots(random.permutation(len(queries))[:SKELETON])
    order, lower = row_pivots(_pivots(with_rows(order[:SKELETON]))[0][:SKELETON])
    ordered = tf.linalg.triangular_solve(lower[:SKELETON], lower.T, adjoint=True)
    interpolation = tf.gather(tf.transpose(ordered), np.argsort(order))
    # The rows that were nearly chosen are the hardest to give, and the others are a fair sample.
    covariances = with_rows(order[:SKELETON])
    hardest = order[SKELETON + np.argsort(-np.abs(lower[SKELETON:, -1]))[: _CHECKED // 2]]
    checked = np.append(hardest, random.choice(order[SKELETON:], _CHECKED // 2, replace=False))
    given = tf.matmul(covariances, tf.gather(interpolation, checked), transpose_b=True)
    errors = tf.sqrt(tf.reduce_mean(tf.square(given - with_rows(checked)), 1))
    return Skeleton(interpolation, covariances, errors)
