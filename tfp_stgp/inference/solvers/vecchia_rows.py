"""The noisy rows that a Vecchia posterior is conditioned on, indexed to find a query's neighbours.

The rows are held with search trees, and with the division of space into cells. Both follow updates.
`vecchia_marginals.py` and `vecchia_draws.py` compute from them.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import traced
from tfp_stgp.foundations.trees import as_variables, map_tensors

from ..neighbours import cells, kd_tree
from ..neighbours.kd_tree import BoxTree
from ..neighbours.places import Places, places_of
from ..neighbours.query_search import KnownRows, all_nearest
from ..neighbours.rankings import Ranking, all_metrics
from ..sites.gaussian import NoisyValues
from ..spaces.neighbourhoods import Neighbourhoods

# These multiply `prediction_neighbours`. A cell's rows must surround all its queries, and the rows
# of a cell in a gap must come from every side of the gap.
ROWS_OF_A_CELL, ROWS_OF_A_GAP = 4 / 3, 4
# Updates share a small tree until it holds this many rows, or an eighth of the older ones.
_RECENT_ROWS = 4096
# A graph takes these arguments at any length, so that it is traced only once.
_GROWING = "known", "targets", "earlier", "reaches", "X", "chains", "index", "groups", "extra"


def rows_at(
    known: KnownRows, index: tf.Tensor, targets: tf.Tensor
) -> tuple[tf.Tensor, list[NoisyValues]]:
    """Return the rows [B, n, D] at an index [B, n], and each chain's noisy values [B, n] there.

    Where the index is -1, the block's target [B, D] stands in, and is marked as not observed.
    """
    present, index = index >= 0, tf.maximum(index, 0)
    chains = [map_tensors(lambda x: tf.gather(x, index), rows) for rows in known.rows]
    chains = [x._replace(observed=tf.where(present, x.observed, 0)) for x in chains]
    return tf.where(present[..., None], tf.gather(known.X, index), targets[:, None]), chains


class _Graphs(dict):
    """A traced version of each function that is looked up. A pickled copy starts empty."""

    def __missing__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return self.setdefault(function, traced(*_GROWING)(function))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Graphs, ()


_SHARED_GRAPHS = _Graphs()


class IndexedRows:
    """Rows with noisy values, their search trees, and the cells in which queries share them."""

    def __init__(
        self, placement: Neighbourhoods, rankings: Sequence[Ranking], known: KnownRows
    ) -> None:
        self.placement, self.rankings, self.known = placement, tuple(rankings), known
        self.settled = 0  # how many rows the first tree of each metric holds
        # A shared graph would keep a called factor of the kernel alive for good.
        self.own_graphs = _Graphs()

    @classmethod
    def of(cls, placement: Neighbourhoods, X: tf.Tensor, rows: tuple[NoisyValues, ...]) -> Self:
        """Return the index of rows X [N, D], with each chain's noisy values [N]."""
        with tf.init_scope():
            rankings = placement.current_rankings()
            indexed = cls(placement, rankings, KnownRows(X, (), ())).with_rows(X[:0])
        indexed.known = indexed.known._replace(rows=rows)
        return indexed

    @property
    def X(self) -> tf.Tensor:
        return self.known.X

    @property
    def rows(self) -> tuple[NoisyValues, ...]:
        return self.known.rows

    def with_rows(self, X: tf.Tensor, rows: Sequence[NoisyValues] = ()) -> Self:
        """Return a copy that has more rows. Without their values, the copy can only be searched."""
        later, (known, _, trees) = copy.copy(self), self.known
        X = tf.concat([known, X], 0) if len(X) else known
        recent = len(X) - self.settled
        if not trees or recent > max(_RECENT_ROWS, self.settled // 8):
            later.settled = len(X)
            many = len(X) > min(self.placement.prediction_neighbours, self.placement.neighbours + 1)
            trees = tuple((tree,) for tree in self._trees(X, 0)) if many else ()
        else:
            firsts = (of_metric[0] for of_metric in trees)
            trees = tuple(zip(firsts, self._trees(X, self.settled), strict=True))
        joined_rows = map_tensors(lambda *x: tf.concat(x, 0), self.rows, rows) if rows else ()
        later.known = KnownRows(X, joined_rows, trees)
        if not (later.settled == self.settled and self._keeps_cells(X[len(known) :])):
            vars(later).pop("division", None)
        return later

    def _keeps_cells(self, later_rows: tf.Tensor) -> bool:
        """Return whether the cells still serve: the rows are many, and no place is new."""
        division = vars(self).get("division")
        if division is None or self.settled <= _RECENT_ROWS:
            return False
        return bool(tf.reduce_all(cells.is_at_station(division[0], division[1], later_rows)))

    @functools.cached_property
    def division(self) -> tuple[Places, cells.Division] | None:
        """The places and their cells, or None if each query has its own nearest rows."""
        if not self.placement.cells or self.placement.prediction_neighbours >= len(self.X):
            return None
        with tf.init_scope():
            if (places := places_of(self.rankings, np.asarray(self.X))) is None:
                return None
            nearest = functools.partial(self.nearest, count=self.cell_size(ROWS_OF_A_CELL))
            division = cells.divide(places, self.X, nearest)
            if (pools := self.placement.pools) is not None:  # Their centres hide the stations.
                division = cells.with_stations_of(places, division, tf.constant(pools.rows))
            return places, division

    def cell_size(self, factor: float) -> int:
        """Return the number of rows that is `factor` times `prediction_neighbours`."""
        return math.ceil(factor * self.placement.prediction_neighbours)

    def _trees(self, X: tf.Tensor, start: int) -> list[BoxTree]:
        """Return a tree for each metric, over the rows of X from `start` on."""
        coordinates = (metric.coordinates(X[start:]) for metric in all_metrics(self.rankings))
        return [kd_tree.build(np.asarray(x), start) for x in coordinates]

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function through its cached graph, wherever the kernel allows one."""
        if not any(summand.called for summand in self.placement.summands):
            return _SHARED_GRAPHS[function](*arguments)
        # A called factor may hold tensors of the graph that is being traced.
        return (self.own_graphs[function] if tf.executing_eagerly() else function)(*arguments)

    def for_search(self, count: int) -> tuple[KnownRows, int]:
        """Return the tensors to search for `count` neighbours, and how many to ask for.

        If every row is a neighbour, there are no trees, and the lists take few lengths so that
        compiled code is reused.
        """
        rows = self.known.X.shape[0]
        if count < rows:
            return self.known, count
        return self.known._replace(trees=()), min(count, -(-rows // 16) * 16)

    def nearest(self, targets: tf.Tensor, count: int) -> tf.Tensor:
        """Return the rows [B, count] nearest to targets [B, D], and -1 for none."""
        known, count = self.for_search(count)
        # The values may be tensors of a graph that is being traced, and a search needs none.
        return self.run(all_nearest, self.rankings, known._replace(rows=()), targets, count)

    def for_export(self) -> Self:
        """Return a copy that holds all that grows with the data in variables."""
        held = copy.copy(self)
        held.known, held.own_graphs = as_variables(self.known), _Graphs()
        held.division = self.division and (self.division[0], as_variables(self.division[1]))
        return held
