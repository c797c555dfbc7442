"""Fitting a model to a table's observations. Every optimised plan is made by `fit`."""

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from tfp_stgp.training.history import History

from ..data.faults import canonical_order
from ..data.observations import Observations
from ..data.scaling import Scaling
from . import gradients, method, sites
from .choices import Choices
from .effects.estimation import estimate_as_independent
from .loop import Loop
from .method import Method
from .model_builder import ModelBuilder
from .monitoring import Monitoring, monitored
from .plan import Plan
from .terms.targets import with_target_covariances

# The share of the working values' variance that is first taken for noise, under a user's kernel.
_FIRST_NOISE, _FIRST_NOISE_UNDER_A_LINK = 0.05, 0.5


class Outcome(NamedTuple):
    """A fitted model, with its plan and the history of its fit."""

    model: Any
    plan: Plan
    history: History
    errors: tuple[np.ndarray, ...] = ()  # the standard errors of the kernel's parameters, if known


def _by_gradients(builder: ModelBuilder, model: Any, plan: Plan, monitoring: Monitoring) -> Outcome:
    """Train a built model with `stgp.fit`, starting from estimated effects."""
    assert plan.method is not None
    if builder.regression.effects:
        sites.settle_with_mean(model, builder.settings, retune=True)
    options = builder.settings, builder.choices.max_steps, *monitoring
    return Outcome(model, plan, gradients.train(model, plan.method.seconds, *options))


def _with_given_kernel(builder: ModelBuilder, monitoring: Monitoring) -> Outcome:
    """Fit a model with the user's kernel, by gradients."""
    (X, values, _), regression, kernel = (
        builder.working_rows,
        builder.regression,
        builder.choices.kernel,
    )
    if (targets := builder.targets) is not None:
        kernel = with_target_covariances(kernel, targets.column, len(targets.spreads), X.shape[1])
    first = estimate_as_independent(regression.all_effects(), X, values, regression.unit**2)[0]
    regression.set_estimates(first.effects, None)
    share = _FIRST_NOISE_UNDER_A_LINK if builder.family.link else _FIRST_NOISE
    chosen_method = method.decide(builder.choices, kernel, builder.observations)
    spreads = regression.unit * (np.ones(1) if builder.targets is None else builder.targets.spreads)
    model = builder.build(kernel, chosen_method, share * spreads**2)
    return _by_gradients(
        builder, model, Plan(builder.family.name, None, method=chosen_method), monitoring
    )


def _with_default_kernel(builder: ModelBuilder, step: float, monitoring: Monitoring) -> Outcome:
    """Fit a model with the default kernel by the fit loop, and then by gradients if need be."""
    choices, loop = builder.choices, Loop(builder, step)
    plan = loop.first_plan(monitoring.progress)
    kernel = plan.terms.kernel()
    chosen_method = method.decide(choices, kernel, builder.observations)
    # The loop does not model the part of each term that pseudo-points miss. So it learns the sites
    # through neighbours, and the pseudo-points' own bound is optimised afterwards.
    is_sparse = builder.learns_sites and chosen_method.name == "pseudo-points"
    ends_by_gradients = is_sparse or choices.needs_gradients
    builder.regression.set_estimates(plan.effects, plan.root)
    by_neighbours = Method("neighbours", builder.settings.neighbours, "")
    model = builder.build(kernel, by_neighbours if is_sparse else chosen_method, plan.noise)

    loop_monitoring = Monitoring() if ends_by_gradients else monitoring
    with monitored(
        model, loop_monitoring, choices.max_steps, lambda x: builder.apply(x, model)
    ) as steps:
        fitted = loop.run(plan, model, steps)
    plan = dataclasses.replace(fitted.plan, method=chosen_method)
    if network := loop.network(plan):
        model, chosen_method = builder.build_network(network)
        return Outcome(model, dataclasses.replace(plan, method=chosen_method), steps.history)
    if not ends_by_gradients:
        return Outcome(model, plan, steps.history, () if builder.learns_sites else (fitted.errors,))
    final = builder.with_method(model.kernel, chosen_method) if is_sparse else model
    if is_sparse:
        sites.assign_sites(final, *sites.sites_of(model))
    return _by_gradients(builder, final, plan, monitoring)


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
    builder = ModelBuilder(Observations(*(x[order] for x in observations)), scaling, choices)
    if choices.kernel is None:
        outcome = _with_default_kernel(builder, step, monitoring)
    else:
        outcome = _with_given_kernel(builder, monitoring)
    if np.any(np.diff(order) < 0):
        sites.change_rows(outcome.model, observations.data, np.argsort(order))
    outcome.history.seconds = time.perf_counter() - began
    return outcome
