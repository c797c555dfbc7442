"""Reading dates. One order of day and month has to fit a whole column."""

import contextlib
import datetime
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .column import Column, flags, matches
from .options import DATE_ORDERS, listed, option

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
_CLOCK = (
    r"(?i)^(?P<date>.*?)(?:[T ,_]+(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<zone>(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?))?$"
)
_COMPACT = (
    r"^((?:1[5-9]|2[0-2])\d\d)(0[1-9]|1[0-2])"
    r"(?:(0[1-9]|[12]\d|3[01])(?:T?([01]\d|2[0-4])(?:([0-5]\d)([0-5]\d)?)?(Z)?)?)?$"
)


class TimeValues(NamedTuple):
    values: np.ndarray  # plain numbers, or seconds since 1970; NaN where missing
    dated: bool
    zone: str | None = None  # None for dates on a clock that has no zone
    durations: bool = False  # whether the numbers were lengths of time, and are now days

    def shown(self) -> Any:
        """As pandas holds them."""
        if not self.dated:
            return self.values
        index = pd.DatetimeIndex(np.round(self.values * 1e6).astype("M8[us]"))
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def as_given(self) -> Any:
        """The same, but with durations as durations."""
        if not self.durations:
            return self.shown()
        return pd.TimedeltaIndex(np.round(self.values * DAY * 1e6).astype("m8[us]"))


def seconds_of(times: Any) -> np.ndarray:
    index = pd.DatetimeIndex(times)
    return np.where(index.isna(), np.nan, index.as_unit("us").asi8 / 1e6)


def _month(word: str) -> int | None:
    months = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) > 2 else None


def _fields(text: str, order: str) -> tuple[str, Any, Any]:
    """Year, month and day. The order counts only where the text leaves it open."""
    plain = unicodedata.normalize("NFKD", text.casefold()).encode("ascii", "ignore").decode()
    if quarter := re.fullmatch(r"(\d{4})[- ]?q([1-4])", plain):
        return quarter[1], 3 * int(quarter[2]) - 2, 1
    if not re.fullmatch(r"[a-z\d][-a-z\d.,/ ]*", plain):
        raise ValueError(text)
    plain = _FILLER.sub(" ", plain)
    words, parts = re.findall("[a-z]+", plain), re.findall(r"\d+", plain)
    if words:
        (word,) = words
        if len(parts) == 1:
            # Mar-21 may be a day or a year, so it is neither.
            return parts[0] if len(parts[0]) == 4 else "", _month(word), 1
        first, last = parts
        return (first, _month(word), last) if len(first) == 4 else (last, _month(word), first)
    if len(parts) == 2 and not re.search("[.,]", plain):
        month, year = sorted(parts, key=len)
        return year if len(year) == 4 else "", month, 1
    named = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    return named["y"], named["m"], named["d"]


def _day(text: str, order: str) -> tuple[float, bool]:
    """Days since 1970, or NaN, and whether the century is a guess."""
    with contextlib.suppress(ValueError, TypeError, IndexError, OverflowError):
        year, month, day = _fields(text, order)
        if guessed := len(year) == 2:
            year = ("19" if int(year) >= 69 else "20") + year
        if len(year) == 4 and len(str(day)) <= 2:
            return datetime.date(int(year), int(month), int(day)).toordinal() - _EPOCH, guessed
    return np.nan, False


def _days(column: Column, dates: pa.Array, present: np.ndarray) -> np.ndarray:
    """Days since 1970, in the one order that fits every cell."""
    coded = pc.fill_null(dates, "").dictionary_encode()
    distinct, index = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    orders = listed(column.options.date_order or DATE_ORDERS)
    days, guessed, failed = {}, {}, {}
    for order in orders:
        parsed = np.reshape([_day(text, order) for text in distinct], (-1, 2))
        days[order], guessed[order] = parsed[index].T
        failed[order] = present & np.isnan(days[order])
    best = min(orders, key=lambda order: np.count_nonzero(failed[order]))
    column.refuse(
        failed[best],
        "is not a date like the others. Correct it or remove the line, or give the pattern, as in "
        f"{option('time_format', '%Y-%j')}.",
    )
    for other in orders:
        if not failed[other].any():
            column.refuse(
                present & (days[other] != days[best]),
                f"can be read in the order {best} or {other}, and no row settles it. Give "
                f"{option('date_order', best)}, or {other}.",
            )
    column.warn(
        guessed[best] > 0,
        "has no century. Years from 69 are taken as 19xx, and earlier ones as 20xx. Write four "
        "digits if that is wrong.",
    )
    return days[best]


def _spelled(column: Column, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since 1970, and which of the cells give their zone."""
    groups = pc.extract_regex(cells, _CLOCK)

    def part(name: str) -> pa.Array:
        return pc.fill_null(pc.struct_field(groups, name), "")

    def number(name: str) -> np.ndarray:
        text = pc.utf8_lpad(pc.replace_substring(part(name), ",", "."), 1, "0")
        return np.asarray(pc.cast(text, pa.float64()))

    days = _days(column, part("date"), flags(cells.is_valid()))
    hour, twelve_hour = number("hour"), matches(part("half"), ".")
    column.refuse(hour > np.where(twelve_hour, 12, 24), "has no such hour. Correct it.")
    hour = np.where(twelve_hour, hour % 12, hour) + np.where(matches(part("half"), "[pP]"), 12, 0)
    offset = 60 * number("hours") + number("minutes")
    offset = np.where(matches(part("sign"), "-"), -offset, offset)
    seconds = DAY * days + 60 * (60 * hour + number("minute") - offset) + number("second")
    return seconds, matches(part("zone"), ".")


def in_zone(column: Column, seconds: np.ndarray, zoned: np.ndarray, zone: str | None) -> TimeValues:
    """Put the cells that have no zone into the one that the user gave."""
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
        "Write its offset, such as +01:00, after it.",
    )
    return TimeValues(np.where(bare, placed, seconds), True, str(given))


def from_stamps(column: Column, times: Any) -> TimeValues:
    index = pd.DatetimeIndex(times)
    zone = getattr(index.tz, "key", None) or getattr(index.tz, "zone", None) or "UTC"
    return in_zone(column, seconds_of(index), np.full(len(index), bool(index.tz)), zone)


def compact_to_iso(column: Column, cells: pa.Array, expected: bool | None) -> pa.Array | None:
    """20200227 and its like in ISO's form, if that is what the column holds."""
    present, head = flags(cells.is_valid()), cells.drop_null()[:1000]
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
    zoned = "%z" in pattern.lower()
    times = pd.to_datetime(cells.to_pandas(), format=pattern, errors="coerce", utc=zoned)
    column.refuse(
        times.isna().to_numpy() & flags(cells.is_valid()),
        f"does not fit the pattern {pattern}. Correct either.",
    )
    return from_stamps(column, times)


def written_dates(column: Column, cells: pa.Array) -> TimeValues:
    """In ISO's form, or as people spell them."""
    for zone in (None, "UTC"):
        with contextlib.suppress(pa.ArrowInvalid):
            pc.cast(cells[:100], pa.timestamp("us", zone))  # A failure of all would be slow.
            return from_stamps(column, pc.cast(cells, pa.timestamp("us", zone)).to_pandas())
    return in_zone(column, *_spelled(column, cells), "UTC")
