"""The Vecchia solver's posterior: each query is conditioned on its nearest rows.

For anything joint, each is also conditioned on its nearest earlier queries, in a random order.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._tracing import in_pieces, joined, loop, traced
from .._trees import as_variables, map_tensors
from ..data.replicas import Replicas
from ..data.rows import Queries
from ..data.timeline import Origin
from ..linalg.factor import normal_draws, rounding
from ..neighbours import boxes
from ..neighbours.boxes import BoxTree
from ..neighbours.choosing import Voter, all_metrics, choose, voters
from ..neighbours.conditionals import tile_length
from ..neighbours.kriging import krige
from ..neighbours.search import Search
from ..neighbours.sequential import substitute
from ..neighbours.summands import Summand, prior_variances
from ..sde.terms import Decomposition
from ..sites.gaussian import NoisyValues
from ..spaces.neighbourhoods import Neighbourhoods
from .solver import ChainSites, Conditioned

_MOST_IN_A_TILE = 32
_RECENT_ROWS = (
    4096  # Updates share a small tree until it holds this many rows, or an eighth of all.
)


class Known(NamedTuple):
    """All that grows with the data."""

    X: tf.Tensor  # [N, D] float64
    rows: tuple[NoisyValues, ...]  # [N], for each chain
    trees: tuple[tuple[BoxTree, ...], ...]  # for each metric; none if every row is a neighbour


def _nearest(voters: Sequence[Voter], known: Known, targets: tf.Tensor, count: int) -> tf.Tensor:
    targets = tf.stop_gradient(targets)
    if not known.trees:
        every = tf.range(count) + tf.zeros_like(targets[:, :1], tf.int32)
        return tf.where(every < tf.shape(known.X)[0], every, -1)
    metrics = all_metrics(voters)

    def by_metric(number: int, k: int) -> tf.Tensor:
        return boxes.nearest(known.trees[number], metrics[number].coordinates(targets), k)

    return choose(voters, by_metric, targets, known.X, count)


def _at(known: Known, index: tf.Tensor, targets: tf.Tensor) -> tuple[tf.Tensor, list[NoisyValues]]:
    """The rows [B, n, D] of an index, and each chain's values there."""
    present, index = index >= 0, tf.maximum(index, 0)
    chains = [map_tensors(lambda x: tf.gather(x, index), rows) for rows in known.rows]
    chains = [x._replace(observed=tf.where(present, x.observed, 0)) for x in chains]
    return tf.where(present[..., None], tf.gather(known.X, index), targets[:, None]), chains


def _in_tiles(function: Callable[..., Any], size: int, targets: tf.Tensor, *others: Any) -> Any:
    """`function(tile of targets, *tiles of others)`, for blocks of a size."""
    count, length = tf.shape(targets)[0], min(tile_length(size), _MOST_IN_A_TILE)
    # The spare slots repeat a real target, at which any kernel is defined.
    slots = in_pieces(tf.range(count), length)
    inputs = map_tensors(lambda x: tf.gather(x, slots), (targets, *others))
    results = loop(lambda _, tile: ((), function(*tile)), (), inputs, in_flight=4)[1]
    return map_tensors(lambda x: x[:count], joined(results))


def _all_nearest(voters: Any, known: Known, targets: tf.Tensor, count: int) -> tf.Tensor:
    return _in_tiles(lambda tile: _nearest(voters, known, tile, count), count, targets)


def _marginals(
    summands: Any, wanted: Any, voters: Any, known: Known, targets: tf.Tensor, count: int
) -> tuple[tf.Tensor, tf.Tensor]:
    def of_tile(targets: tf.Tensor) -> Any:
        X, chains = _at(known, _nearest(voters, known, targets, count), targets)
        means, variances = [], []
        for values, observed, noise in chains:
            weights, variance = krige(summands, wanted, targets, X, observed, noise)
            means.append(tf.reduce_sum(weights * values * observed, 1))
            variances.append(variance)
        return tf.stack(means, 1), tf.stack(variances, 1)

    return _in_tiles(of_tile, count, targets)


class Weighed(NamedTuple):
    """Each query's neighbours in the first chain."""

    index: tf.Tensor  # [N, n], and -1 for none
    weights: tf.Tensor  # [N, n], of their values in the mean
    variance: tf.Tensor  # [N]


def _weighed(summands: Any, voters: Any, known: Known, targets: tf.Tensor, count: int) -> Weighed:
    def of_tile(targets: tf.Tensor) -> Weighed:
        index = _nearest(voters, known, targets, count)
        X, (rows, *_) = _at(known, index, targets)
        return Weighed(index, *krige(summands, summands, targets, X, rows.observed, rows.noise))

    return Weighed(*_in_tiles(of_tile, count, targets))


def _sequential_laws(
    summands: Any, voters: Any, known: Known, targets: tf.Tensor, earlier: tf.Tensor, count: int
) -> Any:
    """For each chain, a target's weights on its `earlier` targets, and its variance given them."""
    variances = prior_variances(summands, targets)
    # Targets have no noise, and may coincide.
    jitter = rounding(variances.dtype) ** 0.65 * variances

    def of_tile(tile: tf.Tensor, earlier: tf.Tensor, own_jitter: tf.Tensor) -> Any:
        X, chains = _at(known, _nearest(voters, known, tile, count), tile)
        index = tf.maximum(earlier, 0)
        X, noise = tf.concat([X, tf.gather(targets, index)], 1), tf.gather(jitter, index)
        present = tf.cast((earlier >= 0) & (noise > 0), noise.dtype)
        laws = []
        for chain in chains:
            both = tf.concat([chain.observed, present], 1), tf.concat([chain.noise, noise], 1)
            weights, variance = krige(summands, summands, tile, X, *both)
            laws.append((weights[:, count:], tf.nn.relu(variance) + own_jitter))
        return tuple(laws)

    return _in_tiles(of_tile, count + earlier.shape[1], targets, earlier, jitter)


_CACHED = {
    function: traced("known", "targets", "earlier")(function)
    for function in (_all_nearest, _marginals, _weighed, _sequential_laws)
}


class NeighbouredPosterior(Conditioned):
    def __init__(self, placement: Neighbourhoods, voters: Sequence[Voter], known: Known) -> None:
        self.placement, self.voters, self.known = placement, tuple(voters), known
        self.components = placement.decomposition.components
        self.settled = 0  # how many rows the first tree of each metric holds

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
        return later

    def _trees(self, X: tf.Tensor, start: int) -> list[BoxTree]:
        coordinates = (metric.coordinates(X[start:]) for metric in all_metrics(self.voters))
        return [boxes.build(np.asarray(x), start) for x in coordinates]

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A cached graph would keep the kernel of a called factor alive for good."""
        called = any(summand.called for summand in self.placement.summands)
        return (function if called else _CACHED[function])(*arguments)

    def _searched(self, count: int) -> tuple[Known, int]:
        """What to search for that many neighbours, and how many there are."""
        rows = self.known.X.shape[0]
        if count < rows:
            return self.known, count
        return self.known._replace(trees=()), min(count, -(-rows // 16) * 16)

    def nearest(self, targets: tf.Tensor, count: int) -> tf.Tensor:
        known, count = self._searched(count)
        return self._run(_all_nearest, self.voters, known, targets, count)

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.placement.decomposition.require_defined_at(times)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        summands = self.placement.summands
        wanted = tuple(summand for summand in summands if summand.component in components)
        mean, variance = self._moments(wanted, rows)
        nugget = self.placement.decomposition.nugget_covariance(rows.X, components)
        return mean, variance[..., None, None] + nugget[:, None]

    def weighed(self, rows: Queries) -> Weighed:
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

    def _moments(self, wanted: Sequence[Summand], rows: Queries) -> tuple[tf.Tensor, tf.Tensor]:
        known, count = self._searched(self.placement.prediction_neighbours)
        summands = self.placement.summands
        moments = self._run(_marginals, summands, wanted, self.voters, known, rows.exact, count)
        shape = [rows.X.shape[0], len(self.rows)]
        return tf.ensure_shape(moments[0], shape), tf.ensure_shape(moments[1], shape)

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
        held.known = as_variables(self.known)
        return held

    @property
    def origin(self) -> Origin:
        """Later rows may lie at any time."""
        return Origin(-np.inf, (self,))

    def extend(self, solver: Any, sites: ChainSites) -> Conditioned:
        return self.with_rows(solver.X, tuple(solver.as_values(chain)[0] for chain in sites))


def local_posterior(
    summands: tuple[Summand, ...], X: tf.Tensor, rows: NoisyValues, neighbours: int
) -> NeighbouredPosterior:
    """For rows that belong to no Vecchia model."""
    chosen = voters(summands, X)
    placement = Neighbourhoods(
        summands,
        Decomposition((), (), 1, 1, False, -np.inf),
        lambda: Search(chosen, X, neighbours, seed=0),
        lambda: chosen,
        *(neighbours, neighbours, tuple, Replicas(None)),
    )
    return NeighbouredPosterior.of(placement, X, (rows,))
