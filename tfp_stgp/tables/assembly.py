"""From a table's rows to a fitted model: scale them, choose what was not given, build and train."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
from tqdm import tqdm

from ..inference.rules import Rule
from ..likelihoods.pointwise import is_gaussian
from ..reading.options import listed
from ..selection.choosing import standard_errors
from ..selection.geometry import Geometry
from ..selection.sample import Residuals
from ..selection.scoring import Fitted
from ..training.history import CONVERGED, History
from . import alternation, automatic, budget, defaults, long_memory, methods
from .clock import choose_clock
from .durations import period_length, usual_step
from .first_sites import start_sites
from .noisy_rows import has_effects
from .options import COUNTS, LINKS
from .predictive import family
from .rows import Columns, Rows
from .scaling import Scaling
from .working import working_values

_MOST_SCORING_STEPS = 25
_RARE = 0.3  # events to a row
_FIRST_NOISE = 0.05  # of a standardised target, under a kernel of the user's


class Parts(NamedTuple):
    """Of a model. None stands for the default."""

    kernel: gpflow.kernels.Kernel | None
    mean_function: Any
    likelihood: gpflow.likelihoods.Likelihood
    named: bool  # whether the likelihood is one that we made, and so may start where we like
    inference: Rule | None
    engine: str

    @property
    def family(self) -> str:
        return family(self.likelihood)

    @property
    def has_sites(self) -> bool:
        return self.inference is not None or not is_gaussian(self.likelihood)


class Schedule(NamedTuple):
    max_steps: int | None
    callbacks: Sequence[Any]
    progress: bool


class Prepared(NamedTuple):
    """Rows in the model's units."""

    scaling: Scaling
    X: np.ndarray
    y: np.ndarray
    step: float  # the usual gap between times
    periods: list[float]
    about_clock: str

    def geometry(self) -> Geometry:
        alike = 2 if self.scaling.columns.degrees else 0
        return Geometry.of(self.X, self.step, self.scaling.space_axes, alike)

    def working_values(self, name: str) -> np.ndarray:
        return working_values(self.X, self.y, self.scaling.columns, name)


class Outcome(NamedTuple):
    model: Any
    history: History
    decision: methods.Decision
    errors: tuple[np.ndarray, ...]  # see `Report`


def prepare(columns: Columns, rows: Rows, parts: Parts, period: Any, clock: str) -> Prepared:
    name = parts.family
    if name == "tweedie" and not rows.values.any():
        raise ValueError(f"Every value of {columns.target!r} is zero, so there is nothing to fit.")
    scaling = Scaling.of(columns, rows, parts.named and name not in LINKS, name == "student-t")
    unit = scaling.spreads[0]
    step = usual_step(columns.times(rows.inputs[:, 0])).length / unit
    periods = [period_length(x, columns.dated, columns.durations) / unit for x in listed(period)]
    for length in periods:
        long_memory.require_visible(length, step)
    scaling, about_clock = choose_clock(scaling, rows, periods, clock)
    X, Y = scaling.data(rows)
    return Prepared(scaling, X, Y[:, 0], step, periods, about_clock)


def fit_rows(data: Prepared, parts: Parts, request: methods.Request, schedule: Schedule) -> Outcome:
    began, own_mean = time.perf_counter(), parts.mean_function is not None
    if not own_mean:
        mean = defaults.mean_function(data.X, data.y, data.scaling, parts.family)
        parts = parts._replace(mean_function=mean)
    chosen = None
    if parts.kernel is None:
        chosen = _choose(data, parts, own_mean, schedule)
        parts = parts._replace(kernel=defaults.kernel(chosen.candidate, data.geometry()))
    if parts.named:
        defaults.start_likelihood(
            parts.likelihood, parts.family, data.y, _noise(data, parts, chosen)
        )
    model, decision = _build(data, parts, request, chosen is not None)
    if parts.named and LINKS.get(parts.family) == "log":
        _start_sites(model, data, parts.family)

    ours = parts.named and parts.inference is None and not (own_mean or schedule.callbacks)
    refined = _refine(model, chosen, data, parts, decision, schedule) if chosen and ours else None
    if refined:
        message = CONVERGED if refined.converged else "reached max_steps"
        history, errors = History(refined.losses, refined.converged, message), refined.errors
    else:
        history = _train(
            model, decision, schedule, has_effects(model) if chosen is None else parts.has_sites
        )
        errors = _errors(model, chosen, data.geometry()) if chosen else np.zeros(0)
    history.seconds = time.perf_counter() - began
    by_term = tuple(chosen.candidate.by_term(errors)) if chosen else ()
    return Outcome(model, history, decision, by_term)


def _choose(data: Prepared, parts: Parts, own_mean: bool, schedule: Schedule) -> Fitted:
    """The kernel. The default mean gets its effects too."""
    X, values = data.X, data.working_values(parts.family)
    if own_mean:
        values = values - np.ravel(parts.mean_function(X.astype(gpflow.default_float())))
    known = X[:, -1] ** 2 if data.scaling.columns.noise else np.zeros(len(X))
    readings = automatic.Readings(data.geometry(), X, values, known, data.periods)
    mean = None if own_mean else parts.mean_function
    even_noise = parts.family in ("gaussian", "lognormal", "gamma")
    steps = _MOST_SCORING_STEPS if schedule.max_steps is None else schedule.max_steps
    with tqdm(desc="choose", unit=" kernels", disable=not schedule.progress) as bar:
        return automatic.choose(readings, mean, even_noise, steps, bar.update)


def _noise(data: Prepared, parts: Parts, chosen: Fitted | None) -> float:
    """The variance of that in the working values."""
    if chosen:
        return float(np.exp(chosen.candidate.log_noise))
    if parts.family not in LINKS:
        return _FIRST_NOISE
    return float(data.working_values(parts.family).var() / 2) or _FIRST_NOISE


def _build(
    data: Prepared, parts: Parts, request: methods.Request, is_chosen: bool
) -> tuple[Any, methods.Decision]:
    kernel, has_sites = parts.kernel, parts.has_sites
    decision = methods.decide(request, kernel, data.X, has_sites, _needs_markov(data, parts))
    given = {x: getattr(parts, x) for x in ("likelihood", "mean_function", "inference", "engine")}
    # The chosen kernel is that of the rows, so what pseudo-points miss of it must count as noise.
    given["power"] = 1.0 if is_chosen else 0.0
    rows = data.X, data.y[:, None]
    return methods.build(decision, rows, kernel, data.scaling, has_sites, **given), decision


def _start_sites(model: Any, data: Prepared, name: str) -> None:
    values = data.working_values(name)
    if name == "lognormal":  # The logs are the noisy values, so these sites are final.
        start_sites(model, values, float(model.likelihood.variance.numpy()))
    else:
        start_sites(model, values, float(values.var() / 2) or _FIRST_NOISE)


def _says_little(data: Prepared, parts: Parts) -> bool:
    """Whether a row is a label, or has few events."""
    events = data.y.mean()
    if data.scaling.columns.trials:  # A failure says as much as a success.
        events *= 1 - events / (data.X[:, -1].mean() or 1)
    return parts.family == "bernoulli" or (parts.family in (*COUNTS, "binomial") and events < _RARE)


def _needs_markov(data: Prepared, parts: Parts) -> str:
    if parts.engine != "auto":
        return "an engine is given"
    return (
        "a few neighbours say little of labels or rare events" if _says_little(data, parts) else ""
    )


def _refine(
    model: Any,
    chosen: Fitted,
    data: Prepared,
    parts: Parts,
    decision: methods.Decision,
    schedule: Schedule,
) -> Fitted | None:
    """A fit of the default model that is quicker than `stgp.fit`, if there is one."""
    if parts.family == "gaussian":
        return chosen  # The choice has fitted this very model.
    # Neighbours know nothing of what pseudo-points miss, nor of Student's negative sites.
    if (
        decision.method == "pseudo-points"
        or parts.family == "student-t"
        or _says_little(data, parts)
    ):
        return None
    if parts.family == "lognormal":  # The choice has fitted it too, to the logs.
        return chosen
    rounds = alternation.MOST_ROUNDS if schedule.max_steps is None else schedule.max_steps
    if not rounds:
        return None
    with tqdm(desc="fit", unit=" rounds", disable=not schedule.progress) as bar:
        return alternation.alternate(model, chosen, data.geometry(), rounds, bar.update)


def _train(model: Any, decision: methods.Decision, schedule: Schedule, mean_first: bool) -> History:
    if mean_first:
        budget.settle_with_mean(model, retune=True)
    max_steps, callbacks, progress = schedule
    history = budget.train(model, decision.seconds, max_steps, progress, callbacks)
    budget.settle_with_mean(model, retune=True)
    return history


def _errors(model: Any, chosen: Fitted, geometry: Geometry) -> np.ndarray:
    """At the parameters that training reached."""
    _, X, values, noise = automatic.residuals_of(model, geometry)
    candidate, unit = defaults.values_of(model.kernel, chosen.candidate), values.std() or 1.0
    shared = noise.min() if is_gaussian(model.likelihood) else 1e-6 * unit**2
    candidate = candidate._replace(log_noise=np.log(shared)).scaled(unit**-2)
    known = np.maximum(noise - shared, 0) / unit**2
    return standard_errors(Residuals(geometry, X, values / unit, known), candidate)
