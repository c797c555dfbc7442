"""Whether a daily shape follows the local clock, as people do, or the sun, as the weather does."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.dates import DAY

from ..options import CLOCKS
from .local_days import LocalDays
from .scaling import Scaling
from .schema import Rows, Schema

_YEARS_AROUND = 40  # The clock's changes are listed for this many years around the record.
_QUARTER_HOUR = 900
_HARMONICS = 8


def _offsets(columns: Schema, seconds: np.ndarray) -> np.ndarray:
    """Return the local clock's offset from UTC, in seconds, at these Unix times."""
    local = columns.times(seconds).shown()
    return np.asarray((local.tz_localize(None) - local.tz_convert(None)).total_seconds())


def _clock_changes(columns: Schema, times: np.ndarray) -> np.ndarray:
    """Return [2, changes]: the Unix time at which each offset of the clock begins, and the offset.

    The offsets are in seconds, relative to the one in force at the earliest of `times`.
    """
    reach = _YEARS_AROUND * 366
    days = DAY * np.arange(times.min() // DAY - reach, times.max() // DAY + reach)
    before = days[np.flatnonzero(np.diff(_offsets(columns, days)))]
    instants = np.append(days[0], before[:, None] + np.arange(0, DAY + 1, _QUARTER_HOUR))
    offsets = _offsets(columns, instants) - _offsets(columns, times.min())
    changed = np.append(True, np.diff(offsets) != 0)
    return np.stack([instants[changed], offsets[changed]])


def local_days(scaling: Scaling, times: np.ndarray) -> LocalDays:
    """Return the map to the local calendar for a model of dates, whose rows have these times."""
    columns, start = scaling.columns, scaling.offsets[:1]
    first = start + _offsets(columns, start) if columns.zone else start
    if not columns.zone or scaling.clock is not None:  # X's time follows the local clock already.
        return LocalDays(np.zeros(0), first / DAY)
    instants, offsets = _clock_changes(columns, np.append(start, start + DAY * times.max()))
    return LocalDays((instants[1:] - start) / DAY, (first + offsets) / DAY)


def _seasonal_residual_squares(days: np.ndarray, anomalies: np.ndarray, period: float) -> float:
    """Return the residual sum of squares after fitting a season with that period, in days."""
    angles = np.outer(days, 2 * np.pi / period * np.arange(1, _HARMONICS + 1))
    design = np.hstack([np.cos(angles), np.sin(angles)])
    return float(np.sum((design @ np.linalg.lstsq(design, anomalies, 1e-8)[0] - anomalies) ** 2))


def choose_clock(
    scaling: Scaling, rows: Rows, periods: Sequence[float], step: float, clock: str
) -> tuple[Scaling, str]:
    """Return the scaling to use and, if the choice matters, its reason.

    :param periods: in the unit of the rows' times, as is their usual `step`.
    """
    columns = scaling.columns
    if periods and min(periods) < 2 * step:
        raise ValueError(
            f"The period is {min(periods) / step:.2g} times the usual gap between rows, so the "
            "data cannot show it. Give one of at least two gaps."
        )
    periods = [period / scaling.spreads[0] for period in periods]
    if clock not in CLOCKS:
        raise ValueError(f"`clock` must be one of {CLOCKS}, but it is {clock!r}.")
    if clock == "local" and not columns.zone:
        raise ValueError(
            "The times have no zone, so they are taken as written, whatever `clock` says. Leave it "
            "out, or give `timezone`."
        )
    daily = bool(periods) and min(periods) <= 7
    if not columns.zone or clock == "sun" or not (daily or clock == "local"):
        return scaling, ""
    local = dataclasses.replace(scaling, clock=_clock_changes(columns, rows.inputs[:, 0]))
    if local.clock is None or local.clock.shape[1] == 1:
        return scaling, ""
    if clock == "local":
        return local, "local, as asked"
    inputs, values, _ = rows.where(np.arange(0, len(rows.values), len(rows.values) // 200_000 + 1))
    by_sun, by_clock = (x.inputs(inputs)[:, 0].numpy() for x in (scaling, local))
    if np.ptp(by_clock - by_sun) < 1 / DAY:
        return (
            local,
            "local, as the record has no change of the clocks. For weather, give clock sun",
        )
    anomalies = values - pd.Series(values).groupby(by_sun // 1).transform("mean").to_numpy()
    period = min(1, *periods)
    if _seasonal_residual_squares(by_sun, anomalies, period) < _seasonal_residual_squares(
        by_clock, anomalies, period
    ):
        return scaling, "the sun's, which fits better than the local one"
    return local, "local, which fits better than the sun's"
