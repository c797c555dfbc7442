"""A table's columns as they were written, and finding one by its name or position."""

import contextlib
import dataclasses
import difflib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import files
from .column import Column, Kind, matches
from .contents import Contents
from .header import bare, folded, position
from .numbers import FLAG, decimal_mark, read_numbers
from .options import Options, option

_SPELLINGS: list[Callable[[Any], Any]] = [lambda x: x, str, folded, bare]  # the strictest first


def taken(cells: Any, rows: np.ndarray) -> Any:
    """Return some rows of a column's cells, which are a Series or an Arrow array."""
    if isinstance(cells, pd.Series):
        return cells.iloc[rows].reset_index(drop=True)
    return cells.take(rows)


class RawTable:
    """A table's unparsed columns, which can be found by name, reshaped and named in messages."""

    def __init__(self, contents: Contents, options: Options) -> None:
        self.options, self._origin = options, contents._replace(cells=[])
        self.name, self.labels, self.geometry = contents.name, contents.labels, contents.geometry
        self.stacked: str | None = None  # the key column that `wide` made, if it was given
        self.stacked_time: list[str] = []  # the columns of the time, if that key is or ends it
        self.wanted: list[Any] = []  # the names that the caller will ask for
        self.wide_names: list[str] = []
        self.station_key: str | None = None
        self.station_names: list[Any] = []  # of the columns that came from `stations`
        self._rows = contents.rows
        self.set_columns(contents.names, contents.cells)
        self._frame = contents.frame  # the caller's own, until its columns change

    def set_columns(self, names: Sequence[Any], cells: Sequence[Any], rows: Any = None) -> None:
        """Replace all the columns. `rows` says which of the present rows each new one
        comes from.
        """
        self.names, self.cells, self._frame = list(names), list(cells), None
        self._rows = self._rows if rows is None else self._rows[rows]
        self._indices: list[dict[Any, list[int]]] = [{} for _ in _SPELLINGS]
        for spell, indices in zip(_SPELLINGS, self._indices, strict=True):
            for index, name in enumerate(self.names):
                indices.setdefault(spell(name), []).append(index)

    def keep(self, rows: np.ndarray) -> None:
        """Keep only the rows at these positions."""
        self.cells, self._rows = [taken(x, rows) for x in self.cells], self._rows[rows]
        self._frame = None if self._frame is None else self._frame.iloc[rows]

    def __len__(self) -> int:
        return len(self._rows)

    def row_name(self, index: int) -> str:
        """Return the words for a row in a message, such as "a.csv, line 7 (Feb)"."""
        name = self._origin.row_name(self._rows[index])
        return f"{name} ({self.cells[self.find(self.stacked)][index]})" if self.stacked else name

    def has(self, name: Any) -> bool:
        """Return whether a column has that name. A position does not count."""
        return bare(name) in self._indices[-1]

    def find(self, name: Any, by_position: bool = True) -> int:
        """Return a column's index: by exact name, then apart from case and spaces, then by
        position.
        """
        for spell, known in zip(_SPELLINGS, self._indices, strict=True):
            indices = [] if isinstance(name, list) else known.get(spell(name), [])
            # A wide row may give its year at both ends.
            if indices and all(_same(self.cells[i], self.cells[indices[0]]) for i in indices[1:]):
                return indices[0]
            if indices:
                raise ValueError(
                    f"{self.name} has {len(indices)} columns named {name!r}. Rename one, or choose "
                    f"by position: {' or '.join(str(i + 1) for i in indices)}."
                )
        number = position(name)
        if by_position and number and number <= len(self.names):
            return number - 1
        shown = ", ".join(f"{i} {x!r:.200}" for i, x in enumerate(self.names[:60], 1))
        raise ValueError(
            f"{self.name} has no column {name!r}. Its columns, by position and name, are: "
            f"{shown[:2000]}.{self._hint(name)}"
        )

    def _hint(self, name: Any) -> str:
        """Return a sentence that suggests why no column has this name, or an empty string."""
        if self._origin.guessed_bytes and not str(name).isascii():
            for encoding, text in files.code_pages(self._origin.guessed_bytes):
                if folded(name) in folded(text):
                    return f" The file was read as cp1252. Give {option('encoding', encoding)}."
        spellings = {folded(x)[:200]: x for x in self.names}
        close = difflib.get_close_matches(folded(name), spellings, 1)
        return f" Did you mean {spellings[close[0]]!r}?" if close else ""

    def name_of(self, name: Any) -> str:
        """Return a name for a column that will find it again in another table of the same form."""
        index = self.find(name)
        spelling = str(self.names[index])
        return spelling if len(self._indices[1][spelling]) == 1 else f"column_{index + 1}"

    def column(self, name: Any) -> Column:
        return self.column_at(self.find(name))

    def column_at(self, index: int) -> Column:
        name, cells = str(self.names[index]), self.cells[index]
        origin = self._origin.from_1904, self._origin.separator, self._mark
        return Column(name, cells, self.row_name, self.options, *origin)

    @functools.cached_property
    def _mark(self) -> str | None:
        """The decimal mark of a file's text. It is None for a DataFrame, whose columns
        may differ.
        """
        if self._origin.frame is not None:
            return None
        heads = [Column("", x[:1000], self.row_name, self.options) for x in self.cells[:200]]
        texts = [x.cells if isinstance(x.cells, pa.Array) else x.text() for x in heads]
        return decimal_mark(pa.concat_arrays(texts))

    def is_typed(self, index: int) -> bool:
        """Return whether the source gave the column a type, which it should keep."""
        return self._origin.frame is not None and isinstance(self.cells[index], pd.Series)

    def as_written(self, index: int, codes: bool = True) -> Any:
        """Return a column that nobody asked to have parsed: as numbers if nothing is lost, or as
        text.

        Without `codes`, those that were declared missing are kept as numbers.
        """
        column = self.column_at(index)
        if self.is_typed(index):
            return column.cells.reset_index(drop=True)
        if column.name not in (self.stacked, self.station_key) and _survives_as_numbers(column):
            options = self.options if codes else dataclasses.replace(self.options, missing=())
            with contextlib.suppress(ValueError):
                return integers_if_whole(read_numbers(column._replace(options=options)))
        if isinstance(column.cells, pd.Series):
            return column.cells.infer_objects()
        data = self._origin.guessed_bytes
        if data and (foreign := matches(column.cells, r"[^\x00-\x7f]")).any():
            other = option("encoding", next(files.code_pages(data))[0])
            why = f"was read as cp1252. If it looks wrong, name the file's encoding, as in {other}."
            column.warn(foreign, why)
        return column.cells.to_pandas()


def integers_if_whole(values: np.ndarray) -> np.ndarray:
    """Return floats as integers if that changes none of them."""
    whole = np.all(values[:100] % 1 == 0) and np.all(values % 1 == 0)
    return values.astype("int64") if whole and np.abs(values).max(initial=0) < 2**53 else values


def _same(cells: Any, others: Any) -> bool:
    return type(cells) is type(others) and bool(cells.equals(others))


def _survives_as_numbers(column: Column) -> bool:
    """Return whether a column has nothing that numbers would lose.

    They would lose leading zeros, long runs of digits, flags, words and truth values.
    """
    if isinstance(column.cells, pd.Series):
        typed = column.values(column.kinds() == Kind.NUMBER)
        if any(isinstance(x, bool) or (isinstance(x, int) and abs(x) >= 2**53) for x in typed):
            return False
    text = column.text()
    if text.null_count == len(text) and matches(column.labels(), "^MM$").any():
        return False  # With no number beside it, this may be a unit or a country.
    return not matches(text, r"^0\d|^\+|\d{16}|^[A-Za-z]|\d ?[*#†‡]+$|" + FLAG).any()
