"""Prior covariances between rows of processes.

Evaluations of the same atom are stacked, so that its kernel is called once for all of them.
"""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg.lanes import total

from .kernel_derivatives import DirectedPoints, differentiated_kernel
from .values import Values, WeightedEvaluation


class ComponentRows(NamedTuple):
    """The indices [N] of the rows of X that belong to one component, and its values there."""

    rows: tf.Tensor
    values: Values


def _rowwise_covariance(left: WeightedEvaluation, right: WeightedEvaluation) -> tf.Tensor:
    """Return the covariance [N, 1] between two evaluations of one atom, row by row."""
    kernel, nodes = left.source.kernel, left.points.shape[1]
    pairs = differentiated_kernel(
        kernel,
        DirectedPoints(left.points, left.directions),
        DirectedPoints(right.points, right.directions),
    )
    if not left.directions and not right.directions:  # White noise counts at the same point.
        diagonal = kernel(tf.reshape(left.points, [-1, left.points.shape[2]]), full_cov=False)
        same = tf.reduce_all(left.points[:, :, None] == right.points[:, None], -1)
        pairs = tf.where(same, tf.reshape(diagonal, [-1, nodes, 1]), pairs)
    return tf.reduce_sum(left.weights[:, :, None] * pairs * right.weights[:, None], (1, 2))[:, None]


def variance(values: Values) -> tf.Tensor:
    """Return the prior variance [N, 1] of each row."""
    terms = []
    for i, left in enumerate(values.evaluations):
        for j, right in enumerate(values.evaluations[i:], i):
            if left.source is right.source:
                terms.append((1 if i == j else 2) * _rowwise_covariance(left, right))
    summed = total([tf.zeros_like(values.offset), *terms])
    return tf.where(summed < 0, tf.zeros_like(summed), summed)


class _Stack(NamedTuple):
    """Evaluations of one atom that have the same shape, concatenated along their rows."""

    rows: tf.Tensor
    points: tf.Tensor
    weights: tf.Tensor
    directions: tuple[tf.Tensor, ...]


def _stacks(parts: Sequence[ComponentRows]) -> dict[Any, list[_Stack]]:
    """Return the stacks of each atom that the parts use."""
    groups, by_atom = collections.defaultdict(list), collections.defaultdict(list)
    for rows, values in parts:
        for source, points, weights, directions in values.evaluations:
            stack = _Stack(rows, points, weights, directions)
            groups[source, tuple(points.shape[1:]), len(directions)].append(stack)
    for (source, *_), members in groups.items():
        by_atom[source].append(map_tensors(lambda *x: tf.concat(x, 0), *members))
    return by_atom


def _block(kernel: Any, left: _Stack, right: _Stack) -> tf.Tensor:
    """Return the covariance [left rows, right rows] between two stacks of one atom."""
    width = left.points.shape[2]
    if width != right.points.shape[2]:
        raise ValueError(
            f"One {type(kernel).__name__} atom is given inputs of {width} and of "
            f"{right.points.shape[2]} column(s). Use `select`, or give its GP `dimensions`."
        )
    others = map_tensors(
        lambda x: tf.reshape(x, [1, -1, width]), DirectedPoints(right.points, right.directions)
    )
    nodes = right.weights.shape[1]

    def at(node: Any) -> tf.Tensor:
        side = map_tensors(lambda x: x[None, :, node], DirectedPoints(left.points, left.directions))
        block = differentiated_kernel(kernel, side, others)[0] * tf.reshape(right.weights, [-1])
        if nodes > 1:
            block = tf.reduce_sum(
                tf.reshape(block, [tf.size(left.rows), tf.size(right.rows), nodes]), 2
            )
        return left.weights[:, node, None] * block

    if left.weights.shape[1] == 1:
        return at(0)
    # The quadrature nodes are summed one at a time, so memory is not quadratic in their number.
    return tf.foldl(
        lambda sum_, node: sum_ + at(node), tf.range(1, left.weights.shape[1]), at(0), 1
    )


def covariance(
    left: Sequence[ComponentRows],
    right: Sequence[ComponentRows] | None,
    shape: Sequence[Any],
    dtype: tf.DType,
) -> tf.Tensor:
    """Return the prior covariance [N, N2] between the rows of `left` and of `right`.

    If `right` is None it is `left`, but the diagonal still leaves out any white noise.
    """
    symmetric = right is None
    ours = _stacks(left)
    theirs = ours if right is None else _stacks(right)
    terms = []
    for source, stacks in ours.items():
        for i, a in enumerate(stacks):
            for j, b in enumerate(theirs.get(source, [])):
                if symmetric and j < i:
                    continue
                wide = tf.math.unsorted_segment_sum(_block(source.kernel, b, a), b.rows, shape[1])
                terms.append(tf.math.unsorted_segment_sum(tf.transpose(wide), a.rows, shape[0]))
                if symmetric and j > i:
                    terms.append(tf.transpose(terms[-1]))
    return tf.add_n(terms) if terms else tf.zeros(shape, dtype)
