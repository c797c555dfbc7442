"""Exact regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from .._tracing import unconverted
from ..engines.chain import Block, Prior
from ..engines.sites import Observations, Sites, Weighted
from ..linalg import lanes
from ..sde.terms import Term
from . import stations
from .base import Setting
from .basis import Basis, row_weights
from .conjugate import ConjugateModel, Problem, gaussian_likelihood
from .reduction import Rows, RowSites, merge_observations, natural, project


class MarkovGPR(ConjugateModel):
    """Exact regression on a series, or on a fixed set of stations with gaps.

    It equals `gpflow.models.GPR`, in time linear in the number of times and cubic in the number
    of distinct places.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a GPflow kernel over time, or a sum of separable kernels.
    """

    memory_limit: float = 8e9
    """Data whose sweep would need more bytes than this are refused. Set it on the class."""

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        mean_function: Any = None,
        noise_variance: Any = None,
        likelihood: Likelihood | None = None,
        *,
        engine: str = "auto",
    ) -> None:
        super().__init__(
            data, kernel, gaussian_likelihood(noise_variance, likelihood), mean_function, engine
        )

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    @unconverted
    def log_marginal_likelihood(self) -> tf.Tensor:
        """log p(Y), summed over the columns of Y."""
        return self._objective()

    def _quickest_problem(self, setting: Setting) -> Problem:
        places = setting.timeline.places
        # The copies stay correlated here: it is faster, and no spatial covariance is factored.
        blocks = [
            Block(term.state_space(), places.shape[0], term.spatial(places))
            if term.space
            else Block(term.state_space())
            for term in setting.decomposition.terms
        ]
        return self._observed_through(setting, blocks)

    def _bases(self, setting: Setting) -> list[Basis]:
        return [Basis.at(term, setting.timeline.places) for term in setting.decomposition.terms]

    def _on_places(
        self, setting: Setting, bases: list[Basis]
    ) -> tuple[list[tf.Tensor], list[RowSites]]:
        return [basis.root for basis in bases], list(map(natural, self._groups(setting)))

    def _problem(self, setting: Setting, bases: list[Basis]) -> Problem:
        return self._observed_through(
            setting, [basis.block._replace(loading=basis.root) for basis in bases]
        )

    def _observed_through(self, setting: Setting, blocks: Sequence[Block]) -> Problem:
        """Blocks whose loadings, if any, are from copies to places. z runs (output, place)."""
        (decomposition, timeline), groups = setting, self._groups(setting)
        outputs, places, dtype = decomposition.outputs, timeline.grid_shape[1], timeline.X.dtype

        if decomposition.loaded:
            weights = row_weights(self._bases(setting), timeline.X)[:, 0]
            own: list[Sites] = [Weighted(Observations(*rows), weights) for rows in groups]
            return Problem(Prior(tuple(blocks), stacked=True), own, 0.0)

        def loaded(term: Term, block: Block) -> Block:
            spatial = block.loading if term.space or places == 1 else tf.ones([places, 1], dtype)
            if spatial is None and term.mixing is None:
                return block
            across = np.eye(outputs) if term.mixing is None else term.mixing
            parts = across, np.eye(places) if spatial is None else spatial
            return block._replace(
                loading=lanes.kron(*(lanes.constant(x, dtype) for x in parts))[..., 0]
            )

        def reduced(rows: Rows) -> tuple[Sites, tf.Tensor | float]:
            if not timeline.space_columns:
                return Observations(*rows), 0.0
            if not rows.correlated:
                return merge_observations(timeline, rows)
            cells = tf.reshape(tf.eye(outputs * places, dtype=dtype), [outputs, places, -1])
            sites = natural(rows)
            return project(timeline, tf.transpose(cells, [1, 0, 2]), sites), sites.log_scale

        sites, log_scales = zip(*map(reduced, groups), strict=True)
        return Problem(
            Prior(tuple(map(loaded, decomposition.terms, blocks))), list(sites), sum(log_scales)
        )

    def _check(self, setting: Setting) -> None:
        super()._check(setting)
        stations.require_room(self, setting, "MarkovSGPR(data, kernel,", full_sites=False)
