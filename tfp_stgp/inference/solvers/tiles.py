"""Applying a function to the rows of a matrix a few at a time, so that memory stays bounded."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.gradients import may_be_differentiated
from tfp_stgp.foundations.trees import map_tensors

from ..neighbours.threads import in_threads


def in_eager_blocks(
    function: Callable[[slice], Any], X: tf.Tensor, length: int, side_by_side: bool = False
) -> Any:
    """Return the joined results for each block of the rows of X. A graph takes them all at once.

    :param side_by_side: whether to use threads, for a function that does not fill the cores itself.
    """
    if not tf.executing_eagerly() or len(X) <= length:
        return function(slice(None))
    first, *others = (slice(start, start + length) for start in range(0, len(X), length))
    blocks = [function(first)]  # It may compile.
    in_turn = not side_by_side or may_be_differentiated()
    blocks += map(function, others) if in_turn else in_threads(function, others)
    return map_tensors(lambda *parts: tf.concat(parts, 0), *blocks)


def in_tiles(
    function: Callable[[tf.Tensor], Sequence[tf.Tensor]], X: tf.Tensor, length: int
) -> list[tf.Tensor]:
    """Return `function(X)`, computed for `length` rows of X at a time.

    The function must give tensors that have one entry on their first axis for each row.
    """
    count = X.shape[0]
    if count is not None and count <= length:
        return list(function(X))
    if tf.executing_eagerly():
        inputs = [X[start : start + length] for start in range(0, count, length)]
        # A triangular solve uses one core. A tape sees only its own thread, so it gets no others.
        tiles = (
            list(map(function, inputs)) if may_be_differentiated() else in_threads(function, inputs)
        )
        return [tf.concat(parts, 0) for parts in zip(*tiles, strict=True)]
    # A graph gets a loop, whose size does not grow with X. The first tile gives the shapes.
    firsts, total = function(X[:length]), tf.shape(X)[0]
    shapes = [[None, *first.shape[1:]] for first in firsts]
    tile_count = tf.maximum(1, (total + length - 1) // length)
    arrays = [
        tf.TensorArray(first.dtype, tile_count, element_shape=shape, infer_shape=False)
        for first, shape in zip(firsts, shapes, strict=True)
    ]

    def written(index: tf.Tensor, arrays: list, results: Sequence[tf.Tensor]) -> list:
        return [array.write(index, x) for array, x in zip(arrays, results, strict=True)]

    def step(index: tf.Tensor, arrays: list) -> tuple[tf.Tensor, list]:
        return index + 1, written(index, arrays, function(X[index * length : (index + 1) * length]))

    start = tf.constant(1), written(0, arrays, firsts)
    _, arrays = tf.while_loop(lambda i, _: i < tile_count, step, start, parallel_iterations=1)
    return [
        tf.ensure_shape(array.concat(), [count, *shape[1:]])
        for array, shape in zip(arrays, shapes, strict=True)
    ]
