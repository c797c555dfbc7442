"""Reading a column of times of day, and a column of their zones."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import Column, Kind, as_mask, matches, mostly
from .dates import CLOCK, DAY, clock_seconds
from .header import folded
from .numbers import read_counter
from .roles import is_clock
from .times import read_times
from .zones import offset_seconds


def _written_clock(column: Column, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return seconds since midnight and offsets, each [N], from text such as 17:30 or 5 PM."""
    for pattern, plain in (
        (r"^.*\d[T ](\d\d:\d\d)", r"\1"),  # A typed date or duration, as text.
        (r"^0 days? ", ""),
        (r"^(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),
        (r"^(\d\d?)[.hH](\d\d)$", r"\1:\2"),
        (r"^(\d\d?)( ?[aApP][mM])$", r"\1:00\2"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, plain)
    bad = as_mask(cells.is_valid()) & ~matches(cells, rf"(?i)^{CLOCK}$")
    column.refuse(bad, "is not a time of day. Correct it.")
    seconds, offsets = clock_seconds(column, pc.extract_regex(cells, rf"(?i)^{CLOCK}$"))
    return np.where(as_mask(cells.is_valid()), seconds, np.nan), offsets


def _numeric_clock(column: Column, is_hour: bool) -> np.ndarray:
    """Return seconds since midnight [N], from numbers that stand for times of day.

    They may be like 17, 17.5, 17.30, 1730 or 173000, or be a spreadsheet's fractions of a day.
    """
    values = read_counter(column, "a time of day", 0, 240000, whole=False)
    most, hundredths = np.nanmax(values, initial=0), np.round(100 * (values % 1), 6)
    fractions = hundredths[hundredths > 0]
    digits = column.labels().filter(matches(column.labels(), r"^\d+$"))
    width = max(pc.max(pc.utf8_length(digits)).as_py() or 0, len(str(int(most))))
    name = folded(column.name)
    is_packed = name in ("hhmm", "hrmn", "hhmmss") or mostly(column.text(), r"^\d{4}(\d\d)?$")
    if not len(fractions) and (is_packed or (width > 2 and np.mean(values > 24) > 0.25)):
        values = values if width > 4 or name == "hhmmss" else 100 * values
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


def read_clock(column: Column, is_hour: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return seconds since midnight and offsets, as `clock_seconds` does."""
    kinds, unzoned = column.kinds(), np.full(len(column.cells), np.nan)
    lengths = kinds == Kind.DURATION
    if lengths.any():
        seconds = read_times(column.only(lengths), False).values * DAY
        others, offsets = _written_clock(column, column.only(~lengths).labels())
        return np.where(lengths, np.round(seconds, 6), others), offsets
    if is_clock(column) or np.any(kinds == Kind.DATE) or mostly(column.text(), ":"):
        return _written_clock(column, column.labels())
    return _numeric_clock(column, is_hour), unzoned


def read_offsets(column: Column) -> np.ndarray:
    """Return a column of zones as seconds east of UTC [N]."""
    labels = column.labels()
    coded = pc.fill_null(labels, "").dictionary_encode()
    offsets = np.array(list(map(offset_seconds, coded.dictionary.to_pylist())), float)
    offsets = offsets[coded.indices.to_numpy()]
    cure = "is not a known zone. Write its offset, such as -04:00."
    column.refuse(np.isnan(offsets) & as_mask(labels.is_valid()), cure)
    return offsets
