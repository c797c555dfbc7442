"""Drawing a Gaussian vector one entry after another, each given its nearest earlier entries.

This is forward substitution in a sparse triangular system. Entries that do not depend on one
another are solved together, which is known as level scheduling.
"""

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import traced

_ROWS_IN_A_STEP = 256


def _depths(earlier: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the length [N] of the longest chain of neighbours that leads to each row.

    Rows of one depth do not depend on one another.
    """
    depths, start = np.zeros(len(order) + 1, np.int32), 0  # The spare one is for -1.
    while start < len(order):
        rows = order[start : start + 1 + start // 8]
        neighbours = earlier[rows]
        while not np.array_equal(deeper := 1 + depths[neighbours].max(1), depths[rows]):
            depths[rows] = deeper
        start += len(rows)
    return depths[:-1]


@traced("rows", "ends", "earlier", "weights", "innovations")
def _substitute(
    rows: tf.Tensor, ends: tf.Tensor, earlier: tf.Tensor, weights: tf.Tensor, innovations: tf.Tensor
) -> tf.Tensor:
    """Return the solution [N, S], where step i solves `rows[ends[i] : ends[i + 1]]` together."""

    def advance(step: tf.Tensor, values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        these = rows[ends[step] : ends[step + 1]]
        known = tf.gather(values, tf.gather(earlier, these))
        pulls = tf.matmul(tf.gather(weights, these)[:, None], known)[:, 0]
        return step + 1, tf.tensor_scatter_nd_add(values, these[:, None], pulls)

    steps = tf.size(ends) - 1
    return tf.while_loop(
        lambda at, _: at < steps, advance, (0, innovations), parallel_iterations=1
    )[1]


def substitute(
    order: np.ndarray, earlier: np.ndarray, weights: tf.Tensor, innovations: tf.Tensor
) -> tf.Tensor:
    """Return the x [N, S] for which x[i] = weights[i] @ x[earlier[i]] + innovations[i].

    :param earlier: [N, m], rows that come before each row in the `order` [N], or -1 for none.
    :param weights: [N, m], which are zero wherever `earlier` is -1.
    """
    depths = _depths(earlier, order)
    rows = np.argsort(depths, kind="stable").astype(np.int32)
    changes = np.flatnonzero(np.diff(depths[rows])) + 1
    ends = np.unique([*changes, *range(0, len(rows), _ROWS_IN_A_STEP), len(rows)]).astype(np.int32)
    rows, ends, earlier = map(tf.constant, (rows, ends, np.maximum(earlier, 0)))
    values = _substitute(rows, ends, earlier, weights, innovations)
    return tf.ensure_shape(values, innovations.shape)
