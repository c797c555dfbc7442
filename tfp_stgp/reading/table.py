"""A table from a file or a DataFrame, whose columns are read on demand."""

import contextlib
import difflib
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import files, header
from .column import Column, Kind, matches
from .dates import TimeValues
from .header import folded
from .numbers import decimal_mark, read_numbers, warn_of_sentinels
from .options import Options, listed, option
from .splitting import split_text
from .times import read_times
from .workbooks import read_workbook


class Table:
    """`wanted` names the columns that will be asked for, which helps to find the header."""

    def __init__(self, source: Any, wanted: Sequence[Any], options: Options) -> None:
        self.options = options
        self._encoding_is_guess = self._from_1904 = False
        self._separator: str | None = None
        self._parsed: dict[int, Any] = {}
        self._frame: pd.DataFrame | None = None
        self.name = "the table"
        if isinstance(source, pd.DataFrame | pd.Series | Mapping):
            self._take_frame(pd.DataFrame(source))
        elif isinstance(source, str | os.PathLike) or hasattr(source, "read"):
            if not hasattr(source, "read"):
                self.name = "standard input" if source == "-" else os.fspath(source)
            self._take_file(files.contents(source, self.name), wanted)
        else:
            raise TypeError(
                f"A table must be a pandas DataFrame or a file's path, not {type(source).__name__}."
            )

    @classmethod
    def of(cls, source: Any, wanted: Sequence[Any], **options: Any) -> "Table":
        if isinstance(source, Table):
            return source
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"There is no option `{min(unknown)}`. Those for reading a table are: "
                f"{', '.join(Options.__annotations__)}."
            )
        return cls(source, wanted, Options(**options))

    def _take_frame(self, frame: pd.DataFrame) -> None:
        self._frame, index = frame, frame.index
        self.names = list(frame.columns)
        self._cells: list[Any] = [frame.iloc[:, i] for i in range(frame.shape[1])]
        for level, name in enumerate(index.names):
            values = index.get_level_values(level)
            if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
                name = "index"
            if name is not None and name not in self.names:
                self.names.append(name)
                self._cells.append(pd.Series(values))
        self._labels, self._row_word = index, "row"

    def _take_file(self, data: bytes, wanted: Sequence[Any]) -> None:
        if data.startswith(b"PAR1"):
            frame = files.parquet(data, self.name)
            named = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
            return self._take_frame(frame.reset_index(drop=not named))
        if data.startswith(b"PK\x03\x04"):
            cells, self._row_word = read_workbook(data, self.name, wanted, self.options), "row"
        else:
            text, self._encoding_is_guess = files.text(data, self.name, self.options)
            cells, self._row_word = split_text(text, self.name, wanted, self.options), "line"
        self.names, self._cells, self._labels, self._separator, self._from_1904 = cells

    def __len__(self) -> int:
        return len(self._labels)

    def row_name(self, index: int) -> str:
        return f"{self.name}, {self._row_word} {self._labels[index]}"

    def find(self, name: Any) -> int:
        """By exact name, then by name apart from case and spaces, then by position."""
        for key in (lambda x: x, str, folded):
            indices = [i for i, x in enumerate(self.names) if key(x) == key(name)]
            if len(indices) == 1:
                return indices[0]
            if indices:
                raise ValueError(
                    f"{self.name} has {len(indices)} columns named {name!r}. Rename one, or choose "
                    f"by position: {' or '.join(str(i + 1) for i in indices)}."
                )
        number = header.position(name)
        if number and number <= len(self.names):
            return number - 1
        spellings = {folded(x): x for x in self.names}
        close = difflib.get_close_matches(folded(name), spellings, 1)
        shown = ", ".join(f"{i} {x!r}" for i, x in enumerate(self.names[:60], 1))
        hint = f" Did you mean {spellings[close[0]]!r}?" if close else ""
        if self._encoding_is_guess and not str(name).isascii():
            hint += (
                f" The file was read as cp1252. If it is not, give {option('encoding', 'cp1251')}."
            )
        raise ValueError(
            f"{self.name} has no column {name!r}. Its columns, by position and name, are: "
            f"{shown[:2000]}.{hint}"
        )

    def name_of(self, name: Any) -> str:
        """What finds the column again in another table."""
        index = self.find(name)
        spelling = str(self.names[index])
        unique = list(map(str, self.names)).count(spelling) == 1
        return spelling if unique else f"column_{index + 1}"

    def column(self, name: Any) -> Column:
        return self._column(self.find(name))

    def _column(self, index: int) -> Column:
        name, cells = str(self.names[index]), self._cells[index]
        origin = self._from_1904, self._separator, self._mark
        return Column(name, cells, self.row_name, self.options, *origin)

    @functools.cached_property
    def _mark(self) -> str | None:
        """The decimal mark of a file's text. A DataFrame's columns may come from anywhere."""
        if self._frame is not None:
            return None
        heads = [Column("", x[:1000], self.row_name, self.options) for x in self._cells]
        texts = [x.cells if isinstance(x.cells, pa.Array) else x.text() for x in heads]
        return decimal_mark(pa.concat_arrays(texts))

    def numbers(self, name: Any) -> np.ndarray:
        index = self.find(name)
        if isinstance(self._parsed.get(index), TimeValues):
            raise ValueError(f"Column {name!r} is the time, so it cannot have another role too.")
        if index not in self._parsed:
            self._parsed[index] = read_numbers(self._column(index))
            warn_of_sentinels(self._column(index), self._parsed[index])
        return np.asarray(self._parsed[index])

    def times(self, name: Any, dated: bool | None = None) -> TimeValues:
        index = self.find(name)
        if not isinstance(self._parsed.get(index), TimeValues):
            self._parsed[index] = read_times(self._column(index), dated)
        return TimeValues(*self._parsed[index])

    def frame(self) -> pd.DataFrame:
        """The caller's rows. Columns of a file that were not read stay as they were written."""
        if self._frame is not None:
            return self._frame.copy()
        columns = [self._shown(index) for index in range(len(self.names))]
        return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(self.names, axis=1)

    def _shown(self, index: int) -> Any:
        read, column = self._parsed.get(index), self._column(index)
        cells = column.cells
        if isinstance(read, TimeValues):
            return read.as_given()
        if read is None and _survives_as_numbers(column):
            with contextlib.suppress(ValueError):
                read = read_numbers(column)
        if read is not None:
            whole = np.all(read % 1 == 0) and np.abs(read).max(initial=0) < 2**53
            return read.astype("int64") if whole else read
        if isinstance(cells, pd.Series):
            return cells.infer_objects()
        if self._encoding_is_guess:
            cure = f"name the file's encoding, as in {option('encoding', 'cp1251')}."
            column.warn(
                matches(cells, r"[^\x00-\x7f]"), f"was read as cp1252. If it looks wrong, {cure}"
            )
        return cells.to_pandas()


def _survives_as_numbers(column: Column) -> bool:
    """Leading zeros, long runs of digits, words and truth values would not."""
    if isinstance(column.cells, pd.Series):
        typed = column.values(column.kinds() == Kind.NUMBER)
        if any(isinstance(x, bool) or (isinstance(x, int) and abs(x) >= 2**53) for x in typed):
            return False
    return not matches(column.text(), r"^0\d|^\+|\d{16}|^\pL").any()


def read_table(source: Any, *, time: Any = None, numbers: Any = (), **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV (either may be gzipped), xlsx or Parquet file as `fit_table` would.

    :param time: the column to read as dates or numbers.
    :param numbers: columns that must hold numbers. Others become numbers where nothing is lost.
    :param options: `missing`, `date_order`, `time_format`, `timezone`, `decimal`, `separator`,
        `encoding` and `sheet`, for what the file does not settle itself.
    """
    table = Table.of(source, listed(time) + listed(numbers), **options)
    read = {table.find(name): table.times(name).shown() for name in listed(time)}
    read |= {table.find(name): table.numbers(name) for name in listed(numbers)}
    frame = table.frame()
    for index, values in read.items():
        if index < frame.shape[1]:
            frame.isetitem(index, values)
    return frame
