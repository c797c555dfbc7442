"""What every solver offers: a prior and sites in; log Z, marginals or a posterior out."""

import abc
from collections.abc import Sequence
from typing import Any, TypeAlias

import tensorflow as tf

from tfp_stgp.linalg.lanes import total

from ..data.rows import Queries
from ..data.timeline import Origin, Timeline
from ..engines.choices import Engine
from ..sites.gaussian import NoisyValues, RowSites
from ..sites.remainder import RowMoments
from ..spaces import residual
from ..spaces.placement import Placement

# One for each chain, which is a group of outputs that the kernel or the noise couples.
ChainSites: TypeAlias = Sequence[RowSites] | Sequence[NoisyValues]


class Conditioned(abc.ABC):
    """The posterior of f less its mean function. It has P outputs, as chains of V each."""

    components: int  # how many summands the kernel has

    @abc.abstractmethod
    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean [N, P] and covariance [N, chains, V, V] of the sum of some components."""

    @abc.abstractmethod
    def covariance(self, rows: Queries) -> tf.Tensor:
        """[chains, N, V, N, V]."""

    @abc.abstractmethod
    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Joint draws [count, N, P]."""

    @abc.abstractmethod
    def for_export(self) -> "Conditioned":
        """The same, with what grows with the data held in variables."""

    @abc.abstractmethod
    def require_defined_at(self, times: tf.Tensor) -> None: ...

    @property
    def origin(self) -> Origin | None:
        """Where later rows start from, if the solver takes any."""
        return None

    def extend(self, solver: Any, sites: ChainSites) -> "Conditioned":
        """With more rows, given as their own solver and sites."""
        raise NotImplementedError


class Solver(abc.ABC):
    takes_negative_sites = True

    def __init__(self, engine: Engine, timeline: Timeline, placement: Placement) -> None:
        self.engine, self.timeline, self.placement = engine, timeline, placement

    def residual(self) -> tf.Tensor:
        """The covariance [N, V, V] that the spaces leave out of each row."""
        placement, X = self.placement, self.timeline.X
        spaces = placement.spaces  # Now, so that a branch or a loop is not the first to ask.
        if placement.at_stations:
            outputs = placement.decomposition.outputs
            return tf.zeros([X.shape[0], outputs, outputs], X.dtype)
        return residual.of_rows(self.timeline, spaces, placement.weights(self.timeline.places))

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        """log ∫ prior × sites."""
        return self.marginals(sites)[0]

    def marginals(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """log Z, and each chain's posterior at the rows."""
        return self._over_chains(sites, constant=False)

    def constant_marginals(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """The same from fewer sweeps, where only the first derivative of log Z is wanted."""
        return self._over_chains(sites, constant=True)

    def marginals_alone(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """The same, where all that matters of log Z is whether it is finite."""
        return self.marginals(sites)

    def _over_chains(self, sites: Any, constant: bool) -> tuple[tf.Tensor, list[RowMoments]]:
        log_z, moments = self._sweeps(sites, constant)
        return log_z + total(chain.log_scale for chain in sites), moments

    def _sweeps(self, sites: Any, constant: bool) -> tuple[tf.Tensor, list[RowMoments]]:
        """Of every chain, one after another."""
        swept = [self._sweep(chain, index, constant) for index, chain in enumerate(sites)]
        return total(value for value, _ in swept), [moments for _, moments in swept]

    @abc.abstractmethod
    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        """Of one chain, without the sites' `log_scale`."""

    @abc.abstractmethod
    def condition(self, sites: ChainSites) -> Conditioned: ...

    # A mean-field posterior is independent in a rotation of the copies. Others have none.
    rotations: tuple[tf.Tensor, ...] = ()

    def best_rotations(self, sites: Sequence[RowSites]) -> tuple[tf.Tensor, ...]:
        return ()

    def rotated(self, rotations: tuple[tf.Tensor, ...]) -> "Solver":
        return self
