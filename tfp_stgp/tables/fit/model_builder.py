"""Building a table's model from a kernel or a plan, with its likelihood, mean function
and sites.
"""

import dataclasses
from typing import Any

import gpflow
import numpy as np

from tfp_stgp.models.learned import SiteModel

from ..data.observations import Observations
from ..data.scaling import Scaling
from ..families.base import OtherFamily
from ..families.censored import CensoredFamily
from . import default_effects, method, sites
from .choices import Choices
from .effects.regression import Regression
from .method import Method
from .network.learning import LearnedNetwork
from .noisy_rows import NoisyRows
from .plan import Plan
from .requested_effects import requested_effects
from .target_effects import EachTarget, for_each_target, own_levels_and_slopes


class ModelBuilder:
    """The parts of one fit: those that the user gave, and defaults for the rest.

    The observations must be in time order. Their *working values* are the family's first guess of f
    at each row, such as the logarithm of a count.
    """

    def __init__(self, observations: Observations, scaling: Scaling, choices: Choices) -> None:
        self.observations, self.scaling, self.choices = observations, scaling, choices
        self.family, self.settings = choices.family, choices.settings
        self.likelihood = choices.likelihood
        if choices.names_family:
            self.likelihood = self.family.likelihood(scaling.columns.size_role)
        elif isinstance(self.family, CensoredFamily):
            self.likelihood = self.family.around(self.likelihood, scaling.columns.size_role)
        # A likelihood of the user's keeps its values, unless the loop is to fit them.
        is_left_alone = choices.needs_gradients or choices.max_steps == 0
        self.sets_noise = choices.names_family or not is_left_alone

        X, self.working_values = observations.X, self.family.working_values(observations)
        self.targets: EachTarget | None = None
        if (column := scaling.target_column) is not None:
            spreads = default_effects.spreads_by_target(X, self.working_values, column)
            if len(spreads) > self.settings.most_targets:
                raise ValueError(
                    f"The covariances among {len(spreads)} targets are too many to learn. Fit at "
                    f"most {self.settings.most_targets} together or, if they are one quantity at "
                    "several sites, stack them in one column and name each row's site in `series`."
                )
            self.targets = EachTarget(
                column, spreads / default_effects.spread_of(self.working_values)
            )
        if choices.mean_function is None:
            many = self.settings.many_groups
            self.regression = default_effects.regression(X, self.working_values, scaling, many)
            asked = requested_effects(X, scaling, choices, self.regression.unit**2)
            self.regression.effects = (
                *own_levels_and_slopes(self.regression, scaling, self.targets),
                *for_each_target([*self.regression.effects, *asked], self.targets),
            )
            values = self.working_values - self.regression.centre
        else:  # With the user's mean, the search estimates only an intercept, and discards it.
            offsets = choices.mean_function(X.astype(gpflow.default_float()))
            values = self.working_values - np.ravel(offsets)
            self.regression = Regression(0.0, np.zeros(0), [])
            self.regression.unit = default_effects.spread_of(values)
        self.working_rows = NoisyRows(X, values, observations.known_noise)

    @property
    def learns_sites(self) -> bool:
        """Whether the loop goes on from the working values to learned sites."""
        return not (self.family.is_transformed_gaussian or self.choices.needs_gradients)

    def build(self, kernel: Any, chosen_method: Method, noise: np.ndarray) -> Any:
        """Return a model with that kernel, and with a starting likelihood and sites.

        :param noise: [T], the variance of the noise in each target's working values.
        """
        if self.sets_noise:
            self._start_likelihood(noise)
        model = self.with_method(kernel, chosen_method)
        self._start_sites(model, noise)
        return model

    def with_method(self, kernel: Any, chosen_method: Method) -> Any:
        """Return a model with the likelihood and mean function as they are, and no sites set."""
        own_mean = self.choices.mean_function
        mean_function = self.regression if own_mean is None else own_mean
        parts = {"likelihood": self.likelihood, "mean_function": mean_function}
        data = self.observations.data
        return method.build(chosen_method, self.choices, self.scaling, data, kernel, **parts)

    def build_network(self, network: LearnedNetwork) -> tuple[Any, Method]:
        """Return the model with a network's learned covariances, and its method.

        Exact inference is allowed more time than usual, since neighbours lose part of the gain.
        """
        settings = dataclasses.replace(
            self.settings,
            most_exact_stations=self.settings.network_stations[1],
            exact_seconds=self.settings.network_seconds,
            site_sweeps_share=1.0,  # The sites are fixed, so one pass is enough.
        )
        choices = dataclasses.replace(self.choices, settings=settings)
        chosen_method = method.decide(choices, network.kernel, self.observations)
        self.likelihood.variance, self.likelihood.variance_lower_bound = network.noise, 1e-30
        model = self.with_method(network.kernel, chosen_method)
        if isinstance(model, SiteModel):
            precision = 1 / np.ravel(network.noise(self.observations.X))
            sites.assign_sites(model, precision * self.working_values, precision)
        return model, chosen_method

    def _start_likelihood(self, noise: np.ndarray) -> None:
        # If the family has one noise for all targets, it gets the smallest, and a term holds the
        # rest.
        self.family.start(self.likelihood, self.observations, float(noise.min()))
        if self.targets is not None:
            self.family.start_each_target(self.likelihood, self.targets.column, noise)

    def _start_sites(self, model: Any, noise: np.ndarray) -> None:
        """Start the sites at the working values. From the prior, a log link would overflow."""
        if not isinstance(model, SiteModel) or isinstance(self.family, OtherFamily):
            return
        X = self.observations.X
        noise = noise[np.zeros(len(X), int) if self.targets is None else self.targets.index(X)]
        if self.family.is_transformed_gaussian:  # These sites are final.
            precision = 1 / (noise + self.observations.known_noise)
        else:
            share = 1 if self.targets is None else self.targets.spreads[self.targets.index(X)] ** 2
            least = share * default_effects.spread_of(self.working_values) ** 2 / 2
            precision = 1 / np.maximum(noise, least)
        sites.assign_sites(model, precision * self.working_values, precision)

    def apply(self, plan: Plan, model: Any) -> None:
        """Give the model the plan's kernel, its effects and any noise."""
        model.kernel = plan.terms.kernel()
        self.regression.set_estimates(plan.effects, plan.root)
        if self.sets_noise and not self.learns_sites:
            self._start_likelihood(plan.noise)
            self._start_sites(model, plan.noise)
