"""The one loop that fits a table: settle the sites, improve the parameters, try a change of plan.

Every family is fitted as noisy values of f. Those are first its working values, and then its
learned sites. Held still, settled sites give the gradient of the ELBO, so the loop ends where
`stgp.fit` would, but for the neighbours and with no sweep's gradient to compile.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
from tqdm import tqdm

from ...models.learned import SiteModel
from ...training.history import CONVERGED, History
from ...training.run import Run
from ..data.faults import canonical_order
from ..data.observations import Observations
from ..data.scaling import Scaling
from ..options import LIKELIHOODS
from . import gradients, long_memory, method, sites
from .choices import Choices
from .effects.estimation import estimate_as_independent
from .effects.regression import Regression
from .evidence import Evidence, stretches
from .geometry import Geometry
from .mean import MeanEstimator
from .method import Method
from .noisy_rows import NoisyRows, noisy_rows
from .plan import Plan
from .search import PlanSearch

_MOST_STEPS = 1000
_FIRST_NOISE = 0.05  # of the working values' variance, under a kernel of the user's


class Monitoring(NamedTuple):
    """Who is told of the fit's steps. It has no effect on the result, unless a callback stops."""

    callbacks: Sequence[Any] = ()
    progress: bool = False


class Outcome(NamedTuple):
    model: Any
    plan: Plan
    history: History
    errors: tuple[np.ndarray, ...] = ()  # see `Report`


class _Fit:
    """One fit of observations that are in canonical order."""

    def __init__(
        self, observations: Observations, scaling: Scaling, choices: Choices, step: float
    ) -> None:
        self.observations, self.scaling, self.choices = observations, scaling, choices
        self.family, self.settings, self.step = choices.family, choices.settings, step
        X, self.working_values = observations.X, self.family.working_values(observations)
        self.likelihood = choices.likelihood
        if choices.names_family:
            self.likelihood = self.family.likelihood(scaling.columns.size_role)
        self.mean_function = choices.mean_function
        if choices.mean_function is None:
            self.regression = self.mean_function = long_memory.regression(
                X, self.working_values, scaling, self.settings.many_groups
            )
            offsets: Any = self.regression.centre
        else:  # The search then estimates only a level, which is not kept.
            offsets = np.ravel(choices.mean_function(X.astype(gpflow.default_float())))
            self.regression = Regression(0.0, np.zeros(0), [])
            self.regression.unit = long_memory.spread_of(self.working_values - offsets)
        self.rows = NoisyRows(X, self.working_values - offsets, observations.known_noise)
        # A likelihood of the user's keeps its values, unless the loop is to fit them.
        self.sets_noise = choices.names_family or not (
            choices.needs_gradients or choices.max_steps == 0
        )
        self.errors: tuple[np.ndarray, ...] = ()
        self.learns_sites = not (self.family.is_transformed_gaussian or choices.needs_gradients)

    def build(self, kernel: Any, how: Method, noise: float) -> Any:
        """Return a model whose sites take the working values to have noise of that variance."""
        parts = {"likelihood": self.likelihood, "mean_function": self.mean_function}
        data = self.observations.data
        model = method.build(how, self.choices, self.scaling, data, kernel, **parts)
        self.start_sites(model, noise)
        return model

    def start_sites(self, model: Any, noise: float) -> None:
        """From the prior, a log link's first step would overflow. So sites start at the data."""
        if not isinstance(model, SiteModel) or self.family.name not in LIKELIHOODS:
            return
        if self.family.is_transformed_gaussian:  # These sites are final.
            precision = 1 / (noise + self.observations.known_noise)
        else:
            least = long_memory.spread_of(self.working_values) ** 2 / 2
            precision = np.full(len(self.working_values), 1 / max(noise, least))
        sites.assign_sites(model, precision * self.working_values, precision)

    def apply(self, plan: Plan, model: Any) -> None:
        """Give the model the plan's kernel, effects and any noise."""
        model.kernel = plan.terms.kernel()
        self.regression.hold(plan.effects, plan.root)
        if not self.learns_sites and self.sets_noise:
            plan.set_noise(self.likelihood, self.observations)
            self.start_sites(model, plan.terms.unit * plan.terms.noise_variance)

    def with_given_kernel(self, monitoring: Monitoring) -> Outcome:
        X, values, _ = self.rows
        variance = self.regression.unit**2
        first = estimate_as_independent(self.regression.all_effects(), X, values, variance)[0]
        self.regression.hold(first.effects, None)
        noise = variance * (_FIRST_NOISE if self.family.link is None else 0.5)
        if self.sets_noise:
            self.family.start(self.likelihood, self.observations, noise)
        how = method.decide(self.choices, self.choices.kernel, self.observations)
        model = self.build(self.choices.kernel, how, noise)
        return self.by_gradients(model, Plan(self.family.name, None, method=how), monitoring)

    def by_gradients(self, model: Any, plan: Plan, monitoring: Monitoring) -> Outcome:
        assert plan.method is not None
        if self.regression.effects:
            sites.settle_with_mean(model, self.settings, retune=True)
        options = self.settings, self.choices.max_steps, *monitoring
        return Outcome(model, plan, gradients.train(model, plan.method.seconds, *options))

    def with_default_kernel(self, monitoring: Monitoring) -> Outcome:
        mean, search, plan = self.search_working_values(monitoring.progress)
        kernel, noise = plan.terms.kernel(), plan.terms.unit * plan.terms.noise_variance
        how = method.decide(self.choices, kernel, self.observations)
        self.regression.hold(plan.effects, plan.root)
        if self.sets_noise:
            plan.set_noise(self.likelihood, self.observations)
        # Pseudo-points miss a part of each term, so their sites would mislead the kernel.
        learns_apart = self.learns_sites and how.name == "pseudo-points"
        by_neighbours = Method("neighbours", self.settings.neighbours, "")
        model = self.build(kernel, by_neighbours if learns_apart else how, noise)

        own = Monitoring() if self.choices.needs_gradients else monitoring
        steps = _MOST_STEPS if self.choices.max_steps is None else self.choices.max_steps
        with (
            tqdm(desc="fit", unit="step", disable=not own.progress) as bar,
            Run(model, None, steps, own.callbacks, None, bar) as run,
        ):
            plan = self.loop(plan, model, mean, search, run, bool(own.callbacks))
        plan = dataclasses.replace(plan, method=how)
        if learns_apart:
            learned, model = sites.sites_of(model), self.build(model.kernel, how, noise)
            sites.assign_sites(model, *learned)
            sites.settle(model, self.settings)
        if self.choices.needs_gradients:
            return self.by_gradients(model, plan, monitoring)
        return Outcome(model, plan, run.history, self.errors)

    def search_working_values(self, progress: bool) -> tuple[MeanEstimator, PlanSearch, Plan]:
        """Return the best plan for the working values, with what found it."""
        X, settings, variance = self.rows.X, self.settings, self.regression.unit**2
        alike = 2 if self.scaling.columns.degrees else 0
        geometry = Geometry.of(X, self.step, self.scaling.space_axes, alike)
        periods = [period / self.scaling.spreads[0] for period in self.choices.periods]
        effects, trend = self.regression.all_effects(), None
        if self.choices.mean_function is None:
            effects += long_memory.seasons_and_stations(X, geometry, periods, variance, settings)
            trend = long_memory.trend(X, variance) if geometry.times > 1 else None
        evidence = Evidence(X, self.step, stretches(len(X), settings))
        mean = MeanEstimator(effects, trend, evidence, geometry, settings)
        steps = settings.steps if self.choices.max_steps is None else self.choices.max_steps
        with tqdm(desc="choose", unit=" kernels", disable=not progress) as bar:
            search = PlanSearch(evidence, geometry, settings, steps, trend, bar.update)
            starts = mean.starting_plans(self.family.name, self.rows, periods)
            plan = search.best_of(starts, self.rows)
            plan = mean.estimate(plan, self.rows, afresh=True, in_full=False)
            plan = search.try_changes(plan, self.rows)
        return mean, search, mean.estimate(plan, self.rows, afresh=True, in_full=self.learns_sites)

    def loop(
        self, plan: Plan, model: Any, mean: MeanEstimator, search: PlanSearch, run: Run, shown: bool
    ) -> Plan:
        """Return the plan once nothing gains, and leave the model at that plan.

        :param shown: whether callbacks look at the model, which must then follow every step.
        """
        settings, rows, history = self.settings, self.rows, run.history
        steps, fit_likelihood = _MOST_STEPS, lambda: 0.0
        if self.learns_sites:
            plan = plan.with_covariance(dataclasses.replace(plan.terms, log_noise=None))
            steps, fit_likelihood = (
                settings.steps_in_a_round,
                sites.likelihood_step(model, settings),
            )
            sites.settle(model, settings)
        for done in range(settings.most_rounds):
            gain = 0.0
            if self.learns_sites:
                if run.goes_on:
                    gain = fit_likelihood() * min(len(rows.X), settings.to_refine.conditionals)
                model.settle_sites(settings.steps_in_a_round, settings.site_tolerance)
                rows = noisy_rows(model)
                rows = rows._replace(values=rows.values - self.regression.centre)
            report = _reporter(run, gain, (lambda x: self.apply(x, model)) if shown else None)
            fitted = search.improve(plan, rows, settings.to_refine, steps, report)
            plan = fitted.plan
            if self.learns_sites and run.goes_on:  # Fixed values have had every change tried.
                plan = search.try_changes(plan, rows)
            if self.learns_sites:
                settled = done > 0 and gain + fitted.gain < settings.round_tolerance
            else:
                settled = fitted.converged
                self.errors = (fitted.errors,)
            history.converged = settled and plan is fitted.plan
            last = history.converged or not run.goes_on or done + 1 == settings.most_rounds
            plan = mean.estimate(plan, rows, afresh=False, in_full=last or self.learns_sites)
            if last or self.learns_sites:
                self.apply(plan, model)
            if last:
                break
        if self.learns_sites:
            sites.settle(model, settings)
        history.message = history.message or (
            CONVERGED if history.converged else "reached max_steps"
        )
        return plan


def _reporter(
    run: Run, gain: float, show: Callable[[Plan], None] | None
) -> Callable[[Plan, float], bool]:
    """Return what tells the run of one fit's steps, and says whether to stop.

    Each fit has a loss of its own, so the run's losses go on from its last by what is gained.
    """
    offset: float | None = None

    def report(plan: Plan, loss: float) -> bool:
        nonlocal offset
        if offset is not None:
            if show:
                show(plan)
            run.accept(loss + offset)
        elif run.history.loss:
            offset = run.history.loss[-1] - gain - loss
        else:
            offset = 0.0
            run.begin(loss)
        return not run.goes_on

    return report


def fit(
    observations: Observations,
    scaling: Scaling,
    choices: Choices,
    step: float,
    monitoring: Monitoring,
) -> Outcome:
    """Return the fitted model of the observations, which holds them in their given order.

    :param step: the usual gap between times.
    """
    began, order = time.perf_counter(), canonical_order(observations.X, observations.target)
    fitting = _Fit(Observations(*(x[order] for x in observations)), scaling, choices, step)
    if choices.kernel is None:
        outcome = fitting.with_default_kernel(monitoring)
    else:
        outcome = fitting.with_given_kernel(monitoring)
    if np.any(np.diff(order) < 0):
        sites.change_rows(outcome.model, observations.data, np.argsort(order))
    outcome.history.seconds = time.perf_counter() - began
    return outcome
