"""Lengths of time such as "1y" and "6 months", pandas' frequencies, and the times of a forecast."""

import contextlib
import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from tfp_stgp.files.reading.dates import DAY, TimeValues, seconds_of

from .calendars import Calendar, calendar_of

MONTH = 365.2425 * DAY / 12
MOST_STEPS = 10**7
_SERIES_FOR_A_STEP = 1000  # The usual gap is measured on about this many series.
_UNITS = {
    12 * MONTH: "y yr yrs year years",
    MONTH: "mo month months",
    7 * DAY: "w wk week weeks",
    DAY: "d day days",
    3600: "h hr hrs hour hours",
    60: "min mins minute minutes",
    1: "s sec secs second seconds",
}
_MONTHS_IN = {
    pd.offsets.MonthBegin: 1,
    pd.offsets.MonthEnd: 1,
    pd.offsets.QuarterBegin: 3,
    pd.offsets.QuarterEnd: 3,
    pd.offsets.YearBegin: 12,
    pd.offsets.YearEnd: 12,
}
# Units that are ambiguous, or that pandas has dropped.
_CURES = {
    "m": "mo for months, ME for month ends, or min for minutes",
    "ms": "MS for month starts, or ms for milliseconds",
    "q": "3mo for a quarter, QS for quarter starts, or QE for quarter ends",
    "a": "y for years, or YE for year ends",
    "as": "YS for year starts",
    "t": "min for minutes",
    "l": "ms for milliseconds",
    "u": "us for microseconds",
}


class Duration(NamedTuple):
    """A length of time, or the step from one row to the next."""

    length: float  # in seconds, or in the units of a plain time column
    months: int = 0  # the number of months if it is a whole number of them, and otherwise 0
    # Whether it is elapsed time. So 24 hours are, and differ from a day when the clocks change.
    elapsed: bool = False
    # pandas' offset, if the calendar decides where a step ends. `length` is then a mean.
    frequency: Any = None
    calendar: Calendar | None = None  # the calendar that the data follow, on which steps then fall


def as_number(value: Any) -> float | None:
    with contextlib.suppress(TypeError, ValueError):
        return None if isinstance(value, np.timedelta64) else float(value)
    return None


def _of_frequency(offset: Any) -> Duration:
    if isinstance(offset, pd.offsets.Day):
        return Duration(offset.n * DAY)
    if isinstance(offset, pd.offsets.Tick):
        return Duration(offset.nanos / 1e9, elapsed=True)
    if months := offset.n * _MONTHS_IN.get(type(offset), 0):
        return Duration(months * MONTH, months, frequency=offset)
    start = pd.Timestamp("2001-01-01") + offset
    return Duration((start + 10 * offset - start).total_seconds() / 10, frequency=offset)


def _with_unit(value: Any, name: str) -> Duration:
    """Parse a length of time that has a unit, or a pandas frequency.

    Our own units may be in any case. In pandas' frequencies the case matters: MS is not ms.
    """
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return Duration(pd.Timedelta(value).total_seconds())
    match = re.fullmatch(r"\s*(\d*\.?\d+)?\s*([a-zA-Z]+)\s*", str(value))
    count, unit = (float(match[1] or 1), match[2]) if match else (1, "")
    for seconds, names in _UNITS.items():
        if unit.lower() in names.split():
            months = count * seconds / MONTH if seconds >= MONTH else 0
            whole = round(months) if abs(months - round(months)) < 1e-9 else 0
            return Duration(count * seconds, whole, elapsed=seconds < DAY)
    if unit in ("ms", "MS") or unit.lower() not in _CURES:
        with contextlib.suppress(ValueError, TypeError, OverflowError, Warning):
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # An alias that pandas is dropping.
                offset = to_offset(value)
            if offset is not None:
                return _of_frequency(offset)
    cure = f" Write {_CURES[unit.lower()]}." if unit.lower() in _CURES else ""
    raise ValueError(
        f"`{name}` must be a length of time with a unit (y, mo, w, d, h, min, s or ms), such as "
        f"'1y' or '30d', or a pandas frequency such as 'MS', but it is {value!r}.{cure}"
    )


def duration(value: Any, dated: bool, name: str, durations: bool = False) -> Duration:
    """Parse the user's argument `name` as a positive length of time.

    :param dated: whether the table's times are dates.
    :param durations: whether the table's times are lengths of time, which are held as days.
    """
    if dated:
        span = _with_unit(value, name)
    elif (length := as_number(value)) is not None:
        span = Duration(length)
    elif durations:
        span = _with_unit(value, name)
        if span.frequency is not None:
            raise ValueError(
                f"The time column holds durations, which have no calendar, so `{name}` must be a "
                f"length such as '2d' or '6h', but it is {value!r}."
            )
        span = Duration(span.length / DAY)
    else:
        raise ValueError(
            f"The time column holds plain numbers, so `{name}` must be a number in their unit, "
            f"such as 1 for a year of decimal years, but it is {value!r}."
        )
    if not 0 < span.length < np.inf:
        raise ValueError(f"`{name}` must be positive, but it is {value!r}.")
    if dated and span.length < 1e-6:
        raise ValueError(
            f"Dates are kept to the microsecond, so `{name}` cannot be {value!r}. Lengthen it, or "
            "give the times as plain numbers."
        )
    return span


def period_length(value: Any, dated: bool, durations: bool = False) -> float:
    """Return the length of a season's period. A season has no start, so "YS" equals "YE"."""
    period = duration(value, dated, "period", durations)
    weekly = isinstance(period.frequency, pd.offsets.Week)
    if period.frequency is not None and not (period.months or weekly):
        raise ValueError(
            f"`period` must have a fixed length, and {value!r} has none. Give one such as '1w' "
            "for the working week, or '0.5mo'."
        )
    return period.length


def _calendar_step(times: TimeValues, gap: float) -> Duration | None:
    """Return the step of the calendar that the times follow, or None if they follow none."""
    wall = times.shown().tz_localize(None).to_numpy("M8[us]")
    instants = times._replace(zone=None).shown().to_numpy("M8[us]")
    calendar = calendar_of(wall, instants, np.timedelta64(max(round(gap * 1e6), 1), "us"))
    if calendar is None:
        return None
    if not calendar.months:
        return Duration(min(gap, 7 * DAY / calendar.per_cycle), calendar=calendar)
    months = calendar.months if calendar.per_cycle == 1 else 0
    return Duration(calendar.months * MONTH / calendar.per_cycle, months, calendar=calendar)


def usual_step(times: TimeValues) -> Duration:
    """Return the usual gap between distinct times: a calendar's step, or else the median gap."""
    distinct = times._replace(values=np.unique(times.values))
    if len(distinct.values) < 2:
        return Duration(DAY if times.dated else 1.0)
    gap = float(np.quantile(np.diff(distinct.values), 0.5, method="lower"))
    if times.durations:  # Nine digits of a day would not add up to whole hours.
        return Duration(float(f"{gap * DAY:.9g}") / DAY)
    if times.dated and (step := _calendar_step(distinct, gap)):
        return step
    months = round(gap / MONTH)
    near_months = times.dated and months and abs(gap - months * MONTH) < 3 * DAY
    if near_months and np.ptp(distinct.shown().day) <= 3:  # Four weeks are not a month.
        return Duration(months * MONTH, months)
    return Duration(float(f"{gap:.9g}"))


def usual_step_within(times: TimeValues, series: np.ndarray) -> Duration:
    """Return the usual gap between the rows of one series, given each row's series as a code.

    If the series share a grid of times, it is measured on them all. Staggered series would make
    that gap look too short, so then it is measured on the longest one.
    """
    together = usual_step(times._replace(values=pd.unique(times.values)))
    sampled = series % (1 + series.max() // _SERIES_FOR_A_STEP) == 0
    values, codes = times.values[sampled], series[sampled]
    order = np.lexsort([values, codes])
    gaps = np.diff(values[order])[np.diff(codes[order]) == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps) or np.quantile(gaps, 0.1) < 1.5 * together.length:
        return together
    longest = values[codes == np.bincount(codes).argmax()]
    return usual_step(times._replace(values=longest))._replace(calendar=None)


def _given_step(times: TimeValues, value: Any, usual: Duration) -> Duration:
    """Parse the user's `step`. A step of whole months keeps the data's day of the month."""
    step = duration(value, times.dated, "step", times.durations)
    if step.months and step.frequency is None and usual.months and usual.calendar:
        return step._replace(calendar=usual.calendar._replace(months=step.months))
    return step


def _wall_clock(last: TimeValues) -> pd.Timestamp:
    return last.shown()[0].tz_localize(None)


def _instants(wall: Any, zone: str | None) -> np.ndarray:
    """Return the Unix seconds of times on the local clock. A repeated hour is the earlier one."""
    early = np.ones(len(wall), bool)
    index = pd.DatetimeIndex(wall)
    return seconds_of(index.tz_localize(zone, ambiguous=early, nonexistent="shift_forward"))


def _later(last: TimeValues, step: Duration, counts: np.ndarray) -> np.ndarray:
    """Return the times that are `counts` steps after `last`."""
    local_days = last.zone and step.length % DAY == 0 and not step.elapsed
    if not last.dated or not (step.months or local_days):
        return last.values[0] + step.length * counts
    # Months and days go by the calendar and the local clock.
    start = _wall_clock(last)
    if step.months:
        end = {"day": 31} if start.is_month_end else {}
        wall = [start + pd.DateOffset(months=step.months * int(i), **end) for i in counts]
    else:
        wall = TimeValues(seconds_of([start]) + step.length * counts, True).shown()
    return _instants(wall, last.zone)


def _end(last: TimeValues, reach: Duration) -> float:
    """Return the time at which a horizon `reach` after `last` ends."""
    if reach.frequency is None:
        return float(_later(last, reach, np.ones(1))[0])
    return float(_instants([_wall_clock(last) + reach.frequency], last.zone)[0])


def _steps_after(last: TimeValues, step: Duration, count: int) -> np.ndarray:
    """Return the next `count` times after `last`."""
    if step.calendar:
        return _instants(step.calendar.after(_wall_clock(last).to_datetime64(), count), last.zone)
    if step.frequency is None:
        return _later(last, step, np.arange(1.0, count + 1))
    start = _wall_clock(last)
    wall = pd.date_range(start, periods=count + 1, freq=step.frequency)
    return _instants(wall[wall > start][:count], last.zone)


def _steps_within(last: TimeValues, step: Duration, reach: Duration) -> int:
    """Return the number of steps after `last` that lie within the horizon `reach`."""
    # From a month's start, "MS" is simply a month.
    anchored = step.frequency is not None
    if anchored and step.months and step.frequency.is_on_offset(_wall_clock(last)):
        anchored = False
    if step.calendar and not step.months:
        if step.calendar.months and reach.months and reach.frequency is None:
            return reach.months * step.calendar.per_cycle // step.calendar.months
        anchored = True
    if anchored or reach.frequency is not None:
        end = _end(last, reach)
        spare = step.calendar.per_cycle if step.calendar else 24  # Steps differ in length.
        most = int(1.1 * (end - last.values[0]) / step.length) + spare
        return int(np.count_nonzero(_steps_after(last, step, most) < end + 5e-7))
    steps = reach.length / step.length
    if reach.months and not step.months:
        steps = round(_end(last, reach) - last.values[0]) / step.length
    elif step.months and not reach.months:
        steps += 3 * DAY / step.length  # 365 days hold twelve months.
    return int(steps * (1 + 1e-6))


def future(times: TimeValues, horizon: Any, step: Any, usual: Duration | None = None) -> np.ndarray:
    """Return the times after the last, up to the horizon. With dates, a bare number counts steps.

    :param usual: the data's usual gap, if it is not to be measured from these times.
    """
    usual = usual or usual_step(times)
    gap = usual if step is None else _given_step(times, step, usual)
    steps = as_number(horizon) if times.dated else None
    if steps is None:
        reach = duration(horizon, times.dated, "horizon", times.durations)
    elif not (steps >= 1 and steps % 1 == 0):
        raise ValueError(f"`horizon` must be a whole number of steps, or have a unit: {horizon!r}.")
    else:
        reach = Duration(steps * gap.length)
    last = times._replace(values=times.values.max(keepdims=True))
    past_the_calendar = times.dated and last.values[0] + reach.length > 8000 * 12 * MONTH
    if reach.length / gap.length > MOST_STEPS or past_the_calendar:
        raise ValueError(f"The horizon {horizon!r} is too far. Shorten it, or lengthen the step.")
    count = _steps_within(last, gap, reach) if steps is None else int(steps)
    if count < 1:
        raise ValueError(
            f"The horizon {horizon!r} is shorter than one step. Give a shorter `step`."
        )
    return _steps_after(last, gap, count)
