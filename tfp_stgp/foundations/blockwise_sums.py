"""Sums over very many rows, computed one block of rows at a time to save memory.

A tape would keep the intermediate results of every row. Here they exist for one block at a time,
and the gradient is summed block by block too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .gradients import attach_gradient, first_order_only, is_recording, refuse_forward_mode, scaled
from .trees import map_tensors, tensors

# function(rows, *arguments) gives an index, and for each result the values to add there.
Scatter = Callable[..., tuple[tf.Tensor, Sequence[tf.Tensor]]]


def _added(total: tf.Tensor, gradient: Any) -> tf.Tensor:
    """Return the total plus a gradient, which may be None or sparse."""
    if gradient is None:
        return total
    if isinstance(gradient, tf.IndexedSlices):
        return tf.tensor_scatter_nd_add(total, gradient.indices[:, None], gradient.values)
    # In a large graph Grappler turns `+` into a temporary variable, which fails in nested loops.
    return tf.ensure_shape(tf.reduce_sum(tf.stack([total, gradient]), 0), total.shape)


def _fold(count: int, size: int, add: Callable[..., Any], totals: Any) -> Any:
    """Return the totals after `totals = add(rows, totals)` for each block of `size` row indices."""

    def advance(start: tf.Tensor, totals: Any) -> Any:
        return start + size, add(tf.range(start, tf.minimum(start + size, count)), totals)

    return tf.while_loop(lambda at, _: at < count, advance, (0, totals), parallel_iterations=1)[1]


def value_and_gradients(
    function: Callable[..., tf.Tensor], variables: Sequence[tf.Variable], arguments: Any
) -> tuple[tf.Tensor, list[tf.Tensor]]:
    """Return a scalar function's value, and its gradients in the variables and then the
    arguments.
    """
    value, slopes = _sparse_gradients(function, variables, arguments)
    zeros = map(tf.zeros_like, (*variables, *tensors(arguments)))
    return value, list(map(_added, zeros, slopes))


def _sparse_gradients(function: Callable[..., Any], variables: Any, arguments: Any) -> Any:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(sources := [*variables, *tensors(arguments)])
        value = function(*arguments)
    return value, tape.gradient(value, sources)


def sum_in_blocks(
    function: Callable[..., tf.Tensor],
    count: int,
    size: int,
    variables: Sequence[tf.Variable],
    *arguments: Any,
) -> tf.Tensor:
    """Return the sum of the scalar `function(rows, *arguments)` over blocks of `count` rows.

    Under a tape, the same pass over the rows gives the gradient too.
    """
    dtype = tensors(arguments)[-1].dtype
    if count <= size or not is_recording():

        def scatter(rows: tf.Tensor, *arguments: Any) -> Any:
            return tf.zeros([1], tf.int32), [function(rows, *arguments)[None]]

        return scatter_in_blocks(scatter, count, size, [[1]], dtype, variables, *arguments)[0][0]
    refuse_forward_mode(tensors(arguments))
    given, held = (
        (tuple(map(tf.identity, variables)), arguments),
        map_tensors(tf.stop_gradient, arguments),
    )

    def add(rows: tf.Tensor, totals: Any) -> Any:
        value, slopes = _sparse_gradients(functools.partial(function, rows), variables, held)
        return map_tensors(tf.stop_gradient, tuple(map(_added, totals, (value, *slopes))))

    zeros = tf.zeros([], dtype), *map(tf.zeros_like, tensors(given))
    value, *gradients = _fold(count, size, add, zeros)

    def backward(given: Any, gradients: Any, cotangents: list[tf.Tensor]) -> Any:
        return scaled(first_order_only(gradients, given), cotangents[0])

    return attach_gradient(value, backward, given, gradients)


def scatter_in_blocks(
    function: Scatter,
    count: int,
    size: int,
    shapes: Sequence[Sequence[int]],
    dtype: tf.DType,
    variables: Sequence[tf.Variable],
    *arguments: Any,
) -> tuple[tf.Tensor, ...]:
    """Return arrays of the given shapes, to which each block of `count` rows adds its values.

    The gradient, in the arguments and the variables, computes each block again.
    """
    if count <= size:
        index, values = function(tf.range(count), *arguments)
        return tuple(
            tf.ensure_shape(tf.math.unsorted_segment_sum(x, index, shape[0]), shape)
            for x, shape in zip(values, shapes, strict=True)
        )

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

        gradients = _fold(count, size, add_gradients, tuple(map(tf.zeros_like, tensors(given))))
        return first_order_only(gradients, given)

    sums = _fold(count, size, add_values, tuple(tf.zeros(shape, dtype) for shape in shapes))
    return attach_gradient(sums, backward, (tuple(map(tf.identity, variables)), arguments), held)
