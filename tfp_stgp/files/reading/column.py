"""One column of a table, with the means to name any of its cells in a message.

A cell holds text or a typed value. Only text is parsed, so decimal marks and date patterns never
touch a typed value, even where one column holds both.
"""

import datetime
import decimal
import enum
import numbers
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .options import Options, warn

TEXT = pa.large_string()
_MISSING = [
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nd"),
    *("n.d.", "<na>", "#n/a", "#na", "#nv", "\\n", "(null)", "no data", "nodata", "k.a."),
]
_MARKS = [mark * count for mark in "-–—.?*" for count in range(1, 9)] + [":"]
_NO_VALUE = ["", "NaN", "NaT", *_MARKS, *_MISSING]
_NO_VALUE += [
    *map(str.upper, _MISSING),
    *map(str.title, _MISSING),
    *map(str.capitalize, _MISSING),
]
_NO_NUMBER = [*_NO_VALUE, "MM"]  # That is a buoy's gap, but as a label it is a unit or a country.


def is_word(cell: str) -> bool:
    """Return whether some text neither starts like a number nor means that there is no value."""
    return cell not in _NO_NUMBER and not re.match(r"""[-+−'=".,]*\d|: """, cell)


def as_mask(array: pa.Array) -> np.ndarray:
    """Return an Arrow array of booleans as a NumPy array, with null as false."""
    return np.array(pc.fill_null(array, False).to_numpy(zero_copy_only=False))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Return which cells [N] hold a match of a regular expression. A null cell holds none."""
    return as_mask(pc.match_substring_regex(cells, pattern))


def mostly(cells: pa.Array, pattern: str) -> bool:
    """Return whether more than half of the cells that are not null match a regular expression."""
    cells = cells.drop_null()
    return len(cells) > 0 and bool(matches(cells, pattern).mean() > 0.5)


class Kind(enum.IntEnum):
    """The type of the value in a cell."""

    EMPTY = enum.auto()
    TEXT = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    DURATION = enum.auto()
    TIME_OF_DAY = enum.auto()


_KINDS = {**dict.fromkeys("biuf", Kind.NUMBER), "M": Kind.DATE, "m": Kind.DURATION}


def label_of(value: object) -> str:
    """Return a typed cell as text. A whole number has no decimal point."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value)) if abs(float(value)) < 1e15 else str(value)
    return str(value).strip()


def _kind_of(cls: type) -> Kind:
    if issubclass(cls, datetime.date | np.datetime64 | pd.Period):
        return Kind.DATE
    if issubclass(cls, datetime.timedelta | np.timedelta64):  # NumPy's is an integer too.
        return Kind.DURATION
    if issubclass(cls, datetime.time):
        return Kind.TIME_OF_DAY
    if issubclass(cls, numbers.Real | decimal.Decimal | np.bool_):
        return Kind.NUMBER
    return Kind.TEXT


class Column(NamedTuple):
    """A column's name and cells, with the options and the facts of its file that govern parsing."""

    name: str
    cells: pa.Array | pd.Series  # [N] of trimmed text, or of values of any type
    row_name: Callable[[int], str]  # gives the words for a row, such as "a.csv, line 7"
    options: Options
    from_1904: bool = False  # whether it is from a workbook that counts its days from then
    separator: str | None = None  # what separates the cells in its file
    table_mark: str | None = None  # the decimal mark that most of its file's cells need

    @property
    def typed(self) -> pd.Series | None:
        """The cells as a Series if they all have one type other than text, and otherwise None."""
        if not isinstance(self.cells, pd.Series):
            return None
        cells = self.cells.infer_objects()
        if isinstance(cells.dtype, pd.PeriodDtype):
            return cells.dt.to_timestamp()
        return None if cells.dtype.kind in "OUS" else cells

    def head(self, count: int = 1000) -> "Column":
        """Return the column cut to its first `count` cells."""
        cells = self.cells.iloc if isinstance(self.cells, pd.Series) else self.cells
        return self._replace(cells=cells[:count])

    def kinds(self) -> np.ndarray:
        """Return the `Kind` of each cell [N]. Words for no value count as text."""
        if not isinstance(self.cells, pd.Series):
            return np.full(len(self.cells), Kind.TEXT)
        if isinstance(self.cells.dtype, pd.StringDtype):
            return np.where(self.cells.isna(), Kind.EMPTY, Kind.TEXT)
        if kind := _KINDS.get(self.cells.dtype.kind):
            return np.where(self.cells.isna(), Kind.EMPTY, kind)
        classes = list(map(type, self.cells))
        known = {cls: int(_kind_of(cls)) for cls in set(classes)}
        return np.where(self.cells.isna(), Kind.EMPTY, [known[cls] for cls in classes])

    def values(self, chosen: np.ndarray) -> np.ndarray:
        """Return the typed cells that a mask [N] chooses, as an array of objects."""
        return np.asarray(self.cells[chosen].astype(object))

    def only(self, chosen: np.ndarray) -> "Column":
        """Return the column with every cell emptied but those that a mask [N] chooses."""
        if chosen.all():
            return self
        cells = np.array(self.cells.astype(object))
        cells[~chosen] = None
        return self._replace(cells=pd.Series(cells, dtype=object))

    def text(self) -> pa.Array:
        """Return the cells that are text [N], with nulls for those that are missing or typed."""
        cells = self.cells
        if isinstance(cells, pd.Series):
            cells = self.only(np.isin(self.kinds(), (Kind.TEXT, Kind.EMPTY))).cells
            try:
                cells = pa.array(cells.astype("string[pyarrow]"))
            except UnicodeDecodeError:  # Bytes, such as GeoParquet's shapes, are no text.
                cells = pa.array(cells.map(repr, na_action="ignore").astype("string[pyarrow]"))
            cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
            cells = pc.utf8_trim_whitespace(cells.cast(TEXT))
        absent = pc.is_in(cells, pa.array(_NO_NUMBER + self.options.missing, TEXT))
        return pc.if_else(absent, None, cells) if pc.any(absent).as_py() else cells

    def labels(self, as_written: bool = False) -> pa.Array:
        """Return every cell as text [N], with nulls for those that are missing.

        With `as_written`, only empty cells are missing, because a word such as NA may name a
        station.
        """
        cells = self.cells
        if isinstance(cells, pd.Series):
            try:
                codes, distinct = pd.factorize(cells.array)
            except TypeError:  # Lists and records have no hash.
                codes, distinct = pd.factorize(cells.map(str, na_action="ignore").array)
            cells = pa.array([*(label_of(distinct[i]) for i in range(len(distinct))), None], TEXT)
            cells = cells.take(np.where(codes < 0, len(distinct), codes))
        words = [x for x in self.options.missing if is_word(x)]
        absent = [""] if as_written else _NO_VALUE + words
        return pc.if_else(pc.is_in(cells, pa.array(absent, TEXT)), None, cells)

    def _describe(self, bad: np.ndarray) -> str:
        """Return the place and value of the first cell in a mask, as the subject of a sentence."""
        index, count = int(np.argmax(bad)), np.count_nonzero(bad)
        typed = isinstance(self.cells, pd.Series)
        value = str(self.cells.iloc[index] if typed else self.cells[index])
        more = f" (and {count - 1:,} more like it)" if count > 1 else ""
        shown = value if len(value) <= 40 else f"{value[:37]}..."
        return f"{self.row_name(index)}, column {self.name!r}: {shown!r}{more}"

    def refuse(self, bad: np.ndarray, why: str) -> None:
        """Raise an error that names the first cell in the mask `bad` [N], if there is one."""
        if bad.any():
            raise ValueError(f"{self._describe(bad)} {why}")

    def warn(self, odd: np.ndarray, why: str) -> None:
        """Issue a warning that names the first cell in the mask `odd` [N], if there is one."""
        if odd.any():
            warn(f"{self._describe(odd)} {why}")
