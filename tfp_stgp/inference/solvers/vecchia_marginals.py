"""The mean and variance of f at each query of a Vecchia posterior, by kriging from nearby rows.

A query at a station is conditioned on its own nearest rows. Any other query shares the rows of the
cells that hold it (`neighbours/cells.py`), unless the cells are turned off.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors

from ..data.rows import Queries
from ..neighbours import cells
from ..neighbours.kriging import krige
from ..neighbours.query_search import KnownRows, around_gaps, in_small_tiles, nearest_rows
from ..neighbours.shared_kriging import Extra, SparseColumns, krige_groups
from ..neighbours.summands import Summand
from .tiles import in_eager_blocks
from .vecchia_rows import ROWS_OF_A_CELL, ROWS_OF_A_GAP, IndexedRows, rows_at

_QUERIES_AT_ONCE = 2**17
_QUERIES_IN_A_PRODUCT = 1024


class RowFunctions(Protocol):
    """Some functions of the rows, such as a design, that are to be kriged as the values are."""

    width: int  # how many there are

    def at_rows(self, index: tf.Tensor) -> SparseColumns:
        """Return the functions' values at the rows of an index."""


class KrigingWeights(NamedTuple):
    """The neighbours of N queries, with their kriging weights and variances in the first chain."""

    index: tf.Tensor  # [N, n], and -1 for none
    weights: tf.Tensor  # [N, n], of their values in the mean
    variance: tf.Tensor  # [N]

    def products(self, functions: "RowFunctions") -> tf.Tensor:
        """Return the weighted sums [N, width] of some functions of the rows."""

        def of_block(part: slice) -> tf.Tensor:
            columns = functions.at_rows(tf.maximum(self.index[part], 0))
            return columns.summed(self.weights[part], functions.width)

        return in_eager_blocks(of_block, self.index, _QUERIES_IN_A_PRODUCT)


def _marginals(
    summands: Any, wanted: Any, rankings: Any, known: KnownRows, targets: tf.Tensor, count: int
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return means and variances [N, chains] at targets [N, D], from their own neighbours."""

    def of_tile(targets: tf.Tensor) -> Any:
        X, chains = rows_at(known, nearest_rows(rankings, known, targets, count), targets)
        means, variances = [], []
        for values, observed, noise in chains:
            weights, variance = krige(summands, wanted, targets, X, observed, noise)
            means.append(tf.reduce_sum(weights * values * observed, 1))
            variances.append(variance)
        return tf.stack(means, 1), tf.stack(variances, 1)

    return in_small_tiles(of_tile, count, targets)


def _kriging_weights(
    summands: Any, rankings: Any, known: KnownRows, targets: tf.Tensor, count: int
) -> KrigingWeights:
    def of_tile(targets: tf.Tensor) -> KrigingWeights:
        index = nearest_rows(rankings, known, targets, count)
        X, (rows, *_) = rows_at(known, index, targets)
        return KrigingWeights(
            index, *krige(summands, summands, targets, X, rows.observed, rows.noise)
        )

    return KrigingWeights(*in_small_tiles(of_tile, count, targets))


def kriging_weights(indexed: IndexedRows, X: tf.Tensor) -> KrigingWeights:
    """Return the own nearest rows of queries X [N, D] and their weights, even if cells are on."""
    known, count = indexed.for_search(indexed.placement.prediction_neighbours)
    return KrigingWeights(
        *indexed.run(
            _kriging_weights, indexed.placement.summands, indexed.rankings, known, X, count
        )
    )


def _on_some(
    chosen: tf.Tensor, function: Callable[[tf.Tensor], tf.Tensor], total: tf.Tensor
) -> Any:
    """Return `total` plus `function` of the chosen positions, which is not called on none."""
    positions = tf.cast(tf.where(chosen)[:, 0], tf.int32)
    return tf.cond(tf.size(positions) > 0, lambda: total + function(positions), lambda: total)


def moments(
    indexed: IndexedRows,
    wanted: Sequence[Summand],
    rows: Queries,
    functions: RowFunctions | None = None,
) -> list[tf.Tensor]:
    """Return the means and variances [N, chains], and the kriged functions [N, width].

    :param wanted: the summands whose sum is predicted.
    """
    widths = [len(indexed.rows), len(indexed.rows), functions.width if functions else 0]

    def of_block(part: slice) -> tf.Tensor:
        X = rows.exact[part]
        if (division := indexed.division) is None:
            return _from_own_rows(indexed, wanted, X, functions)

        def alone(chosen: tf.Tensor) -> tf.Tensor:
            results = _from_own_rows(indexed, wanted, tf.gather(X, chosen), functions)
            return tf.math.unsorted_segment_sum(results, chosen, tf.shape(X)[0])

        def in_cells(pairs: tf.Tensor, in_gap: bool) -> tf.Tensor:
            chosen = map_tensors(lambda x: tf.gather(x, pairs), members)
            order, results = _from_cells(indexed, wanted, X, chosen, in_gap, functions)
            queries, _, weights = (tf.gather(x, order) for x in chosen)
            results *= tf.cast(weights[:, None], results.dtype)
            return tf.math.unsorted_segment_sum(results, queries, tf.shape(X)[0])

        # A station's own history is near to it, but not to the centre of its cell.
        at_station, members = cells.is_at_station(*division, X), cells.members(*division, X)
        shared = ~tf.gather(at_station, members.queries)
        in_gap = tf.gather(division[1].in_gap, members.cells)
        total = _on_some(at_station, alone, tf.zeros([tf.shape(X)[0], sum(widths)], rows.X.dtype))
        total = _on_some(shared & ~in_gap, functools.partial(in_cells, in_gap=False), total)
        return _on_some(shared & in_gap, functools.partial(in_cells, in_gap=True), total)

    results = in_eager_blocks(of_block, rows.exact, _QUERIES_AT_ONCE)
    return tf.split(tf.ensure_shape(results, [rows.X.shape[0], sum(widths)]), widths, 1)


def _from_own_rows(
    indexed: IndexedRows, wanted: Sequence[Summand], X: tf.Tensor, functions: RowFunctions | None
) -> tf.Tensor:
    """Return the `moments` side by side, from each query's own nearest rows."""
    if functions is None:
        known, count = indexed.for_search(indexed.placement.prediction_neighbours)
        arguments = indexed.placement.summands, wanted, indexed.rankings, known, X, count
        return tf.concat(indexed.run(_marginals, *arguments), 1)
    kriged = kriging_weights(indexed, X)
    values = tf.gather(indexed.rows[0].values, tf.maximum(kriged.index, 0))
    mean = tf.reduce_sum(kriged.weights * values, 1, keepdims=True)
    products = tf.cast(kriged.products(functions), mean.dtype)
    return tf.concat([mean, kriged.variance[:, None], products], 1)


def _from_cells(
    indexed: IndexedRows,
    wanted: Sequence[Summand],
    X: tf.Tensor,
    members: cells.Members,
    in_gap: bool,
    functions: RowFunctions | None,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return an order [P] of the members, and their `moments` side by side in that order.

    :param members: P pairs of a query of X and a cell, whose cells are all in gaps or all not.
    """
    assert indexed.division is not None
    groups, near = cells.groups(*indexed.division, X, members), indexed.cell_size(ROWS_OF_A_CELL)
    index = indexed.nearest(groups.centres, near)
    if in_gap:
        known, count = indexed.for_search(indexed.cell_size(ROWS_OF_A_GAP))
        arguments = indexed.division[0], groups.centres, groups.reaches, index, count
        index = indexed.run(around_gaps, indexed.rankings, known, *arguments)
    extra, width = None, 0
    if functions is not None:
        used, among_used = tf.unique(tf.reshape(tf.maximum(index, 0), [-1]))
        among_used = tf.reshape(among_used, [-1, index.shape[1]])
        extra, width = Extra(among_used, functions.at_rows(used)), functions.width
    return indexed.run(
        krige_groups,
        *(indexed.placement.summands, wanted, indexed.X, indexed.rows, index),
        *(tf.gather(X, members.queries), groups.of_members),
        *(extra, tf.constant(width), width <= near),
    )
