"""A division of space into cells, each small enough that its queries can share their neighbours.

A box around the rows is halved again and again, until each cell is narrow beside the distance to
the rows that its queries need. So cells are small among the rows, and large in a gap. They depend
on the rows and the kernel alone, and never on the queries.

Cells overlap a little, and a query in several takes a weighted average of their answers. The
weights fall smoothly to zero at a cell's edge, so a map has no seams.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.spatial
import tensorflow as tf

from .._runtime import available_cores
from .._tracing import traced
from .places import Places, hashes

# A cell's reach is about the median distance, in space, from its centre to its neighbours.
_WIDTH_AMONG_ROWS, _WIDTH_IN_A_GAP = 0.6, 0.7  # the greatest, in reaches
_OVERLAP = 0.1  # of a cell's width, on each side
_FEWEST_PLACES, _MOST_PLACES = 4, 32  # within reach. Where there are more, a sample stands for all.
_SPACING_RANK = 8  # The spacing at a place is the distance to the place of this rank from it.
_SAMPLE_PLACES = 16
_MARGIN = 16  # The cells extend so many times the rows' extent. Queries beyond join the last ones.
_FAN = 8
PROBES = 128


class Boxes(NamedTuple):
    """The boxes inside each box of the level above, as [boxes above, d, 8]."""

    low: tf.Tensor
    high: tf.Tensor


class Cells(NamedTuple):
    """The C cells, in the coordinates of `Places`."""

    centres: tf.Tensor  # [C, d]
    widths: tf.Tensor  # [C, d], without the overlap
    reaches: tf.Tensor  # [C]
    in_gap: tf.Tensor  # [C], true if the centre is further from the rows than they are apart
    levels: tuple[Boxes, ...]  # that bound the cells, from the root down to the cells themselves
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


def _halve(points: np.ndarray, extent: np.ndarray, rank: int) -> list[np.ndarray]:
    """Return the centres, widths, reaches and gap flags of cells, with near cells listed together.

    :param rank: a cell's reach is the distance from its centre to the point of this rank.
    """
    tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
    workers, spacing_rank = available_cores(), min(_SPACING_RANK + 1, len(points))
    # The rows' own box is one of the cells, so the cells along its edge are in no gap.
    extent = np.maximum(extent, 1e-6 * extent.max())
    width = 2 * extent * 2 ** np.ceil(np.log2(_MARGIN * extent.max() / extent))
    centres, positions, span, leaves = np.zeros([1, len(extent)]), np.zeros(1), 1.0, []
    while len(centres):
        distances, nearest = tree.query(centres, [1, rank], workers=workers)
        depths, reaches = distances.T
        if len(extent) == 3:  # The rows may lie on a globe, which only passes through the cell.
            depths = np.sqrt(np.maximum(depths**2 - np.sum(width**2) / 4, 0))
        in_gap = np.zeros(len(centres), bool)
        small = np.flatnonzero(width.max() <= _WIDTH_IN_A_GAP * reaches)
        spacings = tree.query(points[nearest[small, 0]], [spacing_rank], workers=workers)[0]
        in_gap[small] = depths[small] > spacings[:, 0]
        done = in_gap | (
            width.max() <= np.maximum(_WIDTH_AMONG_ROWS * reaches, 1e-7 * extent.max())
        )
        widths = np.broadcast_to(width, centres.shape)
        leaves.append([x[done] for x in (positions, centres, widths, reaches, in_gap)])
        axis = np.arange(len(width)) == width.argmax()
        width, span = np.where(axis, width / 2, width), span / 2
        centres = np.vstack([centres[~done] + side * axis * width for side in (-0.5, 0.5)])
        positions = np.concatenate([positions[~done], positions[~done] + span])
    positions, *fields = map(np.concatenate, zip(*leaves, strict=True))
    return [field[np.argsort(positions, kind="stable")] for field in fields]


def _bounding_levels(low: np.ndarray, high: np.ndarray) -> tuple[Boxes, ...]:
    def grouped(values: np.ndarray, filler: float) -> np.ndarray:
        padded = np.pad(values, [(0, -len(values) % _FAN), (0, 0)], constant_values=filler)
        return padded.reshape(-1, _FAN, values.shape[1]).swapaxes(1, 2)

    levels: list[Boxes] = []
    while not levels or len(low) > 1:
        lows, highs = grouped(low, np.inf), grouped(high, -np.inf)
        levels.insert(0, Boxes(tf.constant(lows), tf.constant(highs)))
        low, high = lows.min(2), highs.max(2)
    return tuple(levels)


def divide(places: Places, X: tf.Tensor, nearest: Callable[[tf.Tensor], tf.Tensor]) -> Cells:
    """Return the cells for the rows X.

    :param nearest: from some rows to the neighbours [S, n] that a cell there would have.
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
    centres, widths, reaches, in_gap = _halve(points, np.asarray(places.extent), rank)
    halves = (0.5 + _OVERLAP) * widths
    return Cells(
        *map(tf.constant, (centres, widths, reaches, in_gap)),
        _bounding_levels(centres - halves, centres + halves),
        tf.constant(np.append(keys[counts > 1], np.iinfo(np.int64).max)),
    )


def is_at_station(places: Places, cells: Cells, X: tf.Tensor) -> tf.Tensor:
    """Return whether each query is at a place that has several rows."""
    keys = places.keys(X)
    return tf.gather(cells.stations, tf.searchsorted(cells.stations, keys)) == keys


class Members(NamedTuple):
    """The P pairs of a query and a cell that holds it."""

    queries: tf.Tensor  # [P]
    cells: tf.Tensor  # [P]
    weights: tf.Tensor  # [P], which add up to 1 for each query


@traced("cells", "X")
def members(places: Places, cells: Cells, X: tf.Tensor) -> Members:
    """Return the cells that hold each of the queries X."""
    limit = _MARGIN * tf.reduce_max(places.extent)
    points = tf.clip_by_value(places.coordinates(X), -limit, limit)
    queries = tf.range(tf.shape(X)[0])
    boxes = tf.zeros_like(queries)
    for low, high in cells.levels:
        at = tf.gather(tf.stop_gradient(points), queries)[..., None]
        inside = (tf.gather(low, boxes) < at) & (at < tf.gather(high, boxes))
        found = tf.cast(tf.where(tf.reduce_all(inside, 1)), tf.int32)
        queries = tf.gather(queries, found[:, 0])
        boxes = _FAN * tf.gather(boxes, found[:, 0]) + found[:, 1]
    offsets = tf.gather(points, queries) - tf.gather(cells.centres, boxes)
    inwards = 0.5 + _OVERLAP - tf.abs(offsets) / tf.gather(cells.widths, boxes)
    ramps = tf.clip_by_value(inwards / (2 * _OVERLAP), 0, 1)
    weights = tf.ones_like(ramps[:, 0])
    for ramp in tf.unstack(ramps, axis=1):
        weights *= ramp * ramp * (3 - 2 * ramp)
    sums = tf.math.unsorted_segment_sum(weights, queries, tf.shape(X)[0])
    return Members(queries, boxes, weights / tf.gather(sums, queries))


class Groups(NamedTuple):
    """The G groups of members that have one cell, and are equal in the matched columns."""

    of_members: tf.Tensor  # [P]
    centres: tf.Tensor  # [G, D], as rows of X
    reaches: tf.Tensor  # [G]


@traced("cells", "X", "among")
def groups(places: Places, cells: Cells, X: tf.Tensor, among: Members) -> Groups:
    """Return the groups of some members of the queries X."""
    X = tf.stop_gradient(X)
    of_queries = tf.unique(hashes(tf.where(places.matched, X, 0)), tf.int64)[1]
    count = tf.shape(cells.centres, tf.int64)[0]
    labels = tf.gather(of_queries, among.queries) * count + tf.cast(among.cells, tf.int64)
    labels, of_members = tf.unique(labels)
    examples = tf.math.unsorted_segment_min(among.queries, of_members, tf.size(labels))
    centres = places.origin + tf.gather(cells.centres, labels % count) @ places.backward
    centres = tf.where(places.matched, tf.gather(X, examples), centres)
    return Groups(of_members, centres, tf.gather(cells.reaches, labels % count))


def probes(places: Places, centres: tf.Tensor, reaches: tf.Tensor) -> tf.Tensor:
    """Return points [G, 128, D] on a spiral around each centre, from 0.7 to 6 reaches away.

    The rows nearest to those inside a gap line all its shores. The others thin out with distance,
    and so tell of the coarser scales.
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
    return centres[:, None] + reaches[:, None, None] * (tf.constant(offsets) @ places.backward)
