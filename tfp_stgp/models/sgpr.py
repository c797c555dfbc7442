"""Regression with spatial pseudo-points (Tebbutt, Solin and Turner, 2021)."""

import numbers
from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from .._tracing import unconverted
from ..engines.chain import Prior
from ..linalg import factor, lanes
from ..linalg.lanes import total
from . import inducing
from .base import Setting
from .basis import Basis, leftover_of_rows
from .conjugate import ConjugateModel, Problem, gaussian_likelihood
from .reduction import Rows, RowSites, natural, project


class MarkovSGPR(ConjugateModel):
    """Regression on data anywhere in space, through pseudo-points at fixed places and all times.

    It takes time linear in the rows and the times, and cubic in the number of pseudo-points.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a separable kernel, or a sum of them.
    :param inducing_variable: places [M, D - 1], `InducingPoints`, or a count to be placed by
        k-means. All terms share them; a list gives each term of the sum its own.
    :param power: 0 is the collapsed variational bound, 1 is FITC, and between is power EP.
    """

    _OPTIONS = ("inducing_variable", "power")
    power: float
    inducing_variable: inducing.Inducing

    def __init__(
        self,
        data: Any,
        kernel: Kernel,
        inducing_variable: Any,
        *,
        mean_function: Any = None,
        noise_variance: Any = None,
        likelihood: Likelihood | None = None,
        power: float = 0.0,
        engine: str = "auto",
    ) -> None:
        if not isinstance(power, numbers.Real) or not 0 <= power <= 1:
            raise ValueError(
                f"`power` must be from 0 (the bound) to 1 (FITC), but it is {power!r}."
            )
        super().__init__(
            data, kernel, gaussian_likelihood(noise_variance, likelihood), mean_function, engine
        )
        self.power = float(power)
        decomposition, timeline = self._setting()
        self.inducing_variable = inducing.prepare(
            inducing_variable, timeline.places.numpy(), decomposition
        )

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.elbo()

    @unconverted
    def elbo(self) -> tf.Tensor:
        """The approximation to log p(Y). It is a lower bound when `power` is 0."""
        return self._objective()

    def _has_fixed_places(self) -> bool:
        return False

    def _bases(self, setting: Setting) -> list[Basis]:
        return inducing.bases(self.inducing_variable, setting.decomposition)

    def _on_places(
        self, setting: Setting, bases: list[Basis]
    ) -> tuple[list[tf.Tensor], list[RowSites]]:
        weights = [basis.weights(setting.timeline.places) for basis in bases]
        leftover = leftover_of_rows(setting.timeline, bases, weights)
        return weights, [self._row_sites(rows, leftover) for rows in self._groups(setting)]

    def _problem(self, setting: Setting, bases: list[Basis]) -> Problem:
        timeline, (weights, groups) = setting.timeline, self._on_places(setting, bases)
        on_features = tf.concat(list(map(Basis.on_features, bases, weights)), 2)
        return Problem(
            Prior(tuple(basis.block for basis in bases), stacked=True),
            [project(timeline, on_features, sites) for sites in groups],
            total(sites.log_scale for sites in groups),
        )

    def _row_sites(self, rows: Rows, leftover: tf.Tensor) -> RowSites:
        """The likelihood, charged for the covariance [N, V, V] that the pseudo-points leave out."""
        sites, power = natural(rows), self.power
        if not power:
            penalty = tf.reduce_sum(sites.precision * leftover)
            return sites._replace(log_scale=sites.log_scale - 0.5 * penalty)
        ratio = power * lanes.matmul(lanes.lanes_last(sites.precision), lanes.lanes_last(leftover))
        size = ratio.shape[0]
        logs = (
            tf.math.log1p(ratio)
            if size == 1
            else factor.solve(lanes.eye(size, ratio.dtype) + ratio)[1]
        )
        sites = natural(rows._replace(noise=rows.noise_covariance + power * leftover))
        return sites._replace(
            log_scale=sites.log_scale - 0.5 * (1 - power) / power * tf.reduce_sum(logs)
        )
