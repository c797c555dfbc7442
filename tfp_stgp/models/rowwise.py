"""The layout in which every row has weights of its own, which are never all held at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from .._blocks import Scatter, scatter_in_blocks
from ..engines.chain import Chain, Prior
from ..engines.choices import Engine
from ..engines.engine import sweep
from ..engines.sites import Potentials
from ..linalg.grouped import tile
from .basis import Basis, explain
from .link import RowMoments
from .reduction import RowSites, tile_covariances, tile_sites
from .timeline import Timeline

BLOCK_ENTRIES = 2**21


class Batch(NamedTuple):
    """Some rows, in time order."""

    steps: tf.Tensor
    weights: tf.Tensor  # [rows, V, K]
    leftover: tf.Tensor  # [rows, V, V]

    def project(self, sites: RowSites) -> tuple[tf.Tensor, Potentials]:
        """Sites on z, and the step to which each is to be added."""
        tiles = tile(self.steps)
        return tiles.groups, tile_sites(tiles, tiles.arrange(self.weights), sites)

    def moments(self, mean: tf.Tensor, covariance: tf.Tensor) -> RowMoments:
        tiles, (count, outputs, _) = tile(self.steps), self.weights.shape
        found = tile_covariances(tiles, tiles.arrange(self.weights), covariance)
        return (
            tf.reduce_sum(self.weights * tf.gather(mean, self.steps)[:, None], 2),
            tf.reshape(found, [count or -1, outputs, outputs]),
        )


class Rowwise(NamedTuple):
    engine: Engine
    timeline: Timeline
    chain: Chain
    bases: Callable[[], Sequence[Basis]]  # at the variables' present values
    variables: Sequence[tf.Variable]
    outputs: int

    @classmethod
    def of(
        cls,
        engine: Engine,
        timeline: Timeline,
        bases: Callable[[], Sequence[Basis]],
        variables: Sequence[tf.Variable],
    ) -> "Rowwise":
        now = bases()
        prior, knots = Prior(tuple(x.block for x in now), stacked=True).compact(), now[0].knots
        chain = Chain.at(prior, knots.times if knots else timeline.times, timeline.X.dtype)
        return cls(engine, timeline, chain, bases, variables, now[0].mixing.shape[0])

    @property
    def _features(self) -> int:
        return sum(block.features for block in self.chain.prior.blocks)

    def batch(self, rows: tf.Tensor) -> Batch:
        timeline, bases = self.timeline, self.bases()
        steps = tf.gather(timeline.step_of_row, rows)
        times, knots = tf.gather(timeline.times, steps), bases[0].knots
        weights, leftover = explain(bases, tf.gather(timeline.X, rows), times)
        return Batch(
            knots.steps(times) if knots else steps,
            tf.ensure_shape(weights, [rows.shape[0], self.outputs, self._features]),
            tf.ensure_shape(leftover, [rows.shape[0], self.outputs, self.outputs]),
        )

    def _over_rows(self, function: Scatter, shapes: Any, *arguments: Any) -> Any:
        X, size = self.timeline.X, max(BLOCK_ENTRIES // (self.outputs * self._features), 1)
        return scatter_in_blocks(
            function, X.shape[0], size, shapes, X.dtype, self.variables, *arguments
        )

    def leftover(self) -> tf.Tensor:
        shape = self.timeline.X.shape[0], self.outputs, self.outputs
        return self._over_rows(lambda rows: (rows, [self.batch(rows).leftover]), [shape])[0]

    def potentials(self, sites: RowSites) -> Potentials:
        def project(rows: tf.Tensor, *parts: tf.Tensor) -> Any:
            shift, precision = (tf.gather(x, rows) for x in parts)
            return self.batch(rows).project(RowSites(shift, precision, None))

        shape = self.chain.times.shape[0], self._features
        return Potentials(*self._over_rows(project, [shape, (*shape, shape[1])], *sites[:2]))

    def sweep(self, sites: RowSites, frozen: bool, index: int) -> tuple[tf.Tensor, RowMoments]:
        value, marginal = sweep(self.engine, self.chain, self.potentials(sites), frozen)
        return value, self._over_rows(
            lambda rows, *moments: (rows, self.batch(rows).moments(*moments)),
            [sites.shift.shape, sites.precision.shape],
            *marginal[:2],
        )
