"""Regression with spatial pseudo-points (Tebbutt, Solin and Turner, 2021)."""

import numbers
from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian

from ..engines.chain import Prior
from ..engines.sites import Sites
from ..linalg.lanes import total
from . import inducing
from .base import MarkovModel, Problem, Setting, gaussian_likelihood
from .basis import Basis
from .reduction import gaussian_log_scale, project_potentials

# Keeps the gradient of pseudo-points that nearly coincide clear of rounding error.
_JITTER = 1e-10


class MarkovSGPR(MarkovModel):
    """Regression on data anywhere in space, through pseudo-points at fixed places and all times.

    It takes time linear in the rows and the times, and cubic in the number of pseudo-points.

    :param data: (X [N, D], Y [N, P]). Column 0 of X is time, and NaN in Y means not observed.
    :param kernel: a separable kernel, or a sum of them.
    :param inducing_variable: places [M, D - 1], `InducingPoints`, or a count to be placed by
        k-means. All terms share them; a list gives each term of the sum its own.
    :param power: 0 is the collapsed variational bound, 1 is FITC, and between is power EP.
    """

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
        likelihood: Gaussian | None = None,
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

    def elbo(self) -> tf.Tensor:
        """The approximation to log p(Y). It is a lower bound when `power` is 0."""
        setting = self._setting()
        return self._objective(setting.timeline, self._problem(setting, self._bases(setting)))

    def _bases(self, setting: Setting) -> list[Basis]:
        return [
            Basis.at(term, inducing.as_rows(self.inducing_variable, term.component), _JITTER)
            for term in setting.decomposition.terms
        ]

    def _problem(self, setting: Setting, bases: list[Basis]) -> Problem:
        timeline = setting.timeline
        weights = [basis.weights(timeline.places) for basis in bases]

        def leftover_of_rows(basis: Basis, weights: tf.Tensor) -> tf.Tensor:
            spatial = tf.nn.relu(basis.leftover_variance(timeline.places, weights))
            temporal = basis.temporal_variance(timeline.times)
            if temporal.shape[0] != 1:
                temporal = tf.gather(temporal, timeline.step_of_row)
            return temporal * tf.gather(spatial, timeline.place_of_row)

        leftover = total(map(leftover_of_rows, bases, weights))
        sites: list[Sites] = []
        log_scales = []
        for values, noise, observed in self._columns(setting):
            penalty = leftover / noise
            if self.power:
                penalty = (1 - self.power) / self.power * tf.math.log1p(self.power * penalty)
                noise += self.power * leftover
            precision = observed / noise
            sites.append(
                project_potentials(timeline, tf.concat(weights, 1), precision * values, precision)
            )
            log_scales.append(
                gaussian_log_scale(values, noise, observed)
                - 0.5 * tf.reduce_sum(observed * penalty)
            )
        return Problem(
            Prior(tuple(basis.block for basis in bases), stacked=True), sites, total(log_scales)
        )
