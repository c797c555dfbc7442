"""A division of space into cells, each small enough that its queries can share their neighbours.

A box around the rows is halved again and again, until each cell is narrow beside the distance to
the rows that its queries need. So cells are small among the rows, and large in a gap. They depend
on the rows and the kernel alone, and never on the queries.

Cells overlap a little, and a query in several takes a weighted average of their answers. The
weights fall steadily to zero at a cell's edge, so a map has no seams.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.spatial
import tensorflow as tf

from tfp_stgp.foundations.runtime import available_cores
from tfp_stgp.foundations.tracing import traced

from .places import Places, hashes

# A cell's *reach* is about the median distance, in space, from its centre to its neighbours.
_GREATEST_WIDTH = 0.9  # in reaches
OVERLAP = 0.125  # of a cell's width, on each side
_FEWEST_PLACES, _MOST_PLACES = 4, 32  # within reach. Where there are more, a sample stands for all.
_SPACING_RANK = 8  # The spacing at a place is the distance to the place of this rank from it.
_ONE_SIDED = 0.55  # the centroid's distance over the furthest's. At a straight edge it is 0.42.
_SPARSE = 8  # usual spacings, within which a plane typically has 512 places and here has under 32
_SAMPLE_PLACES = 16
_MARGIN = 16  # The cells extend so many times the rows' extent. Queries beyond join the last ones.
_NARROWEST = 1e-7  # of the rows' extent
PROBES = 128


class Lookup(NamedTuple):
    """A grid of B buckets, with a list for each bucket of the cells that overlap it."""

    edges: tuple[tf.Tensor, ...]  # between the buckets, along each axis
    starts: tf.Tensor  # [B + 1], of each bucket's list
    cells: tf.Tensor  # the lists, one after another


class Division(NamedTuple):
    """A division of space into C cells, in the d coordinates of `Places`."""

    centres: tf.Tensor  # [C, d]
    widths: tf.Tensor  # [C, d], without the overlap
    reaches: tf.Tensor  # [C]
    in_gap: tf.Tensor  # [C], true if the nearest rows do not surround the centre closely
    lookup: Lookup
    stations: tf.Tensor  # the sorted keys of the places that have several rows, and a last spare


def _places_within_reach(points: np.ndarray, centres: np.ndarray, around: np.ndarray) -> float:
    """Return how many points typically lie within reach of centres with neighbours [S, n, d]."""
    # Just under the median, in case half of the neighbours are chosen by time alone.
    reaches = np.quantile(np.linalg.norm(around - centres[:, None], axis=2), 0.45, axis=1)
    counts = [
        np.sum(np.einsum("nd,nd->n", points - centre, points - centre) <= reach**2)
        for centre, reach in zip(centres, reaches, strict=True)
    ]
    return float(np.median(counts))


def _halve(tree: scipy.spatial.KDTree, extent: np.ndarray, rank: int) -> list[np.ndarray]:
    """Halve a box until its cells are narrow. Return their centres, widths [C, d] and reaches [C].

    :param rank: a cell's reach is the distance from its centre to the tree's point of this rank.
    """
    # The rows' own box is one of the halves, so the cells along its edge are in no gap.
    extent = np.maximum(extent, _NARROWEST * extent.max())
    width = 2 * extent * 2 ** np.ceil(np.log2(2 * _MARGIN * extent.max() / extent))
    centres, finished = np.zeros([1, len(extent)]), []
    while len(centres):
        reaches = tree.query(centres, [rank], workers=available_cores())[0][:, 0]
        done = width.max() <= np.maximum(_GREATEST_WIDTH * reaches, _NARROWEST * extent.max())
        finished.append(
            [x[done] for x in (centres, np.broadcast_to(width, centres.shape), reaches)]
        )
        axis = np.arange(len(width)) == width.argmax()
        width = np.where(axis, width / 2, width)
        centres = np.vstack([centres[~done] + side * axis * width for side in (-0.5, 0.5)])
    return list(map(np.concatenate, zip(*finished, strict=True)))


def _are_in_gaps(tree: scipy.spatial.KDTree, centres: np.ndarray, is_network: bool) -> np.ndarray:
    """Return whether each centre is far from the tree's points, or has few, all to one side.

    :param is_network: whether the points are stations. Those often come in clusters, and the
        ground between clusters is no gap unless it is wide even for evenly spread stations.
    """

    def spacings(points: np.ndarray) -> np.ndarray:
        rank = min(_SPACING_RANK + 1, tree.n)
        return np.asarray(tree.query(points, [rank], workers=available_cores())[0][:, 0])

    usual = np.median(spacings(tree.data[: _MOST_PLACES**2]))
    if is_network:
        usual = (np.prod(tree.maxes - tree.mins) * _SPACING_RANK / tree.n) ** (1 / tree.m)
    ranks = list(range(1, min(_MOST_PLACES, tree.n) + 1))
    distances, nearest = tree.query(centres, ranks, workers=available_cores())
    is_far = distances[:, 0] > np.maximum(spacings(tree.data[nearest[:, 0]]), usual)
    offsets = np.linalg.norm(tree.data[nearest].mean(1) - centres, axis=1)
    is_sparse = distances[:, -1] > _SPARSE * usual
    return np.asarray(is_far | (is_sparse & (offsets > _ONE_SIDED * distances[:, -1])))


def _lookup(low: np.ndarray, high: np.ndarray) -> Lookup:
    """Return the lookup for boxes with corners [C, d]. Its buckets are narrow where they are."""
    count, dimensions = low.shape
    side = int(np.ceil(min(16 * count, max(2 * count, 2**18)) ** (1 / dimensions)))
    cells, buckets, edges = np.arange(count), np.zeros(count, int), []
    for lows, highs in zip(low.T, high.T, strict=True):
        along = np.unique(np.quantile([lows, highs], np.arange(1, side) / side, method="nearest"))
        first = np.searchsorted(along, lows, "right")[cells]
        spans = np.searchsorted(along, highs, "left")[cells] + 1 - first
        steps = np.arange(spans.sum()) - np.repeat(np.cumsum(spans) - spans, spans)
        cells = np.repeat(cells, spans)
        buckets = np.repeat(buckets * (len(along) + 1) + first, spans) + steps
        edges.append(along)
    sizes = np.bincount(buckets, minlength=int(np.prod([len(x) + 1 for x in edges])))
    lists = np.append(0, np.cumsum(sizes)), cells[np.argsort(buckets, kind="stable")]
    return Lookup(tuple(map(tf.constant, edges)), *(tf.constant(x, tf.int32) for x in lists))


def divide(places: Places, X: tf.Tensor, nearest: Callable[[tf.Tensor], tf.Tensor]) -> Division:
    """Return the division of space for the rows X [N, D].

    :param nearest: maps some rows [S, D] to the neighbours [S, n] that a cell there would have.
    """
    # Sorting by a hash shuffles the places, so the first few are a fair sample.
    keys, examples, counts = np.unique(places.keys(X), return_index=True, return_counts=True)
    coordinates, sample = np.asarray(places.coordinates(X)), examples[:_SAMPLE_PLACES]
    neighbours = np.asarray(nearest(tf.gather(X, sample)))
    around = coordinates[np.where(neighbours < 0, sample[:, None], neighbours)]
    points = coordinates[examples]
    within = max(_places_within_reach(points, coordinates[sample], around), _FEWEST_PLACES)
    points = points[: int(np.ceil(len(points) * _MOST_PLACES / within))]
    rank = int(min(within, _MOST_PLACES, len(points)))
    tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
    centres, widths, reaches = _halve(tree, np.asarray(places.extent), rank)
    in_gap = _are_in_gaps(tree, centres, is_network=bool(np.median(counts) > 1))
    halves = (0.5 + OVERLAP) * widths
    return Division(
        tf.constant(centres),
        tf.constant(widths),
        tf.constant(reaches),
        tf.constant(in_gap),
        _lookup(centres - halves, centres + halves),
        tf.constant(np.append(keys[counts > 1], np.iinfo(np.int64).max)),
    )


def with_stations_of(places: Places, cells: Division, X: tf.Tensor) -> Division:
    """Return the same cells, with the places that have several of the rows X as stations too."""
    keys, counts = np.unique(places.keys(X), return_counts=True)
    return cells._replace(stations=tf.constant(np.union1d(keys[counts > 1], cells.stations)))


def is_at_station(places: Places, cells: Division, X: tf.Tensor) -> tf.Tensor:
    """Return whether each query is at a place that has several rows."""
    keys = places.keys(X)
    return tf.gather(cells.stations, tf.searchsorted(cells.stations, keys)) == keys


class Members(NamedTuple):
    """The P pairs of a query and a cell that holds it."""

    queries: tf.Tensor  # [P]
    cells: tf.Tensor  # [P]
    weights: tf.Tensor  # [P], which add up to 1 for each query


@traced("cells", "X")
def members(places: Places, cells: Division, X: tf.Tensor) -> Members:
    """Return the cells that hold each of the queries X."""
    limit = _MARGIN * tf.reduce_max(places.extent)
    points = tf.clip_by_value(places.coordinates(X), -limit, limit)
    (edges, starts, lists), count = cells.lookup, tf.shape(X)[0]
    buckets = tf.zeros([count], tf.int32)
    for along, column in zip(edges, tf.unstack(tf.stop_gradient(points), axis=1), strict=True):
        buckets = buckets * (tf.size(along) + 1) + tf.searchsorted(along, column, "right")
    entries = tf.ragged.range(tf.gather(starts, buckets), tf.gather(starts, buckets + 1))
    queries, found = tf.cast(entries.value_rowids(), tf.int32), tf.gather(lists, entries.values)
    weights = tf.ones_like(queries, X.dtype)
    for fields in zip(*(tf.unstack(x, axis=1) for x in (points, *cells[:2])), strict=True):
        point, centre, width = map(tf.gather, fields, (queries, found, found))
        inwards = 0.5 + OVERLAP - tf.abs(point - centre) / width
        weights *= tf.clip_by_value(inwards / (2 * OVERLAP), 0, 1)
    inside = tf.where(weights > 0)[:, 0]
    queries, found, weights = (tf.gather(x, inside) for x in (queries, found, weights))
    sums = tf.math.unsorted_segment_sum(weights, queries, count)
    return Members(queries, found, weights / tf.gather(sums, queries))


class MemberGroups(NamedTuple):
    """The G groups of members that share a cell and agree in the columns `Places.matched`."""

    of_members: tf.Tensor  # [P]
    centres: tf.Tensor  # [G, D], as rows of X
    reaches: tf.Tensor  # [G]


@traced("cells", "X", "among")
def groups(places: Places, cells: Division, X: tf.Tensor, among: Members) -> MemberGroups:
    """Return the groups into which some members of the queries X [N, D] fall."""
    X = tf.stop_gradient(X)
    of_queries = tf.unique(hashes(tf.where(places.matched, X, 0)), tf.int64)[1]
    count = tf.shape(cells.centres, tf.int64)[0]
    labels = tf.gather(of_queries, among.queries) * count + tf.cast(among.cells, tf.int64)
    labels, of_members = tf.unique(labels)
    examples = tf.math.unsorted_segment_min(among.queries, of_members, tf.size(labels))
    centres = places.rows_at(tf.gather(cells.centres, labels % count), tf.gather(X, examples))
    return MemberGroups(of_members, centres, tf.gather(cells.reaches, labels % count))


def probes(places: Places, centres: tf.Tensor, reaches: tf.Tensor) -> tf.Tensor:
    """Return probes [G, 128, D]: points on a spiral around each centre, from 0.7 to 6 reaches away.

    The rows nearest to the probes inside a gap line all its edges. The other probes thin out with
    distance, so their rows describe the coarser scales.
    """
    steps, dimensions = np.arange(PROBES), places.backward.shape[0]
    radii = 1 / np.linspace(1 / 0.7, 1 / 6, PROBES)
    angles = steps * np.pi * (3 - np.sqrt(5))  # The golden angle repeats no direction.
    heights = (2 * (steps * np.sqrt(2) % 1) - 1) * (dimensions == 3) * 0.999
    directions = np.column_stack(
        [np.cos(angles), np.sin(angles), heights / np.sqrt(1 - heights**2)]
    )
    directions = directions[:, :dimensions]
    offsets = radii[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    points = places.coordinates(centres)[:, None] + reaches[:, None, None] * offsets
    return places.rows_at(points, centres[:, None])
