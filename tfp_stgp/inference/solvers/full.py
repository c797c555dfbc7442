"""The solver that carries the full covariance of the state through every distinct time.

It reduces the rows at each time to one site, builds the prior's blocks, and hands both to an
engine. In shapes, N counts rows, V the outputs of one chain, and K the numbers that a site acts on.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.sde.terms import SeparableTerm

from ..engines import members
from ..engines.chain import Block, Prior
from ..engines.engine import sweep
from ..engines.sites import Marginal, NoisyReadings, Potentials, Sites, Weighted
from ..sites.gaussian import NoisyValues, RowSites, natural
from ..sites.projection import at_rows, at_weighted_rows, merge_observations, project, project_tiles
from ..sites.remainder import RowMoments
from ..spaces.space import stacked_prior, stacked_weights
from .chains import Chains
from .copies import sweep_copies
from .solver import ChainSites, Conditioned, Solver
from .stream import Stream


class Full(Solver):
    """Exact Kalman filtering and smoothing of the whole state.

    Each step's site acts on a vector z. For a series, z is the outputs. With places, z is the
    features: the outputs of all the copies of every term (see `spaces.space`).
    """

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        return self.chains(sites, whitened=False).log_z()

    def condition(self, sites: ChainSites) -> Conditioned:
        return Stream.of(self.placement, self.chains(sites))

    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        chain = Chains.along(self.engine, self.timeline, self.prior()).chain(index)
        weights = self.place_weights()
        log_z, marginal = sweep(self.engine, chain, self._projected(sites, weights), constant)
        return log_z, self._at_rows(marginal, weights)

    def _sweeps(self, sites: Any, constant: bool) -> tuple[tf.Tensor, list[RowMoments]]:
        """Sweep every chain. Small chains go side by side, one to a lane."""
        chain = Chains.along(self.engine, self.timeline, self.prior()).chain(0)
        if len(sites) == 1 or self.placement.decomposition.loaded:
            return super()._sweeps(sites, constant)
        weights = self.place_weights()
        size = sites[0].shift.shape[1] if weights is None else weights.shape[2]
        if not members.gain_from_lanes(self.engine, chain, size):
            return super()._sweeps(sites, constant)
        each = [self._projected(column, weights) for column in sites]
        columns: Any = map_tensors(lambda *parts: tf.stack(parts, 1), *each)
        log_z, marginal = sweep_copies(self.engine, chain, columns, constant)
        by_column = map(Marginal, *(tf.unstack(x, axis=1) for x in marginal))
        return log_z, [self._at_rows(column, weights) for column in by_column]

    def _at_rows(self, marginal: Marginal, weights: tf.Tensor | None) -> RowMoments:
        """Return the moments of f at each row, from those of z at each step."""
        moments = marginal.mean, marginal.covariance
        if weights is not None:
            return at_rows(self.timeline, weights, *moments)
        if self._projects_loadings:
            return at_weighted_rows(self.timeline.step_of_row, self.row_loadings(), *moments)
        return moments

    def chains(self, sites: ChainSites, whitened: bool = True) -> Chains:
        """Return the prior and the sites of each step, in the form that the engines take.

        :param whitened: whether the state must hold independent copies, as predictions need. If
            not, it may be in any basis that gives the same log Z.
        """
        if isinstance(sites[0], NoisyValues) and not self._projects_loadings:
            return self._observed_chains(sites, whitened)  # type: ignore[arg-type]
        weights, each = self.place_weights(), list(map(natural, sites))
        potentials = [self._projected(chain, weights) for chain in each]
        log_scale = lanes.total(chain.log_scale for chain in each)
        return Chains.along(self.engine, self.timeline, self.prior(), potentials, log_scale)

    @property
    def _projects_loadings(self) -> bool:
        """Whether rows have loadings of their own, and a step may hold more than one value."""
        decomposition = self.placement.decomposition
        several = bool(self.timeline.space_columns) or decomposition.outputs > 1
        return decomposition.loaded and several

    def prior(self) -> Prior:
        """Return the prior of the state, with a block for each term of the kernel."""
        spaces = self.placement.spaces
        if self.timeline.space_columns or self.placement.decomposition.loaded:
            return stacked_prior(spaces)
        return Prior(tuple(space.block._replace(loading=space.term.mixing) for space in spaces))

    def place_weights(self) -> tf.Tensor | None:
        """Return each place's weights [places, V, K] on z.

        The result is None for a series, and for a kernel that has `row_loadings`.
        """
        if self.placement.decomposition.loaded or not self.timeline.space_columns:
            return None
        places = self.timeline.places
        return stacked_weights(self.placement.spaces, places, self.placement.weights(places))

    def row_loadings(self) -> tf.Tensor | None:
        """Return each row's weights [N, V, K] on z, or None unless the rows each have their own.

        They do under a programme or change points.
        """
        timeline, placement = self.timeline, self.placement
        if not placement.decomposition.loaded:
            return None
        weights = [tf.gather(x, timeline.place_of_row) for x in placement.weights(timeline.places)]
        return stacked_weights(placement.spaces, timeline.X, weights)

    def _projected(self, sites: RowSites, weights: tf.Tensor | None) -> Sites:
        """Reduce the rows' sites to one site on z for each step, given the `place_weights`."""
        if weights is not None:
            return project(self.timeline, weights, sites)
        potentials, loadings = Potentials(sites.shift, sites.precision), self.row_loadings()
        if self._projects_loadings:
            return project_tiles(self.timeline, self.timeline.tiles.arrange(loadings), sites)
        return potentials if loadings is None else Weighted(potentials, loadings[:, 0])

    def _observed_chains(self, sites: list[NoisyValues], whitened: bool) -> Chains:
        """Return `chains` for exact regression, where the noise may be zero.

        Here z is f itself, ordered (output, station).
        """
        timeline, terms = self.timeline, self.placement.decomposition.terms
        if (loadings := self.row_loadings()) is not None:
            weighted = [Weighted(NoisyReadings(*rows), loadings[:, 0]) for rows in sites]
            return Chains.along(self.engine, timeline, self.prior(), weighted)
        if whitened:
            blocks = [x.block._replace(loading=x.root) for x in self.placement.spaces]
        else:
            blocks = list(map(self._correlated_block, terms))
        prior = Prior(tuple(map(self._on_stations, terms, blocks)))
        reduced, log_scales = zip(*map(self._reduced, sites), strict=True)
        return Chains.along(self.engine, timeline, prior, reduced, sum(log_scales))

    def _correlated_block(self, term: SeparableTerm) -> Block:
        """Return a term's block with a correlated copy at each station.

        It is faster than a whitened block, and needs no factor of the spatial covariance.
        """
        if not term.space:
            return Block(term.state_space())
        stations = self.timeline.places
        return Block(term.state_space(), stations.shape[0], term.spatial(stations))

    def _on_stations(self, term: SeparableTerm, block: Block) -> Block:
        """Extend a block's loading, from copies to stations, to one from its features to z."""
        stations, dtype = self.timeline.grid_shape[1], self.timeline.X.dtype
        spatial = block.loading if term.space or stations == 1 else tf.ones([stations, 1], dtype)
        if spatial is None and term.mixing is None:
            return block
        outputs = self.placement.decomposition.outputs
        across = lanes.constant(np.eye(outputs) if term.mixing is None else term.mixing, dtype)
        spatial = lanes.constant(np.eye(stations) if spatial is None else spatial, dtype)
        return block._replace(loading=lanes.kron(across, spatial)[..., 0])

    def _reduced(self, rows: NoisyValues) -> tuple[Sites, tf.Tensor | float]:
        """Return one site for each step, and the part of log Z that those sites leave out."""
        timeline = self.timeline
        if not timeline.space_columns:
            return NoisyReadings(*rows), 0.0
        if not rows.correlated:
            return merge_observations(timeline, rows)
        outputs, stations = rows.values.shape[1], timeline.grid_shape[1]
        identity = tf.eye(outputs * stations, dtype=timeline.X.dtype)
        weights = tf.transpose(tf.reshape(identity, [outputs, stations, -1]), [1, 0, 2])
        sites = natural(rows)
        return project(timeline, weights, sites), sites.log_scale
