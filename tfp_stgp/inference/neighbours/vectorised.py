"""The conditionals of `conditionals.py` for many blocks on a CPU, computed in vector registers.

The kernel is evaluated inside the factorisation, at little more than the lower triangle. So no
block's covariance is ever stored, and a block's rows are gathered only when its tile is reached.
That takes under half the time of `conditionals.py`, but a second or two longer to compile.

A tile has T blocks of n rows, which are worked on in G groups of `LANES`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.gradients import (
    attach_gradient,
    first_order_only,
    is_recording,
    may_be_differentiated,
    pull_back,
)
from tfp_stgp.foundations.tracing import compiled, in_pieces, loop, off_tape, traced
from tfp_stgp.foundations.trees import map_tensors, refill, tensors
from tfp_stgp.foundations.xla import has_accelerator
from tfp_stgp.linalg.lanes import total

from .batched_cholesky import LANES, STRIP, factor, for_range, rounded_up, rows_from
from .conditionals import lag_parts
from .lags import Lags
from .summands import Summand

_FEWEST_BLOCKS = 4096  # With fewer, a whole fit does not repay the longer compilation.
_LARGEST_BLOCK = 96  # Beyond this a group's factors leave the cache, and a library is as fast.
_BLOCKS_IN_A_TILE = 512
_PAIRS_IN_A_STEP = 8


def is_worthwhile(summands: Sequence[Summand], count: int, size: int) -> bool:
    """Return whether this module can take `count` blocks of `size` rows, and saves time on them."""
    return (
        count >= _FEWEST_BLOCKS
        and 1 < size <= _LARGEST_BLOCK
        and bool(summands)
        and not any(summand.called for summand in summands)
        and not has_accelerator()
    )


def _in_groups(x: tf.Tensor) -> tf.Tensor:
    return tf.reshape(x, [-1, LANES, *x.shape[1:]])


def _in_lanes(x: tf.Tensor, height: int) -> tf.Tensor:
    """Turn one group [LANES, n, C] into [C, height, LANES], with rows of zeros below the n."""
    return tf.pad(tf.transpose(x), [(0, 0), (0, height - x.shape[1]), (0, 0)])


def _kernel(summands: Sequence[Summand], lags: Lags) -> tf.Tensor:
    return total(summand.of_lags(lags) for summand in summands)


@compiled
def _solve_tile(
    summands: Sequence[Summand],
    X: tf.Tensor,
    rows: tuple[tf.Tensor, ...],
    is_latent: tf.Tensor,
    solved_rows: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the errors [G, LANES], and the weights w / variance and α, as [G, 2, n, LANES].

    :param X: [T, n, D], the blocks' rows.
    :param rows: their numbers, with -1 for none, and their values, `observed` and noise [T, n].
    :param is_latent: [n], one for a row that stands for f itself, with no noise and a zero value.
    :param solved_rows: how many rows of the weights to solve for, from the last. One is enough for
        the variance. It is a tensor, so that the value and the gradient share their compiled code.
    """
    size, dtype = X.shape[1], is_latent.dtype
    height = rounded_up(size + 1, STRIP)  # The values are one more row of each matrix.
    identity = tf.constant(np.eye(height)[..., None], dtype)
    is_last = tf.constant(np.eye(size)[-1, :, None], dtype)

    def of_group(_: Any, group: Any) -> Any:
        X, rows = (_in_lanes(x, height) for x in group)

        def entries(column: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
            ends = (tf.unstack(rows_from(X, *at, axis=1)) for at in ((start, STRIP), (column, 1)))
            lags = [tf.cast(x - y, dtype) for x, y in zip(*ends, strict=True)]
            seen, diagonal, value = tf.unstack(rows_from(rows, column, axis=1))
            seen *= tf.slice(rows, [0, start, 0], [1, STRIP, LANES])
            on_diagonal, in_last_row = (
                tf.slice(identity, [row, start, 0], [1, STRIP, 1]) for row in (column, size)
            )
            strip = _kernel(summands, lags) * seen + on_diagonal * diagonal + in_last_row * value
            return tf.squeeze(strip, 0)

        factors = factor(entries, size, height, dtype)
        white = factors.columns[:, size]
        sides = tf.stack([tf.broadcast_to(is_last, white.shape), white * (1 - is_last)])
        return (), (white[-1], factors.back_substitute(sides, solved_rows))

    members, values, observed, noise = rows
    seen = tf.where(members >= 0, tf.maximum(observed, is_latent), 0)
    diagonal = tf.where(seen > 0, noise * (1 - is_latent), 1)
    stacked = tf.stack([seen, diagonal, values * seen * (1 - is_latent)], 2)
    return loop(of_group, (), (_in_groups(X), _in_groups(stacked)))[1]


@compiled
def _tile_gradient(
    summands: Sequence[Summand], X: tf.Tensor, weights: tf.Tensor, cotangents: tf.Tensor
) -> tuple[Any, tf.Tensor]:
    """Return the gradients in the summands, and in the members' values and noise [T, n, 2].

    :param weights: [G, 2, n, LANES], from `_solve_tile`.
    :param cotangents: [T, 2], of the errors and the variances.
    """
    size, dtype = X.shape[1], weights.dtype
    later, earlier = np.tril_indices(size)
    padding = 0, -len(later) % _PAIRS_IN_A_STEP
    # A pair on the diagonal is counted twice below, and a spare pair must count for nothing.
    shares = np.pad(np.where(later == earlier, 0.5, 1), padding)
    shares = tf.constant(shares.reshape(-1, _PAIRS_IN_A_STEP, 1), dtype)
    pairs = np.pad([later, earlier], [(0, 0), padding]).reshape(2, -1, _PAIRS_IN_A_STEP)
    pairs = tf.constant(pairs.swapaxes(0, 1), tf.int32)

    def of_group(gradient: Any, group: Any) -> Any:
        """Add the gradient of w'Kv, for the group's rows and its w and v [2, n, LANES]."""
        arrays = tf.transpose(group[0]), group[1]

        def add_pairs(step: tf.Tensor, gradient: list[tf.Tensor]) -> list[tf.Tensor]:
            ends = tf.unstack(tf.squeeze(rows_from(pairs, step), 0))
            (x_i, x_j), (at_i, at_j) = ([tf.gather(x, i, axis=1) for i in ends] for x in arrays)
            lags = tf.unstack(tf.cast(x_i - x_j, dtype))
            (w_i, v_i), (w_j, v_j) = tf.unstack(at_i), tf.unstack(at_j)
            of_kernel = (w_i * v_j + v_i * w_j) * tf.squeeze(rows_from(shares, step), 0)
            slopes = pull_back(functools.partial(_kernel, lags=lags), (summands,), [of_kernel])
            return [x + y for x, y in zip(gradient, tensors(slopes), strict=True)]

        return tuple(for_range(pairs.shape[0], add_pairs, list(gradient))), ()

    of_error, of_variance = tf.unstack(tf.reshape(cotangents, [-1, 1, LANES, 2]), axis=3)
    w, alpha = tf.unstack(weights, axis=1)
    w /= w[:, -1:]
    v = of_variance * w - of_error * alpha
    zeros = tuple(map(tf.zeros_like, tensors(summands)))
    gradient = loop(of_group, zeros, (_in_groups(X), tf.stack([w, v], 1)))[0]
    of_rows = tf.transpose(tf.stack([of_error * w, w * v], 3), [0, 2, 1, 3])
    return refill(summands, gradient), tf.reshape(of_rows, [-1, size, 2])


def _in_tiles(members: tf.Tensor) -> tf.Tensor:
    """Fold members [B, n] into [tiles, T, n]. The spare blocks of the last tile have no rows."""
    return in_pieces(members + 1, _BLOCKS_IN_A_TILE) - 1


@traced("X", "rows", "members")
def _forward(
    summands: Any,
    X: tf.Tensor,
    rows: Any,
    members: tf.Tensor,
    is_latent: tf.Tensor,
    with_weights: bool,
) -> tuple[tuple[tf.Tensor, ...], Any]:
    """Return the errors and variances [B], and each tile's weights or else None."""

    def of_tile(_: Any, members: tf.Tensor) -> Any:
        index = tf.maximum(members, 0)
        gathered = members, *(tf.gather(x, index) for x in rows)
        error, weights = _solve_tile(
            summands,
            tf.gather(X, index),
            gathered,
            is_latent,
            tf.constant(members.shape[1] if with_weights else 1),
        )
        return (), (error, 1 / weights[:, 0, -1], weights if with_weights else None)

    *moments, weights = loop(of_tile, (), _in_tiles(members), in_flight=4)[1]
    return tuple(tf.reshape(x, [-1])[: tf.shape(members)[0]] for x in moments), weights


@traced("X", "members", "weights", "cotangents")
def _backward(
    summands: Any, X: tf.Tensor, members: tf.Tensor, weights: tf.Tensor, cotangents: tf.Tensor
) -> tuple[Any, tf.Tensor]:
    """Return the gradients in the summands, and in the members' values and noise [B, n, 2]."""

    def of_tile(_: Any, tile: Any) -> Any:
        return (), _tile_gradient(summands, tf.gather(X, tf.maximum(tile[0], 0)), *tile[1:])

    tiles = _in_tiles(members), weights, in_pieces(cotangents, _BLOCKS_IN_A_TILE)
    of_summands, of_rows = loop(of_tile, (), tiles, in_flight=4)[1]
    of_rows = tf.reshape(of_rows, [-1, members.shape[1], 2])[: tf.shape(members)[0]]
    return map_tensors(lambda x: tf.reduce_sum(x, 0), of_summands), of_rows


def conditionals(
    summands: Sequence[Summand],
    X: tf.Tensor,
    rows: tuple[tf.Tensor, tf.Tensor, tf.Tensor],
    members: tf.Tensor,
    latent: bool,
) -> tuple[tf.Tensor, ...]:
    """Return the error and the variance [B] of each block's last value, given its other values.

    :param X: [N, D], all the rows. They and `observed` are constants to a tape.
    :param rows: their values, `observed` and noise [N].
    :param members: [B, n], the rows of each block, with -1 for none.
    :param latent: whether to predict f at the last row in place of its value. The error is then
        the negative of the mean of f.
    """
    (values, observed, noise), parts = rows, lag_parts(summands)
    # It is a tensor, so that both cases share their compiled code.
    is_latent = tf.constant(latent * np.eye(members.shape[1])[-1], values.dtype)
    moments, weights = off_tape(_forward, parts, X, tuple(rows), members, is_latent, is_recording())
    if not may_be_differentiated():
        return moments

    def backward(arguments: Any, kept: Any, cotangents: list[tf.Tensor]) -> Any:
        X, observed, members, weights, is_latent = kept
        if weights is None:  # A tape outside a tf.function is not recording as that is traced.
            rows = arguments[1], observed, arguments[2]
            weights = off_tape(_forward, arguments[0], X, rows, members, is_latent, True)[1]
        is_seen = tf.maximum(tf.gather(observed, members[:, -1]), is_latent[-1])
        given = tf.stack(cotangents, 1) * is_seen[:, None]
        of_summands, of_members = off_tape(_backward, arguments[0], X, members, weights, given)
        index = tf.where(is_latent > 0, -1, members)  # The sum leaves out a negative index.
        of_rows = tf.math.unsorted_segment_sum(of_members, index, tf.shape(X)[0])
        return first_order_only((of_summands, *tf.unstack(of_rows, 2, axis=1)), arguments)

    kept = X, observed, members, weights, is_latent
    return attach_gradient(moments, backward, (parts, values, noise), kept)
