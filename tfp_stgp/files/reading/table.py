"""A table from a file or a DataFrame, whose columns are read as numbers or times on demand."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import header, reshaping, sources, wide
from .advice import points_to_inspect
from .censoring import has_limits, read_limits
from .codes import warn_of_codes
from .column import Column, matches
from .dates import TimeValues
from .numbers import read_numbers
from .options import Options, listed, option, some, warn
from .parts import finer_parts, join_times
from .raw_table import RawTable, integers_if_whole
from .roles import is_clock, role_by_content
from .time_names import time_in_name
from .times import read_times

_MOST_SEARCHED = 100  # columns, for other parts of a time


class Table(RawTable):
    """A loaded and reshaped table, which parses each column once, when it is first asked for.

    `wanted` names the columns that will be asked for, which helps to find the header.
    """

    def __init__(self, source: Any, wanted: Sequence[Any], options: Options) -> None:
        wanted = [x for name in wanted for x in (name if isinstance(name, list) else [name])]
        wanted += options.where
        in_header = wanted
        if ends := wide.range_ends(options.wide):
            made = ("station", "month", "value", *["time"] * all(map(time_in_name, ends)))
            in_header = [x for x in wanted if x not in made] + ends
        super().__init__(sources.load(source, in_header, options), options)
        self.wanted = list(wanted)
        self._warnings_given: set[str] = set()
        reshaping.split_joined_keys(self)
        self.reshape(options.where, options.wide, options.stations)

    @classmethod
    def of(cls, source: Any, wanted: Sequence[Any], **options: Any) -> "Table":
        """Return the table in a source, read with some `Options`. A `Table` is returned
        as it is.
        """
        if isinstance(source, Table):
            return source
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"There is no option `{min(unknown)}`. Those for reading a table are: "
                f"{', '.join(Options.names())}."
            )
        return cls(source, wanted, Options(**options))

    def reshape(self, where: Mapping[Any, Any], wide: Any, stations: Any) -> None:
        """Apply the options `where`, `wide` and `stations`, and forget any columns parsed
        before.
        """
        reshaping.reshape(self, where, wide, stations)
        if self.stacked_time and self.labels.time is None:
            self.labels = self.labels._replace(time=self.stacked_time[0])
        self._parsed: dict[Any, Any] = {}  # by a column's index, or the indices of a time's parts

    def put_numbers(self, name: str, values: np.ndarray) -> None:
        """Add a column of numbers, or replace the one of that name.

        A DataFrame that the caller gave is still what `frame` returns.
        """
        index = self.find(name, by_position=False) if self.has(name) else len(self.names)
        names, cells, frame = list(self.names), list(self.cells), self._frame
        names[index : index + 1], cells[index : index + 1] = [name], [pd.Series(values)]
        self.set_columns(names, cells)
        self._frame, self._parsed[index] = frame, values

    def warn_once(self, message: str) -> None:
        """Issue a warning unless this table has had it. The command checks a table before
        the fit.
        """
        if message not in self._warnings_given:
            self._warnings_given.add(message)
            warn(message)

    @property
    def has_warned(self) -> bool:
        """Whether `warn_once` has given any warning about this table."""
        return bool(self._warnings_given)

    def numbers(self, name: Any, is_place: bool = False) -> np.ndarray:
        """Return a column as floats [N], and warn of any that look like codes for no value.

        With `is_place`, only the usual codes are suspected, since a remote station repeats its
        coordinates.
        """
        index = self.find(name)
        if isinstance(self._parsed.get(index), TimeValues):
            raise ValueError(f"Column {name!r} is the time, so it cannot have another role too.")
        if index not in self._parsed:
            self._parsed[index] = read_numbers(self.column_at(index))
            is_place = is_place or self.names[index] in self.station_names
            warn_of_codes(self.column_at(index), self._parsed[index], any_value=not is_place)
        return np.asarray(self._parsed[index])

    def readings(self, name: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return a target's numbers, and the side of each: -1 for `<0.5`, 1 for `>9`, or else 0."""
        column = self.column(name)
        if self.find(name) in self._parsed or not has_limits(column):
            return self.numbers(name), np.zeros(len(self))
        values, sides = read_limits(column)
        warn_of_codes(column, np.where(sides, np.nan, values), any_value=True)
        return values, sides

    def time_parts(self, time: Any) -> list[str]:
        """Return the names of the columns that make up a time.

        These are the ones in `time`, and any months or days that `wide` has stacked.
        """
        if self.stacked == "day" and listed(time) == ["time"] and not self.has("time"):
            return self.stacked_time
        names = [self.name_of(x) for x in listed(time)]
        if self.stacked == "day":
            names += [x for x in self.stacked_time if x not in names]
        if self.stacked == "month" and "month" not in names:
            names.insert(1, "month")
        return names

    def times(self, name: Any, dated: bool | None = None) -> TimeValues:
        """Return the times in one column, or in a list of columns that each hold a part of them.

        `dated` says whether a model needs dates. It is None if there is no model yet.
        """
        if isinstance(name, list) and len(name) > 1:
            return self._joined_times(tuple(map(self.find, name)))
        index = self.find(name[0] if isinstance(name, list) else name)
        if not isinstance(self._parsed.get(index), TimeValues):
            column = self.column_at(index)
            if is_clock(column) and not self.options.time_format:
                self._refuse_clock(column)
            self._parsed[index] = read_times(column, dated)
        return TimeValues(*self._parsed[index])

    def other_columns(self, names: Sequence[Any]) -> list[Column]:
        """Return those of the first hundred columns that are not among these names."""
        used, count = set(map(self.find, names)), min(len(self.names), _MOST_SEARCHED)
        return [self.column_at(i) for i in range(count) if i not in used]

    def _refuse_clock(self, column: Column) -> None:
        """Raise an error if a column holds only times of day, and name the dates to join to it."""
        if not matches(column.text()[:1000], r"^\d\d?:\d\d[\d:.]*$").any():
            return
        dates = [x.name for x in self.other_columns([]) if role_by_content(x) == "date"]
        cure = "Name the date's columns and this one together as the time."
        if len(dates) == 1:
            cure = f"Give {option('time', [*dates, column.name])}."
        raise ValueError(
            f"Column {column.name!r} of {self.name} holds times of day with no date. {cure} "
            "`read_table` takes that list within another list."
        )

    def _joined_times(self, indices: tuple[int, ...]) -> TimeValues:
        """Return the times whose parts are in the columns at these indices."""
        if indices not in self._parsed:
            may_lack_date = np.zeros(len(self), bool)
            if self.stacked in ("month", "day"):
                may_lack_date = np.isnan(self.readings("value")[0])
            self._parsed[indices] = join_times(list(map(self.column_at, indices)), may_lack_date)
        return TimeValues(*self._parsed[indices])

    def warn_of_unused_time(
        self, parts: list[str], used: Sequence[Any], nested: bool = False
    ) -> None:
        """Warn if rows share a time, and differ in an unused column that holds a finer part of it.

        With `nested`, the cure is spelled as `read_table` takes it, as a list within a list.
        """
        given, others = list(map(self.column, parts)), self.other_columns([*parts, *used])
        if finer := [x.name for x in finer_parts(self.times(parts), given, others)]:
            names = [x for x in parts if x != self.stacked or x not in ("month", "day")] + finer
            cure = f"time={[names]!r}" if nested else option("time", names)
            self.warn_once(
                f"Rows of {self.name} share their {some(parts)}, but differ in {some(finer)}. If "
                f"that is part of the time, give {cure}."
            )

    def frame(self) -> pd.DataFrame:
        """Return the table as a DataFrame. A file's columns that were not parsed stay as
        written.
        """
        if self._frame is not None:
            return self._frame.copy()
        columns = [self._shown(index) for index in range(len(self.names))]
        return pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(self.names, axis=1)

    def shown(self, name: Any) -> Any:
        """Return one column as it appears in `frame`."""
        return self._shown(self.find(name))

    def _shown(self, index: int) -> Any:
        read = self._parsed.get(index)
        if read is None or self.is_typed(index):
            is_part = any(isinstance(x, tuple) and index in x for x in self._parsed)
            return self.as_written(index, codes=not is_part)
        return read.as_given() if isinstance(read, TimeValues) else integers_if_whole(read)


@points_to_inspect
def read_table(source: Any, *, time: Any = None, numbers: Any = (), **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, NetCDF or GIS file, or a dataset, as `fit_table` would.

    :param source: a path; a glob, a folder or a list of paths, which are read as one table; or a
        table of pandas, polars, Arrow or xarray.
    :param time: the column to read as dates or numbers, or a list of such columns. A list within
        that list, as in `[["date", "hour"]]`, is joined into a new first column, `time`.
    :param numbers: columns that must hold numbers. Others become numbers where nothing is lost.
    :param options: `wide`, `where` and `stations`, which reshape the table; and `missing`,
        `date_order`, `time_format`, `weeks`, `timezone`, `decimal`, `separator`, `encoding` and
        `sheet`, for what the file does not settle itself.
    :returns: the table, with the columns that were named read as dates or floats.
    :raises ValueError: naming the line and column of a cell that cannot be read, and the cure.
    """
    wanted = listed(time) + listed(numbers)
    table = Table.of(source, wanted, **options)
    if table.stacked == "day":  # The days mean nothing without the year and the month.
        time = [x if isinstance(x, list) else listed(time) for x in listed(time)[:1]]
    if table.stacked == "time" and time is None:
        with contextlib.suppress(ValueError):  # Nobody asked for it, so it may stay text.
            table.times("time")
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
    """Return a name that is not yet taken, for a time that was joined from several columns."""
    name = "time"
    while name in taken:
        name = "datetime" if name == "time" else f"{name}_"
    return name
