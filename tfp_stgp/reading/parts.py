"""A time that is spread over several columns. Names say which is which, or else their order."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .column import TEXT, Column, Kind, flags, matches
from .dates import (
    CLOCK,
    DAY,
    TimeValues,
    by_pattern,
    clock_seconds,
    first_year,
    in_zone,
    month_number,
    seconds_of,
    warn_of_centuries,
)
from .header import folded
from .numbers import read_numbers
from .options import NUMERIC_TIMES
from .times import read_times

_NAMES = {
    "year": "year years yr yy yyyy jahr annee année an año ano anno jaar",
    "month": "month mo mon mm mnth mth monat mois mes mese maand",
    "day": "day dd dy da tag jour dia día giorno dag",
    "day of year": "doy ddd jday yday jd julian julianday dayofyear",
    "hour": "hour hours hr hh stunde heure hora ora uur hourending",
    "minute": "minute minutes min mn mi",
    "second": "second seconds sec ss",
    "clock": "time hhmm hrmn hhmmss uhrzeit zeit tijd",
    "zone": "tz tzcd zone timezone",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# How fine each is, and what an unnamed column after it would be.
_RANKS = {"year": 0, "month": 1, "day": 2, "day of year": 2, "date": 2, "hour": 3, "clock": 3}
_RANKS |= {"minute": 4, "second": 5}
_BY_RANK = ["year", "month", "day", "hour", "minute", "second"]
_WRITTEN_CLOCK = r"(?i)^\d\d?(:\d\d|\.\d\d\.\d\d$|h\d\d$| ?[ap]m$)"
_OFFSET = r"^(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?$"
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "HST": -10, "AKST": -9, "AKDT": -8}
_ZONES |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CST": -6, "CDT": -5, "EST": -5, "EDT": -4}


def _named_role(name: str) -> str | None:
    """Of "YY", "Day of year", "Time (UTC)" or "obs_hour"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"[(\[].*", "", folded(name)))
    words = [x for x in words if x not in ("utc", "gmt", "lst", "local", "obs")]
    return _ROLES.get("".join(words))


def _head(column: Column) -> Column:
    return column._replace(cells=column.cells[:1000])


def _mostly(cells: pa.Array, pattern: str) -> bool:
    cells = cells.drop_null()
    return len(cells) > 0 and bool(matches(cells, pattern).mean() > 0.5)


def is_clock(column: Column) -> bool:
    """Whether it holds times of day, and could hold nothing else."""
    head = _head(column)
    return bool(np.any(head.kinds() == Kind.TIME_OF_DAY)) or _mostly(head.text(), _WRITTEN_CLOCK)


def _role_by_content(column: Column) -> str | None:
    head = _head(column)
    kinds, labels = head.kinds(), head.labels()
    if is_clock(column) or np.any(kinds == Kind.DURATION):
        return "clock"
    if np.any(kinds == Kind.DATE):
        return "date"
    words = pc.unique(labels.drop_null()).to_pylist()
    if 2 * sum(month_number(x) is not None for x in words) > len(words):
        return "month"
    if words and all(x in _ZONES or re.match(_OFFSET, x) and ":" in x for x in words):
        return "zone"
    if _mostly(labels, r"\d.*[-/ ].*\w|\pL.*\d|\d\pL{3}|\d\.\d+\.\d|^(19|20)\d{6}$"):
        return "date"
    return None


def _roles(columns: Sequence[Column]) -> dict[str, Column]:
    known = [_role_by_content(x) or _named_role(x.name) for x in columns]
    roles: dict[str, Column] = {}
    for column, role in zip(columns, known, strict=True):
        if role == "month" and folded(column.name) == "mm":
            is_minute = "month" in roles or "date" in known or list(roles)[-1:] == ["hour"]
            role = "minute" if is_minute and "minute" not in roles else role
        if role == "date" and "date" in roles:
            role = "clock"  # A spreadsheet gives a time of day some date.
        if role is None and not roles and "year" not in known and "date" not in known:
            packed = _mostly(_head(column).labels(), r"^\d{5,}")
            role = "date" if packed or column.options.time_format else "year"
        if role is None:
            after = max((_RANKS.get(x, 0) for x in roles), default=-1) + 1
            free = [x for x in _BY_RANK[after:] if x not in known]
            role = free[0] if free else "second"
            if role == "month" and "day" not in known and np.mean(_numbers(column) > 12) > 0.25:
                role = "day of year"
        if role in roles:
            raise ValueError(
                f"Columns {roles[role].name!r} and {column.name!r} both look like the {role} of "
                "the time. Give only one of them."
            )
        roles[role] = column
    if "day" in roles and not {"month", "date"} & roles.keys():
        roles.setdefault("day of year", roles.pop("day"))
    if not {"year", "date"} & roles.keys():
        raise ValueError(
            f"None of the time columns {[x.name for x in columns]} holds a year or a date. Add the "
            "one that does."
        )
    return roles


def _numbers(column: Column) -> np.ndarray:
    """A code for no value, such as 99, may be a real year or day here."""
    words = [x for x in column.options.missing if not re.fullmatch(r"\d{1,3}(\.0*)?", x)]
    options = dataclasses.replace(column.options, missing=words)
    return read_numbers(column._replace(options=options))


def _counted(column: Column, what: str, least: int, most: int, whole: bool = True) -> np.ndarray:
    values = _numbers(column)
    bad = (values < least) | (values > most) | (whole & (values % 1 > 0))
    if bad.any():
        values[bad & np.isnan(read_numbers(column))] = np.nan
    column.refuse(bad & ~np.isnan(values), f"is not {what}, from {least} to {most}. Correct it.")
    return values


def _years(column: Column) -> np.ndarray:
    years = _counted(column, "a year", 0, 9999)
    short = years < 100
    if np.any((years >= 100) & (years < 1000)):  # A model's run may start in the year 1.
        return years
    if short.any():
        first = first_year(years[short], column.options.habits.year)
        years[short] = first + (years[short] - first) % 100
        warn_of_centuries(column, short, first)
    return years


def _months(column: Column) -> np.ndarray:
    if not _mostly(_head(column).text(), r"^\pL"):
        return _counted(column, "a month", 1, 12)
    coded = pc.fill_null(column.labels(), "").dictionary_encode()
    numbers = np.array([month_number(x) for x in coded.dictionary.to_pylist()], float)
    months = numbers[coded.indices.to_numpy()]
    column.refuse(
        np.isnan(months) & flags(column.labels().is_valid()), "is not a month. Correct it."
    )
    return months


def _days_since_1970(months: np.ndarray) -> np.ndarray:
    """Of the starts of months, which count from January 1970."""
    days = np.nan_to_num(months).astype("M8[M]").astype("M8[D]").astype(float)
    return np.where(np.isnan(months), np.nan, days)


def _wall_clock(column: Column) -> tuple[np.ndarray, str | None]:
    """Seconds since 1970 by the column's own clock, and its zone."""
    form = column.options.time_format
    if form is None and _mostly(_head(column).labels(), r"^\d{6}$"):
        form = (
            None if _mostly(_head(column).labels(), r"^(18|19|20)\d\d(0\d|1[0-2])$") else "%y%m%d"
        )
    options = dataclasses.replace(column.options, timezone=None, time_format=form)
    times = read_times(column._replace(options=options), True)
    if not times.dated:
        column.refuse(~np.isnan(times.values), "is not a date. Correct it.")
        return times.values, None
    return seconds_of(times.shown().tz_localize(None)), times.zone


def _dates(roles: dict[str, Column], spare: np.ndarray) -> tuple[np.ndarray, str | None]:
    """As `_wall_clock`."""
    if "date" in roles:
        seconds, zone = _wall_clock(roles["date"])
        if "day" in roles:  # The dates may be months.
            days = TimeValues(seconds, True).shown().day.to_numpy(float)
            seconds = seconds + DAY * (_counted(roles["day"], "a day", 1, 31) - days)
        return (seconds // DAY * DAY if {"hour", "clock"} & roles.keys() else seconds), zone
    months = 12 * (_years(roles["year"]) - 1970)
    if "month" in roles and ("day" in roles or "day of year" not in roles):
        months, span = months + _months(roles["month"]) - 1, 1
        column, most = roles.get("day"), 31
    else:
        column, most, span = roles.get("day of year"), 367, 12
    days = _days_since_1970(months)
    if column is not None:
        days = days + _counted(column, "a day", 1, most, whole=span == 1) - 1
        beyond = days >= _days_since_1970(months + span)
        period = "month" if span == 1 else "year"
        column.refuse(beyond & ~spare, f"is past the end of its {period}. Correct it.")
        days[beyond] = np.nan
    return np.round(DAY * days, 3), None


def _written_clock(column: Column, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    for pattern, plain in (
        (r"^.*\d[T ](\d\d:\d\d)", r"\1"),  # A typed date or duration, as text.
        (r"^0 days? ", ""),
        (r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),
        (r"^(\d\d?)[.hH](\d\d)$", r"\1:\2"),
        (r"^(\d\d?)( ?[aApP][mM])$", r"\1:00\2"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, plain)
    bad = flags(cells.is_valid()) & ~matches(cells, rf"(?i)^{CLOCK}$")
    column.refuse(bad, "is not a time of day. Correct it.")
    seconds, zoned = clock_seconds(column, pc.extract_regex(cells, rf"(?i)^{CLOCK}$"))
    return np.where(flags(cells.is_valid()), seconds, np.nan), zoned


def _numeric_clock(column: Column, is_hour: bool) -> np.ndarray:
    """17, 17.5, 17.30, 1730, 173000, or a spreadsheet's fraction of a day."""
    values = _counted(column, "a time of day", 0, 240000, whole=False)
    most, hundredths = np.nanmax(values, initial=0), np.round(100 * (values % 1), 6)
    fractions = hundredths[hundredths > 0]
    width = pc.max(pc.utf8_length(column.labels())).as_py() or 0
    if not len(fractions) and (width > 2 and np.mean(values > 24) > 0.25 or _padded(column)):
        values = values if width > 4 else 100 * values
        hours, minutes, seconds = values // 10000, values // 100 % 100, values % 100
        bad = (hours > 24) | (minutes > 59) | (seconds > 59)
        column.refuse(bad, "is not a time of day. Correct it.")
        return np.asarray(3600 * hours + 60 * minutes + seconds)
    column.refuse(values > 24, "is not an hour, from 0 to 24. Correct it.")
    if len(fractions) and most <= 1 and not is_hour:
        return np.round(DAY * values, 3)
    if np.all((fractions < 60) & (fractions % 1 == 0)) and np.any(fractions % 25):
        return np.asarray(3600 * (values // 1) + 60 * hundredths)
    return np.round(3600 * values, 3)


def _padded(column: Column) -> bool:
    return _mostly(column.text(), r"^\d{4}(\d\d)?$")


def _clock(column: Column, is_hour: bool) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since midnight, and which cells gave their zone, and so are now in UTC."""
    kinds, unzoned = column.kinds(), np.zeros(len(column.cells), bool)
    lengths = kinds == Kind.DURATION
    if lengths.any():
        seconds = read_times(column.only(lengths), False).values * DAY
        others, zoned = _written_clock(column, column.only(~lengths).labels())
        return np.where(lengths, np.round(seconds, 6), others), zoned
    if is_clock(column) or np.any(kinds == Kind.DATE) or _mostly(column.text(), ":"):
        return _written_clock(column, column.labels())
    return _numeric_clock(column, is_hour), unzoned


def _offsets(column: Column) -> np.ndarray:
    def seconds(text: str) -> float:
        if match := re.match(_OFFSET, text):
            size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
            return -size if match["sign"] == "-" else size
        return 3600 * _ZONES.get(text, np.nan)

    labels = column.labels()
    coded = pc.fill_null(labels, "").dictionary_encode()
    offsets = np.array(list(map(seconds, coded.dictionary.to_pylist())), float)
    offsets = offsets[coded.indices.to_numpy()]
    column.refuse(np.isnan(offsets) & flags(labels.is_valid()), "is no offset such as -04:00.")
    return offsets


def join_times(columns: Sequence[Column], spare: np.ndarray) -> TimeValues:
    """`spare` rows may fall on no date, as 30 February does in a table of days by months."""
    form = columns[0].options.time_format
    if form and form not in NUMERIC_TIMES and len(form.split()) >= len(columns):
        texts = [x.labels() for x in columns]
        cells = pc.binary_join_element_wise(*texts, pa.scalar(" ", TEXT))
        return by_pattern(columns[0]._replace(cells=cells), cells, form)
    roles = _roles(columns)
    seconds, zone = _dates(roles, spare)
    zoned = np.zeros(len(seconds), bool)
    if {"hour", "clock"} <= roles.keys():
        raise ValueError(
            f"Columns {roles['hour'].name!r} and {roles['clock'].name!r} both hold the hour. Give "
            "only one of them."
        )
    if clock := roles.get("hour") or roles.get("clock"):
        since_midnight, zoned = _clock(clock, "hour" in roles)
        seconds = seconds + since_midnight
    if "minute" in roles:
        most = 60 if clock else 1440
        seconds = seconds + 60 * _counted(roles["minute"], "a minute", 0, most, whole=False)
    if "second" in roles:
        most = 60 if "minute" in roles or clock else 86400
        seconds = seconds + _counted(roles["second"], "a second", 0, most, whole=False)
    if "zone" in roles:
        seconds, zoned = np.where(zoned, seconds, seconds - _offsets(roles["zone"])), zoned | True
    named = clock or columns[0]
    if zone:
        own = named._replace(options=dataclasses.replace(named.options, timezone=zone))
        seconds, zoned = in_zone(own, seconds, zoned, zone).values, zoned | True
    return in_zone(named, seconds, zoned, zone or "UTC")


def finer_parts(times: TimeValues, others: Sequence[Column]) -> list[Column]:
    """The columns that would tell apart rows which now share a time."""
    roles = [_named_role(x.name) or ("clock" if is_clock(x) else None) for x in others]
    finer = [(x, _RANKS[role]) for x, role in zip(others, roles, strict=True) if role in _RANKS]
    known = times.values[:20_000][~np.isnan(times.values[:20_000])]
    if not finer or not len(known) or times.durations:
        return []
    if not times.dated and not np.all((known % 1 == 0) & (known >= 0) & (known < 3000)):
        return []
    chosen, rows = [], pd.DataFrame({-1: times.values[:20_000]})
    count = len(rows.drop_duplicates())
    for index, (column, _) in enumerate(sorted(finer, key=lambda pair: pair[1])):
        labels = column._replace(cells=column.cells[:20_000]).labels()
        rows[index] = labels.to_pandas()
        is_part = _role_by_content(column) or _mostly(labels, r"^\d+(\.\d\d)?$")
        if is_part and len(rows.drop_duplicates()) > count:
            count = len(rows.drop_duplicates())
            chosen.append(column)
        else:
            del rows[index]
    return chosen
