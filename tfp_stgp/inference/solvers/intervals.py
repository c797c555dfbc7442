"""The solver for a programme whose rows average over intervals of time.

The chain is filtered as any other is. Its state also holds accumulators (`sde.integrals`), its
steps follow a `Schedule`, and its posterior answers from a tree (`engines.intervals`).
"""

import functools
import weakref
from collections.abc import Sequence
from typing import Any

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.trees import as_variables, map_tensors
from tfp_stgp.linalg.factor import normal_draws
from tfp_stgp.linalg.grouped import tile
from tfp_stgp.linalg.lanes import total
from tfp_stgp.sde.integrals import Accumulating, Integral
from tfp_stgp.sde.windows import intervals

from ..data.rows import Queries
from ..data.schedule import Schedule, schedule
from ..data.timeline import Timeline
from ..engines import intervals as trees
from ..engines.chain import Block, Chain, Prior
from ..engines.engine import sweep
from ..engines.sites import NoisyReadings, Potentials, Sites, Weighted
from ..sites.gaussian import NoisyValues, RowSites, natural
from ..sites.projection import at_weighted_rows, tile_sites
from ..sites.remainder import RowMoments
from ..spaces.placement import Placement
from ..spaces.space import Space, stacked_weights
from .chains import Chains
from .solver import ChainSites, Conditioned, Solver

# A schedule is a constant of the rows and the windows, so it is made once for each.
_SCHEDULES: weakref.WeakKeyDictionary[Timeline, dict[Any, Schedule]] = weakref.WeakKeyDictionary()


def _accumulating(space: Space, accumulators: int) -> Accumulating:
    """Return a term's state-space form, with accumulators if any row averages over the term."""
    if not space.term.windows:
        return Accumulating(space.form, None, 0)
    dtype = tf.as_dtype(gpflow.default_float())
    return Accumulating(space.form, Integral.of(space.form, dtype), accumulators)


def _temporal_prior(space: Space, X: tf.Tensor, spans: Sequence[tf.Tensor]) -> tuple[Any, ...]:
    """Return the arguments with which a tree gives a term's covariance in time, before any data."""
    prior = Prior((Block(_accumulating(space, 0)),), stacked=True)
    # Every row is before the tree's one step, so that each starts from the prior.
    time = tf.reduce_max(tf.concat([spans[1], [0.0]], 0))[None] + 1
    return prior, trees.prior_tree(prior, time), *spans, space.mixing_at(X)[:, 0]


def _residual_variance(space: Space, X: tf.Tensor, spans: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return the variance [N] that a term's places leave out of each row."""
    spatial = tf.nn.relu(space.residual_variance(X, space.weights(X)))
    return spatial * trees.marginals(*_temporal_prior(space, X, spans))[1]


class Intervals(Solver):
    """The solver whose steps are the starts and ends of the rows' intervals."""

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The steps, and the accumulator that each row reads."""
        decomposition = self.placement.decomposition
        known = _SCHEDULES.setdefault(self.timeline, {})
        with tf.init_scope():
            starts, ends = intervals(decomposition.windows, self.timeline.exact_rows)
            decomposition.require_defined_at(starts)
            if decomposition.windows not in known:
                merged = bool(self.timeline.space_columns)
                known[decomposition.windows] = schedule(starts.numpy(), ends.numpy(), merged)
        return known[decomposition.windows]

    def residual(self) -> tf.Tensor:
        if self.placement.at_stations:
            return super().residual()
        spans = intervals(self.placement.decomposition.windows, self.timeline.exact_rows)
        spaces = [space for space in self.placement.spaces if space.term.space]
        return total(_residual_variance(x, self.timeline.X, spans) for x in spaces)[:, None, None]

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        return self._chains(sites).log_z()

    def condition(self, sites: ChainSites) -> Conditioned:
        prior = self._prior()
        chains = self._chains(sites)._replace(prior=prior)
        each = zip(chains.each(), chains.smooth(), strict=True)
        built = [trees.posterior_tree(chain, own, smoothed) for (_, chain, own), smoothed in each]
        return SmoothedIntervals(self.placement, prior, tuple(built))

    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        weights, steps = self._row_weights(), self.schedule.step_of_row
        chain = Chain(self._prior().compact(), self.schedule.times, self.schedule.controls)
        log_z, marginal = sweep(self.engine, chain, self._on_steps(sites, weights), constant)
        moments = marginal.mean, marginal.covariance
        if not self.timeline.space_columns:
            return log_z, map_tensors(lambda x: tf.gather(x, steps), moments)
        order = tf.argsort(steps)
        moments = at_weighted_rows(tf.gather(steps, order), tf.gather(weights, order), *moments)
        return log_z, map_tensors(lambda x: tf.gather(x, tf.argsort(order)), moments)

    def _prior(self) -> Prior:
        """Return the prior of the state, in which each term has its accumulators."""
        count, spaces = self.schedule.accumulators, self.placement.spaces
        return Prior(tuple(Block(_accumulating(x, count), x.copies) for x in spaces), stacked=True)

    def _row_weights(self) -> tf.Tensor:
        """Return each row's weights [N, 1, features] on the process and on the accumulators."""
        timeline, placement, parts = self.timeline, self.placement, []
        for space, at_places in zip(
            placement.spaces, placement.weights(timeline.places), strict=True
        ):
            weights = space.on_features(timeline.X, tf.gather(at_places, timeline.place_of_row))
            if space.term.windows:
                weights *= self.schedule.readings[..., None]
            parts.append(tf.reshape(weights, [timeline.X.shape[0], 1, -1]))
        return tf.concat(parts, 2)

    def _chains(self, sites: ChainSites) -> Chains:
        """Return the prior and the sites of each step, in the form that the engines take."""
        if self.timeline.space_columns:
            sites = list(map(natural, sites))
        weights, (times, controls, *_) = self._row_weights(), self.schedule
        on_steps = tuple(self._on_steps(chain, weights) for chain in sites)
        log_scale = sum(chain.log_scale for chain in sites if isinstance(chain, RowSites))
        prior = self._prior().compact()
        return Chains(self.engine, prior, times, controls, None, on_steps, log_scale)

    def _on_steps(self, sites: Any, weights: tf.Tensor) -> Sites:
        """Move the rows' sites to their steps. A step that only opens an interval gets zeros."""
        steps, count = self.schedule.step_of_row, self.schedule.times.shape[0]
        each: Sites
        if self.timeline.space_columns:
            order = tf.argsort(steps)
            tiles = tile(tf.gather(steps, order))
            shift, precision, weights = (tf.gather(x, order) for x in (*sites[:2], weights))
            ordered = sites._replace(shift=shift, precision=precision)
            each, steps = tile_sites(tiles, tiles.arrange(weights), ordered), tiles.groups
        elif isinstance(sites, NoisyValues):
            each = Weighted(NoisyReadings(*sites), weights[:, 0])
        else:
            each = Weighted(Potentials(sites.shift, sites.precision), weights[:, 0])
        return map_tensors(lambda x: tf.math.unsorted_segment_sum(x, steps, count), each)


class SmoothedIntervals(Conditioned):
    """The posterior of averages over any intervals, from one tree for each column of Y."""

    def __init__(
        self, placement: Placement, prior: Prior, built: tuple[trees.SummaryTree, ...]
    ) -> None:
        self.placement, self.prior, self.trees = placement, prior, built
        self.decomposition, self.spaces = placement.decomposition, placement.spaces
        self.components = self.decomposition.components

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.decomposition.require_defined_at(times)

    def for_export(self) -> Conditioned:
        return SmoothedIntervals(self.placement, self.prior, as_variables(self.trees))

    def _spans(self, rows: Queries) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the start and the end [N] of each row's interval."""
        starts, ends = intervals(self.decomposition.windows, rows.exact)
        self.require_defined_at(starts)
        return starts, ends

    def _weights(self, X: tf.Tensor) -> tf.Tensor:
        """Return each row's weights [N, features] on the outputs of all the terms' copies."""
        return stacked_weights(self.spaces, X, [space.weights(X) for space in self.spaces])[:, 0]

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        spans, weights = self._spans(rows), self._weights(rows.X)
        rest = self.decomposition.nugget_covariance(rows.X, components)[:, 0, 0]
        if self.spaces[0].term.component in components:  # Every term is the programme's.
            rest += sum(_residual_variance(x, rows.X, spans) for x in self.spaces if x.term.space)
        else:
            weights = tf.zeros_like(weights)
        moments = [trees.marginals(self.prior, tree, *spans, weights) for tree in self.trees]
        means, variances = (tf.stack(x, 1) for x in zip(*moments, strict=True))
        return means, (variances + rest[:, None])[..., None, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        X, spans, weights = rows.X, self._spans(rows), self._weights(rows.X)
        rest = tf.linalg.diag(self.decomposition.nugget_covariance(X)[:, 0, 0])
        for space in (space for space in self.spaces if space.term.space):
            temporal = trees.joint_covariance(*_temporal_prior(space, X, spans))
            rest += temporal * space.residual_covariance(X, space.weights(X))
        each = [trees.joint_covariance(self.prior, tree, *spans, weights) for tree in self.trees]
        return (tf.stack(each) + rest)[:, :, None, :, None]

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        mean = self.marginals(rows, range(self.components))[0]
        draws = normal_draws(self.covariance(rows)[:, :, 0, :, 0], count, seed)
        return mean + tf.linalg.matrix_transpose(draws)
