"""The names of a table's series. A series' code is its position among the known names."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tfp_stgp.files.reading.column import Column, label_of
from tfp_stgp.files.reading.options import some, warn
from tfp_stgp.files.reading.raw_table import taken
from tfp_stgp.files.reading.table import Table

NO_NAME = -1.0  # the code of a place that is not a named station

Key = tuple[str, ...]  # a name as text, with one part for each column


def _plain(value: Any) -> Any:
    """Return a cell as a value that can be saved."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if type(value) in (str, int, float, bool) else str(value)


@dataclasses.dataclass(frozen=True)
class NameColumn:
    """One of the columns that name the series, with a value for each series."""

    values: tuple[Any, ...]
    dtype: str
    categories: tuple[Any, ...] | None = None  # if the column is categorical
    ordered: bool = False

    @classmethod
    def like(cls, cells: pd.Series) -> "NameColumn":
        """Return a column that has no series yet, with the type of these cells."""
        if isinstance(dtype := cells.dtype, pd.CategoricalDtype):
            categories = tuple(map(_plain, dtype.categories))
            return cls((), str(dtype.categories.dtype), categories, bool(dtype.ordered))
        return cls((), f"string[{dtype.storage}]" if str(dtype) == "string" else str(dtype))

    @functools.cached_property
    def holds_numbers(self) -> bool:
        return self.dtype.lower().startswith(("int", "uint", "float", "double"))

    def value_of(self, label: str) -> Any:
        """Return the value that a cell's text stands for, so that 1 and 1.0 are one series."""
        for number in (int, float) if self.holds_numbers else ():
            with contextlib.suppress(ValueError):
                return number(label)
        return label

    def _typed(self, values: Sequence[Any]) -> pd.Series:
        cells = pd.Series(values, dtype=object)
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            typed = cells.astype(self.dtype)
            # A later table may bring a name that the first one's type cannot hold.
            if list(map(label_of, typed)) == list(map(label_of, cells)):
                return typed
        return cells

    def cells(self, more: Sequence[str] = ()) -> Any:
        """Return the values, and then some more, as an array of the column's own type."""
        values = [*self.values, *more]
        if self.categories is None:
            return self._typed(values).array
        categories = pd.Index(list(dict.fromkeys([*self.categories, *values])), dtype=object)
        codes = categories.get_indexer(pd.Index(values, dtype=object))
        return pd.Categorical.from_codes(codes, self._typed(list(categories)), self.ordered)


def _distinct_rows(columns: Sequence[Column]) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each distinct combination of cells, and each row's combination."""
    index = np.zeros(len(columns[0].cells), np.int64)
    for cells in (column.cells for column in columns):
        array = pd.arrays.ArrowExtensionArray(cells) if isinstance(cells, pa.Array) else cells.array
        codes, distinct = pd.factorize(array)
        index = pd.factorize(index * (len(distinct) + 1) + codes + 1)[0]
    # Combinations are numbered in the order in which they first appear.
    return np.flatnonzero(np.diff(np.maximum.accumulate(index), prepend=-1)), index


def _labels(column: Column, rows: np.ndarray) -> list[str | None]:
    """Return some cells as text. Only an empty or declared cell is missing."""
    labels = column._replace(cells=taken(column.cells, rows)).labels(as_written=True)
    return [None if x in column.options.missing else x for x in labels.to_pylist()]


@dataclasses.dataclass(frozen=True)
class SeriesNames:
    """The known series, in the order of their codes."""

    columns: tuple[NameColumn, ...]
    # For each column of space, each station's coordinate. It is None for one that moves.
    places: tuple[tuple[float | None, ...], ...] = ()

    @classmethod
    def of(cls, table: Table, names: Sequence[str], space: Sequence[str]) -> "SeriesNames":
        """Return the series that these columns of a table name."""
        columns = tuple(NameColumn.like(pd.Series(table.shown(name))) for name in names)
        return cls(columns, ((),) * len(space)).with_those_of(table, names, space)

    def __len__(self) -> int:
        return len(self.columns[0].values)

    @functools.cached_property
    def _codes(self) -> dict[Key, int]:
        keys = zip(*(map(label_of, column.values) for column in self.columns), strict=True)
        return {key: code for code, key in enumerate(keys)}

    def _key(self, labels: Sequence[str]) -> Key:
        pairs = zip(self.columns, labels, strict=True)
        return tuple(label_of(column.value_of(label)) for column, label in pairs)

    def _key_of_cells(self, labels: Sequence[str | None]) -> Key | None:
        """Return the name in a row's cells, in which None is an empty one, or None if it has none.

        A part that is text may be empty beside one that is not, as a country may have no province.
        """
        pairs = zip(self.columns, labels, strict=True)
        if not any(labels) or any(x is None and column.holds_numbers for column, x in pairs):
            return None
        return self._key([label or "" for label in labels])

    def name(self, code: int) -> str:
        """Return a series' name as text, with commas between its parts."""
        if code >= len(self):
            return f"(new {code + 1 - len(self)})"
        return ", ".join(filter(None, (label_of(column.values[code]) for column in self.columns)))

    def code(self, name: Any) -> int:
        """Return the code of a known series, from its value in each column or from its `name`."""
        parts = list(map(label_of, name if isinstance(name, tuple | list) else [name]))
        if len(parts) == 1 < len(self.columns):
            parts = [part.strip() for part in parts[0].split(",")]
        if len(parts) == len(self.columns) and self._key(parts) in self._codes:
            return self._codes[self._key(parts)]
        known = [self.name(code) for code in range(len(self))]
        if known.count(", ".join(parts)) == 1:  # A name leaves out its empty parts.
            return known.index(", ".join(parts))
        raise ValueError(f"The model has no series {name!r}. Choose among {some(known)}.")

    def read(self, table: Table, names: Sequence[str]) -> tuple[np.ndarray, dict[Key, int]]:
        """Return each row's code, or NaN if it has no name, and the first row of each new series.

        New series take the codes after the known ones, in the order of their names.
        """
        columns = [table.column(name) for name in names]
        firsts, index = _distinct_rows(columns)
        cells = zip(*(_labels(column, firsts) for column in columns), strict=True)
        keys = list(map(self._key_of_cells, cells))
        new = {x: int(i) for x, i in zip(keys, firsts, strict=True) if x and x not in self._codes}
        new = {key: new[key] for key in sorted(new, key=self._order)}
        codes = self._codes | {key: code for code, key in enumerate(new, len(self))}
        return np.array([codes[key] if key else np.nan for key in keys], float)[index], new

    def _order(self, key: Key) -> list[tuple[bool, Any]]:
        values = map(NameColumn.value_of, self.columns, key)
        return [(isinstance(value, str), value) for value in values]

    def with_those_of(
        self, table: Table, names: Sequence[str], space: Sequence[str]
    ) -> "SeriesNames":
        """Return these series and then the table's new ones."""
        if not all(map(table.has, names)):
            return self
        codes, new = self.read(table, names)
        if not new:
            return self
        columns = []
        for part, (name, column) in enumerate(zip(names, self.columns, strict=True)):
            cells = pd.Series(table.shown(name)).iloc[list(new.values())]
            values = [_plain(x) if key[part] else "" for x, key in zip(cells, new, strict=True)]
            if column.dtype != NameColumn.like(cells).dtype:
                values = [column.value_of(label_of(value)) for value in values]
            columns.append(dataclasses.replace(column, values=(*column.values, *values)))
        places, new_codes = [], len(self) + np.arange(len(new), dtype=float)
        for name, known in zip(space, self.places, strict=True):
            given = table.numbers(name, is_place=True) if table.has(name) else codes * np.nan
            ends = pd.Series(given).groupby(codes).agg(["min", "max"]).reindex(new_codes)
            places.append((*known, *(x if x == y else None for x, y in ends.to_numpy().tolist())))
        return SeriesNames(tuple(columns), tuple(places))

    def cells(self, codes: np.ndarray) -> list[Any]:
        """Return an array for each column, with the names of these codes."""
        codes = codes.astype(int)
        new = [self.name(code) for code in range(len(self), codes.max(initial=0) + 1)]
        return [column.cells(new).take(codes, allow_fill=True) for column in self.columns]

    def places_of(self, table: Table, names: Sequence[str]) -> np.ndarray:
        """Return [N, space]: the coordinates of the stations that a table's rows name."""
        codes = self.read(table, names)[0]
        known = np.vstack([np.array(self.places, float).T, np.full(len(self.places), np.nan)])
        places = known[np.fmin(codes, len(self)).astype(int)]
        table.column(names[0]).refuse(
            np.isnan(places).any(1) & ~np.isnan(codes),
            "is not a station with one known place. Give the table its coordinates.",
        )
        return np.asarray(places)


def warn_of_new_series(names: Sequence[str]) -> None:
    """Warn of separate series that are to be predicted, though no row of them was fitted."""
    if names:
        warn(
            f"The model has not seen the series {some(list(names))}, so it can go only by what the "
            "other series are like. Check the name, or add the series' rows with `update`."
        )
