"""CF times that pandas cannot hold: the calendars of climate models, and counts of months."""

import calendar
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from .options import warn


def _same_date(time: Any) -> datetime.datetime:
    day = min(time.day, calendar.monthrange(time.year, time.month)[1])
    clock = time.hour, time.minute, time.second, time.microsecond
    return datetime.datetime(time.year, time.month, day, *clock)


def _same_share_of_year(time: Any) -> datetime.datetime:
    days, real = 360 if time.calendar == "360_day" else 366, 365 + calendar.isleap(time.year)
    start = _same_date(time).replace(month=1, day=1)
    return start + datetime.timedelta(days=int((time.dayofyr - 0.5) * real / days))


def real_dates(times: np.ndarray, name: str) -> np.ndarray:
    """Of an array of `cftime` objects."""
    codes, distinct = pd.factorize(times.ravel(), sort=True)
    if len(distinct) and not 1 <= distinct[0].year <= distinct[-1].year <= 9999:
        raise ValueError(f"{name} has years outside 1 to 9999. Give the times as plain numbers.")
    kind = distinct[0].calendar if len(distinct) else None
    submonthly = any(gap.days < 28 for gap in np.diff(distinct))
    convert = _same_date
    if submonthly and kind in ("360_day", "all_leap"):
        convert = _same_share_of_year
        warn(f"{name} has the calendar {kind}. Each day moves to the same share of a real year.")
    dates = np.array([*map(convert, distinct), None], "M8[us]")
    return dates[codes].reshape(times.shape)


def counted_months(values: np.ndarray, units: str) -> np.ndarray | None:
    """The dates of "months since 1960-01-01" or "years since", if those are the units."""
    match = re.match(r"\s*(month|year)s? since (\d{1,4})-(\d\d?)(?:-(\d\d?))?", units)
    if not match:
        return None
    months = np.round(values.astype(float) * (12 if match[1] == "year" else 1), 6)
    months = months + 12 * (int(match[2]) - 1970) + int(match[3]) - 1
    starts = np.floor(months).astype("M8[M]")
    lengths = ((starts + 1).astype("M8[s]") - starts.astype("M8[s]")).astype(float)
    seconds = np.round(months % 1 * lengths) + 86400 * (int(match[4] or 1) - 1)
    return np.asarray(starts.astype("M8[s]") + seconds.astype("m8[s]"))
