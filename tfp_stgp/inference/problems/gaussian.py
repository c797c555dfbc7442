"""Regression with Gaussian noise, exact or through pseudo-points."""

import dataclasses

import tensorflow as tf

from ..data import checks
from ..sites.gaussian import collapsed, noisy_values
from ..solvers.solver import ChainSites
from .problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class GaussianProblem(Problem):
    """A problem whose sites follow in closed form from Gaussian noise."""

    power: float = 0.0  # with pseudo-points: 0 is the variational bound, and 1 is FITC

    def sites(self) -> ChainSites:
        decomposition = self.placement.decomposition
        rows = noisy_values(self.timeline, decomposition, self.mean_function, self.likelihood)
        if self.placement.at_stations:
            return rows
        residual = self.solver.residual()
        return [collapsed(chain, residual, self.power) for chain in rows]

    def objective(self) -> tf.Tensor:
        return checks.finite(self.solver.log_z(self.sites()), "The objective")
