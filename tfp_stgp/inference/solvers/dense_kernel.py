"""The covariance matrices of the dense solver, which are in float64 whatever the default float."""

import math
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.blockwise_sums import scatter_in_blocks
from tfp_stgp.foundations.gradients import is_recording
from tfp_stgp.foundations.tracing import in_pieces
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg.lanes import total

from ..neighbours.shared_kriging import cross_covariances
from ..neighbours.summands import Summand
from .tiles import in_tiles

_ENTRIES_IN_CACHE = 2**19  # Smaller tiles lose more to the cost of each operation than they gain.
COMPILED_ROWS = 2048  # From so many rows in a call, compiling the kernel repays its time.
_ENTRIES_ON_A_TAPE = 2**20  # The gradient of a larger matrix works each block out again.


def in_float64(tree: Any) -> Any:
    """Return a tensor, or nested tuples of them, in float64."""
    return map_tensors(lambda x: tf.cast(x, tf.float64), tree)


class _Lags(Sequence[tf.Tensor]):
    """The differences [a, b] between two sets of rows, taken for a column when it is first read."""

    def __init__(self, A: tf.Tensor, B: tf.Tensor) -> None:
        self._left, self._right = tf.unstack(A, axis=1), tf.unstack(B, axis=1)
        self._taken: dict[int, tf.Tensor] = {}

    def __len__(self) -> int:
        return len(self._left)

    def __getitem__(self, column: Any) -> tf.Tensor:
        if column not in self._taken:
            self._taken[column] = tf.expand_dims(self._left[column], 1) - self._right[column]
        return self._taken[column]


def cross_covariance(summands: Sequence[Summand], A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
    """Return the covariance [a, b] between rows A [a, D] and other rows B [b, D]."""

    def of_tile(tile: tf.Tensor) -> list[tf.Tensor]:
        lags, parts = _Lags(tile, B), []
        for summand in summands:
            called = (in_float64(factor.between(tile, B)) for factor in summand.called)
            parts.append(math.prod(called, start=summand.of_lags(lags)))
        return [total(parts) if parts else tf.zeros_like(lags[0])]

    if not tf.executing_eagerly():
        return of_tile(A)[0]
    is_plain = summands and not any(x.called for x in summands) and not is_recording()
    if is_plain and len(A) >= COMPILED_ROWS and 0 < len(B) <= COMPILED_ROWS // 2:
        return _compiled_covariance(summands, A, tf.convert_to_tensor(B))
    return in_tiles(of_tile, A, max(1, _ENTRIES_IN_CACHE // max(1, B.shape[0])))[0]


def _compiled_covariance(summands: Sequence[Summand], A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
    """Return `cross_covariance` from tiles of one shape, so that it compiles once for each B."""
    tiles = tf.unstack(in_pieces(A, COMPILED_ROWS))
    parts = [cross_covariances(summands, tile[None], B[None])[0] for tile in tiles]
    return tf.concat(parts, 0)[: len(A)]


def variances(summands: Sequence[Summand], X: tf.Tensor) -> tf.Tensor:
    """Return the prior variance [n] at rows X [n, D]."""
    parts = (
        math.prod((in_float64(factor.variance(X)) for factor in x.called), start=x.variance)
        for x in summands
    )
    return total([tf.zeros(tf.shape(X)[:1], tf.float64), *parts])


def covariance_matrix(summands: Sequence[Summand], X: tf.Tensor) -> tf.Tensor:
    """Return the covariance [n, n] among rows X [n, D]."""
    # A called factor may hold white noise, which shows only on the diagonal.
    return tf.linalg.set_diag(_by_symmetry(summands, X), variances(summands, X))


def _by_symmetry(summands: Sequence[Summand], X: tf.Tensor) -> tf.Tensor:
    """Return `cross_covariance` of X with itself, mirroring the blocks below the diagonal."""
    if not tf.executing_eagerly() or X.shape[0] ** 2 <= _ENTRIES_IN_CACHE:
        return cross_covariance(summands, X, X)
    first, second = X[: X.shape[0] // 2], X[X.shape[0] // 2 :]
    below = cross_covariance(summands, second, first)
    top = tf.concat([_by_symmetry(summands, first), tf.transpose(below)], 1)
    return tf.concat([top, tf.concat([below, _by_symmetry(summands, second)], 1)], 0)


def training_covariance(
    summands: Sequence[Summand], X: tf.Tensor, variables: Sequence[tf.Variable]
) -> tf.Tensor:
    """Return the `covariance_matrix` of constant rows, without keeping its parts on a tape.

    :param variables: all that the called factors may read.
    """
    count = X.shape[0]
    if count**2 <= _ENTRIES_ON_A_TAPE or not is_recording():
        return covariance_matrix(summands, X)

    def of_block(rows: tf.Tensor, summands: Sequence[Summand]) -> Any:
        return rows, [cross_covariance(summands, tf.gather(X, rows), X)]

    size, shapes = max(1, _ENTRIES_ON_A_TAPE // count), [[count, count]]
    (K,) = scatter_in_blocks(of_block, count, size, shapes, tf.float64, variables, tuple(summands))
    return tf.linalg.set_diag(K, variances(summands, X))
