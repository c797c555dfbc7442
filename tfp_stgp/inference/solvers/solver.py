"""The interface of a solver, which turns a prior and Gaussian sites into log Z and a posterior.

A *site* is a Gaussian factor that stands for one row's likelihood, and log Z is the logarithm of
the integral of the prior times all the sites. A *chain* is a group of V outputs that the kernel or
the noise couples. Chains are independent of each other, and have P outputs in all.
"""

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
    """The posterior of f less its mean function, which a solver's `condition` returns."""

    components: int  # how many summands the kernel has

    @abc.abstractmethod
    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean [N, P] and covariance [N, chains, V, V] of a sum of kernel components."""

    @abc.abstractmethod
    def covariance(self, rows: Queries) -> tf.Tensor:
        """Return the joint covariance among the rows, as [chains, N, V, N, V]."""

    @abc.abstractmethod
    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Return joint draws [count, N, P]."""

    @abc.abstractmethod
    def for_export(self) -> "Conditioned":
        """Return the same posterior, with the arrays that grow with the data held in variables."""

    @abc.abstractmethod
    def require_defined_at(self, times: tf.Tensor) -> None:
        """Raise an error if the posterior cannot answer at one of these times."""

    @property
    def origin(self) -> Origin | None:
        """The time and state from which later rows start, or None if the solver takes none."""
        return None

    def extend(self, solver: Any, sites: ChainSites) -> "Conditioned":
        """Return the posterior after more rows, which come with their own solver and sites."""
        raise NotImplementedError


class Solver(abc.ABC):
    """A method of inference for the rows of a `timeline`, under the kernel in a `placement`."""

    takes_negative_sites = True

    def __init__(self, engine: Engine, timeline: Timeline, placement: Placement) -> None:
        self.engine, self.timeline, self.placement = engine, timeline, placement

    def residual(self) -> tf.Tensor:
        """Return the covariance [N, V, V] that the pseudo-points leave out of each row."""
        placement, X = self.placement, self.timeline.X
        spaces = placement.spaces  # Cache them now, outside any branch or loop of a graph.
        if placement.at_stations:
            outputs = placement.decomposition.outputs
            return tf.zeros([X.shape[0], outputs, outputs], X.dtype)
        return residual.of_rows(self.timeline, spaces, placement.weights(self.timeline.places))

    def log_z(self, sites: ChainSites) -> tf.Tensor:
        """Return log Z, the logarithm of the integral of the prior times the sites."""
        return self.marginals(sites)[0]

    def marginals(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """Return log Z, and each chain's posterior mean [N, V] and covariance [N, V, V] at the
        rows.
        """
        return self._over_chains(sites, constant=False)

    def constant_marginals(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """Return `marginals` from fewer sweeps, where only log Z needs a (first) derivative."""
        return self._over_chains(sites, constant=True)

    def marginals_alone(self, sites: Any) -> tuple[tf.Tensor, list[RowMoments]]:
        """Return `marginals`, where all that matters about log Z is whether it is finite."""
        return self.marginals(sites)

    def _over_chains(self, sites: Any, constant: bool) -> tuple[tf.Tensor, list[RowMoments]]:
        log_z, moments = self._sweeps(sites, constant)
        return log_z + total(chain.log_scale for chain in sites), moments

    def _sweeps(self, sites: Any, constant: bool) -> tuple[tf.Tensor, list[RowMoments]]:
        """Return `_sweep` for every chain in turn, with their values of log Z summed."""
        swept = [self._sweep(chain, index, constant) for index, chain in enumerate(sites)]
        return total(value for value, _ in swept), [moments for _, moments in swept]

    @abc.abstractmethod
    def _sweep(self, sites: RowSites, index: int, constant: bool) -> tuple[tf.Tensor, RowMoments]:
        """Return one chain's log Z, without the sites' `log_scale`, and its moments at the rows.

        :param index: the chain's number.
        :param constant: whether a gradient tape may treat the moments as constants.
        """

    @abc.abstractmethod
    def condition(self, sites: ChainSites) -> Conditioned:
        """Return the posterior given the sites, which predicts at any rows."""

    # A mean-field posterior is independent in a rotation of the copies. Others have none.
    rotations: tuple[tf.Tensor, ...] = ()

    def best_rotations(self, sites: Sequence[RowSites]) -> tuple[tf.Tensor, ...]:
        """Return the rotations that best suit these sites. Only a mean-field solver has any."""
        return ()

    def rotated(self, rotations: tuple[tf.Tensor, ...]) -> "Solver":
        """Return a solver that uses these rotations."""
        return self
