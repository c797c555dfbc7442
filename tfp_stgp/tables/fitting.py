"""`stgp.fit_table`."""

import time as clocks
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
from tqdm import tqdm

from .._conversion import require_count
from ..inference.rules import Rule
from ..likelihoods.pointwise import count_latents, is_gaussian
from ..reading.options import listed
from ..reading.table import Table
from ..selection.choosing import standard_errors
from ..selection.geometry import Geometry
from ..selection.sample import Residuals
from ..selection.scoring import Fitted
from ..sites.checks import require_likelihood
from ..training.history import CONVERGED, History
from . import automatic, budget, defaults, long_memory, methods
from .checking import check_residuals
from .clock import choose_clock
from .durations import period_length, usual_step
from .model import TableModel
from .noisy_rows import noisy_rows
from .options import COUNTS
from .predictive import family
from .report import Report
from .rows import identify, read_rows
from .scaling import Scaling

_MOST_SCORING_STEPS = 25
_RARE = 0.3  # events to a row


def fit_table(
    table: Any,
    *,
    time: Any = None,
    target: Any = None,
    space: Any = (),
    covariates: Any = (),
    likelihood: Any = "gaussian",
    period: Any = None,
    exposure: Any = None,
    units: str | None = None,
    geographic: bool | None = None,
    clock: str = "auto",
    method: str = "auto",
    pseudo_points: int | None = None,
    neighbours: int | None = None,
    kernel: gpflow.kernels.Kernel | None = None,
    mean_function: Any = None,
    inference: Rule | None = None,
    engine: str = "auto",
    max_steps: int | None = None,
    callbacks: Sequence[Any] = (),
    progress: bool = True,
    **reading: Any,
) -> TableModel:
    """Fit a model to a DataFrame or a file. Columns go by name, or by position from 1.

    :param time: a column of dates, timestamps or numbers, or a list of columns that are joined.
        For NetCDF and xarray, it, `target`, `space` and `units` default to the source's own.
    :param space: columns of coordinates.
    :param covariates: columns on which the mean depends linearly.
    :param likelihood: "gaussian", "student-t", "poisson", "negative-binomial", "bernoulli", or a
        GPflow likelihood, for which the target is left unscaled.
    :param period: of a season, such as "1y", or a list of several.
    :param exposure: a column that multiplies the expected count.
    :param units: of the target, for summaries and pictures.
    :param geographic: whether `space` starts with longitude and latitude. By default, names decide.
    :param clock: whether a daily or weekly season follows the "local" clock through daylight
        saving, or the "sun". By default the data decide, and failing that it is local.
    :param method: "exact", "pseudo-points" or "neighbours". By default, the size decides.
    :param pseudo_points: how many, which implies that method, or 0 for exact inference.
    :param neighbours: how many, which implies that method. Predictions use three times as many.
    :param kernel: replaces the default. Like `mean_function`, it sees `TableModel.inputs`.
    :param max_steps: of each fit that is made. By default, they run until they converge.
    :param reading: the options of `read_table`.
    """
    named = isinstance(likelihood, str)
    if named:
        likelihood = defaults.likelihood(likelihood.lower().replace("_", "-"), exposure is not None)
    _check_arguments(likelihood, exposure, kernel, period, max_steps)
    request = methods.Request(method, pseudo_points, neighbours).settled()
    roles, name = (time, target, space, covariates, exposure), family(likelihood)
    table = Table.of(table, [column for role in roles for column in listed(role)], **reading)
    columns = identify(table, *roles, geographic)
    rows = read_rows(table, columns, name)
    units = units or table.labels.units.get(columns.target)

    standardise = named and name in ("gaussian", "student-t")
    scaling = Scaling.of(columns, rows, standardise, robust=name == "student-t")
    unit = scaling.spreads[0]
    step = usual_step(columns.times(rows.inputs[:, 0])).length / unit
    periods = [period_length(x, columns.dated, columns.durations) / unit for x in listed(period)]
    for length in periods:
        long_memory.require_visible(length, step)
    scaling, about_clock = choose_clock(scaling, rows, periods, clock)
    X, Y = scaling.data(rows)
    own_mean = mean_function is not None
    if not own_mean:
        mean_function = defaults.mean_function(X, Y, scaling, name)

    began, chosen = clocks.perf_counter(), None
    if kernel is None:
        geometry = Geometry.of(X, step, scaling.space_axes, alike=2 if columns.degrees else 0)
        values = defaults.working_values(X, Y[:, 0], scaling, name)
        if own_mean:
            values = values - np.ravel(mean_function(X.astype(gpflow.default_float())))
        readings = automatic.Readings(geometry, X, values, np.zeros(len(X)), periods)
        steps = _MOST_SCORING_STEPS if max_steps is None else max_steps
        with tqdm(desc="choose", unit=" kernels", disable=not progress) as bar:
            mean = None if own_mean else mean_function
            chosen = automatic.choose(readings, mean, name == "gaussian", steps, bar.update)
        kernel = defaults.kernel(chosen.candidate, geometry)
        if named:
            defaults.start_noise(likelihood, np.exp(chosen.candidate.log_noise))

    has_sites = inference is not None or not is_gaussian(likelihood)
    decision = methods.decide(request, kernel, X, has_sites, _needs_markov(engine, name, Y))
    parts = {"likelihood": likelihood, "mean_function": mean_function, "inference": inference}
    # The chosen kernel is that of the rows, so what pseudo-points miss of it must count as noise.
    power = 1.0 if chosen else 0.0
    model = methods.build(
        decision, (X, Y), kernel, scaling, has_sites, engine=engine, power=power, **parts
    )
    if chosen and named and not (has_sites or own_mean or callbacks):
        history, errors = _history_of(chosen, clocks.perf_counter() - began), chosen.errors
    else:
        if chosen and has_sites:
            budget.settle_with_mean(model, retune=True)
        history = budget.train(model, decision.seconds, max_steps, progress, callbacks)
        budget.settle_with_mean(model, retune=True)
        errors = _errors(model, chosen, geometry) if chosen else np.zeros(0)
    report = Report(
        str(decision), about_clock, tuple(chosen.candidate.by_term(errors)) if chosen else ()
    )
    fitted = TableModel(
        model, scaling, rows, history, units, len(table) - len(X), decision.seconds, report
    )
    if history.steps or history.converged:
        check_residuals(fitted.left_out, Y[:, 0], rows, columns, name)
    return fitted


def _needs_markov(engine: str, name: str, Y: np.ndarray) -> str:
    if engine != "auto":
        return "an engine is given"
    if name == "bernoulli" or (name in COUNTS and Y.mean() < _RARE):
        return "a few neighbours say little of labels or rare events"
    return ""


def _history_of(chosen: Fitted, seconds: float) -> History:
    message = CONVERGED if chosen.converged else "reached max_steps"
    return History(chosen.losses, chosen.converged, message, seconds=seconds)


def _errors(model: Any, chosen: Fitted, geometry: Geometry) -> np.ndarray:
    """At the parameters that training reached. Learned sites are taken as noisy values."""
    X, values, noise = noisy_rows(model)
    X, values, noise = (x[automatic.stretches(X[:, 0])] for x in (X, values, noise))
    values = values - np.ravel(model.mean_function(X.astype(gpflow.default_float())))
    candidate, unit = defaults.values_of(model.kernel, chosen.candidate), values.std() or 1.0
    shared = noise.min() if is_gaussian(model.likelihood) else 1e-6 * unit**2
    candidate = candidate._replace(log_noise=np.log(shared)).scaled(unit**-2)
    known = np.maximum(noise - shared, 0) / unit**2
    return standard_errors(Residuals(geometry, X, values / unit, known), candidate)


def _check_arguments(
    likelihood: Any, exposure: Any, kernel: Any, period: Any, max_steps: Any
) -> None:
    require_likelihood(likelihood)
    if count_latents(likelihood, 1) != 1:
        raise ValueError("A table's likelihood must have one latent value. Use MarkovVGP for more.")
    if exposure is not None and getattr(likelihood, "exposure_column", None) != -1:
        raise ValueError("The exposure is the last input, so give exposure_column=-1 with it.")
    if kernel is not None and period is not None:
        raise ValueError(
            "`period` adds to the default kernel. Put the season in your own `kernel`."
        )
    require_count(0 if max_steps is None else max_steps, "max_steps", least=0)
