"""A table from a file or a DataFrame, whose columns are read on demand."""

import contextlib
import dataclasses
import difflib
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import archives, files, header, netcdf, points, reshaping
from .codes import warn_of_codes
from .column import TEXT, Column, Kind, matches
from .dates import TimeValues, month_number
from .header import bare, folded
from .numbers import decimal_mark, read_numbers
from .options import Options, listed, option, some, warn
from .parts import finer_parts, is_clock, join_times
from .splitting import split_text
from .times import read_times
from .workbooks import read_workbook


def _flat(names: Sequence[Any]) -> list[Any]:
    """A list among them is of the parts of a time."""
    return [x for name in names for x in (name if isinstance(name, list) else [name])]


class Table:
    """`wanted` names the columns that will be asked for, which helps to find the header."""

    def __init__(self, source: Any, wanted: Sequence[Any], options: Options) -> None:
        self.options, self.name, self.labels = options, "the table", netcdf.Labels()
        self.geometry: Any = None  # the name of a GeoDataFrame's column of shapes
        self.stacked: str | None = None  # "month" or "station", if the table was wide
        self.wide_names: list[str] = []
        self.station_key: str | None = None
        self.station_names: list[Any] = []  # of the columns that came from `stations`
        self._wanted = [*_flat(wanted), *options.where, *reshaping.wide_names(options.wide)]
        self._guessed_bytes: bytes | None = None  # of a file whose code page is a guess
        self._from_1904 = self._is_typed = False
        self._separator: str | None = None
        self._parsed: dict[Any, Any] = {}
        self._said: set[str] = set()
        self._frame: pd.DataFrame | None = None
        self._take(source)
        self.reshape(options.where, options.wide, options.stations)

    @classmethod
    def of(cls, source: Any, wanted: Sequence[Any], **options: Any) -> "Table":
        if isinstance(source, Table):
            return source
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"There is no option `{min(unknown)}`. Those for reading a table are: "
                f"{', '.join(Options.names())}."
            )
        return cls(source, wanted, Options(**options))

    def _take(self, source: Any) -> None:
        if netcdf.is_xarray(source):
            self._take_dataset(source)
        elif isinstance(source, pd.DataFrame | pd.Series | Mapping):
            self._take_frame(pd.DataFrame(source))
            if isinstance(source, pd.DataFrame):
                self._take_points(source)
        elif hasattr(source, "read"):
            self._take_file(files.contents(source, self.name))
        elif isinstance(source, str | os.PathLike):
            self.name = "standard input" if source == "-" else os.fspath(source)
            if source != "-" and netcdf.is_netcdf_path(source):
                self._take_netcdf(source)
            else:
                self._take_file(files.contents(source, self.name))
        else:
            raise TypeError(
                "A table must be a pandas DataFrame or a file's path, or an xarray Dataset or "
                f"DataArray, not {type(source).__name__}."
            )

    def _take_frame(self, frame: pd.DataFrame) -> None:
        self._frame, self._is_typed, index = frame, True, frame.index
        self.names = list(frame.columns)
        self._cells: list[Any] = [frame.iloc[:, i] for i in range(frame.shape[1])]
        for level, name in enumerate(index.names):
            values = index.get_level_values(level)
            if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
                name = "index"
            if name is not None and name not in self.names:
                self._add(name, pd.Series(values))
        self._labels, self._row_word = index, "row"

    def _take_points(self, frame: pd.DataFrame) -> None:
        self.geometry = points.geometry_name(frame)
        if self.geometry is None or not points.holds_points(frame[self.geometry]):
            return
        degrees = points.is_geographic(frame)
        names = ["lon", "lat"] if degrees else ["x", "y"]
        if any(map(self.has, names)):
            names = [f"{self.geometry}_{x}" for x in names]
        places = points.coordinates(frame[self.geometry])
        for name, values in zip(names, places.T, strict=True):
            self._add(name, pd.Series(values))
        self.labels = netcdf.Labels(space=tuple(names), degrees=degrees)

    def _take_dataset(self, dataset: Any) -> None:
        frame, self.labels = netcdf.flattened(dataset, self.name, self._wanted, self.options)
        self._take_frame(frame)

    def _take_netcdf(self, source: Any) -> None:
        with netcdf.opened(source, self.name) as dataset:
            self._take_dataset(dataset)

    def _take_file(self, data: bytes) -> None:
        options = self.options
        is_zip = data.startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if is_zip and (member := archives.unzipped(data, self.name, options)):
            self.name, data = f"{self.name} ({member[0]})", member[1]
            if options.sheet == member[0]:
                options = dataclasses.replace(options, sheet=None)
        if data.startswith(netcdf.SIGNATURES):
            return self._take_netcdf(data)
        if data.startswith(b"PAR1"):
            frame = files.parquet(data, self.name)
            named = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
            return self._take_frame(frame.reset_index(drop=not named))
        if data.startswith(b"PK\x03\x04"):
            cells, self._row_word = read_workbook(data, self.name, self._wanted, options), "row"
        else:
            text, guessed = files.text(data, self.name, options)
            self._guessed_bytes = data if guessed else None
            cells, self._row_word = split_text(text, self.name, self._wanted, options), "line"
        self.names, self._cells, self._labels, self._separator, self._from_1904 = cells

    def _add(self, name: Any, cells: Any) -> None:
        self.names.append(name)
        self._cells.append(cells)

    def reshape(self, where: Mapping[Any, Any], wide: Any, stations: Any) -> None:
        """Rows are chosen as early as their column exists."""
        left = self._keep_where(where)
        if listed(wide):
            self._stack(reshaping.wide_columns(wide, self.find, self.has))
            left = self._keep_where(left)
        if stations is not None:
            self._join(stations)
            left = self._keep_where(left)
        for name in left:
            self.find(name)

    def _keep_where(self, where: Mapping[Any, Any]) -> dict[Any, Any]:
        """Returns the conditions whose columns the table lacks."""
        for name in filter(self.has, where):
            rows = reshaping.rows_where(self.column(name), where[name], self.name)
            self._cells = [reshaping.taken(x, rows) for x in self._cells]
            self._labels = self._labels[rows]
            self._frame = None if self._frame is None else self._frame.iloc[rows]
        return {name: value for name, value in where.items() if not self.has(name)}

    def _stack(self, indices: list[int]) -> None:
        self.wide_names = names = [str(self.names[i]) for i in indices]
        self.stacked = "month" if all(map(month_number, names)) else "station"
        others = sorted(set(range(len(self.names))) - set(indices))
        if taken := {self.stacked, "value"} & {self.names[i] for i in others}:
            raise ValueError(
                f"`wide` makes the columns {self.stacked!r} and 'value', but {self.name} already "
                f"has {min(taken)!r}. Rename that one."
            )
        files.require_small(self.name, cells=len(self) * len(indices) * (len(others) + 2))
        rows, which = np.divmod(np.arange(len(self) * len(indices)), len(indices))
        values = reshaping.stacked([self._cells[i] for i in indices])
        self.names = [self.names[i] for i in others]
        self._cells = [reshaping.taken(self._cells[i], rows) for i in others]
        self._add(self.stacked, pa.array(names, TEXT).take(which))
        self._add("value", values)
        self._labels, self._frame = self._labels[rows], None

    def _join(self, source: Any) -> None:
        stations = Table.of(source, [], missing=self.options.missing)
        if stations.name == "the table":
            stations.name = "the table of stations"
        shared = [x for x in stations.names if folded(x) in map(folded, self.names)]
        if len(shared) != 1:
            raise ValueError(
                f"{self.name} and {stations.name} must share one column, of the stations' codes, "
                f"but they share {some(shared)}. Rename or remove columns. The first has "
                f"{some(self.names)}, and the second {some(stations.names)}."
            )
        self.station_key, known = self.name_of(shared[0]), stations.column(shared[0])
        rows = reshaping.station_rows(self.column(shared[0]), known, stations.name)
        self.station_names = [x for x in stations.names if x not in (*shared, stations.geometry)]
        frame = pd.DataFrame({x: stations.shown(x) for x in [*shared, *self.station_names]})
        reshaping.refuse_repeats(known, frame, rows)
        for name in self.station_names:
            self._add(name, frame[name].reindex(rows).reset_index(drop=True))
        self.labels = self.labels if self.labels.space else stations.labels._replace(dimensions={})
        self._frame = None

    def __len__(self) -> int:
        return len(self._labels)

    def row_name(self, index: int) -> str:
        name = f"{self.name}, {self._row_word} {self._labels[index]}"
        return f"{name} ({self._cells[self.find(self.stacked)][index]})" if self.stacked else name

    def warn_once(self, message: str) -> None:
        """The command looks at a table before the fit does."""
        if message not in self._said:
            self._said.add(message)
            warn(message)

    def has(self, name: Any) -> bool:
        """Whether a column has that name. A position does not count."""
        return bare(name) in map(bare, self.names)

    def find(self, name: Any) -> int:
        """By exact name, then by name apart from case and spaces, then by position."""
        for key in (lambda x: x, str, folded, bare):
            indices = [i for i, x in enumerate(self.names) if key(x) == key(name)]
            # A wide row may give its year at both ends.
            if indices and all(self._cells[i].equals(self._cells[indices[0]]) for i in indices[1:]):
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
        if self._guessed_bytes and not str(name).isascii():
            pages = files.code_pages(self._guessed_bytes)
            if fitting := [x for x, text in pages if folded(name) in folded(text)]:
                hint = f" The file was read as cp1252. Give {option('encoding', fitting[0])}."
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
        if self._is_typed:
            return None
        heads = [Column("", x[:1000], self.row_name, self.options) for x in self._cells[:200]]
        texts = [x.cells if isinstance(x.cells, pa.Array) else x.text() for x in heads]
        return decimal_mark(pa.concat_arrays(texts))

    def numbers(self, name: Any, is_place: bool = False) -> np.ndarray:
        """A far station repeats its coordinates, so a place is not suspected of being a code."""
        index = self.find(name)
        if isinstance(self._parsed.get(index), TimeValues):
            raise ValueError(f"Column {name!r} is the time, so it cannot have another role too.")
        if index not in self._parsed:
            self._parsed[index] = read_numbers(self._column(index))
            is_place = is_place or self.names[index] in self.station_names
            warn_of_codes(self._column(index), self._parsed[index], any_value=not is_place)
        return np.asarray(self._parsed[index])

    def time_parts(self, time: Any) -> list[str]:
        """The columns that make up a time. The months of a wide table are one of them."""
        names = [self.name_of(x) for x in listed(time)]
        if self.stacked == "month" and "month" not in names:
            names.insert(1, "month")
        return names

    def times(self, name: Any, dated: bool | None = None) -> TimeValues:
        """Of one column, or of a list of columns joined."""
        if isinstance(name, list) and len(name) > 1:
            return self._joined_times(tuple(map(self.find, name)))
        index = self.find(name[0] if isinstance(name, list) else name)
        if not isinstance(self._parsed.get(index), TimeValues):
            column = self._column(index)
            if is_clock(column) and not self.options.time_format:
                self._refuse_clock(column)
            self._parsed[index] = read_times(column, dated)
        return TimeValues(*self._parsed[index])

    def _refuse_clock(self, column: Column) -> None:
        if matches(column.text()[:1000], r"^\d\d?:\d\d[\d:.]*$").any():
            raise ValueError(
                f"Column {column.name!r} of {self.name} holds times of day with no date. Name the "
                "date's column and this one together as the time. In `read_table`, that is a "
                "list within the list of time columns."
            )

    def _joined_times(self, indices: tuple[int, ...]) -> TimeValues:
        if indices not in self._parsed:
            spare = np.zeros(len(self), bool)
            if self.stacked == "month":
                spare = np.isnan(self.numbers("value"))
            self._parsed[indices] = join_times(list(map(self._column, indices)), spare)
        return TimeValues(*self._parsed[indices])

    def warn_of_unused_time(
        self, parts: list[str], used: Sequence[Any], nested: bool = False
    ) -> None:
        """`nested` spells the cure for `read_table`."""
        taken = set(map(self.find, [*parts, *used]))
        others = [self._column(i) for i in range(min(len(self.names), 100)) if i not in taken]
        if finer := [x.name for x in finer_parts(self.times(parts), others)]:
            names = [x for x in parts if (x, self.stacked) != ("month", "month")] + finer
            cure = f"time={[names]!r}" if nested else option("time", names)
            self.warn_once(
                f"Rows of {self.name} share their {some(parts)}, but differ in {some(finer)}. If "
                f"that is part of the time, give {cure}."
            )

    def frame(self) -> pd.DataFrame:
        """The caller's rows. Columns of a file that were not read stay as they were written."""
        if self._frame is not None:
            return self._frame.copy()
        columns = [self._shown(index) for index in range(len(self.names))]
        return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(self.names, axis=1)

    def shown(self, name: Any) -> Any:
        """One column as `frame` has it."""
        return self._shown(self.find(name))

    def _shown(self, index: int) -> Any:
        read, column = self._parsed.get(index), self._column(index)
        cells = column.cells
        if self._is_typed and isinstance(cells, pd.Series):
            return cells.reset_index(drop=True)
        if isinstance(read, TimeValues):
            return read.as_given()
        is_code = column.name in (self.stacked, self.station_key)
        is_part = any(isinstance(x, tuple) and index in x for x in self._parsed)
        if read is None and not is_code and _survives_as_numbers(column):
            options = dataclasses.replace(self.options, missing=()) if is_part else self.options
            with contextlib.suppress(ValueError):
                read = read_numbers(column._replace(options=options))
        if read is not None:
            whole = np.all(read[:100] % 1 == 0) and np.all(read % 1 == 0)
            return read.astype("int64") if whole and np.abs(read).max(initial=0) < 2**53 else read
        if isinstance(cells, pd.Series):
            return cells.infer_objects()
        if self._guessed_bytes and (foreign := matches(cells, r"[^\x00-\x7f]")).any():
            other = option("encoding", next(files.code_pages(self._guessed_bytes))[0])
            why = f"was read as cp1252. If it looks wrong, name the file's encoding, as in {other}."
            column.warn(foreign, why)
        return cells.to_pandas()


def _survives_as_numbers(column: Column) -> bool:
    """Leading zeros, long runs of digits, words and truth values would not."""
    if isinstance(column.cells, pd.Series):
        typed = column.values(column.kinds() == Kind.NUMBER)
        if any(isinstance(x, bool) or (isinstance(x, int) and abs(x) >= 2**53) for x in typed):
            return False
    return not matches(column.text(), r"^0\d|^\+|\d{16}|^\pL|\d ?[*#†‡]+$").any()


def read_table(source: Any, *, time: Any = None, numbers: Any = (), **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet or NetCDF file, or an xarray object, as `fit_table` would.

    :param time: the column to read as dates or numbers, or a list of such columns. A list within
        that list, as in `[["date", "hour"]]`, is joined into a new first column, `time`.
    :param numbers: columns that must hold numbers. Others become numbers where nothing is lost.
    :param options: `wide`, `where` and `stations`, which reshape the table; and `missing`,
        `date_order`, `time_format`, `timezone`, `decimal`, `separator`, `encoding` and `sheet`,
        for what the file does not settle itself.
    """
    wanted = listed(time) + listed(numbers)
    table = Table.of(source, wanted, **options)
    times = [table.time_parts(x if isinstance(x, list) else [x]) for x in listed(time)]
    read = {table.find(x[0]): table.times(x).shown() for x in times if len(x) == 1}
    joined = [(x, table.times(x).shown()) for x in times if len(x) > 1]
    for name in listed(numbers):
        read[table.find(name)] = table.numbers(name, is_place=header.is_coordinate(name))
    if len(times) == 1:
        table.warn_of_unused_time(times[0], listed(numbers), nested=True)
    frame = table.frame()
    for index, values in read.items():
        if index < frame.shape[1]:
            frame.isetitem(index, values)
    for place, (parts, values) in enumerate(joined):
        if "time" in parts and "time" in frame and not place:
            del frame["time"]  # The joined time holds all that it did.
        frame.insert(place, joined_name(list(frame.columns)), values)
    return frame


def joined_name(taken: Sequence[Any]) -> str:
    """For a time that was in several columns."""
    name = "time"
    while name in taken:
        name = "datetime" if name == "time" else f"{name}_"
    return name
