"""Parsing dates that are written as text. One order of day and month has to fit a whole column."""

import contextlib
import datetime
import re
import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .column import Column, as_mask, matches
from .options import DATE_ORDERS, listed, option
from .zones import iso_zone, shared_zone, zone_of

DAY = 86400.0
_EPOCH = datetime.date(1970, 1, 1).toordinal()
# In English, German, French, Spanish, Italian and Dutch. Any start of three letters will do.
_MONTHS = [
    "january januar janvier enero gennaio januari",
    "february februar fevrier febrero febbraio februari",
    "march marz mrz mars marzo maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio mei",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august aout agosto augustus",
    "september septembre septiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember decembre diciembre dicembre",
]
_FILLER = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|\b(of|de)\b|(?<=\d)(st|nd|rd|th)\b")
CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<zone>(?:Z|UTC|GMT)?(?:(?P<sign>[-+] ?)(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)"
)
_STAMP = rf"(?i)^(?P<date>.*?)(?:[T ,_]+{CLOCK})?$"
_DOTTED_CLOCK = r"(\d[-/.]\d+[-/.]\d\d+[T ]+\d\d?)\.(\d\d)"
# Rare forms, which an error offers if one of them fits.
_PATTERNS = [
    *("%Y-%j", "%Y/%j", "%b-%y", "%b %y", "%Y-%m-%d-%H", "%Y-%m-%d %H", "%Y-%m-%dT%H"),
    *("%Y%m%d%H:%M", "%Y%m%d:%H%M", "%Y%m%d %H:%M", "%Y%m%d %H%M", "%Y:%m:%d %H:%M:%S"),
    *("%d%b%Y:%H:%M:%S", "%a %b %d %H:%M:%S %Y", "%H:%M %d/%m/%Y", "%Y-%j %H:%M:%S"),
]
_COMPACT = (
    r"^((?:1[5-9]|2[0-2])\d\d)(0[1-9]|1[0-2])"
    r"(?:(0[1-9]|[12]\d|3[01])(?:T?([01]\d|2[0-4])(?:([0-5]\d)([0-5]\d)?)?(Z)?)?)?$"
)


class TimeValues(NamedTuple):
    """A column of times as floats, with what is needed to show them as they were given."""

    values: np.ndarray  # [N] of plain numbers, or of seconds since 1970; NaN where missing
    dated: bool  # whether the values are seconds since 1970
    zone: str | None = None  # None for dates on a clock that has no zone
    durations: bool = False  # whether the numbers were lengths of time, and are now days

    def shown(self) -> Any:
        """Return dates as a `DatetimeIndex` in their zone, and plain numbers as they are."""
        if not self.dated:
            return self.values
        index = pd.DatetimeIndex(np.round(self.values * 1e6).astype("M8[us]"))
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def as_given(self) -> Any:
        """Return what `shown` does, except that durations come back as a `TimedeltaIndex`."""
        if not self.durations:
            return self.shown()
        return pd.TimedeltaIndex(np.round(self.values * DAY * 1e6).astype("m8[us]"))


def seconds_of(times: Any) -> np.ndarray:
    """Return pandas's timestamps as seconds since 1970 [N], with NaN for NaT."""
    index = pd.DatetimeIndex(times)
    return np.where(index.isna(), np.nan, index.as_unit("us").asi8 / 1e6)


def first_days(months: np.ndarray) -> np.ndarray:
    """Return the first day of each month, in days since 1970. Month 0 is January 1970."""
    days = np.nan_to_num(months).astype("M8[M]").astype("M8[D]").astype(float)
    return np.where(np.isnan(months), np.nan, days)


def _month_of_prefix(word: str) -> int | None:
    """Return the one month whose name starts with a word of three letters or more, or None."""
    months = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) > 2 else None


def month_number(name: str) -> int | None:
    """Return the number, from 1, of a month's whole or shortened name, or None for other text."""
    plain = unicodedata.normalize("NFKD", name.casefold()).encode("ascii", "ignore").decode()
    plain = plain.strip(". ")
    return _month_of_prefix(plain) if plain.isalpha() else None


def first_year(years: np.ndarray, middle: int | None) -> int:
    """Return the first of the hundred years in which some two-digit years are taken to lie.

    The hundred are centred on `middle` if that is known. Otherwise they start after the longest gap
    between the years, so that a record runs on without a break.
    """
    if middle is not None:
        return middle - 50
    years = np.unique(years).astype(int)
    gaps = np.diff(years, append=years[0] + 100)
    at_pivot = gaps[np.searchsorted(years, 69) - 1]
    return 1969 if at_pivot == gaps.max() else 1900 + int(years[(gaps.argmax() + 1) % len(years)])


def warn_of_centuries(column: Column, short: np.ndarray, first: int) -> None:
    """Warn that the years in the mask `short` [N] were put in the hundred that start at `first`."""
    column.warn(
        short,
        f"has no century, and is taken to lie from {first} to {first + 99}. Write four digits if "
        "that is wrong.",
    )


def _year_month_day(text: str, order: str) -> tuple[str, Any, Any]:
    """Return the year, month and day in some text, or raise an error if it holds no date.

    `order`, such as "dmy", counts only where the text leaves it open.
    """
    plain = unicodedata.normalize("NFKD", text.casefold()).encode("ascii", "ignore").decode()
    plain = re.sub(r"^(q\d)[-/ ](\d{4})$", r"\2\1", plain)
    # Statistical offices write quarters, half years, months and days as 2020-Q1, 2020S1, 2020M01
    # and 2020M01D15.
    if period := re.fullmatch(r"(\d{4})[- ]?([qsm])(\d\d?)(?:d(\d\d))?", plain):
        months = {"q": 3, "s": 6, "m": 1}[period[2]]
        return period[1], months * (int(period[3]) - 1) + 1, period[4] or 1
    if not re.fullmatch(r"[a-z\d][-a-z\d.,/ ]*", plain):
        raise ValueError(text)
    plain = _FILLER.sub(" ", plain)
    words, parts = re.findall("[a-z]+", plain), re.findall(r"\d+", plain)
    if words:
        (word,) = words
        if len(parts) == 1:
            # Mar-21 may be a day or a year, so it is neither.
            return parts[0] if len(parts[0]) == 4 else "", _month_of_prefix(word), 1
        first, last = parts
        return (
            (first, _month_of_prefix(word), last)
            if len(first) == 4
            else (last, _month_of_prefix(word), first)
        )
    if len(parts) == 2 and not re.search("[.,]", plain):
        month, year = sorted(parts, key=len)
        return year if len(year) == 4 else "", month, 1
    named = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    return named["y"], named["m"], named["d"]


def _parse_day(text: str, order: str, first: int) -> tuple[float, float]:
    """Return a date in days since 1970, and its year if that has only two digits.

    Either may be NaN. A two-digit year is put in the hundred that start at `first`.
    """
    with contextlib.suppress(ValueError, TypeError, IndexError, OverflowError):
        year, month, day = _year_month_day(text[:100], order)
        short = int(year) if len(year) == 2 else np.nan
        if len(year) in (2, 4) and len(str(day)) <= 2 and len(text) <= 100:
            full = int(year) if len(year) == 4 else first + (int(year) - first) % 100
            return datetime.date(full, int(month), int(day)).toordinal() - _EPOCH, short
    return np.nan, np.nan


def is_date(text: str) -> bool:
    """Return whether some text is a date in any order, with or without a time of day."""
    stamp = re.match(_STAMP, text[:100])
    if stamp is None or re.match(_COMPACT, text):
        return stamp is not None and len(text) in (6, 8) and text.startswith(("19", "20"))
    return any(not np.isnan(_parse_day(stamp["date"], order, 1969)[0]) for order in DATE_ORDERS)


def _cure_for_dates(column: Column, failed: np.ndarray) -> str:
    """Return advice for the cells in the mask `failed` [N]. It offers only options that
    would work.
    """
    cells = column.text()
    for pattern in _PATTERNS:
        with contextlib.suppress(ValueError):
            pd.to_datetime(cells.drop_null()[:1000].to_pandas(), format=pattern)
            return f"If all have that form, give {option('time_format', pattern)}."
    words = pc.unique(cells.filter(failed))[:4].to_pylist()
    short = len(words) < 4 and all(x and len(x) <= 40 and x.isprintable() for x in words)
    if short and np.count_nonzero(failed) < len(cells) - cells.null_count:
        return f"Correct it or, to leave the row out, give {column.options.also_missing(words)}."
    return "Correct it or remove the line, or give the dates' pattern as the time format."


def _days_in_one_order(column: Column, dates: pa.Array, present: np.ndarray) -> np.ndarray:
    """Return dates as days since 1970 [N], in the one order of day and month that fits them all.

    It is an error if no order fits, or if two fit and give different days.
    """
    coded = pc.fill_null(dates, "").dictionary_encode()
    distinct, index = coded.dictionary.to_pylist(), coded.indices.to_numpy()

    def parsed(order: str, first: int = 1969) -> np.ndarray:
        return np.reshape([_parse_day(text, order, first) for text in distinct], (-1, 2))[index].T

    fitted_dates, orders = (
        column.options.fitted_dates,
        listed(column.options.date_order or DATE_ORDERS),
    )
    orders.sort(key=lambda order: order != fitted_dates.date_order)
    days, short, failed = {}, {}, {}
    for order in orders:
        days[order], short[order] = parsed(order)
        failed[order] = present & np.isnan(days[order])
    best = min(orders, key=lambda order: np.count_nonzero(failed[order]))
    if failed[best].any():
        cure = _cure_for_dates(column, failed[best])
        column.refuse(failed[best], f"is not a date like the others. {cure}")
    for other in orders:
        if not failed[other].any() and best != fitted_dates.date_order:
            column.refuse(
                present & (days[other] != days[best]),
                f"can be read in the order {best} or {other}, and no row settles it. Give "
                f"{option('date_order', best)}, or {other}.",
            )
    guessed = ~np.isnan(short[best])
    if not guessed.any():
        return days[best]
    first = first_year(short[best][guessed], fitted_dates.year)
    warn_of_centuries(column, guessed, first)
    return np.asarray(parsed(best, first)[0])


def _group(groups: pa.Array, name: str) -> pa.Array:
    return pc.fill_null(pc.struct_field(groups, name), "")


def _are_spans(starts: np.ndarray, ends: np.ndarray) -> bool:
    """Return whether cells such as 03:00-04:00 are spans of the day, and not times with offsets.

    `starts` and `ends` hold the minutes before and after the dash.
    """
    if ends.max(initial=0) > 12 * 60:  # No zone lies so far west.
        return True
    return len(np.unique(ends)) > 2 and np.ptp((ends - starts) % 1440) == 0


def clock_seconds(column: Column, groups: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return seconds since midnight, and offsets in seconds, from the groups of `CLOCK`.

    A cell that gives its zone is moved to UTC. The offset of any other is NaN.
    """

    def number(name: str) -> np.ndarray:
        text = pc.utf8_lpad(pc.replace_substring(_group(groups, name), ",", "."), 1, "0")
        return np.asarray(pc.cast(text, pa.float64()))

    hour, half = number("hour"), _group(groups, "half")
    twelve_hour = matches(half, ".")
    column.refuse(hour > np.where(twelve_hour, 12, 24), "has no such hour. Correct it.")
    hour = np.where(twelve_hour, hour % 12, hour) + np.where(matches(half, "[pP]"), 12, 0)
    offset = 60 * number("hours") + number("minutes")
    minutes, zoned = 60 * hour + number("minute"), matches(_group(groups, "zone"), ".")
    dashed = matches(_group(groups, "sign"), "-")
    if matches(_group(groups, "sign"), "- ").any() or _are_spans(minutes[dashed], offset[dashed]):
        offset, zoned = np.where(dashed, 0, offset), zoned & ~dashed
    offset = np.where(dashed, -offset, offset)
    return 60 * (minutes - offset) + number("second"), np.where(zoned, 60 * offset, np.nan)


def _from_spelled_dates(column: Column, cells: pa.Array) -> TimeValues:
    """Parse dates in any form that people write, each with or without a time of day."""
    if matches(cells.drop_null()[:1000], _DOTTED_CLOCK).any():
        cells = pc.replace_substring_regex(cells, _DOTTED_CLOCK + r"\.(\d\d)$", r"\1:\2:\3")
        cells = pc.replace_substring_regex(cells, _DOTTED_CLOCK + "$", r"\1:\2")
    groups = pc.extract_regex(cells, _STAMP)
    days = _days_in_one_order(column, _group(groups, "date"), as_mask(cells.is_valid()))
    seconds, offsets = clock_seconds(column, groups)
    return in_zone(column, DAY * days + seconds, ~np.isnan(offsets), shared_zone(offsets))


def in_zone(column: Column, seconds: np.ndarray, zoned: np.ndarray, zone: str | None) -> TimeValues:
    """Return seconds since 1970 [N] as times, with the option `timezone` applied.

    The rows in the mask `zoned` [N] are in UTC already, and `zone` is the one to show them in. The
    others are readings of the clock in `timezone`.
    """
    given, bare = column.options.timezone, ~zoned & ~np.isnan(seconds)
    if not given:
        if zoned.any():
            cure = f"Give theirs, as in {option('timezone', 'UTC')}."
            column.refuse(bare, f"has no time zone, but other rows have one. {cure}")
        return TimeValues(seconds, True, zone if zoned.any() else None)
    wall = TimeValues(np.where(bare, seconds, np.nan), True).shown()
    placed = seconds_of(wall.tz_localize(given, ambiguous="NaT", nonexistent="NaT"))
    column.refuse(
        bare & np.isnan(placed),
        f"comes twice or never in {given}, where the clocks change then. "
        "Write its offset, such as +01:00, after it or, if the clock was never changed, give the "
        "zone as an offset.",
    )
    return TimeValues(np.where(bare, placed, seconds), True, str(given))


def from_stamps(column: Column, times: Any) -> TimeValues:
    """Return pandas's timestamps as times, with the option `timezone` applied."""
    index = pd.DatetimeIndex(times)
    zone = None if index.tz is None else zone_of(index)
    return in_zone(column, seconds_of(index), np.full(len(index), bool(index.tz)), zone)


def compact_to_iso(column: Column, cells: pa.Array, expected: bool | None) -> pa.Array | None:
    """Return cells such as 20200227 rewritten in ISO's form, or None if they are not such dates.

    `expected` says whether a model needs dates, in which case a cell that does not fit is an error.
    """
    present, head = as_mask(cells.is_valid()), cells.drop_null()[:1000]
    if not len(head) or matches(head, _COMPACT).mean() < 0.9:
        return None
    fits, length = matches(cells, _COMPACT), len(head[0].as_py())
    # Counters and Unix times pass for dates now and then, but not in most rows.
    if not fits[present].all() and not expected and (length != 8 or fits[present].mean() < 0.9):
        return None
    column.refuse(
        present & ~fits,
        "is not a date like the others. Correct it or, if these are plain numbers, give "
        f"{option('time_format', 'number')}.",
    )
    # Put in the separators, then a day, an hour, a minute and a second where there are none.
    for pattern, filled in (
        (_COMPACT, r"\1-\2-\3 \4:\5:\6\7"),
        ("- ", "-01 "),
        (" :", " 00:"),
        ("::", ":00:"),
        (":(Z?)$", r":00\1"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, filled)
    return cells


def by_pattern(column: Column, cells: pa.Array, pattern: str) -> TimeValues:
    """Parse dates with a pattern of `strptime`, and refuse any cell that does not fit it."""
    zoned = "%z" in pattern.lower()
    try:
        times = pd.to_datetime(cells.to_pandas(), format=pattern, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f"The time format {pattern!r} is not a valid pattern: {error}") from error
    if zoned:  # pandas keeps an offset that all the cells share, and objects to several.
        with warnings.catch_warnings(), contextlib.suppress(ValueError, FutureWarning):
            warnings.simplefilter("error", FutureWarning)
            times = pd.to_datetime(cells.to_pandas(), format=pattern)
    column.refuse(
        times.isna().to_numpy() & as_mask(cells.is_valid()),
        f"does not fit the pattern {pattern}. Correct either.",
    )
    return from_stamps(column, times)


def written_dates(column: Column, cells: pa.Array) -> TimeValues:
    """Parse dates that are text: quickly if they are in ISO's form, and else as people
    write them.
    """
    # Arrow would take the end of a span, as in 03:00-04:00, for an offset.
    for zone in [None] if matches(cells[:100], r"[T ]\d\d:\d\d-\d\d:").any() else [None, "UTC"]:
        with contextlib.suppress(pa.ArrowInvalid):
            pc.cast(cells[:100], pa.timestamp("us", zone))  # A failure of all would be slow.
            stamps = pc.cast(cells, pa.timestamp("us", zone)).to_pandas()
            return from_stamps(column, stamps.dt.tz_convert(iso_zone(cells)) if zone else stamps)
    return _from_spelled_dates(column, cells)
