"""The solver for inducing times and for minibatches.

Every row has weights of its own on the state. They are computed for a block of rows at a time, and
are never all held at once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.blockwise_sums import Scatter, scatter_in_blocks
from tfp_stgp.linalg.grouped import tile

from ..data.timeline import Timeline
from ..engines.chain import Chain
from ..engines.choices import Engine
from ..engines.engine import smooth, sweep
from ..engines.sites import Potentials
from ..sites.gaussian import RowSites
from ..sites.projection import at_weighted_rows, tile_sites
from ..sites.remainder import RowMoments
from ..spaces.placement import Placement
from ..spaces.space import explain, stacked_prior
from .smoothed import SmoothedChains
from .solver import Conditioned, Solver

BLOCK_ENTRIES = 2**21


class Batch(NamedTuple):
    """Some rows in time order, with their steps, their weights on z, and their residuals.

    z is the K features of a step, and V is the number of outputs of one chain.
    """

    steps: tf.Tensor
    weights: tf.Tensor  # [rows, V, K]
    residual: tf.Tensor  # [rows, V, V]

    def project(self, sites: RowSites) -> tuple[tf.Tensor, Potentials]:
        """Reduce the rows' sites to sites on z. Return the step of each of those, and the sites."""
        tiles = tile(self.steps)
        return tiles.groups, tile_sites(tiles, tiles.arrange(self.weights), sites)

    def moments(self, mean: tf.Tensor, covariance: tf.Tensor) -> RowMoments:
        """Return the rows' moments, from the mean [T, K] and covariance [T, K, K] of z."""
        return at_weighted_rows(self.steps, self.weights, mean, covariance)


class BlocksOfRows(Solver):
    """A solver with the full state, which goes through the rows a block at a time."""

    def __init__(
        self,
        engine: Engine,
        timeline: Timeline,
        placement: Placement,
        variables: Sequence[tf.Variable],
    ) -> None:
        """`variables` are those that the spaces read. The gradient recomputes each block
        from them.
        """
        super().__init__(engine, timeline, placement)
        prior, inducing = stacked_prior(placement.spaces).compact(), placement.inducing_times
        times = timeline.times if inducing is None else inducing.times
        self.chain = Chain.at(prior, times, timeline.X.dtype)
        self._variables, self._outputs = variables, placement.spaces[0].mixing.shape[0]
        self._features = sum(block.features for block in prior.blocks)

    def batch(self, rows: tf.Tensor) -> Batch:
        """Return the rows that have these sorted indices, at the variables' present values."""
        timeline, inducing = self.timeline, self.placement.inducing_times
        steps = tf.gather(timeline.step_of_row, rows)
        times, X = tf.gather(timeline.times, steps), tf.gather(timeline.X, rows)
        weights, residual = explain(self.placement.current_spaces(), X, times)
        return Batch(
            steps if inducing is None else inducing.steps(times),
            tf.ensure_shape(weights, [rows.shape[0], self._outputs, self._features]),
            tf.ensure_shape(residual, [rows.shape[0], self._outputs, self._outputs]),
        )

    def _over_rows(self, function: Scatter, shapes: Any, *arguments: Any) -> Any:
        """Apply a function to each block of rows, and sum its results into arrays of `shapes`."""
        X, size = self.timeline.X, max(BLOCK_ENTRIES // (self._outputs * self._features), 1)
        return scatter_in_blocks(
            function, X.shape[0], size, shapes, X.dtype, self._variables, *arguments
        )

    def residual(self) -> tf.Tensor:
        shape = self.timeline.X.shape[0], self._outputs, self._outputs
        return self._over_rows(lambda rows: (rows, [self.batch(rows).residual]), [shape])[0]

    def potentials(self, sites: RowSites) -> Potentials:
        """Reduce the sites of all the rows to one site on z for each step."""

        def project(rows: tf.Tensor, shift: tf.Tensor, precision: tf.Tensor) -> Any:
            of_rows = RowSites(tf.gather(shift, rows), tf.gather(precision, rows), None)
            return self.batch(rows).project(of_rows)

        steps, size = self.chain.times.shape[0], self._features
        shapes = [(steps, size), (steps, size, size)]
        return Potentials(*self._over_rows(project, shapes, sites.shift, sites.precision))

    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        log_z, marginal = sweep(self.engine, self.chain, self.potentials(sites), constant)
        return log_z, self._over_rows(
            lambda rows, *moments: (rows, self.batch(rows).moments(*moments)),
            [sites.shift.shape, sites.precision.shape],
            marginal.mean,
            marginal.covariance,
        )

    def condition(self, sites: Any) -> Conditioned:
        chains = [smooth(self.engine, self.chain, self.potentials(chain)) for chain in sites]
        return SmoothedChains(self.placement, chains)
