"""Lengths of time such as "1y" and "6 months", and the times of a forecast."""

import contextlib
import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .dates import DAY, Times, seconds_of

MONTH = 365.2425 * DAY / 12
MOST_STEPS = 10**7
_UNITS = {
    12 * MONTH: "y yr yrs year years",
    MONTH: "mo month months",
    7 * DAY: "w wk week weeks",
    DAY: "d day days",
    3600: "h hr hrs hour hours",
    60: "min mins minute minutes",
    1: "s sec secs second seconds",
    1e-3: "ms",
}


class Duration(NamedTuple):
    length: float  # in seconds, or in the units of a plain time column
    months: int = 0  # if it is a whole number of them


def as_number(value: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        return None if isinstance(value, np.timedelta64) else float(value)
    return None


def duration(value: Any, dated: bool, name: str) -> Duration:
    length, months = as_number(value), 0.0
    if not dated and length is None:
        raise ValueError(
            f"The time column holds plain numbers, so `{name}` must be a number in their unit, "
            f"such as 1 for a year of decimal years, but it is {value!r}."
        )
    if dated:
        length = None
        if isinstance(value, datetime.timedelta | np.timedelta64):
            length = pd.Timedelta(value).total_seconds()
        elif found := re.fullmatch(r"\s*(\d*\.?\d+)?\s*([a-z]+)\s*", str(value).lower()):
            for unit in (x for x, names in _UNITS.items() if found[2] in names.split()):
                length = unit * float(found[1] or 1)
                months = length / MONTH if unit >= MONTH else 0
        if length is None:
            raise ValueError(
                f"`{name}` must be a length of time with a unit (y, mo, w, d, h, min or s), such "
                f"as '1y' or '30d', but it is {value!r}."
            )
    if not length or not 0 < length < np.inf:
        raise ValueError(f"`{name}` must be positive, but it is {value!r}.")
    return Duration(length, round(months) if abs(months - round(months)) < 1e-9 else 0)


def usual_step(times: Times) -> Duration:
    distinct = np.unique(times.values)
    if len(distinct) < 2:
        return Duration(DAY if times.dated else 1.0)
    gap = float(np.quantile(np.diff(distinct), 0.5, method="lower"))
    months = round(gap / MONTH)
    if times.dated and months and abs(gap - months * MONTH) < 3 * DAY:
        days = times._replace(values=distinct).shown().day
        if np.ptp(days) <= 3:  # Four weeks are not a month.
            return Duration(months * MONTH, months)
    return Duration(float(f"{gap:.9g}"))


def _later(last: Times, step: Duration, counts: np.ndarray) -> np.ndarray:
    if not last.dated or not (step.months or (last.zone and step.length % DAY == 0)):
        return last.values[0] + step.length * counts
    # Months and days go by the calendar and the local clock.
    start = last.shown()[0].tz_localize(None)
    if step.months:
        end = {"day": 31} if start.is_month_end else {}
        wall = pd.DatetimeIndex(
            [start + pd.DateOffset(months=step.months * int(i), **end) for i in counts]
        )
    else:
        wall = Times(seconds_of([start]) + step.length * counts, True).shown()
    early = np.ones(len(wall), bool)
    return seconds_of(wall.tz_localize(last.zone, ambiguous=early, nonexistent="shift_forward"))


def future(times: Times, horizon: Any, step: Any) -> np.ndarray:
    """The times after the last one, up to the horizon. With dates, a bare number counts steps."""
    gap = usual_step(times) if step is None else duration(step, times.dated, "step")
    steps = as_number(horizon) if times.dated else None
    if steps is None:
        reach = duration(horizon, times.dated, "horizon")
        steps = reach.length / gap.length
    elif not (steps >= 1 and steps % 1 == 0):
        raise ValueError(f"`horizon` must be a whole number of steps, or have a unit: {horizon!r}.")
    else:
        reach = Duration(steps * gap.length)
    last = times._replace(values=times.values.max(keepdims=True))
    if steps > MOST_STEPS or (times.dated and last.values[0] + reach.length > 8000 * 12 * MONTH):
        raise ValueError(f"The horizon {horizon!r} is too far. Shorten it, or lengthen the step.")
    if reach.months and not gap.months:
        steps = round(float(_later(last, reach, np.ones(1))[0] - last.values[0])) / gap.length
    elif gap.months and not reach.months:
        steps += 3 * DAY / gap.length  # 365 days hold twelve months.
    if (count := int(steps * (1 + 1e-6))) < 1:
        raise ValueError(
            f"The horizon {horizon!r} is shorter than one step. Give a shorter `step`."
        )
    return _later(last, gap, np.arange(1.0, count + 1))
