"""The simple predictions that a model's scores are compared with, made from the rows that it saw.

They are the nearest station, persistence, the seasonal naive forecast, the seasonal mean and the
overall mean. Each predicts a rate: the target divided by any exposure or number of trials.

The functions pass two frames. `known` has one row for each fitted time and place, in time order,
with its `time`, `place`, `rate`, and the totals `value`, `size` and `count`. `wanted` has the
`time`, `place` and `size` of each row to predict. Times are in the unit of X, and places are codes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.spatial

from tfp_stgp.files.reading.options import listed
from tfp_stgp.inference.data.timeline import distinct_places

from ..data.design import Design
from ..data.scaling import Scaling
from ..data.schema import Rows, Schema
from ..fit.effects.bases import Harmonics
from .quantities import YEAR

_CANDIDATES = 16  # near stations, among which one may have a reading at the very time
_MOST_PHASES, _PHASES_OF_A_LONG_SEASON = 200, 24


class Baselines(NamedTuple):
    """The baselines' predictions for N rows, and the scale of each row's error."""

    predictions: pd.DataFrame  # a column for each baseline
    naive_errors: np.ndarray  # the divisor of MASE for each row, or NaN where there is none


def periods_of(fitted: Any) -> list[float]:
    """Return the periods of a `TableModel`, in the unit of X."""
    if fitted.choices:
        return [period / fitted.scaling.spreads[0] for period in fitted.choices.periods]
    bases = [effect.basis for effect in getattr(fitted.model.mean_function, "effects", ())]
    return sorted({basis.period for basis in bases if isinstance(basis, Harmonics)})


def _closest_rate(known: pd.DataFrame, wanted: pd.DataFrame, **how: Any) -> np.ndarray:
    """Return the known rate [N] closest in time at each wanted row's place.

    :param how: the options of `pandas.merge_asof`, which by default looks only backwards in time.
    """
    order = np.argsort(wanted["time"].to_numpy(), kind="stable")
    found = pd.merge_asof(
        wanted.iloc[order], known[["time", "place", "rate"]], on="time", by="place", **how
    )
    return np.asarray(found["rate"].to_numpy()[np.argsort(order)])


def _nearest_station(known: pd.DataFrame, wanted: pd.DataFrame, points: np.ndarray) -> np.ndarray:
    """Return the rate [N] at the nearest other station that has a reading at each wanted time.

    If none of the near stations has one, it is the nearest station's reading that is closest in
    time.

    :param points: the coordinates [places, D] of each place's code.
    """
    stations, own = np.unique(known["place"]), wanted["place"].to_numpy()
    ranks = list(range(1, 1 + min(_CANDIDATES + 1, len(stations))))
    nearest = stations[scipy.spatial.KDTree(points[stations]).query(points, ranks)[1]]
    rates = known.set_index(["time", "place"])["rate"]
    result = np.full(len(wanted), np.nan)
    for candidates in nearest.T:
        lacking = np.flatnonzero(np.isnan(result) & (candidates[own] != own))
        keys = wanted["time"].to_numpy()[lacking], candidates[own[lacking]]
        result[lacking] = rates.reindex(pd.MultiIndex.from_arrays(keys))
    first, second = nearest[own, 0], nearest[own, 1] if len(ranks) > 1 else -1
    other = wanted.assign(place=np.where(first == own, second, first))
    return np.where(np.isnan(result), _closest_rate(known, other, direction="nearest"), result)


def _seasonal_mean(
    known: pd.DataFrame, wanted: pd.DataFrame, period: float, step: float, pools: bool
) -> np.ndarray:
    """Return the mean rate [N] at each wanted row's place and phase of the season.

    :param pools: whether the mean over all places stands in where a place has none at that phase.
    """
    count = max(round(period / step), 1)
    count = count if count <= _MOST_PHASES else _PHASES_OF_A_LONG_SEASON
    known, wanted = (
        x.assign(phase=np.round(x["time"] / period * count) % count) for x in (known, wanted)
    )
    here, anywhere = (
        wanted.join(known.groupby(keys)["rate"].mean(), on=keys)["rate"]
        for keys in (["phase", "place"], ["phase"])
    )
    return np.asarray(here.fillna(anywhere) if pools else here)


def _in_calendar_days(columns: Schema, seconds: np.ndarray) -> np.ndarray:
    """Return times on a scale where every month has 31 days, so that a date recurs exactly."""
    index, distinct = pd.factorize(seconds)
    wall = columns.times(distinct).shown().tz_localize(None).to_numpy()
    months = wall.astype("M8[M]")
    return np.asarray(31 * months.astype(int) + (wall - months) / np.timedelta64(1, "D"))[index]


def _seasonal_naive(
    known: pd.DataFrame, wanted: pd.DataFrame, period: float, step: float
) -> np.ndarray:
    """Return each place's rate a period earlier, stepping back whole periods until it has one."""
    clock, months = "time", period / (YEAR / 12)
    if "calendar" in known and abs(months - round(months)) < 1e-9:
        clock, period = "calendar", 31 * round(months)
    tolerance = 0.49 * min(step, period)
    # Complex numbers sort by their real part first, so one search finds a place and then a time.
    keys = known["place"].to_numpy() + 1j * known[clock].to_numpy()
    order, places = np.argsort(keys), wanted["place"].to_numpy()
    keys, rates = keys[order], known["rate"].to_numpy()[order]
    result, times = np.full(len(wanted), np.nan), wanted[clock].to_numpy() - period
    rows = np.arange(len(wanted))
    while len(rows):
        latest = np.searchsorted(keys, places[rows] + 1j * (times[rows] + tolerance), "right") - 1
        exists = (latest >= 0) & (keys[latest].real == places[rows])
        shortfall = times[rows] - tolerance - keys[latest].imag
        result[rows] = np.where(exists & (shortfall <= 0), rates[latest], np.nan)
        times[rows] -= period * np.ceil(shortfall / period)
        rows = rows[exists & (shortfall > 0)]
    return result


def _mean_errors(known: pd.DataFrame, rates: np.ndarray) -> pd.Series:
    """Return the mean absolute error at each place, when `rates` predict the known rows."""
    errors = (known["rate"] - rates).abs() * known["size"] / known["count"]
    return errors.groupby(known["place"]).mean()


def _known_and_wanted(
    scaling: Scaling, train: Rows, test: Rows
) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    """Return the frames `known` and `wanted`, and the coordinates of each place's code.

    A separate series counts as a place of its own.
    """
    columns, count = scaling.columns, len(train.values)
    inputs = np.vstack([train.inputs, test.inputs])
    sizes = inputs[:, -1] if columns.exposure or columns.trials else np.ones(len(inputs))
    X = np.asarray(scaling.inputs(inputs))
    points, places = distinct_places(X, [*scaling.space, *listed(scaling.separate_series)])
    rows = pd.DataFrame({"time": X[:, 0], "place": np.asarray(places, int), "size": sizes})
    totals = dict.fromkeys(["value", "size", "count"], "sum")
    if columns.dated:
        rows["calendar"], totals["calendar"] = _in_calendar_days(columns, inputs[:, 0]), "min"
    known = rows[:count].assign(value=train.values, count=1)
    known = known.groupby(["time", "place"], as_index=False).agg(totals)
    known = known.assign(rate=known["value"] / known["size"]).dropna()
    return known, rows[count:], points[:, scaling.space]


def _means(known: pd.DataFrame, wanted: pd.DataFrame, pools: bool) -> np.ndarray:
    """Return the mean rate [N] of all the known rows if it `pools`, or else of each row's
    series.
    """
    overall = known["value"].sum() / (known["size"].sum() or 1)
    if pools:
        return np.full(len(wanted), overall)
    sums = known.groupby("place")[["value", "size"]].sum()
    return np.asarray((sums["value"] / sums["size"]).reindex(wanted["place"], fill_value=overall))


def predict_baselines(
    scaling: Scaling, train: Rows, test: Rows, periods: Sequence[float]
) -> Baselines:
    """Return the baselines that can predict at least half of the test rows, and MASE's divisors.

    With an exposure or trials, they predict the rate. None pools targets or separate series, except
    that the mean of all series stands for one with no row.
    """
    known, wanted = (scaling.columns.target_codes(x.inputs) for x in (train, test))
    frames, divisors = [], np.empty(len(wanted))
    for code in np.unique(wanted):
        rows = np.flatnonzero(wanted == code)
        frame, divisors[rows] = _baselines_of_one_target(
            scaling, train.where(known == code), test.where(rows), periods
        )
        frames.append(frame.set_axis(rows))
    return Baselines(pd.concat(frames).sort_index(), divisors)


def _baselines_of_one_target(
    scaling: Scaling, train: Rows, test: Rows, periods: Sequence[float]
) -> Baselines:
    """Return the baselines of rows that are all readings of the same target."""
    known, wanted, points = _known_and_wanted(scaling, train, test)
    pools, rates = not scaling.columns.has_separate_series, {}
    step = Design(scaling.columns, train.inputs).step.length / scaling.spreads[0]
    # MASE divides by the naive forecast's error on the fitted rows (Hyndman and Koehler, 2006).
    naive_errors = _mean_errors(known, known.groupby("place")["rate"].shift().to_numpy())
    if len(known):
        if pools and len(points) > 1:
            rates["nearest station"] = _nearest_station(known, wanted, points)
        rates["persistence"] = _closest_rate(known, wanted, allow_exact_matches=False)
        is_long = scaling.columns.dated and np.ptp(known["time"]) > 2 * YEAR
        if seasons := list(periods) or [YEAR] * bool(is_long):
            errors = {
                x: _mean_errors(known, _seasonal_naive(known, known, x, step)) for x in seasons
            }
            best = min(errors, key=lambda x: np.nan_to_num(errors[x].mean(), nan=np.inf))
            rates["seasonal naive"] = _seasonal_naive(known, wanted, best, step)
            rates["seasonal mean"] = _seasonal_mean(known, wanted, max(seasons), step, pools)
            if periods:
                naive_errors = errors[best].where(errors[best] > 0, naive_errors)
    frame = pd.DataFrame({name: x for name, x in rates.items() if np.isnan(x).mean() <= 0.5})
    if "seasonal naive" in frame:
        frame["seasonal naive"] = frame["seasonal naive"].fillna(pd.Series(rates["persistence"]))
    frame["overall mean"] = _means(known, wanted, pools)
    frame = frame.apply(lambda x: x.fillna(frame["overall mean"]))
    divisors = naive_errors.where(naive_errors > 0).reindex(wanted["place"]).to_numpy()
    return Baselines(frame.mul(wanted["size"].to_numpy(), axis=0), divisors)
