"""Ways from sites on the rows of one chain to its log normaliser and the rows' marginals."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import tensorflow as tf

from ..engines.chain import Prior
from ..engines.choices import Engine
from ..engines.engine import sweep
from ..engines.sites import Potentials, Sites, Weighted
from .basis import Basis, row_weights
from .link import RowMoments
from .reduction import RowSites, at_rows, project
from .timeline import Timeline


class Layout(Protocol):
    def sweep(self, sites: RowSites, frozen: bool, index: int) -> tuple[tf.Tensor, RowMoments]:
        """Of chain `index`, without the sites' `log_scale`. For `frozen`, see `engine.sweep`."""


class Joint(NamedTuple):
    """The full state covariance."""

    engine: Engine
    timeline: Timeline
    prior: Prior
    weights: tf.Tensor | None  # [places, V, K]; None for a series, whose z is its f
    loadings: tf.Tensor | None = None  # [N, K], for a series whose rows each weigh z

    @classmethod
    def of(
        cls,
        engine: Engine,
        timeline: Timeline,
        bases: Sequence[Basis],
        weights: Sequence[tf.Tensor],
    ) -> "Joint":
        prior = Prior(tuple(basis.block for basis in bases), stacked=True)
        if any(basis.term.loading for basis in bases):
            return cls(engine, timeline, prior, None, row_weights(bases, timeline.X)[:, 0])
        if not timeline.space_columns:
            blocks = tuple(basis.block._replace(loading=basis.term.mixing) for basis in bases)
            return cls(engine, timeline, Prior(blocks), None)
        return cls(
            engine, timeline, prior, tf.concat(list(map(Basis.on_features, bases, weights)), 2)
        )

    def potentials(self, sites: RowSites) -> Sites:
        if self.weights is None:
            own = Potentials(sites.shift, sites.precision)
            return own if self.loadings is None else Weighted(own, self.loadings)
        return project(self.timeline, self.weights, sites)

    def sweep(self, sites: RowSites, frozen: bool, index: int) -> tuple[tf.Tensor, RowMoments]:
        chain = self.timeline.chain(self.prior, index)
        value, (mean, covariance, _) = sweep(self.engine, chain, self.potentials(sites), frozen)
        if self.weights is None:
            return value, (mean, covariance)
        return value, at_rows(self.timeline, self.weights, mean, covariance)
