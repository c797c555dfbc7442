"""Finding the neighbours of any query with TensorFlow alone, so that an export can do it too."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import in_pieces, joined, loop
from tfp_stgp.foundations.trees import map_tensors

from . import kd_tree
from .cells import PROBES, probes
from .conditionals import tile_length
from .kd_tree import BoxTree
from .places import Places
from .rankings import Ranking, all_metrics, choose, without_repeats

_MOST_IN_A_TILE = 32


class KnownRows(NamedTuple):
    """The tensors of a posterior that grow with the data: its rows, values and search trees."""

    X: tf.Tensor  # [N, D] float64
    rows: tuple[Any, ...]  # the `NoisyValues` [N] of each chain
    trees: tuple[tuple[BoxTree, ...], ...]  # for each metric; none if every row is a neighbour


def nearest_rows(
    rankings: Sequence[Ranking],
    known: KnownRows,
    targets: tf.Tensor,
    count: int,
    roughly: bool = False,
) -> tf.Tensor:
    """Return the rows [B, count] that the rankings name for targets [B, D], and -1 for none.

    :param roughly: whether any near rows will do, so that the search may be shorter.
    """
    targets = tf.stop_gradient(targets)
    if not known.trees:
        every = tf.range(count) + tf.zeros_like(targets[:, :1], tf.int32)
        return tf.where(every < tf.shape(known.X)[0], every, -1)
    metrics = all_metrics(rankings)

    def by_metric(number: int, k: int) -> tf.Tensor:
        return kd_tree.nearest(
            known.trees[number], metrics[number].coordinates(targets), k, roughly
        )

    return choose(rankings, by_metric, targets, known.X, count)


def in_small_tiles(
    function: Callable[..., Any], size: int, targets: tf.Tensor, *others: Any
) -> Any:
    """Return `function(targets, *others)`, computed for a tile of the targets at a time.

    :param size: the number of rows in each target's block, which sets the length of a tile.
    """
    count, length = tf.shape(targets)[0], tile_length(size, _MOST_IN_A_TILE)
    # The spare slots repeat a real target, at which any kernel is defined.
    slots = in_pieces(tf.range(count), length)
    inputs = map_tensors(lambda x: tf.gather(x, slots), (targets, *others))
    results = loop(lambda _, tile: ((), function(*tile)), (), inputs, in_flight=4)[1]
    return map_tensors(lambda x: x[:count], joined(results))


def all_nearest(rankings: Any, known: KnownRows, targets: tf.Tensor, count: int) -> tf.Tensor:
    """Return the `nearest_rows` of any number of targets."""
    return in_small_tiles(lambda tile: nearest_rows(rankings, known, tile, count), count, targets)


def around_gaps(
    rankings: Any,
    known: KnownRows,
    places: Places,
    targets: tf.Tensor,
    reaches: tf.Tensor,
    index: tf.Tensor,
    count: int,
) -> tf.Tensor:
    """Return rows [G, count] for cells in gaps: those nearest to each centre and to its probes.

    :param targets: [G, D], the centres of the cells.
    :param reaches: [G], their reaches, which set how far out the probes lie (`cells.probes`).
    :param index: [G, n], the rows nearest to each centre.
    """
    if not known.trees:
        return nearest_rows(rankings, known, targets, count)
    # Probes inside a gap often name the same rows, so each names more than its share.
    each = 3 * -(-count // PROBES)

    def of_tile(centres: tf.Tensor, reaches: tf.Tensor, nearest: tf.Tensor) -> tf.Tensor:
        points = tf.reshape(probes(places, centres, reaches), [-1, centres.shape[1]])
        named = tf.reshape(nearest_rows(rankings, known, points, each, True), [-1, PROBES, each])
        in_turns = tf.reshape(tf.transpose(named, [0, 2, 1]), [-1, PROBES * each])
        return without_repeats(tf.concat([nearest, in_turns], 1), count)

    return in_small_tiles(of_tile, max(count, 256), targets, reaches, index)
