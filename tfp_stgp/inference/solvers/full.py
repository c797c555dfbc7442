"""The solver that carries the full state covariance through every distinct time."""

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
    """The sites act on z: the outputs of a series, or else the features of all the copies."""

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
        moments = marginal.mean, marginal.covariance
        if weights is not None:
            return at_rows(self.timeline, weights, *moments)
        if self._projects_loadings:
            return at_weighted_rows(self.timeline.step_of_row, self.row_loadings(), *moments)
        return moments

    def chains(self, sites: ChainSites, whitened: bool = True) -> Chains:
        """Unless `whitened`, the state may be in any terms that give the same log Z."""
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
        spaces = self.placement.spaces
        if self.timeline.space_columns or self.placement.decomposition.loaded:
            return stacked_prior(spaces)
        return Prior(tuple(space.block._replace(loading=space.term.mixing) for space in spaces))

    def place_weights(self) -> tf.Tensor | None:
        """Each place's f in terms of z, [places, V, K]. A series or a loaded kernel has none."""
        if self.placement.decomposition.loaded or not self.timeline.space_columns:
            return None
        places = self.timeline.places
        return stacked_weights(self.placement.spaces, places, self.placement.weights(places))

    def row_loadings(self) -> tf.Tensor | None:
        """[N, V, K], for a programme or change points, whose rows each weigh z in their own way."""
        timeline, placement = self.timeline, self.placement
        if not placement.decomposition.loaded:
            return None
        weights = [tf.gather(x, timeline.place_of_row) for x in placement.weights(timeline.places)]
        return stacked_weights(placement.spaces, timeline.X, weights)

    def _projected(self, sites: RowSites, weights: tf.Tensor | None) -> Sites:
        if weights is not None:
            return project(self.timeline, weights, sites)
        potentials, loadings = Potentials(sites.shift, sites.precision), self.row_loadings()
        if self._projects_loadings:
            return project_tiles(self.timeline, self.timeline.tiles.arrange(loadings), sites)
        return potentials if loadings is None else Weighted(potentials, loadings[:, 0])

    def _observed_chains(self, sites: list[NoisyValues], whitened: bool) -> Chains:
        """Exact regression, where z runs (output, station) and the noise may be zero."""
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
        """It is faster than a whitened one, and no spatial covariance is factored."""
        if not term.space:
            return Block(term.state_space())
        stations = self.timeline.places
        return Block(term.state_space(), stations.shape[0], term.spatial(stations))

    def _on_stations(self, term: SeparableTerm, block: Block) -> Block:
        """Turn a loading from copies to stations into one from features to z."""
        stations, dtype = self.timeline.grid_shape[1], self.timeline.X.dtype
        spatial = block.loading if term.space or stations == 1 else tf.ones([stations, 1], dtype)
        if spatial is None and term.mixing is None:
            return block
        outputs = self.placement.decomposition.outputs
        across = lanes.constant(np.eye(outputs) if term.mixing is None else term.mixing, dtype)
        spatial = lanes.constant(np.eye(stations) if spatial is None else spatial, dtype)
        return block._replace(loading=lanes.kron(across, spatial)[..., 0])

    def _reduced(self, rows: NoisyValues) -> tuple[Sites, tf.Tensor | float]:
        """One site for each step, and the part of log Z that this leaves out."""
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
