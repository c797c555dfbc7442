"""From a table's observations to a fitted model. Every fit of a table goes through `fit`."""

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
from .monitoring import Monitoring, monitored
from .parts import Parts
from .plan import Plan
from .terms.targets import with_target_covariances

# The share of the working values' variance that is first taken for noise, under a user's kernel.
_FIRST_NOISE, _FIRST_NOISE_UNDER_A_LINK = 0.05, 0.5


class Outcome(NamedTuple):
    model: Any
    plan: Plan
    history: History
    errors: tuple[np.ndarray, ...] = ()  # see `Report`


def _by_gradients(parts: Parts, model: Any, plan: Plan, monitoring: Monitoring) -> Outcome:
    assert plan.method is not None
    if parts.regression.effects:
        sites.settle_with_mean(model, parts.settings, retune=True)
    options = parts.settings, parts.choices.max_steps, *monitoring
    return Outcome(model, plan, gradients.train(model, plan.method.seconds, *options))


def _with_given_kernel(parts: Parts, monitoring: Monitoring) -> Outcome:
    (X, values, _), regression, kernel = parts.working_rows, parts.regression, parts.choices.kernel
    if (targets := parts.targets) is not None:
        kernel = with_target_covariances(kernel, targets.column, len(targets.spreads), X.shape[1])
    first = estimate_as_independent(regression.all_effects(), X, values, regression.unit**2)[0]
    regression.hold(first.effects, None)
    share = _FIRST_NOISE_UNDER_A_LINK if parts.family.link else _FIRST_NOISE
    how = method.decide(parts.choices, kernel, parts.observations)
    spreads = regression.unit * (np.ones(1) if parts.targets is None else parts.targets.spreads)
    model = parts.build(kernel, how, share * spreads**2)
    return _by_gradients(parts, model, Plan(parts.family.name, None, method=how), monitoring)


def _with_default_kernel(parts: Parts, step: float, monitoring: Monitoring) -> Outcome:
    choices, loop = parts.choices, Loop(parts, step)
    plan = loop.first_plan(monitoring.progress)
    kernel = plan.terms.kernel()
    how = method.decide(choices, kernel, parts.observations)
    # Pseudo-points miss a part of each term, which the loop knows nothing of. So it learns the
    # sites through neighbours, and the pseudo-points' own bound has the last word.
    is_sparse = parts.learns_sites and how.name == "pseudo-points"
    ends_by_gradients = is_sparse or choices.needs_gradients
    parts.regression.hold(plan.effects, plan.root)
    by_neighbours = Method("neighbours", parts.settings.neighbours, "")
    model = parts.build(kernel, by_neighbours if is_sparse else how, plan.noise)

    watchers = Monitoring() if ends_by_gradients else monitoring
    with monitored(model, watchers, choices.max_steps, lambda x: parts.apply(x, model)) as steps:
        fitted = loop.run(plan, model, steps)
    plan = dataclasses.replace(fitted.plan, method=how)
    if network := loop.network(plan):
        model, how = parts.build_network(network)
        return Outcome(model, dataclasses.replace(plan, method=how), steps.history)
    if not ends_by_gradients:
        return Outcome(model, plan, steps.history, () if parts.learns_sites else (fitted.errors,))
    final = parts.with_method(model.kernel, how) if is_sparse else model
    if is_sparse:
        sites.assign_sites(final, *sites.sites_of(model))
    return _by_gradients(parts, final, plan, monitoring)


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
    parts = Parts(Observations(*(x[order] for x in observations)), scaling, choices)
    if choices.kernel is None:
        outcome = _with_default_kernel(parts, step, monitoring)
    else:
        outcome = _with_given_kernel(parts, monitoring)
    if np.any(np.diff(order) < 0):
        sites.change_rows(outcome.model, observations.data, np.argsort(order))
    outcome.history.seconds = time.perf_counter() - began
    return outcome
