"""`stgp.fit_table`, and the checks of its arguments."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import gpflow
import numpy as np

from tfp_stgp.files.reading.advice import points_to_inspect
from tfp_stgp.files.reading.options import listed
from tfp_stgp.files.reading.table import Table
from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.inference.rules.site_rules import Rule
from tfp_stgp.inference.sites.checks import require_likelihood
from tfp_stgp.likelihoods import Censored
from tfp_stgp.likelihoods.pointwise import count_latents
from tfp_stgp.likelihoods.switched import is_switched
from tfp_stgp.training.fitting import require_callbacks

from .data import faults
from .data.cells import locate_rows
from .data.durations import period_length
from .data.holidays import read_holidays
from .data.roles import identify
from .data.schema import Schema
from .data.varying import TIME, Variation, implied_periods, read_varying
from .families import family_named
from .families.hurdle import HurdleFamily
from .fit.choices import Choices, implied_method
from .fit.monitoring import Monitoring
from .fit.settings import Settings
from .hurdle import HurdleModel, require_both_parts
from .model import TableModel
from .report.residual_checks import check_residuals

SETTINGS = Settings()

_NEEDS = {
    "exposure": (
        "An exposure needs the likelihood poisson or negative-binomial for counts, or gamma, "
        "lognormal, tweedie or a hurdle for amounts."
    ),
    "trials": "`trials` needs the likelihood binomial.",
    "noise": "`noise` needs the likelihood gaussian, since {} sets its own spread.",
}


@points_to_inspect
def fit_table(
    table: Any,
    *,
    time: Any = None,
    target: Any = None,
    space: Any = (),
    series: Any = (),
    covariates: Any = (),
    smooth: Any = (),
    likelihood: Any = "auto",
    period: Any = None,
    trend: bool | str = "auto",
    holidays: Any = None,
    varying: Mapping[Any, Any] | None = None,
    exposure: Any = None,
    trials: Any = None,
    noise: Any = None,
    units: str | None = None,
    geographic: bool | None = None,
    crs: Any = None,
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
    censored: Any = None,
    **reading: Any,
) -> TableModel:
    """Fit a model to a table, choosing its kernel and its method from the data.

        >>> table = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=200)})
        >>> table["level"] = np.random.default_rng(0).normal(np.sin(table.index / 9), 0.1)
        >>> fitted = stgp.fit_table(table, time="day", target="level", progress=False)
        >>> fitted.forecast("2w").columns.tolist()
        ['day', 'mean', 'std', 'lower', 'upper']

    With stations and a season, add `space=["lon", "lat"], period="1y"`. The result's `summary()`
    says what was fitted, and `predict`, `grid`, `aggregate`, `residuals` and `evaluate` use it.

    Columns go by name, or by position from 1. Rows that lack the target or an input are left out.

    :param table: a DataFrame, a path, or anything else that `read_table` reads.
    :param time: a column of dates, timestamps or numbers, or a list of columns that are joined.
        Without it, the rows are a map at one time. For NetCDF and xarray, it, `target`, `space`
        and `units` default to the source's own.
    :param target: the column to predict, or a list of several that inform one another. A row may
        lack some. Outputs then have a row for each, named in a column `target`.
    :param space: columns of coordinates.
    :param series: a column, or a list, that names each row's series. With `space` it names
        stations. Without, the series are separate, and each has its own level.
    :param covariates: columns that help to predict. A column of numbers gets a slope. One of text,
        or a categorical one, holds groups, which each get a level.
    :param smooth: columns of numbers whose effect is a curve.
    :param likelihood: "gaussian" or "student-t"; for counts, "poisson" or "negative-binomial"; for
        successes, "bernoulli" or "binomial"; for positive amounts, "lognormal" or "gamma"; for
        amounts with zeros, "tweedie", or "hurdle-gamma" or "hurdle-lognormal", in which presence
        and size each have a field; or a GPflow likelihood, for which the target is left unscaled.
        "auto" is Gaussian or, for short positive series, an average of that and lognormal.
        Of several positive, skewed targets, it is lognormal if that predicts clearly better.
    :param period: the length of a season, such as "1y", or a list. "1mo" follows the calendar.
    :param trend: whether there is a straight line over time. With "auto" the data decide, and a
        slope that may be part of a yearly cycle fades. "local" lets it differ by place.
    :param holidays: a code of the `holidays` package, such as "US" or "DE-BY", or a table or file
        of `date` and `name`. Each holiday gets an effect, and the days around it if they need one.
    :param varying: `{what: with what}`, such as `{"workday": "1d", "1d": "1y"}`. A key is a
        covariate, a period or "holidays". A value is a period, "time" or "space", or a list.
    :param exposure: a column that multiplies the expected count or amount. In a hurdle it
        multiplies the size, and leaves the chance of presence alone.
    :param trials: the column of a binomial's trials, of which the target counts the successes.
    :param noise: a column of known standard deviations of a Gaussian target. Any further noise is
        learned. A prediction without this column is of a reading with no known error.
    :param units: the units of the target, for summaries and pictures.
    :param geographic: whether `space` starts with longitude and latitude. By default, names decide.
    :param crs: the coordinate reference system of the places, as pyproj takes it, such as
        "EPSG:28992". The default is the one that the source states.
    :param clock: whether a daily or weekly season follows the "local" clock through daylight
        saving, or the "sun". By default the data decide, and failing that it is local.
    :param method: "exact", "pseudo-points" or "neighbours". By default, the size decides.
    :param pseudo_points: the number of pseudo-points, which implies that method. 0 means exact.
    :param neighbours: the number of neighbours, which implies that method. Predictions use twice
        as many.
    :param kernel: a GPflow kernel in place of the default. It sees `TableModel.inputs`.
    :param mean_function: replaces the intercept and every effect. It sees the same columns.
    :param inference: the rule for learned sites, from `stgp.inference`. By default, `CVI()`.
    :param engine: the engine of a Markov model, which runs its Kalman filter.
    :param max_steps: the most steps of each optimisation. By default, each runs until it converges.
    :param callbacks: as for `stgp.fit`.
    :param progress: whether to draw progress bars on standard error.
    :param censored: a column that holds `<`, `>` or nothing. Where it holds a sign, the target is
        a limit. Cells such as `<0.2` in the target say the same. Several targets take a list.
    :param reading: the options of `read_table`.
    :returns: a `TableModel`, which answers in the table's own units.
    :raises ValueError: if the arguments conflict, or a cell cannot be used. It names the line.
    :raises FloatingPointError: if no kernel fits the rows.
    """
    sizes = {"exposure": exposure, "trials": trials, "noise": noise}
    _check_arguments(kernel, period, mean_function, smooth, max_steps)
    _check_effects(trend, holidays, varying, mean_function)
    require_callbacks(callbacks)
    if isinstance(likelihood, str):
        _check_family(likelihood, sizes)
    else:
        _check_likelihood(likelihood, **sizes)
    method = implied_method(method, pseudo_points, neighbours)

    roles: tuple[Any, ...] = time, target, space, series, covariates, smooth, *sizes.values()
    roles += ([x for x in listed(censored) if x is not None],)
    wanted = [column for role in roles for column in listed(role)]
    table = Table.of(table, wanted, **reading, needed=())
    others = {"geographic": geographic, "smooth": smooth, "series": series, "crs": crs, **sizes}
    columns = identify(table, time, target, space, covariates, censored=censored, **others)
    variations = read_varying(varying, columns, holidays is not None)
    _check_dimensions(columns, period, trend, holidays, variations)
    periods = [period_length(x, columns.dated, columns.durations) for x in listed(period)]
    periods += [x for x in dict.fromkeys(implied_periods(variations)) if x not in periods]
    if columns.has_separate_series and method == "pseudo-points" and kernel is None:
        raise ValueError(
            "Pseudo-points stand for places, and separate series have none. Give `space` too, or "
            "another `method`."
        )
    choices = Choices(
        likelihood=likelihood,
        periods=tuple(periods),
        trend=trend if isinstance(trend, str) else bool(trend),
        varying=variations,
        clock=clock,
        method=method,
        pseudo_points=pseudo_points,
        neighbours=neighbours,
        kernel=kernel,
        mean_function=mean_function,
        inference=inference,
        engine=engine,
        max_steps=max_steps,
        bends_link=isinstance(likelihood, str),
        settings=SETTINGS,
    )
    rows, positions = locate_rows(table, columns, choices.family)
    faults.warn_of_pooled_labels(table, columns, rows, positions)
    choices = dataclasses.replace(
        choices, holidays=read_holidays(holidays, columns, rows.inputs[:, 0])
    )
    unused = len(table) - len(np.unique(positions))
    if not choices.family.is_discrete:  # Counts and labels often agree by chance.
        rows, positions = faults.without_copies(table, columns, rows, positions)

    kind: type[TableModel] = TableModel
    if isinstance(family := choices.family, HurdleFamily):
        require_both_parts(family, table, columns, rows, positions)
        kind = HurdleModel
    fitted = kind.fit_rows(columns, rows, choices, Monitoring(callbacks, progress))
    stated = {table.labels.units.get(name) for name in columns.target_columns}
    fitted.set_units(units or (stated.pop() if len(stated) == 1 else None))
    fitted.unused = unused
    faults.warn_of_faults(table, columns, rows, positions)
    fitted.warn_of_thin_series()
    if fitted.history and (fitted.history.steps or fitted.history.converged):
        check_residuals(fitted, table, positions)
    return fitted


def _check_dimensions(
    columns: Schema, period: Any, trend: Any, holidays: Any, variations: tuple[Variation, ...]
) -> None:
    """Refuse an effect over time or space that the table does not have."""
    for name, is_asked in (
        ("`period`", bool(listed(period))),
        ("`trend`", trend != "auto" and bool(trend)),
        ("`holidays`", holidays is not None),
        ("`varying`", bool(implied_periods(variations)) or any(x == TIME for _, x in variations)),
    ):
        if is_asked:
            columns.require_time(name)
    if trend == "local" and not columns.space:
        raise ValueError('A trend that differs by place, trend="local", needs `space`.')


def _check_family(name: str, sizes: dict[str, Any]) -> None:
    family, given = family_named(name), [role for role, x in sizes.items() if x is not None]
    for role in given:
        if role not in family.sizes:
            raise ValueError(_NEEDS[role].format(family.name))
    if "trials" in family.sizes and not given:
        raise ValueError(
            f"The likelihood {family.name} needs `trials`, the column that holds them. If each row "
            "is one trial, use bernoulli."
        )


def _check_likelihood(likelihood: Any, exposure: Any, trials: Any, noise: Any) -> None:
    """Refuse a GPflow likelihood that a table cannot use, or that ignores its exposure or
    trials.
    """
    require_likelihood(likelihood)
    if is_switched(likelihood):
        raise TypeError(
            "A table has no column that picks each row's likelihood. For a SwitchedLikelihood, "
            "use stgp.models.MarkovVGP or VecchiaVGP."
        )
    if isinstance(likelihood, Censored):
        raise ValueError(
            "A table's limits come from `censored`, or from cells such as <0.5. Give the "
            "likelihood of the uncensored value."
        )
    if count_latents(likelihood, 1) != 1:
        raise ValueError("A table's likelihood must have one latent value. Use MarkovVGP for more.")
    if exposure is not None and getattr(likelihood, "exposure_column", None) != -1:
        raise ValueError("The exposure is the last input, so give exposure_column=-1 with it.")
    if trials is not None and getattr(likelihood, "trials_column", None) != -1:
        raise ValueError("The trials are the last input, so give trials_column=-1 with them.")
    if noise is not None:
        raise ValueError('`noise` needs likelihood="gaussian", and not a likelihood of your own.')


def _check_effects(trend: Any, holidays: Any, varying: Any, mean_function: Any) -> None:
    is_word = isinstance(trend, str) and trend in ("auto", "local")
    if not (isinstance(trend, bool | np.bool_) or is_word):
        raise ValueError(f'`trend` must be "auto", True, False or "local", but it is {trend!r}.')
    asked = {"trend": trend != "auto" and trend, "holidays": holidays is not None}
    asked["varying"] = varying is not None
    for name in filter(asked.get, asked) if mean_function is not None else ():
        raise ValueError(
            f"`{name}` adds to the default mean. Put its effect in your own `mean_function`."
        )


def _check_arguments(
    kernel: Any, period: Any, mean_function: Any, smooth: Any, max_steps: Any
) -> None:
    if kernel is not None and period is not None:
        raise ValueError(
            "`period` adds to the default kernel. Put the season in your own `kernel`."
        )
    if mean_function is not None and listed(smooth):
        raise ValueError(
            "`smooth` adds to the default mean. Give the column in `covariates`, and put its curve "
            "in your own `mean_function`."
        )
    require_count(0 if max_steps is None else max_steps, "max_steps", least=0)
