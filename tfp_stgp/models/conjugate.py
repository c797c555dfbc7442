"""What the models with Gaussian noise share. Their sites follow from the data in closed form."""

import abc
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import Zero
from gpflow.likelihoods import Gaussian

from .._conversion import as_array
from .._tracing import call_users
from ..engines.chain import Prior
from ..engines.engine import log_normaliser
from ..engines.sites import Sites
from ..likelihoods.multivariate import MultivariateGaussian, noise_covariance
from ..likelihoods.recognition import is_gaussian_noise
from ..linalg.lanes import total
from . import checks, grid
from .base import MarkovModel, Setting
from .basis import Basis
from .reduction import Rows, RowSites


class Problem(NamedTuple):
    """A model as the engines see it. The objective is `log_scale` plus the log normalisers."""

    prior: Prior
    sites: list[Sites]  # one for each group of columns of Y that share a chain
    log_scale: tf.Tensor | float


def _require_gaussian_noise(likelihood: Any) -> None:
    if not is_gaussian_noise(likelihood):
        raise TypeError(
            f"{type(likelihood).__name__} cannot be shown to have the density and the moments of "
            "Gaussian noise, which this model needs. Use MarkovVGP or MarkovSVGP, which take any "
            "likelihood. For noise that varies with X, give Gaussian a function as its `variance`."
        )


def gaussian_likelihood(noise_variance: Any, likelihood: Any) -> Gaussian | MultivariateGaussian:
    if likelihood is not None:
        if noise_variance is not None:
            raise ValueError("Give `noise_variance` or `likelihood`, not both.")
        if not isinstance(likelihood, Gaussian | MultivariateGaussian):
            raise TypeError(
                "`likelihood` must be a gpflow.likelihoods.Gaussian or a "
                f"stgp.likelihoods.MultivariateGaussian, but it is {type(likelihood).__name__}."
            )
        _require_gaussian_noise(likelihood)
        return likelihood
    if noise_variance is None or isinstance(noise_variance, gpflow.functions.Function):
        return Gaussian(noise_variance)
    variance = as_array(noise_variance, "`noise_variance`")
    if not np.all((variance > 0) & np.isfinite(variance)):
        raise ValueError(
            f"`noise_variance` must be positive and finite, but it is {noise_variance}."
        )
    # GPflow's floor would refuse a variance at or below it.
    below_floor = variance.min() <= gpflow.config.default_likelihood_positive_minimum()
    return Gaussian(
        noise_variance, variance_lower_bound=variance.min() / 10 if below_floor else None
    )


class ConjugateModel(MarkovModel):
    def _groups(self, setting: Setting) -> list[Rows]:
        """The columns of Y, grouped by the chain that they share."""
        _require_gaussian_noise(self.likelihood)  # It may have been replaced.
        decomposition, X, Y = setting.decomposition, setting.timeline.X, setting.timeline.Y
        correlated = (
            isinstance(self.likelihood, MultivariateGaussian) or decomposition.correlated_nuggets
        )
        if correlated and decomposition.outputs > 1:
            noise = noise_covariance(self.likelihood, X, Y) + decomposition.nugget_covariance(X)
        else:
            noise = call_users(self.likelihood.conditional_variance, X, Y)
            if decomposition.nuggets:
                noise += tf.linalg.diag_part(decomposition.nugget_covariance(X))
        values = Y if type(self.mean_function) is Zero else Y - call_users(self.mean_function, X)
        parts = values, setting.timeline.observed, noise
        count = Y.shape[1] // decomposition.outputs
        return list(map(Rows, *(tf.split(part, count, axis=1) for part in parts)))

    @abc.abstractmethod
    def _problem(self, setting: Setting, bases: list[Basis]) -> Problem:
        """The model in terms of the bases' independent copies."""

    def _quickest_problem(self, setting: Setting) -> Problem:
        """In any terms that give the same objective."""
        return self._problem(setting, self._bases(setting))

    @abc.abstractmethod
    def _on_places(
        self, setting: Setting, bases: list[Basis]
    ) -> tuple[list[tf.Tensor], list[RowSites]]:
        """Each basis's weights at the places, and each group's sites."""

    def _objective(self) -> tf.Tensor:
        setting, engine = self._setting(), self._engine()
        if grid.applies(self, setting):
            (weights,), groups = self._on_places(setting, bases := self._bases(setting))
            layout = grid.Grid(engine, setting.timeline, bases[0], weights)
            value = total(layout.log_normaliser(sites) + sites.log_scale for sites in groups)
        else:
            prior, chains, log_scale = self._quickest_problem(setting)
            chain = setting.timeline.chain(prior)
            value = total(log_normaliser(engine, chain, sites) for sites in chains) + log_scale
        return checks.finite(value, "The objective")

    def _sites(self, setting: Setting, bases: list[Basis]) -> tuple[Prior, list[Sites]]:
        problem = self._problem(setting, bases)
        return problem.prior, problem.sites
