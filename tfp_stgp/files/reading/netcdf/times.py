"""Turning counts in units such as "hours since 2020-01-01 00:00 -6" into dates (CF 4.4)."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from ..options import option, warn
from ..zones import ZONES
from .calendars import real_dates
from .variables import Provenance, attribute, reporting_damage

_SINCE = re.compile(r"(?i)(?P<unit>\w+) +(?:since|after|from|ref|@) +(?P<start>[-+]?\d.*)")
_CLOCK = r"(?:T| +)(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?"
# An offset needs no sign if it stands apart, after a time of day.
_SIGN = r"(?:(?P<sign>[-+])|(?(minute)(?<= )|(?!)))"
_OFFSET = rf"{_SIGN}(?P<hours>\d\d??)(?::(?P<minutes>\d\d?)|(?P<packed>\d\d))?"
_ZONE = rf"(?P<zone>(?P<name>{'|'.join(ZONES)})? *(?:{_OFFSET})?)"
_START = re.compile(
    rf"(?i)(?P<year>\d{{1,4}})(?:-(?P<month>\d\d?)(?:-(?P<day>\d\d?)(?:{_CLOCK})? *{_ZONE})?)?"
)
_SPELLINGS = {
    "seconds": "s sec secs second",
    "minutes": "min mins minute",
    "hours": "h hr hrs hour",
    "days": "d day",
    "weeks": "week",
    "months": "month",
    "years": "yr yrs year",
}
_UNITS = {short: unit for unit, words in _SPELLINGS.items() for short in words.split()}
_MONTHS_IN = {"months": 1, "years": 12}
_WITH_LEAP_SECONDS = ("utc", "tai")  # They are read as the standard calendar, which has none.


def unit_of_time(word: str) -> str:
    """Return a unit as xarray and pandas spell it."""
    return _UNITS.get(word.lower(), word.lower())


def counts_time(variable: Any) -> bool:
    """Return whether a variable's units are a length of time since some date."""
    units = str(variable.attrs.get("units", "")).strip()
    match = _SINCE.fullmatch(units)
    # "K @ 273.15" has the same form.
    return " since " in units.lower() or bool(match and unit_of_time(match["unit"]) in _SPELLINGS)


def states_zone(variable: Any) -> bool:
    """Return whether a time's units name a zone, so that its dates are known to be in UTC."""
    match = _SINCE.fullmatch(attribute(variable, "units"))
    start = match and _START.fullmatch(match["start"])
    return bool(start and start["zone"])


def _seconds_after_midnight(start: re.Match[str]) -> float:
    """Return the time of day at which the count starts, in UTC."""
    hour, minute, second = (float(start[x] or 0) for x in ("hour", "minute", "second"))
    offset = 60 * int(start["hours"] or 0) + int(start["minutes"] or start["packed"] or 0)
    offset = -offset if start["sign"] == "-" else offset
    offset += 60 * ZONES.get((start["name"] or "").upper(), 0)
    return 3600 * hour + 60 * (minute - offset) + second


def _after_months(months: np.ndarray, year: int, month: int, day: int) -> np.ndarray:
    """Return the dates [N] so many calendar months [N] after a day.

    In a month that lacks that day, its last day is used.
    """
    months = np.round(months.astype(float), 6)
    whole = (np.floor(months) + 12 * (year - 1970) + month - 1).astype("M8[M]")
    earlier, later = (
        np.minimum(x.astype("M8[D]") + day - 1, (x + 1).astype("M8[D]") - 1).astype("M8[s]")
        for x in (whole, whole + 1)
    )
    seconds = np.round(months % 1 * (later - earlier).astype(float))
    return np.asarray(earlier + seconds.astype("m8[s]"), "M8[us]")


def _by_xarray(counts: np.ndarray, units: str, variable: Any, name: str) -> np.ndarray:
    """Return the dates [N] that xarray decodes from counts [N], in the variable's calendar."""
    import xarray

    kind = attribute(variable, "calendar").lower() or "standard"
    if "month_lengths" in variable.attrs:
        raise ValueError("The calendar is the file's own.")
    about = {"units": units, "calendar": "standard" if kind in _WITH_LEAP_SECONDS else kind}
    with reporting_damage(name):
        alone = xarray.Dataset({"counts": ("cell", counts, about)})
        dates = xarray.decode_cf(alone, decode_timedelta=False)["counts"].values
    return real_dates(dates, name) if dates.dtype == object else np.asarray(dates)


def _dates(counts: np.ndarray, variable: Any, name: str) -> np.ndarray:
    """Return the dates [N] of some counts [N], none of which is missing."""
    units = attribute(variable, "units")
    match = _SINCE.fullmatch(units)
    unit = unit_of_time(match["unit"]) if match else ""
    # The libraries overlook some of CF's ways to write a zone, so they get only the day.
    # They cannot count months at all, so there any words after the date are ignored.
    read_start = _START.match if unit in _MONTHS_IN else _START.fullmatch
    if start := match and read_start(match["start"]):
        year, month, day = (int(start[x] or 1) for x in ("year", "month", "day"))
        if unit in _MONTHS_IN:
            dates = _after_months(_MONTHS_IN[unit] * counts.astype(float), year, month, day)
        else:
            counts, unit = (7.0 * counts, "days") if unit == "weeks" else (counts, unit)
            midnight = f"{unit} since {year:04}-{month:02}-{day:02}"
            dates = _by_xarray(counts, midnight, variable, name)
        dates = dates + np.timedelta64(round(1e6 * _seconds_after_midnight(start)), "us")
    else:
        dates = _by_xarray(counts, units, variable, name)
    index = pd.DatetimeIndex(dates)
    if not 1 <= index.year.min() <= index.year.max() <= 9999:
        raise ValueError("The years are out of range.")
    # A float holds a fraction of a day or of a second only roughly.
    if unit != "nanoseconds":
        index = index.round("ms" if unit in ("days", "hours") else "us")
    return np.asarray(index)


def counted_dates(counts: np.ndarray, variable: Any, key: Any, origin: Provenance) -> np.ndarray:
    """Return the dates that a variable counts, or else the counts, with a warning."""
    name, present = f"{origin.name}: {key!r}", ~np.isnan(counts)
    if origin.options.time_format == "number":
        return counts
    with contextlib.suppress(ValueError, OverflowError):
        known = _dates(counts[present], variable, name) if present.any() else np.array([], "M8[us]")
        dates = np.full(counts.shape, "NaT", known.dtype)
        dates[present] = known
        return dates
    kind = attribute(variable, "calendar")
    warn(
        f"{name} is read as plain numbers, since its units, {attribute(variable, 'units')!r}"
        f"{f' in the calendar {kind}' if kind else ''}, give no real dates from the year 1 to "
        f"9999. Correct them or, to end this warning, give {option('time_format', 'number')}."
    )
    return counts
