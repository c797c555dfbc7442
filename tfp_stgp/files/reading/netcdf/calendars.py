"""Turning dates in CF's other calendars, which pandas cannot hold, into Gregorian dates."""

import calendar
import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..options import warn

_REFORM = (1582, 10, 15)  # Before this day, CF's standard calendar is the Julian one.
_FIRST_DAY = 1721426  # The Julian day number of 1 January of the year 1, as pandas counts.


def _same_date(time: Any) -> datetime.datetime:
    """Return the Gregorian date with the same numbers. 30 February becomes the month's last day."""
    day = min(time.day, calendar.monthrange(time.year, time.month)[1])
    clock = time.hour, time.minute, time.second, time.microsecond
    return datetime.datetime(time.year, time.month, day, *clock)


def _same_instant(time: Any) -> datetime.datetime:
    """Return the Gregorian date of the same day as a date in the Julian calendar."""
    day = datetime.date.fromordinal(time.toordinal() - _FIRST_DAY + 1)
    return datetime.datetime.combine(day, _same_date(time).time())


def _same_share_of_year(time: Any) -> datetime.datetime:
    """Return the date as far through a real year as this one is through its 360 or 366 days."""
    days, real = 360 if time.calendar == "360_day" else 366, 365 + calendar.isleap(time.year)
    start = _same_date(time).replace(month=1, day=1)
    return start + datetime.timedelta(days=int((time.dayofyr - 0.5) * real / days))


def _is_julian(first: Any) -> bool:
    """Return whether a record starts in the Julian calendar.

    One that starts with the year 1 is a model's run, whose dates are only labels.
    """
    is_early = first.calendar == "standard" and (first.year, first.month, first.day) < _REFORM
    return bool((is_early or first.calendar == "julian") and first.year > 1)


def real_dates(times: np.ndarray, name: str) -> np.ndarray:
    """Return the Gregorian dates for an array of `cftime` objects."""
    codes, distinct = pd.factorize(times.ravel(), sort=True)
    first, last = distinct[0], distinct[-1]
    if not 1 <= first.year <= last.year <= 9999:
        raise ValueError(
            f"{name} has years outside 1 to 9999, which dates cannot hold. Open it with "
            "decode_times=False, to have its times as plain numbers."
        )
    submonthly = any(gap.days < 28 for gap in np.diff(distinct))
    convert = _same_date
    if _is_julian(first):
        convert = _same_instant
        warn(
            f"{name} has dates in the Julian calendar. Each becomes the Gregorian date of the same "
            f"day, so {first.strftime('%Y-%m-%d')} is {convert(first).date()}."
        )
    elif submonthly and first.calendar in ("360_day", "all_leap"):
        convert = _same_share_of_year
        warn(
            f"{name} has the calendar {first.calendar}. Each day moves to the same share of a real "
            "year."
        )
    dates = np.array([*map(convert, distinct), None], "M8[us]")
    return dates[codes].reshape(times.shape)
