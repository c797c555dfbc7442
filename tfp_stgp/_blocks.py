"""Sums over very many rows, whose intermediates exist for only one block of rows at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from ._gradients import attach_gradient, first_order_only, refuse_forward_mode
from ._trees import map_tensors, tensors

# function(rows, *arguments) gives an index, and for each result the values to add there.
Scatter = Callable[..., tuple[tf.Tensor, Sequence[tf.Tensor]]]


def _added(total: tf.Tensor, gradient: Any) -> tf.Tensor:
    if gradient is None:
        return total
    if isinstance(gradient, tf.IndexedSlices):
        return tf.tensor_scatter_nd_add(total, gradient.indices[:, None], gradient.values)
    # In a large graph Grappler turns `+` into a temporary variable, which fails in nested loops.
    return tf.ensure_shape(tf.reduce_sum(tf.stack([total, gradient]), 0), total.shape)


def scatter_in_blocks(
    function: Scatter,
    count: int,
    size: int,
    shapes: Sequence[Sequence[int]],
    dtype: tf.DType,
    variables: Sequence[tf.Variable],
    *arguments: Any,
) -> tuple[tf.Tensor, ...]:
    """The gradient, in the arguments and the variables, works out each block again."""
    if count <= size:
        index, values = function(tf.range(count), *arguments)
        return tuple(
            tf.ensure_shape(tf.math.unsorted_segment_sum(x, index, shape[0]), shape)
            for x, shape in zip(values, shapes, strict=True)
        )

    def fold(add: Callable[..., Any], totals: Any) -> Any:
        def advance(start: tf.Tensor, totals: Any) -> Any:
            return start + size, add(tf.range(start, tf.minimum(start + size, count)), totals)

        return tf.while_loop(lambda at, _: at < count, advance, (0, totals), parallel_iterations=1)[
            1
        ]

    held = map_tensors(tf.stop_gradient, arguments)

    def add_values(rows: tf.Tensor, totals: Any) -> Any:
        index, values = function(rows, *held)
        return tuple(
            tf.tensor_scatter_nd_add(total, index[:, None], tf.stop_gradient(x))
            for total, x in zip(totals, values, strict=True)
        )

    def backward(given: Any, held: Any, cotangents: list[tf.Tensor]) -> Any:
        refuse_forward_mode()

        def add_gradients(rows: tf.Tensor, totals: Any) -> Any:
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                tape.watch(sources := [*variables, *tensors(held)])
                index, values = function(rows, *held)
            slopes = tape.gradient(list(values), sources, [tf.gather(x, index) for x in cotangents])
            return tuple(map(_added, totals, slopes))

        gradients = fold(add_gradients, tuple(map(tf.zeros_like, tensors(given))))
        return first_order_only(gradients, given)

    found = fold(add_values, tuple(tf.zeros(shape, dtype) for shape in shapes))
    return attach_gradient(found, backward, (tuple(map(tf.identity, variables)), arguments), held)
