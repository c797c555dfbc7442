"""A k-d tree that NumPy builds and TensorFlow alone can search, for the neighbours of any query.

Each leaf holds 32 rows, and each box above the leaves bounds 16 boxes of the level below. The
search is a beam search: a query keeps the nearest few boxes at each level. That nearly always finds
the true nearest rows, in work that grows as the logarithm of their number.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

_LEAF, _FAN = 32, 16
_ROUGH_BEAM = 3
_FAR = 1e150  # where empty slots lie


class BoxLevel(NamedTuple):
    """The corners of the 16 boxes inside each box of the level above, as [boxes above, d, 16]."""

    low: tf.Tensor
    high: tf.Tensor


class BoxTree(NamedTuple):
    """A tree of bounding boxes over points in d dimensions."""

    levels: tuple[BoxLevel, ...]  # from the root down
    points: tf.Tensor  # [leaves, d, 32]
    rows: tf.Tensor  # [leaves, 32], and -1 in empty slots


def _halved(points: np.ndarray, half: int) -> np.ndarray:
    """Return the order that splits each node of points [d, nodes, size] along its widest side."""
    widest = np.argmax(np.ptp(points[..., :: max(half // 32, 1)], axis=2), 0)
    return np.argpartition(points[widest, np.arange(len(widest))], half, axis=1)


def _tree_order(points: np.ndarray) -> np.ndarray:
    """Return the order [N] of points [d, N] in the tree.

    Every run of 32 × 2^k points that starts at a multiple of that length is a node.
    """
    count, order = points.shape[1], np.arange(points.shape[1], dtype=np.int32)
    half = _LEAF << max((count - 1) // _LEAF, 1).bit_length() - 1
    while half >= _LEAF:
        whole = count // (2 * half) * (2 * half)
        moves = np.arange(count)
        if whole:
            nodes = _halved(points[:, :whole].reshape(len(points), -1, 2 * half), half)
            moves[:whole] = (nodes + np.arange(0, whole, 2 * half)[:, None]).ravel()
        if count - whole > half:
            moves[whole:] = whole + _halved(points[:, None, whole:], half)[0]
        points, order = points.take(moves, 1), order[moves]
        half //= 2
    return order


def _grouped(values: np.ndarray, size: int, filler: float) -> np.ndarray:
    """Turn values [d, N] into groups [groups, d, size], and add a spare group that is empty."""
    padded = np.pad(values, [(0, 0), (0, size + -values.shape[1] % size)], constant_values=filler)
    return np.ascontiguousarray(padded.reshape(len(values), -1, size).swapaxes(0, 1))


def build(coordinates: np.ndarray, first_row: int = 0) -> BoxTree:
    """Return the tree over coordinates [N, d], whose rows are numbered from `first_row`."""
    points = np.ascontiguousarray(coordinates.T)
    order = _tree_order(points)
    points, starts = points.take(order, 1), np.arange(0, len(order), _LEAF)
    low, high = np.minimum.reduceat(points, starts, 1), np.maximum.reduceat(points, starts, 1)
    levels: list[BoxLevel] = []
    while not levels or low.shape[1] > 1:
        lows, highs = _grouped(low, _FAN, _FAR), _grouped(high, _FAN, -_FAR)
        levels.insert(0, BoxLevel(tf.constant(lows), tf.constant(highs)))
        low, high = lows[:-1].min(2).T, highs[:-1].max(2).T
    rows = _grouped(first_row + order[None], _LEAF, -1)[:, 0]
    return BoxTree(tuple(levels), tf.constant(_grouped(points, _LEAF, _FAR)), tf.constant(rows))


def _nearness(squares: tf.Tensor) -> tf.Tensor:
    """Return the negative squared distances [B, boxes × slots], from [B, boxes, d, slots]."""
    return -tf.reshape(tf.reduce_sum(squares, 2), [-1, squares.shape[1] * squares.shape[3]])


def _best(nearness: tf.Tensor, labels: tf.Tensor, count: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the `count` greatest entries of each row of `nearness` [B, k], and their labels."""
    # In float32 equally near rows tie, so float64's rounding cannot choose between them.
    best = tf.math.top_k(tf.cast(nearness, tf.float32), min(count, nearness.shape[1]))
    labels = tf.reshape(labels, [-1, nearness.shape[1]])
    return best.values, tf.gather(labels, best.indices, batch_dims=1)


def _search(
    tree: BoxTree, points: tf.Tensor, count: int, roughly: bool
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the nearness and the numbers of one tree's rows nearest to points [B, d]."""
    boxes, at = tf.zeros_like(points[:, :1], tf.int32), points[:, None, :, None]
    beams = [max(12, count // 7)] * (len(tree.levels) - 1) + [max(16, count // 3)]
    if roughly:
        beams = [_ROUGH_BEAM] * len(tree.levels)
    for (low, high), beam in zip(tree.levels, beams, strict=True):
        # An empty box is only chosen for want of others, and leads to the spare group.
        boxes = tf.minimum(boxes, tf.shape(low)[0] - 1)
        gaps = tf.nn.relu(tf.maximum(tf.gather(low, boxes) - at, at - tf.gather(high, boxes)))
        nearness = _nearness(tf.square(gaps))
        boxes = _best(nearness, _FAN * boxes[..., None] + tf.range(_FAN), beam)[1]
    boxes = tf.minimum(boxes, tf.shape(tree.rows)[0] - 1)
    squares = tf.math.squared_difference(tf.gather(tree.points, boxes), at)
    return _best(_nearness(squares), tf.gather(tree.rows, boxes), count)


def nearest(
    trees: Sequence[BoxTree], points: tf.Tensor, count: int, roughly: bool = False
) -> tf.Tensor:
    """Return the rows [B, count] of any tree nearest to points [B, d], and -1 if they run out.

    :param roughly: whether to look in only a few boxes, where any near rows will do.
    """
    found = (_search(tree, points, count, roughly) for tree in trees)
    nearness, rows = (tf.concat(x, 1) for x in zip(*found, strict=True))
    if len(trees) > 1:
        rows = _best(nearness, rows, count)[1]
    return tf.pad(rows, [(0, 0), (0, count - rows.shape[1])], constant_values=-1)
