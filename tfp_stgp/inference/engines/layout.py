"""How the steps of a record are cut into pieces, and each piece into lanes.

On a small state, moving the arrays takes as long as filtering them. So the maker of an array may
mark it as data, which is laid out once and gets no gradient, or as one row repeated, which is never
written out in full. A mark belongs to one tensor, whose values cannot change, so it cannot go
stale. Anything computed from a marked tensor is unmarked, and takes the general way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import in_pieces
from tfp_stgp.foundations.trees import Tree, map_tensors
from tfp_stgp.linalg import lanes

from .sites import NoisyReadings, Steps, Weighted, plain

# The marks are attributes of the tensor, so that they live exactly as long as it does.
_LAYOUTS, _REPEATED_ROW = "stgp_layouts", "stgp_repeated_row"


class DataInLanes(NamedTuple):
    """A field of `Steps` that is laid out in lanes already, and needs no gradient."""

    values: tf.Tensor  # [length, ..., lanes] in one piece


class RepeatedRow(NamedTuple):
    """A field of `Steps` that has the same value at every step."""

    row: tf.Tensor  # [...] in one piece


def mark_as_data(*arrays: tf.Tensor) -> None:
    """Promise that no derivative with respect to these tensors [T, ...] will be asked for."""
    for array in arrays:
        setattr(array, _LAYOUTS, {})


def repeated_noise(row: tf.Tensor, count: int) -> tf.Tensor:
    """Return noise variances [1, K] as [count, K], marked so that a sweep reads only the row.

    The row also fills the padding after the record, where only the noise may be other than zero.
    """
    noise = tf.broadcast_to(row, [count, *row.shape[1:]])
    setattr(noise, _REPEATED_ROW, row)
    return noise


def _map_fields(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply a function to each field of some `Steps`, and to the same field of the others."""
    if isinstance(tree, tuple) and not isinstance(tree, DataInLanes | RepeatedRow):
        fields = (_map_fields(function, *each) for each in zip(tree, *others, strict=True))
        return type(tree)(*fields)
    return function(tree, *others)


def _data_in_lanes(array: tf.Tensor, count: int, length: int) -> DataInLanes:
    """Lay out [T, ...] as [pieces, length, ..., lanes], unless that has been done before."""

    def lay_out() -> DataInLanes:
        pieces = in_pieces(array, count * length, spare=1)
        by_lane = tf.reshape(pieces, [-1, count, length, *array.shape[1:]])
        return DataInLanes(tf.transpose(by_lane, [0, *range(2, by_lane.shape.rank), 1]))

    if tf.is_symbolic_tensor(array):
        return lay_out()
    layouts = getattr(array, _LAYOUTS)
    if (count, length) not in layouts:
        with tf.init_scope():
            layouts[count, length] = lay_out()
    return layouts[count, length]


def in_pieces_of_lanes(steps: Steps, count: int, length: int) -> Steps:
    """Cut steps [T, ...] into pieces of `count` lanes of `length` steps, with a spare step or more.

    An unmarked field becomes [pieces, count × length, ...].
    """

    def cut(array: tf.Tensor) -> Any:
        if hasattr(array, _LAYOUTS):
            return _data_in_lanes(array, count, length)
        if hasattr(array, _REPEATED_ROW):
            pieces = array.shape[0] // (count * length) + 1
            return RepeatedRow(tf.repeat(getattr(array, _REPEATED_ROW), pieces, 0))
        return in_pieces(array, count * length, spare=1)

    return _map_fields(cut, steps)


def into_lanes(piece: Steps, count: int) -> Steps:
    """Return every field of one piece as [length, ..., lanes]."""

    def by_step(field: Any) -> Any:
        if isinstance(field, DataInLanes):
            return field.values
        if isinstance(field, RepeatedRow):
            shape = [by_step(piece.gaps).shape[0], *field.row.shape, count]
            return tf.broadcast_to(field.row[..., None], shape)
        by_lane = tf.reshape(field, [count, field.shape[0] // count, *field.shape[1:]])
        return lanes.lanes_last(by_lane)

    return _map_fields(by_step, piece)


def out_of_lanes(tree: Tree) -> Tree:
    """Reshape each tensor from [length, ..., lanes] to [lanes × length, ...]."""
    return map_tensors(
        lambda x: tf.reshape(lanes.lanes_first(x), [x.shape[0] * x.shape[-1], *x.shape[1:-1]]), tree
    )


def gradient_out_of_lanes(gradient: Steps, piece: Steps) -> Steps:
    """Give each field's gradient [length, ..., lanes] the layout that the field has in the piece.

    That of data becomes None, so XLA does not compute it. A `Marginal` that stands in for the
    gradient of natural sites is kept whole.
    """

    def like(field: Any, slope: Any) -> Any:
        if isinstance(field, DataInLanes):
            return None
        if isinstance(field, RepeatedRow):
            return RepeatedRow(tf.reduce_sum(tf.reduce_sum(slope, 0), -1))
        return out_of_lanes(slope)

    def of_sites(sites: Any, slopes: Any) -> Any:
        if isinstance(slopes, Weighted):
            return Weighted(
                of_sites(sites.sites, slopes.sites), like(sites.weights, slopes.weights)
            )
        if isinstance(slopes, NoisyReadings):
            return _map_fields(like, plain(sites), slopes)
        return out_of_lanes(slopes)

    return Steps(like(piece.gaps, gradient.gaps), of_sites(piece.sites, gradient.sites))


def with_zeros(gradient: Steps, pieces: Steps) -> Steps:
    """Fill in zeros for the fields of the pieces whose gradient is None."""
    return _map_fields(
        lambda field, slope: map_tensors(tf.zeros_like, field) if slope is None else slope,
        pieces,
        gradient,
    )
