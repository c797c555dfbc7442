"""The solver that carries the full state covariance through every distinct time."""

import numpy as np
import tensorflow as tf

from ..engines.chain import Block, Prior
from ..engines.engine import sweep
from ..engines.sites import Observations, Potentials, Sites, Weighted
from ..linalg import lanes
from ..sde.terms import Term
from ..sites.gaussian import NoisyValues, RowSites, natural
from ..sites.projection import at_rows, merge_observations, project
from ..sites.remainder import RowMoments
from ..spaces.space import Space, row_weights, stacked_prior
from .chains import Chains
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
        if weights is None:
            return log_z, (marginal.mean, marginal.covariance)
        return log_z, at_rows(self.timeline, weights, marginal.mean, marginal.covariance)

    def chains(self, sites: ChainSites, whitened: bool = True) -> Chains:
        """Unless `whitened`, the state may be in any terms that give the same log Z."""
        if isinstance(sites[0], NoisyValues):
            return self._observed_chains(sites, whitened)  # type: ignore[arg-type]
        weights, each = self.place_weights(), list(map(natural, sites))
        potentials = [self._projected(chain, weights) for chain in each]
        log_scale = lanes.total(chain.log_scale for chain in each)
        return Chains.along(self.engine, self.timeline, self.prior(), potentials, log_scale)

    def prior(self) -> Prior:
        spaces = self.placement.spaces
        if self.timeline.space_columns or self.placement.decomposition.loaded:
            return stacked_prior(spaces)
        return Prior(tuple(space.block._replace(loading=space.term.mixing) for space in spaces))

    def place_weights(self) -> tf.Tensor | None:
        """Each place's f in terms of z, [places, V, K]. A series has none."""
        if self.placement.decomposition.loaded or not self.timeline.space_columns:
            return None
        weights = self.placement.weights(self.timeline.places)
        return tf.concat(list(map(Space.on_features, self.placement.spaces, weights)), 2)

    def row_loadings(self) -> tf.Tensor | None:
        """[N, K], for a series whose rows each weigh z in their own way."""
        if not self.placement.decomposition.loaded:
            return None
        return row_weights(self.placement.spaces, self.timeline.X)[:, 0]

    def _projected(self, sites: RowSites, weights: tf.Tensor | None) -> Sites:
        if weights is not None:
            return project(self.timeline, weights, sites)
        potentials, loadings = Potentials(sites.shift, sites.precision), self.row_loadings()
        return potentials if loadings is None else Weighted(potentials, loadings)

    def _observed_chains(self, sites: list[NoisyValues], whitened: bool) -> Chains:
        """Exact regression, where z runs (output, station) and the noise may be zero."""
        timeline, terms = self.timeline, self.placement.decomposition.terms
        if (loadings := self.row_loadings()) is not None:
            weighted = [Weighted(Observations(*rows), loadings) for rows in sites]
            return Chains.along(self.engine, timeline, self.prior(), weighted)
        if whitened:
            blocks = [x.block._replace(loading=x.root) for x in self.placement.spaces]
        else:
            blocks = list(map(self._correlated_block, terms))
        prior = Prior(tuple(map(self._on_stations, terms, blocks)))
        reduced, log_scales = zip(*map(self._reduced, sites), strict=True)
        return Chains.along(self.engine, timeline, prior, reduced, sum(log_scales))

    def _correlated_block(self, term: Term) -> Block:
        """It is faster than a whitened one, and no spatial covariance is factored."""
        if not term.space:
            return Block(term.state_space())
        stations = self.timeline.places
        return Block(term.state_space(), stations.shape[0], term.spatial(stations))

    def _on_stations(self, term: Term, block: Block) -> Block:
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
            return Observations(*rows), 0.0
        if not rows.correlated:
            return merge_observations(timeline, rows)
        outputs, stations = rows.values.shape[1], timeline.grid_shape[1]
        identity = tf.eye(outputs * stations, dtype=timeline.X.dtype)
        weights = tf.transpose(tf.reshape(identity, [outputs, stations, -1]), [1, 0, 2])
        sites = natural(rows)
        return project(timeline, weights, sites), sites.log_scale
