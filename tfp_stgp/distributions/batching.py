"""Applying a function to every member of a batch, whose parts broadcast against each other."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import loop
from tfp_stgp.foundations.trees import map_tensors

OfValues = Callable[[tuple[tf.Tensor, ...]], Any]


class Batched(NamedTuple):
    """A tensor whose last `event_rank` axes belong to one member. The axes before are a batch."""

    value: tf.Tensor
    event_rank: int

    @property
    def batch_rank(self) -> int:
        return int(self.value.shape.rank) - self.event_rank


def batch_shape(parts: Iterable[Batched]) -> tf.TensorShape:
    """Return the static shape to which the parts' batches broadcast."""
    shapes = (part.value.shape[: part.batch_rank] for part in parts)
    return functools.reduce(tf.broadcast_static_shape, shapes)


def batch_shape_tensor(parts: Iterable[Batched]) -> tf.Tensor:
    """Return the shape to which the parts' batches broadcast, as a tensor."""
    shapes = (tf.shape(part.value)[: part.batch_rank] for part in parts)
    return functools.reduce(tf.broadcast_dynamic_shape, shapes)


def _never_folded(x: tf.Tensor) -> tf.Tensor:
    """Return `x`, in such a way that a graph does not treat it as a constant.

    TensorFlow hangs when it folds a loop's unstacking of a constant whose slices are megabytes
    long, such as a NumPy `value` broadcast over a batch. An eager tensor of more than 128 numbers
    is captured as an input of the graph, so nothing that depends on it is folded.
    """
    if tf.executing_eagerly():
        return x
    with tf.init_scope():
        zeros = tf.zeros([256], x.dtype)
    return x + zeros[0]


def map_batch(function: OfValues, parts: Sequence[Batched]) -> Any:
    """Call `function(a member's values)` for each member in turn, and stack the results.

    Every result has the batch shape in front.
    """

    def in_turn(stacked: tuple[tf.Tensor, ...]) -> Any:
        return loop(lambda _, values: ((), function(values)), (), stacked)[1]

    return over_batch(function, in_turn, parts)


def over_batch(alone: OfValues, together: OfValues, parts: Sequence[Batched]) -> Any:
    """Call `alone` on the parts' values if they have no batch, and otherwise use `over_members`."""
    if batch_shape(parts).rank == 0:
        return alone(tuple(part.value for part in parts))
    return over_members(together, parts)


def over_members(together: OfValues, parts: Sequence[Batched]) -> Any:
    """Call a function on the parts with their batch as one axis, and restore the batch shape."""
    static, shape = batch_shape(parts), batch_shape_tensor(parts)

    def flatten(part: Batched) -> tf.Tensor:
        event = tf.shape(part.value)[part.batch_rank :]
        full = tf.broadcast_to(_never_folded(part.value), tf.concat([shape, event], 0))
        flat = tf.reshape(full, tf.concat([[tf.reduce_prod(shape)], event], 0))
        return tf.ensure_shape(flat, [static.num_elements(), *part.value.shape[part.batch_rank :]])

    def restore(x: tf.Tensor) -> tf.Tensor:
        shaped = tf.reshape(x, tf.concat([shape, tf.shape(x)[1:]], 0))
        return tf.ensure_shape(shaped, static.concatenate(x.shape[1:]))

    return map_tensors(restore, together(tuple(map(flatten, parts))))
