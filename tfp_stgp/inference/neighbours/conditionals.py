"""The distribution of one noisy value given a few others, for many such blocks, and its gradient.

With the block's covariance A = [[K, k], [k', c]] and its values y, the target last:

    w = [-K⁻¹k; 1]    error = w'y    variance = w'Aw    α = [K⁻¹y; 0]

Then d error = w'dy - w'dA α and d variance = w'dA w. So the factorisation is never
differentiated, and the kernel only once.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.gradients import (
    attach_gradient,
    first_order_only,
    may_be_differentiated,
    pull_back,
)
from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop, off_tape, traced
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.foundations.xla import has_accelerator
from tfp_stgp.linalg.lanes import total

from .lags import Lags
from .summands import Summand

_ENTRIES_IN_A_TILE = 2**18
# An accelerator pays for each launch of a kernel, and has no cache to fit, so its tiles are longer.
_ACCELERATED_TILE_FACTOR = 16


class RowBlocks(NamedTuple):
    """The inputs to the covariance matrices of B blocks, each of n rows."""

    X: tf.Tensor  # [B, n, D] float64
    observed: tf.Tensor  # [B, n], ones and zeros
    noise: tf.Tensor  # [B, n]
    called: tuple[Any, ...]  # for each summand, its called factors at the pairs of rows, or None

    @classmethod
    def of(
        cls, summands: Sequence[Summand], X: tf.Tensor, observed: tf.Tensor, noise: tf.Tensor
    ) -> "RowBlocks":
        """Return the blocks of rows X [B, n, D], with any called factors evaluated."""
        size = X.shape[1]
        later, earlier = np.tril_indices(size)

        def at_pairs(summand: Summand) -> tf.Tensor | None:
            if not summand.called:
                return None
            matrices = math.prod(factor.matrices(X) for factor in summand.called)
            return tf.gather(tf.reshape(matrices, [-1, size**2]), later * size + earlier, axis=1)

        return cls(X, observed, noise, tuple(map(at_pairs, summands)))


def tile_length(size: int, most: int = _ENTRIES_IN_A_TILE) -> int:
    """Return how many blocks of `size` rows to work on together, as a tile.

    On a CPU that is as many as stay in cache, up to `most`.
    """
    length = min(1 << max((_ENTRIES_IN_A_TILE // size**2).bit_length() - 1, 0), most)
    return length * _ACCELERATED_TILE_FACTOR if has_accelerator() else length


def lag_parts(summands: Sequence[Summand]) -> tuple[Summand, ...]:
    """Return the summands without their called factors, so that they can be compiled."""
    return tuple(summand._replace(component=0, called=()) for summand in summands)


def _pairs(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the later and the earlier value [B, n (n + 1) / 2] of each pair within x [B, n]."""
    later, earlier = np.tril_indices(x.shape[1])
    return tf.gather(x, later, axis=1), tf.gather(x, earlier, axis=1)


def _lags(X: tf.Tensor, dtype: tf.DType) -> tuple[tf.Tensor, ...]:
    """Return the lags [B, n (n + 1) / 2] between the pairs of rows X [B, n, D], for each column."""
    return tuple(tf.cast(tf.subtract(*_pairs(column)), dtype) for column in tf.unstack(X, axis=2))


def _kernel_at_pairs(summands: Sequence[Summand], called: Any, lags: Lags) -> tf.Tensor:
    """Return the kernel at some lags, given each summand's called factors at the same pairs."""
    terms = [
        summand.of_lags(lags) if factor is None else summand.of_lags(lags) * factor
        for summand, factor in zip(summands, called, strict=True)
    ]
    return total(terms) if terms else tf.zeros_like(lags[0])


@compiled
def covariances(summands: Sequence[Summand], blocks: RowBlocks) -> tf.Tensor:
    """Return the blocks' covariance matrices [B, n, n], with the noise on their diagonals.

    A row that is not observed is made independent of the others, with unit variance.
    """
    size, seen = blocks.X.shape[1], blocks.observed
    pair = np.zeros([size, size], np.int32)
    pair[np.tril_indices(size)] = np.arange(size * (size + 1) // 2)
    pair = np.maximum(pair, pair.T)
    called = [x if x is None else tf.gather(x, pair, axis=1) for x in blocks.called]
    # Both triangles take less time than one, because XLA vectorises this and not a gather.
    lags = [tf.cast(x[..., None] - x[:, None], seen.dtype) for x in tf.unstack(blocks.X, axis=2)]
    kernel = _kernel_at_pairs(summands, called, lags) * seen[:, None] * seen[..., None]
    diagonal = tf.where(seen > 0, blocks.noise, 1)
    return kernel + tf.eye(size, dtype=seen.dtype) * diagonal[:, None]


@compiled
def _lags_and_weights(X: tf.Tensor, w: tf.Tensor, v: tf.Tensor) -> tuple[Lags, tf.Tensor]:
    """Return the lags of the pairs of rows, and each pair's weight [B, n (n + 1) / 2] in w'Kv.

    This is compiled apart from the gradient. In one program XLA would gather both anew for every
    parameter, which takes ten times as long.
    """
    later, earlier = np.tril_indices(X.shape[1])
    (w_later, w_earlier), (v_later, v_earlier) = _pairs(w), _pairs(v)
    weights = (w_later * v_earlier + v_later * w_earlier) * np.where(later == earlier, 0.5, 1)
    return _lags(X, w.dtype), weights


@compiled
def _kernel_gradient(summands: Any, called: Any, lags: Lags, weights: tf.Tensor) -> Any:
    """Return the gradient of Σ weights × kernel, in the summands and their called factors."""
    kernel = functools.partial(_kernel_at_pairs, lags=lags)
    return pull_back(kernel, (summands, called), [weights])


@traced("blocks", "values")
def _forward(summands: Any, blocks: RowBlocks, values: tf.Tensor, with_weights: bool) -> Any:
    """Return the errors and variances [B] and, if asked, the weights w and α [B, n]."""
    size = values.shape[1]

    def solve(_: Any, tile: Any) -> Any:
        root = tf.linalg.cholesky(covariances(summands, tile[0]))
        white = tf.linalg.triangular_solve(root, tile[1][..., None])
        pivot = root[:, -1, -1]
        moments = white[:, -1, 0] * pivot, tf.square(pivot)
        if not with_weights:
            return (), (moments, ())
        last = tf.one_hot(size - 1, size, dtype=root.dtype)[:, None]
        sides = tf.concat([last * pivot[:, None, None], white * (1 - last)], 2)
        weights = tf.linalg.triangular_solve(root, sides, adjoint=True)
        return (), (moments, tuple(tf.unstack(weights, axis=2)))

    tiles = in_pieces((blocks, values), tile_length(size))
    results = joined(loop(solve, (), tiles, in_flight=4)[1])
    return map_tensors(lambda x: x[: tf.shape(values)[0]], results)


@traced("called", "X", "w", "v")
def _backward(summands: Any, called: Any, X: tf.Tensor, w: tf.Tensor, v: tf.Tensor) -> Any:
    """Return the gradient of Σ w'Kv over the blocks, in the summands and their called factors."""

    def of_tile(_: Any, tile: Any) -> Any:
        return (), _kernel_gradient(summands, tile[0], *_lags_and_weights(*tile[1:]))

    tiles = in_pieces((called, X, w, v), tile_length(X.shape[1]))
    of_summands, of_called = loop(of_tile, (), tiles, in_flight=4)[1]
    return (
        map_tensors(lambda x: tf.reduce_sum(x, 0), of_summands),
        map_tensors(lambda x: x[: tf.shape(w)[0]], joined(of_called)),
    )


def conditional_weights(
    summands: Sequence[Summand], X: tf.Tensor, observed: tf.Tensor, noise: tf.Tensor
) -> tf.Tensor:
    """Return the weights [B, n] that give each block's standardised error, w / √variance."""
    blocks = RowBlocks.of(summands, X, observed, noise)
    (_, variance), (w, _) = off_tape(_forward, lag_parts(summands), blocks, 0 * noise, True)
    return w * tf.math.rsqrt(variance)[:, None]


def conditionals(
    summands: Sequence[Summand],
    X: tf.Tensor,
    observed: tf.Tensor,
    noise: tf.Tensor,
    values: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the error and the variance [B] of each block's last value, given its other values.

    The rows X [B, n, D] and `observed` [B, n] are constants to a tape. The noise variances and the
    values are [B, n].
    """
    blocks, parts = RowBlocks.of(summands, X, observed, noise), lag_parts(summands)
    values = values * observed
    moments, weights = off_tape(_forward, parts, blocks, values, may_be_differentiated())
    if not weights:
        return moments

    def backward(arguments: Any, kept: Any, cotangents: list[tf.Tensor]) -> Any:
        (parts, called, _, _), (X, observed, w, alpha) = arguments, kept
        of_error, of_variance = (x[:, None] for x in cotangents)
        w, v = w * observed, (of_variance * w - of_error * alpha) * observed
        gradients = *off_tape(_backward, parts, called, X, w, v), w * v, of_error * w
        return first_order_only(gradients, arguments)

    arguments = parts, blocks.called, noise, values
    return attach_gradient(moments, backward, arguments, (X, observed, *weights))
