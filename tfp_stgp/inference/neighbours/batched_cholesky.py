"""Factoring many small matrices at once, in loops that XLA compiles into one kernel for a CPU.

A library routine takes one matrix at a time, and at 30 rows its overhead outweighs its arithmetic.
Here the last axis of every array runs over `LANES` matrices, so each operation of the textbook
algorithm becomes a vector instruction. The algorithm is Cholesky's without square roots,
A = L D L' with a unit diagonal in L, one column after another. With U = L D,

    U[i, j] = A[i, j] - Σ_{k < j} U[i, k] U[j, k] / D[k],    D[j] = U[j, j].

The loops are not unrolled, so the time to compile does not grow with the matrices. Their bodies
touch only a few rows, because XLA vectorises a loop only if it is small (`foundations/xla.py`).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

LANES = 16
STRIP = 8  # how many rows of a column are computed together
_COLUMNS_IN_A_STEP = 4  # how many earlier columns are subtracted in one pass over a strip


def rounded_up(count: int, multiple: int) -> int:
    """Return the least multiple that is at least `count`."""
    return -(-count // multiple) * multiple


def rows_from(x: Any, start: Any, count: int = 1, axis: int = 0) -> tf.Tensor:
    """Return `count` entries of x along an axis, with a shape that is known when `start` is not."""
    begin, shape = [0] * len(x.shape), list(x.shape)
    begin[axis], shape[axis] = start, count
    return tf.slice(x, begin, shape)


def for_range(stop: Any, step: Callable[[tf.Tensor, Any], Any], state: Any) -> Any:
    """Return the state after `state = step(i, state)` for each i in `range(stop)`."""
    return tf.while_loop(lambda i, _: i < stop, lambda i, x: (i + 1, step(i, x)), (0, state))[1]


class Factors(NamedTuple):
    """The factorisations A = L D L' of `LANES` matrices of n columns."""

    columns: tf.Tensor  # [n, height, LANES]: U = L D, by columns. Ignore all above the diagonal.
    inverse_pivots: tf.Tensor  # [n, LANES]: 1 / D, or NaN where A is not positive definite

    def back_substitute(self, sides: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        """Return x [R, n, LANES] with D L' x = sides. Only its last `count` rows are solved."""
        size = sides.shape[1]
        is_earlier = tf.constant(np.tri(size, k=-1)[..., None], sides.dtype)

        def eliminate(step: tf.Tensor, sides: tf.Tensor) -> tf.Tensor:
            row = size - 1 - step
            solved = rows_from(sides, row, axis=1) * rows_from(self.inverse_pivots, row)
            entries = tf.squeeze(rows_from(self.columns, row, axis=1), 1)
            return sides - entries * rows_from(is_earlier, row) * solved

        return for_range(count - 1, eliminate, sides) * self.inverse_pivots


def factor(
    entries: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], size: int, height: int, dtype: tf.DType
) -> Factors:
    """Return the factors of `LANES` symmetric matrices, whose entries are computed on demand.

    Only the strips that reach the lower triangle are asked for, each of them once. If a further row
    b' stands below a matrix, the same row of the result holds L⁻¹ b.

    :param entries: from a column and a first row to the matrices' entries [STRIP, LANES] there.
    :param size: how many columns the matrices have.
    :param height: how many rows they have, with any further ones. It is a multiple of `STRIP`.
    """
    strips, width = height // STRIP, rounded_up(size, _COLUMNS_IN_A_STEP)
    # Every index comes from a table, since arithmetic on them would cost more to trace.
    schedule = [
        (
            column,
            strip * STRIP,
            strip,
            column // STRIP,
            column % STRIP * LANES,
            -(-column // _COLUMNS_IN_A_STEP),
            column * strips + strip,
            column if strip == column // STRIP else width,  # The last pivot is a spare.
        )
        for column in range(size)
        for strip in range(column // STRIP, strips)
    ]
    table = tf.constant(schedule, tf.int32)

    def add_strip(number: tf.Tensor, state: tuple[tf.Tensor, tf.Tensor]) -> Any:
        done, inverses = state
        indices = tf.unstack(tf.squeeze(rows_from(table, number), 0))
        column, start, strip, diagonal_strip, diagonal, steps, slot, pivot_slot = indices

        def subtract(step: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
            # A step may run past the finished columns, into ones that are still zero.
            for offset in range(_COLUMNS_IN_A_STEP):
                earlier = step * _COLUMNS_IN_A_STEP + offset
                first = earlier * strips
                multiplier = tf.slice(done, [first + diagonal_strip, diagonal], [1, LANES])
                multiplier *= rows_from(inverses, earlier)
                values -= tf.reshape(rows_from(done, first + strip), values.shape) * multiplier
            return values

        values = tf.reshape(for_range(steps, subtract, entries(column, start)), [STRIP * LANES])
        pivot = rows_from(values, diagonal, LANES)
        return (
            tf.tensor_scatter_nd_update(done, [slot], values),
            tf.tensor_scatter_nd_update(
                inverses, [pivot_slot], tf.where(pivot > 0, 1 / pivot, np.nan)
            ),
        )

    # Each strip is stored flat, because XLA unrolls a short copy and then does not vectorise it.
    start = tf.zeros([width * strips, STRIP * LANES], dtype), tf.zeros([width + 1, LANES], dtype)
    done, inverses = for_range(len(schedule), add_strip, start)
    return Factors(tf.reshape(done, [width, height, LANES])[:size], inverses[:size])
