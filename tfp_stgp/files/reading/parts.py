"""Joining a time whose parts, such as the year, the month and the hour, are in several columns."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .clocks import read_clock, read_offsets
from .column import TEXT, Column, as_mask, mostly
from .dates import (
    DAY,
    TimeValues,
    by_pattern,
    first_days,
    first_year,
    in_zone,
    month_number,
    seconds_of,
    warn_of_centuries,
)
from .header import folded
from .numbers import read_counter
from .options import NUMERIC_TIMES, TableWarning, option
from .roles import RANKS, is_clock, named_role, role_by_content, roles_of
from .times import read_times
from .weeks import week_days
from .zones import shared_zone

_SAMPLE = 20_000


def _years(column: Column) -> np.ndarray:
    """Return a column's years [N]. Those of two digits are given a century, with a warning."""
    years = read_counter(column, "a year", 0, 9999)
    short = years < 100
    if np.any((years >= 100) & (years < 1000)):  # A model's run may start in the year 1.
        return years
    if short.any():
        first = first_year(years[short], column.options.fitted_dates.year)
        years[short] = first + (years[short] - first) % 100
        warn_of_centuries(column, short, first)
    return years


def _months(column: Column) -> np.ndarray:
    """Return a column's months [N], from 1 to 12, whether they are numbers or names."""
    if not mostly(column.head().text(), r"^\pL"):
        return read_counter(column, "a month", 1, 12)
    coded = pc.fill_null(column.labels(), "").dictionary_encode()
    numbers = np.array([month_number(x) for x in coded.dictionary.to_pylist()], float)
    months = numbers[coded.indices.to_numpy()]
    column.refuse(
        np.isnan(months) & as_mask(column.labels().is_valid()), "is not a month. Correct it."
    )
    return months


def _wall_clock(column: Column) -> tuple[np.ndarray, str | None]:
    """Return a column's dates as seconds since 1970 on their own clock [N], and that
    clock's zone.
    """
    form = column.options.time_format
    if form is None and mostly(column.head().labels(), r"^\d{6}$"):
        form = None if mostly(column.head().labels(), r"^(18|19|20)\d\d(0\d|1[0-2])$") else "%y%m%d"
    options = dataclasses.replace(column.options, timezone=None, time_format=form)
    times = read_times(column._replace(options=options), True)
    if not times.dated:
        cure = "Correct it."
        if np.all(np.isnan(times.values) | (np.abs(times.values) < 1e5)):
            cure = f"If it is a spreadsheet's day number, give {option('time_format', 'excel')}."
        column.refuse(~np.isnan(times.values), f"is not a date. {cure}")
        return times.values, None
    return seconds_of(times.shown().tz_localize(None)), times.zone


def _date_seconds(
    roles: dict[str, Column], may_lack_date: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Return the dates that the columns give, as seconds since 1970 on their own clock [N].

    The second result is that clock's zone, if it has one. `roles` holds the columns by the part of
    the time that each has, and `may_lack_date` is as in `join_times`.
    """
    if "date" in roles:
        seconds, zone = _wall_clock(roles["date"])
        if "day" in roles:  # The dates may be months.
            days = TimeValues(seconds, True).shown().day.to_numpy(float)
            seconds = seconds + DAY * (read_counter(roles["day"], "a day", 1, 31) - days)
        return (seconds // DAY * DAY if {"hour", "clock"} & roles.keys() else seconds), zone
    years = _years(roles["year"])
    if week := roles.get("week"):
        is_marked = role_by_content(week) == "week"
        digits = week._replace(cells=pc.utf8_ltrim(week.labels(), "KWkw ")) if is_marked else week
        return DAY * week_days(week, years, read_counter(digits, "a week", 1, 53), is_marked), None
    months = 12 * (years - 1970)
    if "quarter" in roles:
        digits = pc.utf8_ltrim(roles["quarter"].labels(), "Qq")
        quarters = read_counter(roles["quarter"]._replace(cells=digits), "a quarter", 1, 4)
        months = months + 3 * (quarters - 1)
    if "month" in roles and ("day" in roles or "day of year" not in roles):
        months, span = months + _months(roles["month"]) - 1, 1
        column, most = roles.get("day"), 31
    else:
        column, most, span = roles.get("day of year"), 367, 12
    days = first_days(months)
    if column is not None:
        days = days + read_counter(column, "a day", 1, most, whole=span == 1) - 1
        beyond = days >= first_days(months + span)
        period = "month" if span == 1 else "year"
        column.refuse(beyond & ~may_lack_date, f"is past the end of its {period}. Correct it.")
        days[beyond] = np.nan
    return np.round(DAY * days, 3), None


def _pattern_is_for_all(pattern: str, columns: Sequence[Column]) -> bool:
    """Return whether a time format describes all the columns, and not the date alone."""
    has_hour = any(x in pattern for x in ("%H", "%I", "%T", "%R", "%X"))
    return len(pattern.split()) >= len(columns) and (has_hour or not is_clock(columns[-1]))


def join_times(columns: Sequence[Column], may_lack_date: np.ndarray | None = None) -> TimeValues:
    """Return the times whose parts are in these columns.

    A date that does not exist is an error, except in the rows of the mask `may_lack_date` [N],
    where it is NaN. A table of days by months has such rows, for dates like 30 February.
    """
    form = columns[0].options.time_format
    if form and form not in NUMERIC_TIMES and _pattern_is_for_all(form, columns):
        texts = [x.labels() for x in columns]
        cells = pc.binary_join_element_wise(*texts, pa.scalar(" ", TEXT))
        return by_pattern(columns[0]._replace(cells=cells), cells, form)
    roles = roles_of(columns)
    seconds, zone = _date_seconds(
        roles, np.zeros(len(columns[0].cells), bool) if may_lack_date is None else may_lack_date
    )
    offsets = np.full(len(seconds), np.nan)
    if clock := roles.get("hour") or roles.get("clock"):
        since_midnight, offsets = read_clock(clock, "hour" in roles)
        seconds = seconds + since_midnight
    if "minute" in roles:
        most = 60 if clock else 1440
        seconds = seconds + 60 * read_counter(roles["minute"], "a minute", 0, most, whole=False)
    if "second" in roles:
        most = 60 if "minute" in roles or clock else 86400
        seconds = seconds + read_counter(roles["second"], "a second", 0, most, whole=False)
    zoned = ~np.isnan(offsets)
    if "zone" in roles:
        offsets = np.where(zoned, offsets, read_offsets(roles["zone"]))
        seconds, zoned = np.where(zoned, seconds, seconds - offsets), zoned | True
    named = clock or columns[0]
    if zone:
        own = named._replace(options=dataclasses.replace(named.options, timezone=zone))
        seconds, zoned = in_zone(own, seconds, zoned, zone).values, zoned | True
    return in_zone(named, seconds, zoned, zone or shared_zone(offsets))


def _finest_rank(times: TimeValues) -> int:
    """Return the rank in `RANKS` of the finest part that the times already have."""
    known = times.values[~np.isnan(times.values)]
    if not times.dated:
        is_year = np.all((known % 1 == 0) & (known >= 0) & (known < 3000)) and not times.durations
        return RANKS["year" if is_year else "second"]
    dates = times._replace(values=known).shown()
    parts = {"second": dates.second, "minute": dates.minute, "hour": dates.hour}
    parts["day"] = dates.day - 1
    return next((RANKS[role] for role, values in parts.items() if np.any(values)), RANKS["month"])


def _can_join(columns: Sequence[Column]) -> bool:
    """Return whether the first rows of some columns can be read as the parts of one time."""
    heads = [x.head(_SAMPLE) for x in columns]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)
        try:
            join_times(heads, np.ones(len(heads[0].cells), bool))
        except ValueError as error:
            return "weeks=" in str(error)  # That option would let them join.
    return True


def finer_parts(
    times: TimeValues, given: Sequence[Column], others: Sequence[Column]
) -> list[Column]:
    """Return the `others` that would tell apart rows which share a time, if joined to the `given`.

    `times` are those that the `given` columns hold. Only the first rows are judged.
    """
    times = times._replace(values=times.values[:_SAMPLE])
    candidates, has_month = [], times.dated
    for column in others:
        role = named_role(column.name) or ("clock" if is_clock(column) else None)
        role = "minute" if has_month and folded(column.name) == "mm" else role
        has_month = has_month or role == "month"
        if role in RANKS:
            candidates.append((RANKS[role], column))
    if not candidates or np.isnan(times.values).all():
        return []
    chosen: list[Column] = []
    needed = 0  # A part that never varies is needed only to reach a finer one.
    groups, finest = pd.factorize(times.values, use_na_sentinel=False)[0], _finest_rank(times)
    for rank, column in sorted(candidates, key=lambda pair: pair[0]):
        # With no hour in the time, "min" is a minimum, and "mm" is rain.
        if not finest < rank <= max(finest + 1, RANKS["hour"]):
            continue
        labels = column.head(_SAMPLE).labels()
        if not (role_by_content(column) or mostly(labels, r"^\d+(\.\d+)?$")):
            continue
        finer = pd.factorize(groups * (_SAMPLE + 1) + pd.factorize(labels.to_pandas())[0])[0]
        if _can_join([*given, *chosen, column]):
            chosen.append(column)
            finest = rank
            if finer.max() > groups.max():
                groups, needed = finer, len(chosen)
    return chosen[:needed]
