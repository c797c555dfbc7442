"""Reading a time column, whose cells may be text, typed dates, or some of each."""

import contextlib
import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .column import TEXT, Column, Kind, as_mask, matches
from .dates import DAY, TimeValues, by_pattern, compact_to_iso, from_stamps, in_zone, written_dates
from .numbers import read_numbers
from .options import NUMERIC_TIMES, option, warn
from .weeks import weeks_unlike_months, written_weeks
from .zones import shared_zone

# 1970, in the days of a spreadsheet that counts from 1900, and of one that counts from 1904.
_SINCE_1900, _SINCE_1904 = 25569, 24107
_DURATION = r"^-?\d{1,5} days?(,? \+?\d\d?:\d\d:\d\d(\.\d+)?)?$"  # as pandas writes one
_CODED_DATES = {"excel": ("a spreadsheet's dates", 1e4, 6e4), "unix": ("Unix seconds", 3e8, 3e9)}
_CODED_DATES["unix-ms"] = "Unix milliseconds", 3e11, 3e12
# These are the end of the year 9999.
_LARGEST = {"excel": 2958466, "unix": 253402300800, "unix-ms": 253402300800_000}


def read_times(column: Column, expected: bool | None) -> TimeValues:
    """Return a column's times, which may be dates, durations or plain numbers.

    `expected` says whether a model needs dates. It is None if there is no model yet.
    """
    typed = column.typed
    if typed is None:
        return _from_cells(column, expected)
    if typed.dtype.kind == "M":
        return _from_dates(column, typed)
    if typed.dtype.kind == "m":
        return _from_durations(typed)
    return _from_numbers(column, read_numbers(column), expected)


def _from_durations(lengths: pd.Series) -> TimeValues:
    return TimeValues(lengths.dt.total_seconds().to_numpy(float) / DAY, False, durations=True)


def _from_cells(column: Column, expected: bool | None) -> TimeValues:
    """Read a column of text or of mixed types. Each kind of cell is read in its own way."""
    kinds, text = column.kinds(), column.text()
    written, numeric, dated = as_mask(text.is_valid()), kinds == Kind.NUMBER, kinds == Kind.DATE
    column.refuse(kinds == Kind.TIME_OF_DAY, "is a time of day with no date. Add the date to it.")
    if (lengths := kinds == Kind.DURATION).any():
        column.refuse(written | numeric | dated, "is not a duration like the others. Correct it.")
        return read_times(column.only(lengths), expected)
    if not (numeric.any() or dated.any()):
        return _from_text(column, text, expected)
    if numeric.any() and _look_like_numbers(text):
        numeric, written = numeric | written, np.zeros_like(written)
    if not (dated.any() or written.any()):
        return _from_numbers(column, read_numbers(column), expected)
    parts = []
    if dated.any():
        parts += _from_date_objects(column, dated)
    if numeric.any():
        parts.append(_from_numbers(column, read_numbers(column.only(numeric)), True))
    if written.any():
        parts.append(_from_text(column.only(written), text, True))
    times = _merged(column, parts)
    if dated.any() and written.any():
        _warn_of_swaps(column, dated, text)
    return times


def _merged(column: Column, parts: list[TimeValues]) -> TimeValues:
    """Merge times that were read from different rows of a column. Each has NaN in the
    others' rows.
    """
    seconds, zoned = np.full(len(column.cells), np.nan), np.zeros(len(column.cells), bool)
    for part in parts:
        present = ~np.isnan(part.values)
        if not part.dated:
            column.refuse(
                present,
                "is a number among dates. Correct it or, if it is a spreadsheet's day number, give "
                f"{option('time_format', 'excel')}.",
            )
        seconds[present], zoned[present] = part.values[present], part.zone is not None
    zones = {part.zone for part in parts if part.zone}
    return in_zone(column, seconds, zoned, zones.pop() if len(zones) == 1 else "UTC")


def _from_dates(column: Column, dates: pd.Series) -> TimeValues:
    """Read typed dates, leaving out any that the option `missing` names."""
    index = pd.DatetimeIndex(dates)
    for code in column.options.missing:
        with contextlib.suppress(ValueError):
            index = index.where(index.tz_localize(None) != datetime.datetime.fromisoformat(code))
    return from_stamps(column, index)


def _from_date_objects(column: Column, dated: np.ndarray) -> list[TimeValues]:
    """Read the typed dates in the mask `dated` [N], as those without a zone and those with one.

    They are returned apart, because pandas cannot hold both in one array.
    """
    stamps = [
        x.to_timestamp() if isinstance(x, pd.Period) else pd.Timestamp(x)
        for x in column.values(dated)
    ]
    zones = {str(x.tz): x.tz for x in stamps if x.tz is not None}  # dateutil's have no hash.
    bare, zoned = np.full((2, len(dated)), np.datetime64("NaT", "us"))
    for row, stamp in zip(np.flatnonzero(dated), stamps, strict=True):
        (bare if stamp.tz is None else zoned)[row] = stamp.to_datetime64()
    parts = [pd.Series(bare)]
    if zones:
        offsets = np.array([x.utcoffset().total_seconds() for x in stamps if x.tz is not None])
        zone = zones.popitem()[1] if len(zones) == 1 else shared_zone(offsets)
        parts.append(pd.Series(zoned).dt.tz_localize("UTC").dt.tz_convert(zone))
    return [_from_dates(column, part) for part in parts]


def _warn_of_swaps(column: Column, dated: np.ndarray, text: pa.Array) -> None:
    """Warn if a spreadsheet seems to have swapped the day and month of the typed dates.

    One that expects the other order turns 01/02 into a date, and leaves 13/02 as text.
    """
    past_12th = matches(text, r"^((1[3-9]|[23]\d)[-./]\d\d?|\d\d?[-./](1[3-9]|[23]\d))[-./]\d\d")
    days = [pd.Timestamp(x).day for x in column.values(dated) if not isinstance(x, pd.Period)]
    if np.array_equal(past_12th, as_mask(text.is_valid())) and max(days, default=31) <= 12:
        column.warn(
            past_12th,
            "is text among typed dates, none of which is after the 12th. A spreadsheet may have "
            "swapped their day and month. If so, use the file that it read.",
        )


def _from_text(column: Column, cells: pa.Array, expected: bool | None) -> TimeValues:
    """Read text by the option `time_format`, or else as whichever kind of time it looks like."""
    form = column.options.time_format
    if form in NUMERIC_TIMES:
        return _from_numbers(column, read_numbers(column), expected)
    if form:
        return by_pattern(column, cells, form)
    if expected is not False and (times := _weeks_or_compact_dates(column, cells, expected)):
        return times
    if _look_like_numbers(cells):
        return _as_plain_numbers(column, read_numbers(column), expected)
    if matches(cells.drop_null()[:1], _DURATION).any():
        lengths = pd.to_timedelta(cells.to_pandas(), errors="coerce")
        bad = as_mask(cells.is_valid()) & (lengths.isna().to_numpy() | ~matches(cells, _DURATION))
        column.refuse(bad, "is not a duration like the others. Correct it.")
        return _from_durations(lengths)
    return written_dates(column, cells)


def _weeks_or_compact_dates(
    column: Column, cells: pa.Array, expected: bool | None
) -> TimeValues | None:
    """Read cells such as 2020-W45, 202045 or 20200227, or return None for any other form."""
    if weeks := written_weeks(column, cells):
        return weeks
    cure = f"If they are years and weeks, give {option('weeks', 'iso')}, or cdc."
    if len(unlike_months := weeks_unlike_months(cells)):
        if not _look_like_numbers(cells):
            column.refuse(as_mask(pc.is_in(cells, unlike_months)), f"is not a month. {cure}")
        # A counter that stays within 202001 to 202053 is too short to tell.
        years = pc.utf8_slice_codeunits(cells.drop_null(), 0, 4)
        if expected is None and len(pc.unique(years)) > 1:
            warn(f"Column {column.name!r} is read as plain numbers. {cure}")
            return TimeValues(read_numbers(column), False)
    spelled = compact_to_iso(column, cells, expected)
    return None if spelled is None else written_dates(column, spelled)


def _from_numbers(column: Column, values: np.ndarray, expected: bool | None) -> TimeValues:
    """Read numbers [N] by the option `time_format`, or else as compact dates or plain numbers."""
    form = column.options.time_format
    if form in _LARGEST:
        why = f"is too large for {_CODED_DATES[form][0]}. Correct it, or convert the column."
        column.refuse(np.abs(values) > _LARGEST[form], why)
    if form in ("unix", "unix-ms"):
        seconds = values / 1000 if form == "unix-ms" else values
        return TimeValues(seconds, True, column.options.timezone or "UTC")
    if form == "excel":
        return _from_day_numbers(column, values)
    if form == "number":
        return TimeValues(values, False)
    if form:
        return by_pattern(column, _padded_digits(column, values, form), form)
    known = values[~np.isnan(values)]
    if expected is not False and np.all((known % 1 == 0) & (known > 1e5) & (known < 1e14)):
        digits = pc.cast(pc.cast(pa.array(values, from_pandas=True), pa.int64()), TEXT)
        if times := _weeks_or_compact_dates(column, digits, expected):
            return times
    return _as_plain_numbers(column, values, expected)


def _from_day_numbers(column: Column, days: np.ndarray) -> TimeValues:
    """Read a spreadsheet's day numbers [N] as dates."""
    # Excel counts a 29 February 1900, as day 60, and has no day before 1. Other spreadsheets
    # agree with it from day 61, and use those numbers for real days.
    if not column.from_1904 and not np.any((days < 1) | (np.floor(days) == 60)):
        days = days + (days < 60)
    seconds = np.round((days - (_SINCE_1904 if column.from_1904 else _SINCE_1900)) * DAY, 3)
    return in_zone(column, seconds, np.zeros(len(seconds), bool), None)


def _padded_digits(column: Column, values: np.ndarray, pattern: str) -> pa.Array:
    """Return numbers as text for a pattern, with the zeros that they have lost.

    For example, 010220 is held as 10220, and 2020.10 as 2020.1.
    """
    sample = datetime.datetime(2000, 1, 1).strftime(pattern)
    width = 0 if pattern.startswith("%Y") else len(sample)
    places = len(sample.partition(".")[2])
    column.refuse(
        np.abs(values - np.round(values, places)) > 0,
        f"does not fit the pattern {pattern}. Correct either.",
    )
    return pa.array([None if np.isnan(x) else f"{x:0{width}.{places}f}" for x in values], TEXT)


def _as_plain_numbers(column: Column, values: np.ndarray, expected: bool | None) -> TimeValues:
    """Return numbers as times that are not dates, with a warning if they may be coded dates."""
    known = values[~np.isnan(values)]
    for form, (words, low, high) in _CODED_DATES.items():
        if expected is None and len(known) and low < known.min() <= known.max() < high:
            warn(
                f"Column {column.name!r} is read as plain numbers. If they are {words}, give "
                f"{option('time_format', form)}. 'number' in its place ends this warning."
            )
    return TimeValues(values, False)


def _look_like_numbers(cells: pa.Array) -> bool:
    """Return whether most of the first cells are numbers, with either decimal mark."""
    head = cells.drop_null()[:1000]
    plain = r"^['=\"]*[-+−]?(\d*|\d{1,3}([., ']\d{3})+)([.,]\d*)?([eE][-+]?\d+)?\"?$"
    return not len(head) or bool(matches(head, plain).mean() > 0.5)
