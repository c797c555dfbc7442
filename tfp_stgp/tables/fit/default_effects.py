"""Building the default effects of a table's mean.

These are the covariates, the trend, the seasons, and a level and a season for each station. The
functions here set each effect's basis and prior, and `mean.py` estimates the coefficients.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from tfp_stgp.inference.data.timeline import distinct_places

from ..data.scaling import Scaling
from .effects.bases import Harmonics, Plane, Slope, Spline
from .effects.levels import Groups, Stations
from .effects.regression import Effect, Regression
from .evidence import Evidence
from .geometry import Geometry, by_column, columns_of
from .noisy_rows import NoisyRows
from .plan import Plan
from .search import PlanSearch
from .seasons import Seasons
from .settings import Settings
from .target_effects import EachTarget
from .term_sum import TermSum

# the prior variance of groups that are not shrunk, relative to the target's
_FEW_GROUPS_PRIOR = 10.0
# With fewer, the kernel of the stations' coefficients is not fitted.
_LEAST_STATIONS_FOR_KERNEL = 10
_LEAST_COUNT = 1e-6  # stands for a count of 0 rows, at a station that never measured a target
# These limit the cost of the normal equations. A row's neighbours lie at about this many stations,
# and each row adds one product for each pair of those stations' coefficients.
_STATIONS_TOUCHED, _MOST_SUMS = 12, 3e9


def _inflation_factors(covariates: np.ndarray) -> np.ndarray:
    """Return each standardised column's variance inflation factor, ignoring exact repeats."""
    sizes, directions = np.linalg.eigh(covariates.T @ covariates / len(covariates))
    kept = sizes > 1e-11
    return np.asarray(np.maximum(directions[:, kept] ** 2 @ (1 / sizes[kept]), 1))


def curve(name: str, X: np.ndarray, column: int, variance: float) -> Effect:
    """Return the nonlinear part of a smooth covariate's effect, as a penalised spline.

    :param variance: the variance of the target, which scales the prior.
    """
    if len(np.unique(X[:, column])) < 3:
        raise ValueError(
            f"A curve needs three different values, and {name!r} has fewer. Give it in "
            "`covariates`, and not in `smooth`."
        )
    basis = Spline.through(X[:, column], column)
    return Effect(f"{name} curve", basis, np.full(len(basis.bands), variance))


def groups(name: str, X: np.ndarray, column: int, variance: float, many: int) -> Effect:
    """Return the effect of a categorical covariate, with a level for each group.

    With `many` groups or more it is a random effect, whose variance is estimated. Fewer groups get
    a wide, fixed prior.
    """
    codes = np.unique(X[:, column])
    size = 1.0 if len(codes) >= many else _FEW_GROUPS_PRIOR
    levels = Groups(column, codes, 1 / size)
    return Effect(name, Plane(), np.array([size * variance]), levels, len(codes) >= many)


def series_levels(
    X: np.ndarray, scaling: Scaling, variance: float, settings: Settings
) -> list[Effect]:
    """Return the effect that gives each separate series its own level, if one is affordable.

    With very many series the list is empty, and a slow term of the kernel holds their levels.
    """
    column = scaling.separate_series
    if column is None or len(np.unique(X[:, column])) > settings.most_stations:
        return []
    return [groups("series level", X, column, variance, settings.many_groups)]


def regression(X: np.ndarray, values: np.ndarray, scaling: Scaling, many_groups: int) -> Regression:
    """Return the mean function with the covariates' effects, which are yet to be estimated."""
    columns, slopes = scaling.columns, scaling.covariates
    mean = Regression(values.mean(), np.zeros(len(slopes)), slopes)
    mean.centre, mean.unit = float(values.mean()), spread_of(values)
    mean.inflation = _inflation_factors(X[:, slopes])
    effects = [
        curve(name, X, slopes[columns.covariates.index(name)], mean.unit**2)
        for name in columns.smooth
    ]
    for (name, _), column in zip(columns.groups, scaling.groups, strict=True):
        effects.append(groups(name, X, column, mean.unit**2, many_groups))
    mean.effects = tuple(effects)
    return mean


def spread_of(values: np.ndarray) -> float:
    """Return the standard deviation of the values or, if they are constant, max(|value|, 1)."""
    size = max(float(np.abs(values).max()), 1e-300)
    return float(values.std()) if np.ptp(values) > 1e-12 * size else max(size, 1.0)


def spreads_by_target(X: np.ndarray, values: np.ndarray, column: int) -> np.ndarray:
    """Return the spread [T] of each target's values. `column` of X holds the targets' codes."""
    return np.array([spread_of(values[X[:, column] == code]) for code in np.unique(X[:, column])])


def trend(X: np.ndarray, variance: float) -> Effect:
    """Return a linear trend in time, with a fixed prior for a target of that variance."""
    basis = Slope(float(X[:, 0].mean()), float(X[:, 0].std()))
    return Effect("trend", basis, np.array([4 * variance]), shrunk=False)


def _season(name: str, basis: Harmonics, variance: float, levels: Stations | None) -> Effect:
    return Effect(name, basis, variance / np.tile(basis.multiples, 2), levels)


def _at_one_time(geometry: Geometry) -> Geometry:
    """Return the geometry of a map that has one row at each place."""
    return geometry._replace(rows=geometry.places, times=1, span=geometry.step)


def _stations(places: np.ndarray, geometry: Geometry, shape: TermSum) -> Stations:
    """Return station levels whose kernel over space is `shape`, the terms of a map at one time.

    The map's noise becomes a nugget, with a lengthscale of a tenth of the stations' spacing.
    """
    fields = [term.factors[1] for term in shape.terms]
    variances = np.array([*(term.variance for term in shape.terms), *shape.learned_noises])
    lengths = [
        *(x.lengthscales * x.scales for x in fields),
        geometry.spacing * geometry.spreads / 10,
    ]
    return Stations(
        places,
        tuple(columns_of(geometry.axes)),
        variances / variances.sum(),
        np.array([*(field.smoothness for field in fields), 0.5]),
        np.array([by_column(geometry.axes, x) for x in lengths]),
    )


def seasons_and_stations(
    X: np.ndarray,
    geometry: Geometry,
    seasons: Seasons,
    periods: Sequence[float],
    variance: float,
    settings: Settings,
) -> list[Effect]:
    """Return the shared seasons and, if the rows allow, each station's level and seasons.

    The priors are for a target of that variance. Estimation later drops the harmonics that are not
    needed.
    """
    harmonics = seasons.harmonics(periods, settings.most_harmonics)
    effects = [_season("season", basis, variance, None) for basis in harmonics]
    # Each target has its own coefficients at each station.
    count = geometry.places * len(seasons.scaling.columns.target_columns)
    most = min(settings.most_stations, len(X) / settings.rows_per_station)
    if geometry.places == 1 or count > most or geometry.times == 1:
        return effects
    places = distinct_places(X, columns_of(geometry.axes))[0]
    stations = _stations(places, geometry, TermSum.starting(_at_one_time(geometry), (), 1.0))
    effects.append(Effect("station level", Plane(), np.array([variance]), stations))
    affordable = math.sqrt(_MOST_SUMS / len(X)) / min(count, _STATIONS_TOUCHED)
    size = min(settings.most_station_coefficients / count, len(X) / count / 2, max(affordable, 5))
    repeated = [period for period in periods if geometry.span > 1.5 * period]
    for basis in seasons.harmonics(repeated, int((size - 1) / 2 / max(len(repeated), 1))):
        effects.append(_season("station season", basis, variance / 4, stations))
    return effects


def with_fitted_stations(
    effect: Effect,
    first: Effect,
    X: np.ndarray,
    geometry: Geometry,
    noise: float,
    settings: Settings,
) -> Effect:
    """Return a station effect with its kernel over space fitted. Other effects pass unchanged.

    :param first: a first estimate of the effect, whose coefficients are the data for the kernel.
    :param noise: the residual variance of one row under that estimate.
    """
    if isinstance(each := effect.levels, EachTarget):  # The target with the most rows decides.
        code = np.bincount(X[:, each.column].astype(int)).argmax()
        own = np.split(np.asarray(first.coefficients), len(each.spreads))[code]
        effect = with_fitted_stations(
            dataclasses.replace(effect, levels=each.within),
            dataclasses.replace(first, coefficients=own),
            *(X[X[:, each.column] == code], geometry, noise, settings),
        )
        return dataclasses.replace(effect, levels=dataclasses.replace(each, within=effect.levels))
    if not isinstance(effect.levels, Stations) or geometry.places < _LEAST_STATIONS_FOR_KERNEL:
        return effect
    coefficients = np.asarray(first.coefficients)
    values, places = coefficients[:, coefficients.std(0).argmax()], effect.levels.places.copy()
    places[:, 0], geometry, variance = 0, _at_one_time(geometry), spread_of(values) ** 2
    counts = np.bincount(effect.levels.index(X), minlength=len(places))
    rows = NoisyRows(places, values, noise / np.maximum(counts, _LEAST_COUNT))
    level = Effect("mean", Plane(), np.array([1e6 * variance]), coefficients=np.zeros([1, 1]))
    start = Plan("gaussian", TermSum.starting(geometry, (), variance), (level,))
    search = PlanSearch(Evidence(places, geometry.step), geometry, settings, settings.steps)
    # One value for each station is too little to choose among terms, so all are kept.
    plan = search.improve(start, rows, settings.to_refine).plan
    return dataclasses.replace(effect, levels=_stations(effect.levels.places, geometry, plan.terms))
