"""The loop that fits a table: update the sites, improve the parameters, try a change of plan.

Every family is fitted as if its rows were values of f with Gaussian noise. At first those are the
family's working values, such as the logarithms of counts. Later they are the learned sites. With
converged sites held fixed, the gradient of this Gaussian likelihood is that of the ELBO. So the
loop ends where `stgp.fit` would, apart from the approximation by neighbours, and it compiles no
gradient of a Kalman filter.
"""

import dataclasses
from typing import Any

import gpflow
import numpy as np
from tqdm import tqdm

from tfp_stgp.inference.neighbours.threads import one_blas_thread
from tfp_stgp.inference.rules.site_rules import CVI
from tfp_stgp.models.vecchia import VecchiaModel
from tfp_stgp.training.history import CONVERGED

from . import damped_trend, default_effects, sites
from .anchors import Anchors
from .effects.estimation import fitted_values
from .evidence import Evidence, search_rows
from .geometry import Geometry
from .latent_noise import with_noise_decided
from .level_step import correct_level
from .likelihood_step import LikelihoodStep
from .mean import MeanEstimator
from .model_builder import ModelBuilder
from .momentum import Momentum
from .monitoring import StepCounter
from .network.learning import LearnedNetwork, learn_network
from .network.record import is_network, network_record
from .noisy_rows import NoisyRows, noisy_rows
from .plan import Plan
from .requested_effects import response_time
from .search import Fitted, PlanSearch
from .seasons import Seasons
from .target_effects import for_each_target
from .weak_rows import are_weak, terms_from_cells


class Loop:
    """The fit of one table under the default kernel: call `first_plan`, and then `run`.

    :param step: the usual gap between times.
    """

    def __init__(self, builder: ModelBuilder, step: float) -> None:
        self._builder, choices, settings = builder, builder.choices, builder.settings
        X, scaling, variance = builder.observations.X, builder.scaling, builder.regression.unit**2
        geometry = Geometry.of(X, step, scaling.space_axes, 2 if scaling.columns.degrees else 0)
        geometry = geometry.with_series(X, scaling.separate_series)
        self._periods = periods = [period / scaling.spreads[0] for period in choices.periods]
        effects, trend = builder.regression.all_effects(), None
        if choices.mean_function is None:
            seasons = Seasons(step, scaling, X[:, 0])
            lasting = default_effects.seasons_and_stations(
                X, geometry, seasons, periods, variance, settings
            )
            lasting += default_effects.series_levels(X, scaling, variance, settings)
            effects += for_each_target(lasting, builder.targets)
            if choices.trend == "auto" and geometry.times > 1:
                (trend,) = for_each_target([default_effects.trend(X, variance)], builder.targets)
        evidence = Evidence(X, step, search_rows(X, geometry, settings))
        steps = settings.steps if choices.max_steps is None else choices.max_steps
        delay = response_time(scaling, choices)
        self._mean = MeanEstimator(effects, trend, evidence, geometry, settings, delay)
        self._search = PlanSearch(evidence, geometry, settings, steps, trend)
        # Only under the dense solver does a spare term cost next to nothing.
        is_dense = len(X) <= settings.iterated_dense_rows and choices.method in ("auto", "exact")
        self._search.may_drop_terms = not (builder.learns_sites and is_dense)
        self._evidence, self._geometry = evidence, geometry
        self._anchors: Anchors | None = None
        if builder.learns_sites and builder.family.link and choices.mean_function is None:
            self._anchors = Anchors.of(effects, X, builder.regression.centre)
        self._trend_may_fade = trend is not None and scaling.columns.dated

    def first_plan(self, progress: bool) -> Plan:
        """Return the best plan for the working values, from a search over terms and a trend."""
        builder, mean, search = self._builder, self._mean, self._search
        rows, settings = builder.working_rows, builder.settings
        line = "choose: kernel {n} [{elapsed}]"
        with tqdm(bar_format=line, disable=not progress) as bar:
            search.on_fit = bar.update
            column = builder.scaling.target_column
            starts = mean.starting_plans(builder.family.name, rows, self._periods, column)
            plan = search.best_of(starts, rows)
            plan = mean.estimate(plan, rows, from_all_effects=True, precise=False)
            plan = self._restarted_on_pools(plan, rows)
            plan = search.try_changes(plan, rows)
        plan = mean.estimate(plan, rows, from_all_effects=True, precise=builder.learns_sites)
        if self._trend_may_fade and damped_trend.may_be_a_season(
            plan, rows, self._evidence, settings
        ):
            plan = damped_trend.with_fading_slope(plan, self._geometry, settings)
            plan = mean.estimate(plan, rows, from_all_effects=False, precise=builder.learns_sites)
        return plan

    def _restarted_on_pools(self, plan: Plan, rows: NoisyRows) -> Plan:
        """Return a new start and pool the rows if they are weak, or else the plan as it is."""
        builder, settings, evidence = self._builder, self._builder.settings, self._evidence
        if not are_weak(plan, rows, evidence, settings, builder.learns_sites):
            return plan
        # Rare events mislead the usual search even with no field, but Gaussian noise does not.
        column, must_gain = builder.scaling.target_column, not builder.learns_sites
        terms = terms_from_cells(evidence.residuals(plan, rows), self._geometry, column, must_gain)
        if terms is None:
            return plan
        evidence.pool(terms, rows, settings)
        # All the rows showed each of these terms, and a sample of weak pools cannot rule one out.
        if evidence.pooled and evidence.pooled.growth > 1:
            self._search.may_drop_terms = False
        plan = self._search.best_of([plan.with_covariance(terms)], rows)
        evidence.pool(plan.terms, rows, settings)
        return plan

    def network(self, plan: Plan) -> LearnedNetwork | None:
        """Return free covariances among the stations, if they predict the residuals better.

        The result is None if they do not, or if the table is not a long record at a few stations.
        """
        builder, (X, values, known_noise) = self._builder, self._builder.working_rows
        choices, geometry = builder.choices, self._geometry
        is_default = choices.names_family and not choices.needs_gradients and choices.max_steps != 0
        is_plain = builder.targets is None and not (builder.learns_sites or known_noise.any())
        # In float32, the kriging weights of near stations have too few digits.
        if not (is_default and is_plain) or gpflow.default_float() != np.float64:
            return None
        if choices.method == "pseudo-points" or not is_network(geometry, builder.settings):
            return None
        record = network_record(
            X, values - fitted_values(plan.effects, X), geometry, builder.settings
        )
        with one_blas_thread():
            return record and learn_network(record, plan.terms, geometry, builder.settings)

    def run(self, plan: Plan, model: Any, steps: StepCounter) -> Fitted:
        """Improve the plan until nothing gains, and give the model the final plan."""
        if self._builder.learns_sites:
            fitted = self._with_learned_sites(plan, model, steps)
        else:
            fitted = self._with_fixed_values(plan, model, steps)
        history = steps.history
        if not history.message:
            history.message = CONVERGED if history.converged else "reached max_steps"
        return fitted

    def _with_fixed_values(self, plan: Plan, model: Any, steps: StepCounter) -> Fitted:
        """Refine the parameters and effects on the working values, without learning sites.

        `first_plan` has already tried every change of terms on these same values.
        """
        builder, settings, rows = self._builder, self._builder.settings, self._builder.working_rows
        for done in range(1, settings.most_rounds + 1):
            fitted = self._search.improve(plan, rows, settings.to_refine, None, steps.reporter(0.0))
            steps.history.converged = fitted.converged
            last = fitted.converged or not steps.may_go_on or done == settings.most_rounds
            plan = self._mean.estimate(
                fitted.plan, rows, from_all_effects=False, precise=last, with_stations=last
            )
            if last:
                break
        builder.apply(plan, model)
        return fitted._replace(plan=plan)

    def _move_sites(self, model: Any, steps: int) -> None:
        """Take steps towards the sites' fixed point. Under a link, the last corrects the level."""
        builder = self._builder
        # Only CVI stores the marginals, which the level's correction needs.
        anchors = self._anchors if isinstance(model.inference, CVI) else None
        model.settle_sites(steps - (anchors is not None), builder.settings.site_tolerance)
        if anchors is not None:
            correct_level(model, builder.scaling.target_column, anchors)

    def _sites_as_rows(self, plan: Plan, model: Any) -> NoisyRows:
        """Return the model's sites as noisy values of f, and update the evidence's pools."""
        rows = noisy_rows(model)
        if self._anchors is not None:
            rows = self._anchors.added_to(rows)
        rows = rows._replace(values=rows.values - self._builder.regression.centre)
        pools = model.as_problem().placement.pools if isinstance(model, VecchiaModel) else None
        self._evidence.pool(plan.terms, rows, self._builder.settings, pools)
        return rows

    def _with_noise_decided(self, plan: Plan, model: Any, step: LikelihoodStep) -> Plan:
        """Add noise to f or remove it, as leave-one-out densities decide, and update the model."""
        builder, settings, link = self._builder, self._builder.settings, self._builder.family.link
        terms = with_noise_decided(plan.terms, noisy_rows(model), step, self._geometry, link)
        if terms is plan.terms:
            return plan
        plan = plan.with_covariance(terms)
        builder.apply(plan, model)
        self._move_sites(model, settings.first_site_steps)
        return plan

    def _with_final_effects(self, plan: Plan, model: Any) -> Plan:
        """Estimate the effects a last time, and again while one with a fixed prior still moves.

        The coefficient of a group with no events falls by only 1 in each of Newton's steps.
        """
        builder, settings = self._builder, self._builder.settings

        def fixed_effects(plan: Plan) -> np.ndarray:
            return fitted_values([x for x in plan.effects if not x.shrunk], self._evidence.X)

        # A trend that the search has just added has no estimate yet.
        before = None if plan.trend and plan.trend[0].coefficients is None else fixed_effects(plan)
        for _ in range(settings.most_effect_steps):
            self._move_sites(model, settings.site_steps_in_a_round)
            rows = self._sites_as_rows(plan, model)
            plan = self._mean.estimate(plan, rows, False, precise=True, with_stations=True)
            builder.regression.set_estimates(plan.effects, plan.root)
            after = fixed_effects(plan)
            if self._anchors is None or before is None:
                break
            if np.abs(after - before).max() < settings.effect_tolerance:
                break
            before = after
        return plan

    def _with_learned_sites(self, plan: Plan, model: Any, steps: StepCounter) -> Fitted:
        """Improve the likelihood, the sites, the terms and the effects in turn."""
        builder, settings, search = self._builder, self._builder.settings, self._search
        # From here on, the likelihood accounts for the noise.
        plan = plan.with_covariance(dataclasses.replace(plan.terms, log_noise=None))
        search.may_add_noise = not model.likelihood.trainable_variables
        scored_rows = min(len(builder.observations.X), settings.to_refine.conditionals)
        least_gain = max(settings.round_tolerance, settings.round_tolerance_per_row * scored_rows)
        momentum = Momentum()
        fit_likelihood = LikelihoodStep(model, settings)
        self._move_sites(model, settings.first_site_steps)
        for done in range(1, settings.most_rounds + 1):
            gain = fit_likelihood() if steps.may_go_on else 0.0
            self._move_sites(model, settings.site_steps_in_a_round)
            if done == 2 and not search.may_add_noise and builder.targets is None:
                plan = self._with_noise_decided(plan, model, fit_likelihood)
            pools_before, rows = self._evidence.pooled, self._sites_as_rows(plan, model)
            tolerance = least_gain
            if self._evidence.pooled is not pools_before:
                # New pools give a new sample, to which each parameter moves by chance.
                unscored = 1 - self._evidence.scored_share(settings.to_refine)
                tolerance += unscored * plan.terms.parameters.free_count
            # The effects are updated first. Otherwise a term would be fitted to their error.
            plan = self._mean.estimate(plan, rows, False, precise=True, with_stations=done == 2)

            most, report = settings.steps_in_a_round, steps.reporter(gain)
            fall = settings.longest_fall
            fitted = search.improve(plan, rows, settings.to_refine, most, report, fall)
            before, plan, gain = plan, fitted.plan, gain + fitted.gain
            # A term that looks useless under sites that are still moving may be needed after all.
            if steps.may_go_on and gain < max(settings.settled_nats, tolerance):
                plan = search.try_changes(plan, rows)
            steps.history.converged = done > 1 and gain < tolerance and plan is fitted.plan
            if steps.history.converged or not steps.may_go_on or done == settings.most_rounds:
                break
            if plan is fitted.plan:
                plan = plan.with_covariance(momentum.extrapolate(before.terms, plan.terms))
            builder.apply(plan, model)
        # Even a step that gains little can move a variance, and so the level, by a tenth.
        builder.apply(plan, model)
        plan = self._with_final_effects(plan, model)
        sites.settle(model, settings)
        return fitted._replace(plan=plan)
