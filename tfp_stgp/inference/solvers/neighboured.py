"""The Vecchia solver's posterior: each query is conditioned on the rows near it.

A query at a station has its own nearest rows. Any other shares those of its cells, if cells are on.
For anything joint, each is also conditioned on its nearest earlier queries, in a random order.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.tracing import traced
from tfp_stgp.foundations.trees import as_variables, map_tensors
from tfp_stgp.linalg.factor import normal_draws, rounding
from tfp_stgp.sde.terms import Decomposition

from ..data.replicas import Replicas
from ..data.rows import Queries
from ..data.timeline import Origin
from ..neighbours import boxes, cells
from ..neighbours.boxes import BoxTree
from ..neighbours.choosing import Voter, all_metrics, voters
from ..neighbours.kriging import krige
from ..neighbours.places import Places, places_of
from ..neighbours.querying import Known, all_nearest, around_gaps, in_small_tiles, nearest_rows
from ..neighbours.search import Search
from ..neighbours.sequential import substitute
from ..neighbours.shared_kriging import Extra, SparseColumns, krige_groups
from ..neighbours.summands import Summand, prior_variances
from ..sites.gaussian import NoisyValues
from ..spaces.neighbourhoods import Neighbourhoods
from .solver import ChainSites, Conditioned
from .tiles import in_eager_blocks

# A cell's rows must surround all its queries, and those of a gap all its shores.
_ROWS_OF_A_CELL, _ROWS_OF_A_GAP = 4 / 3, 4  # for each prediction neighbour
_QUERIES_AT_ONCE = 2**17
_WEIGHED_AT_ONCE = 1024
_RECENT_ROWS = (
    4096  # Updates share a small tree until it holds this many rows, or an eighth of all.
)


def _at(known: Known, index: tf.Tensor, targets: tf.Tensor) -> tuple[tf.Tensor, list[NoisyValues]]:
    """The rows [B, n, D] of an index, and each chain's values there."""
    present, index = index >= 0, tf.maximum(index, 0)
    chains = [map_tensors(lambda x: tf.gather(x, index), rows) for rows in known.rows]
    chains = [x._replace(observed=tf.where(present, x.observed, 0)) for x in chains]
    return tf.where(present[..., None], tf.gather(known.X, index), targets[:, None]), chains


def _marginals(
    summands: Any, wanted: Any, voters: Any, known: Known, targets: tf.Tensor, count: int
) -> tuple[tf.Tensor, tf.Tensor]:
    def of_tile(targets: tf.Tensor) -> Any:
        X, chains = _at(known, nearest_rows(voters, known, targets, count), targets)
        means, variances = [], []
        for values, observed, noise in chains:
            weights, variance = krige(summands, wanted, targets, X, observed, noise)
            means.append(tf.reduce_sum(weights * values * observed, 1))
            variances.append(variance)
        return tf.stack(means, 1), tf.stack(variances, 1)

    return in_small_tiles(of_tile, count, targets)


class Weighed(NamedTuple):
    """Each query's neighbours in the first chain."""

    index: tf.Tensor  # [N, n], and -1 for none
    weights: tf.Tensor  # [N, n], of their values in the mean
    variance: tf.Tensor  # [N]

    def products(self, functions: "RowFunctions") -> tf.Tensor:
        """Return the weighted sums [N, width] of some functions of the rows."""

        def of_block(part: slice) -> tf.Tensor:
            columns = functions.at_rows(tf.maximum(self.index[part], 0))
            return columns.summed(self.weights[part], functions.width)

        return in_eager_blocks(of_block, self.index, _WEIGHED_AT_ONCE)


def _weighed(summands: Any, voters: Any, known: Known, targets: tf.Tensor, count: int) -> Weighed:
    def of_tile(targets: tf.Tensor) -> Weighed:
        index = nearest_rows(voters, known, targets, count)
        X, (rows, *_) = _at(known, index, targets)
        return Weighed(index, *krige(summands, summands, targets, X, rows.observed, rows.noise))

    return Weighed(*in_small_tiles(of_tile, count, targets))


def _sequential_laws(
    summands: Any, voters: Any, known: Known, targets: tf.Tensor, earlier: tf.Tensor, count: int
) -> Any:
    """For each chain, a target's weights on its `earlier` targets, and its variance given them."""
    variances = prior_variances(summands, targets)
    # Targets have no noise, and may coincide.
    jitter = rounding(variances.dtype) ** 0.65 * variances

    def of_tile(tile: tf.Tensor, earlier: tf.Tensor, own_jitter: tf.Tensor) -> Any:
        X, chains = _at(known, nearest_rows(voters, known, tile, count), tile)
        index = tf.maximum(earlier, 0)
        X, noise = tf.concat([X, tf.gather(targets, index)], 1), tf.gather(jitter, index)
        present = tf.cast((earlier >= 0) & (noise > 0), noise.dtype)
        laws = []
        for chain in chains:
            both = tf.concat([chain.observed, present], 1), tf.concat([chain.noise, noise], 1)
            weights, variance = krige(summands, summands, tile, X, *both)
            laws.append((weights[:, count:], tf.nn.relu(variance) + own_jitter))
        return tuple(laws)

    return in_small_tiles(of_tile, count + earlier.shape[1], targets, earlier, jitter)


class RowFunctions(Protocol):
    """Some functions of the rows, such as a design, that are to be kriged as the values are."""

    width: int  # how many there are

    def at_rows(self, index: tf.Tensor) -> SparseColumns:
        """Return their values at the rows of that index."""


def _graphs() -> dict[Callable[..., Any], Callable[..., Any]]:
    growing = "known", "targets", "earlier", "reaches", "X", "chains", "index", "groups", "extra"
    functions = all_nearest, around_gaps, _marginals, _weighed, _sequential_laws, krige_groups
    return {function: traced(*growing)(function) for function in functions}


_SHARED_GRAPHS = _graphs()


class _OwnGraphs(dict):
    """The graphs of one posterior. Shared ones would keep a called factor alive for good."""

    def __init__(self) -> None:
        super().__init__(_graphs())

    def __reduce__(self) -> tuple[Any, ...]:
        return _OwnGraphs, ()


def _on_some(
    chosen: tf.Tensor, function: Callable[[tf.Tensor], tf.Tensor], total: tf.Tensor
) -> Any:
    """Return `total` plus `function` of the chosen positions, which is not called on none."""
    positions = tf.cast(tf.where(chosen)[:, 0], tf.int32)
    return tf.cond(tf.size(positions) > 0, lambda: total + function(positions), lambda: total)


class NeighbouredPosterior(Conditioned):
    def __init__(self, placement: Neighbourhoods, voters: Sequence[Voter], known: Known) -> None:
        self.placement, self.voters, self.known = placement, tuple(voters), known
        self.components = placement.decomposition.components
        self.settled = 0  # how many rows the first tree of each metric holds
        self.own_graphs = _OwnGraphs()

    @classmethod
    def of(
        cls, placement: Neighbourhoods, X: tf.Tensor, rows: tuple[NoisyValues, ...]
    ) -> "NeighbouredPosterior":
        with tf.init_scope():
            voters = placement.current_voters()
            posterior = cls(placement, voters, Known(X, (), ())).with_rows(X[:0])
        posterior.known = posterior.known._replace(rows=rows)
        return posterior

    @property
    def X(self) -> tf.Tensor:
        return self.known.X

    @property
    def rows(self) -> tuple[NoisyValues, ...]:
        return self.known.rows

    def with_rows(self, X: tf.Tensor, rows: Sequence[NoisyValues] = ()) -> "NeighbouredPosterior":
        """With more rows or, without their values, just able to search them too."""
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
        later.known = Known(X, joined_rows, trees)
        if not (later.settled == self.settled and self._keeps_cells(X[len(known) :])):
            vars(later).pop("division", None)
        return later

    def _keeps_cells(self, later_rows: tf.Tensor) -> bool:
        """Return whether the rows are many, and the later ones add no place to them."""
        division = vars(self).get("division")
        if division is None or self.settled <= _RECENT_ROWS:
            return False
        return bool(tf.reduce_all(cells.is_at_station(division[0], division[1], later_rows)))

    @functools.cached_property
    def division(self) -> tuple[Places, cells.Division] | None:
        """The cells, or None if each query has its own nearest rows."""
        if not self.placement.cells or self.placement.prediction_neighbours >= len(self.X):
            return None
        with tf.init_scope():
            if (places := places_of(self.voters, np.asarray(self.X))) is None:
                return None
            nearest = functools.partial(self.nearest, count=self._cell_size(_ROWS_OF_A_CELL))
            division = cells.divide(places, self.X, nearest)
            if (pools := self.placement.pools) is not None:  # Their centres hide the stations.
                division = cells.with_stations_of(places, division, tf.constant(pools.rows))
            return places, division

    def _cell_size(self, factor: float) -> int:
        return math.ceil(factor * self.placement.prediction_neighbours)

    def _trees(self, X: tf.Tensor, start: int) -> list[BoxTree]:
        coordinates = (metric.coordinates(X[start:]) for metric in all_metrics(self.voters))
        return [boxes.build(np.asarray(x), start) for x in coordinates]

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if not any(summand.called for summand in self.placement.summands):
            return _SHARED_GRAPHS[function](*arguments)
        # A called factor may hold tensors of the graph that is being traced.
        return (self.own_graphs[function] if tf.executing_eagerly() else function)(*arguments)

    def _searched(self, count: int) -> tuple[Known, int]:
        """What to search for that many neighbours, and how many there are."""
        rows = self.known.X.shape[0]
        if count < rows:
            return self.known, count
        return self.known._replace(trees=()), min(count, -(-rows // 16) * 16)

    def nearest(self, targets: tf.Tensor, count: int) -> tf.Tensor:
        known, count = self._searched(count)
        # The values may be tensors of a graph that is being traced, and a search needs none.
        return self._run(all_nearest, self.voters, known._replace(rows=()), targets, count)

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.placement.decomposition.require_defined_at(times)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        summands = self.placement.summands
        wanted = tuple(summand for summand in summands if summand.component in components)
        mean, variance, _ = self._moments(wanted, rows)
        nugget = self.placement.decomposition.nugget_covariance(rows.X, components)
        return mean, variance[..., None, None] + nugget[:, None]

    def marginals_and_products(
        self, rows: Queries, functions: RowFunctions
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the `marginals` of one chain and all components, and the kriged functions."""
        mean, variance, products = self._moments(self.placement.summands, rows, functions)
        nugget = self.placement.decomposition.nugget_covariance(rows.X)
        return mean, variance[..., None, None] + nugget[:, None], products

    def weighed(self, rows: Queries) -> Weighed:
        """Return each query's own nearest rows and their weights, whether or not cells are on."""
        known, count = self._searched(self.placement.prediction_neighbours)
        return Weighed(
            *self._run(_weighed, self.placement.summands, self.voters, known, rows.exact, count)
        )

    def marginals_from(self, rows: Queries, weighed: Weighed) -> tuple[tf.Tensor, tf.Tensor]:
        """`marginals` of one chain and every component, without a second search."""
        values = tf.gather(self.rows[0].values, tf.maximum(weighed.index, 0))
        nugget = self.placement.decomposition.nugget_covariance(rows.X)
        mean = tf.reduce_sum(weighed.weights * values, 1, keepdims=True)
        return mean, weighed.variance[:, None, None, None] + nugget[:, None]

    def _moments(
        self, wanted: Sequence[Summand], rows: Queries, functions: RowFunctions | None = None
    ) -> list[tf.Tensor]:
        """Return the means and variances [N, chains], and the kriged functions [N, width]."""
        widths = [len(self.rows), len(self.rows), functions.width if functions else 0]

        def of_block(part: slice) -> tf.Tensor:
            X = rows.exact[part]
            if (division := self.division) is None:
                return self._from_own_rows(wanted, X, functions)

            def alone(chosen: tf.Tensor) -> tf.Tensor:
                results = self._from_own_rows(wanted, tf.gather(X, chosen), functions)
                return tf.math.unsorted_segment_sum(results, chosen, tf.shape(X)[0])

            def in_cells(pairs: tf.Tensor, in_gap: bool) -> tf.Tensor:
                chosen = map_tensors(lambda x: tf.gather(x, pairs), members)
                order, results = self._from_cells(wanted, X, chosen, in_gap, functions)
                queries, _, weights = (tf.gather(x, order) for x in chosen)
                results *= tf.cast(weights[:, None], results.dtype)
                return tf.math.unsorted_segment_sum(results, queries, tf.shape(X)[0])

            # A station's own history is near to it, but not to the centre of its cell.
            at_station, members = cells.is_at_station(*division, X), cells.members(*division, X)
            shared = ~tf.gather(at_station, members.queries)
            in_gap = tf.gather(division[1].in_gap, members.cells)
            total = _on_some(
                at_station, alone, tf.zeros([tf.shape(X)[0], sum(widths)], rows.X.dtype)
            )
            total = _on_some(shared & ~in_gap, functools.partial(in_cells, in_gap=False), total)
            return _on_some(shared & in_gap, functools.partial(in_cells, in_gap=True), total)

        results = in_eager_blocks(of_block, rows.exact, _QUERIES_AT_ONCE)
        return tf.split(tf.ensure_shape(results, [rows.X.shape[0], sum(widths)]), widths, 1)

    def _from_own_rows(
        self, wanted: Sequence[Summand], X: tf.Tensor, functions: RowFunctions | None
    ) -> tf.Tensor:
        """Return the `_moments` side by side, from each query's own nearest rows."""
        if functions is None:
            known, count = self._searched(self.placement.prediction_neighbours)
            arguments = self.placement.summands, wanted, self.voters, known, X, count
            return tf.concat(self._run(_marginals, *arguments), 1)
        weighed = self.weighed(Queries.of(X))
        values = tf.gather(self.rows[0].values, tf.maximum(weighed.index, 0))
        mean = tf.reduce_sum(weighed.weights * values, 1, keepdims=True)
        products = tf.cast(weighed.products(functions), mean.dtype)
        return tf.concat([mean, weighed.variance[:, None], products], 1)

    def _from_cells(
        self,
        wanted: Sequence[Summand],
        X: tf.Tensor,
        members: cells.Members,
        in_gap: bool,
        functions: RowFunctions | None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return an order of the members, and their `_moments` side by side in that order."""
        assert self.division is not None
        groups, near = cells.groups(*self.division, X, members), self._cell_size(_ROWS_OF_A_CELL)
        index = self.nearest(groups.centres, near)
        if in_gap:
            known, count = self._searched(self._cell_size(_ROWS_OF_A_GAP))
            arguments = self.division[0], groups.centres, groups.reaches, index, count
            index = self._run(around_gaps, self.voters, known, *arguments)
        extra, width = None, 0
        if functions is not None:
            used, among_used = tf.unique(tf.reshape(tf.maximum(index, 0), [-1]))
            among_used = tf.reshape(among_used, [-1, index.shape[1]])
            extra, width = Extra(among_used, functions.at_rows(used)), functions.width
        return self._run(
            krige_groups,
            *(self.placement.summands, wanted, self.X, self.rows, index),
            *(tf.gather(X, members.queries), groups.of_members),
            *(extra, tf.constant(width), width <= near),
        )

    def _paths(self, rows: Queries, white: Callable[[int], tf.Tensor]) -> list[tf.Tensor]:
        """Each chain's f less its mean, [N, S], from its own independent standard draws."""
        if (values := tf.get_static_value(rows.exact)) is None:
            raise ValueError(
                "A Vecchia model orders the queries of joint samples and of `full_cov` by their "
                "values, so it needs them now. Call this outside the tf.function."
            )
        with tf.init_scope():
            search = Search(self.voters, tf.constant(values), self.placement.neighbours, seed=0)
            order, earlier = search.order(), search.earlier(np.arange(len(values)))[:, :-1]
        known, count = self._searched(self.placement.prediction_neighbours)
        laws = self._run(
            _sequential_laws,
            *(self.placement.summands, self.voters, known),
            *(rows.exact, tf.constant(earlier), count),
        )
        return [
            substitute(order, earlier, weights, tf.sqrt(variance)[:, None] * white(chain))
            for chain, (weights, variance) in enumerate(laws)
        ]

    def covariance(self, rows: Queries) -> tf.Tensor:
        """The correlations of the samples, with the variances of `marginals`."""
        count, dtype = rows.X.shape[0], rows.X.dtype
        roots = tf.stack(self._paths(rows, lambda _: tf.eye(count, dtype=dtype)))
        variances = tf.transpose(tf.nn.relu(self._moments(self.placement.summands, rows)[1]))
        roots = tf.math.l2_normalize(roots, 2, epsilon=1e-37) * tf.sqrt(variances)[..., None]
        nugget = self.placement.decomposition.nugget_covariance(rows.X)[:, 0, 0]
        covariance = tf.matmul(roots, roots, transpose_b=True) + tf.linalg.diag(nugget)
        return covariance[:, :, None, :, None]

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        chains, decomposition = len(self.rows), self.placement.decomposition
        seeds, shape = tfp.random.split_seed(seed, 2 * chains), [tf.shape(rows.X)[0], count]
        paths = self._paths(
            rows, lambda chain: tf.random.stateless_normal(shape, seeds[chain], dtype=rows.X.dtype)
        )
        draws = [tf.transpose(path)[..., None] for path in paths]
        if decomposition.nuggets:
            nugget = decomposition.nugget_covariance(rows.X)
            pairs = zip(draws, seeds[chains:], strict=True)
            draws = [path + normal_draws(nugget, count, key) for path, key in pairs]
        return tf.concat(draws, 2) + self._moments(self.placement.summands, rows)[0]

    def for_export(self) -> "NeighbouredPosterior":
        held = copy.copy(self)
        held.known, held.own_graphs = as_variables(self.known), _OwnGraphs()
        held.division = self.division and (self.division[0], as_variables(self.division[1]))
        return held

    @property
    def origin(self) -> Origin:
        """Later rows may lie at any time."""
        return Origin(-np.inf, (self,))

    def extend(self, solver: Any, sites: ChainSites) -> Conditioned:
        return self.with_rows(solver.X, tuple(solver.as_values(chain)[0] for chain in sites))


def local_posterior(
    summands: tuple[Summand, ...],
    X: tf.Tensor,
    rows: NoisyValues,
    neighbours: int,
    in_cells: bool = False,
) -> NeighbouredPosterior:
    """For rows that belong to no Vecchia model."""
    chosen = voters(summands, X)
    placement = Neighbourhoods(
        summands,
        Decomposition((), (), 1, 1, False, -np.inf),
        lambda: Search(chosen, X, neighbours, seed=0),
        lambda: chosen,
        *(neighbours, neighbours, tuple, Replicas(None), in_cells),
    )
    return NeighbouredPosterior.of(placement, X, (rows,))
