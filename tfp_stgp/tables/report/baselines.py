"""The plain predictions that a sceptic would try, from the same rows that the model saw."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.spatial

from ...data.timeline import distinct_places
from ..data.scaling import Scaling
from ..data.schema import Rows
from ..fit.effects.bases import Harmonics

_CANDIDATES = 16  # near stations, among which one may have a reading at the very time
_YEAR = 365.2425
_MOST_PHASES, _PHASES_OF_A_LONG_SEASON = 200, 24


def longest_period(model: Any, scaling: Scaling) -> float | None:
    """That of the model's seasons or, for a long record of dates, a year."""
    bases = [effect.basis for effect in getattr(model.mean_function, "effects", ())]
    if periods := [basis.period for basis in bases if isinstance(basis, Harmonics)]:
        return max(periods)
    return _YEAR if scaling.columns.dated and np.ptp(model.data[0][:, 0]) > 2 * _YEAR else None


def _reading(known: pd.DataFrame, wanted: pd.DataFrame, **how: Any) -> np.ndarray:
    """The rate at each wanted place that is closest in time, by the rules of `merge_asof`."""
    order = np.argsort(wanted["time"].to_numpy(), kind="stable")
    found = pd.merge_asof(wanted.iloc[order], known, on="time", by="place", **how)
    return np.asarray(found["rate"].to_numpy()[np.argsort(order)])


def _nearest_station(known: pd.DataFrame, wanted: pd.DataFrame, points: np.ndarray) -> np.ndarray:
    """The nearest other one with a reading then or, failing that, the nearest's closest reading."""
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
    return np.where(np.isnan(result), _reading(known, other, direction="nearest"), result)


def _seasonal_mean(known: pd.DataFrame, wanted: pd.DataFrame, period: float) -> np.ndarray:
    """At that phase and place or, failing that, at that phase anywhere."""
    gaps = np.diff(np.unique(known["time"]))
    count = max(round(period / np.median(gaps)), 1) if len(gaps) else 1
    count = count if count <= _MOST_PHASES else _PHASES_OF_A_LONG_SEASON
    known, wanted = (
        x.assign(phase=np.round(x["time"] / period * count) % count) for x in (known, wanted)
    )
    here, anywhere = (
        wanted.join(known.groupby(keys)["rate"].mean(), on=keys)["rate"]
        for keys in (["phase", "place"], ["phase"])
    )
    return np.asarray(here.fillna(anywhere))


def predict_baselines(
    scaling: Scaling, train: Rows, test: Rows, period: float | None
) -> pd.DataFrame:
    """A column for each that applies to half of the rows. In its gaps, it is the overall mean.

    With an exposure or trials, they predict the rate.
    """
    columns, count = scaling.columns, len(train.values)
    inputs = np.vstack([train.inputs, test.inputs])
    sizes = inputs[:, -1] if columns.exposure or columns.trials else np.ones(len(inputs))
    X = np.asarray(scaling.inputs(inputs))
    points, places = distinct_places(X, scaling.space)
    rows = pd.DataFrame({"time": X[:, 0], "place": np.asarray(places, int)})
    sums = rows[:count].assign(value=train.values, size=sizes[:count])
    sums = sums.groupby(["time", "place"], as_index=False).sum()
    known = sums[["time", "place"]].assign(rate=sums["value"] / sums["size"]).dropna()
    wanted, overall = rows[count:], train.values.sum() / (sizes[:count].sum() or 1)
    rates = {}
    if len(known):
        if len(points) > 1:
            rates["nearest station"] = _nearest_station(known, wanted, points[:, scaling.space])
        rates["persistence"] = _reading(known, wanted, allow_exact_matches=False)
        if period:
            rates["seasonal mean"] = _seasonal_mean(known, wanted, period)
    rates = {name: x for name, x in rates.items() if np.isnan(x).mean() <= 0.5}
    frame = pd.DataFrame(rates | {"overall mean": np.full(len(wanted), overall)})
    return frame.fillna(overall).mul(sizes[count:], axis=0)
