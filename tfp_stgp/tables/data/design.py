"""The sampling design: where and when the data were taken, and so where a forecast is made."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.gis.extents import Extent
from tfp_stgp.files.reading.dates import DAY
from tfp_stgp.files.reading.options import listed, warn
from tfp_stgp.files.reading.table import Table
from tfp_stgp.foundations.wording import counted
from tfp_stgp.inference.data.timeline import distinct_places

from .cells import complete_rows, read_inputs, read_time
from .durations import MOST_STEPS, Duration, future, usual_step, usual_step_within
from .places import is_georeferenced, require_near
from .schema import Schema
from .series import warn_of_new_series

# How far from the record a time may lie, in lengths of the record.
_DATED_RECORDS, _NUMERIC_RECORDS = 20, 200
_LEAST_DATED_REACH = 30 * 365 * DAY


@dataclass(frozen=True, eq=False)
class Design:
    """The inputs [N, inputs] of the fitted rows, in the table's own units.

    Its methods make other rows like them, such as those of a forecast.
    """

    columns: Schema
    inputs: np.ndarray

    @functools.cached_property
    def stations(self) -> tuple[np.ndarray, np.ndarray]:
        """One row of inputs for each place or series, and each fitted row's index [N] among them.

        Any known noise is set to zero in those rows.
        """
        keys = [*range(1, 1 + len(self.columns.space)), *listed(self.columns.series_input)]
        stations, index = distinct_places(self.inputs, keys)
        if self.columns.noise:
            stations = np.column_stack([stations[:, :-1], np.zeros(len(stations))])
        return stations, index

    @functools.cached_property
    def separate_codes(self) -> np.ndarray:
        return self.columns.separate_codes(self.inputs)

    @functools.cached_property
    def step(self) -> Duration:
        """The usual gap between times, which for separate series is that within one of them."""
        times = self.columns.times(self.inputs[:, 0])
        if not self.columns.has_separate_series:
            return usual_step(times)
        return usual_step_within(times, self.separate_codes)

    @functools.cached_property
    def _series_ends(self) -> pd.Series:
        return pd.Series(self.inputs[:, 0]).groupby(self.separate_codes).max()

    def last_times(self, inputs: np.ndarray) -> np.ndarray:
        """Return the last fitted time of each row's separate series, or else of the table."""
        last = self.inputs[:, 0].max()
        if not self.columns.has_separate_series:
            return np.full(len(inputs), last)
        ends = self._series_ends.reindex(self.columns.series_codes(inputs), fill_value=last)
        return np.asarray(ends)

    def steps_between(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """Return the nearest whole number of steps between times. A calendar may skip weekends."""
        first, last = min(earlier.min(), later.min()), max(earlier.max(), later.max())
        count = int((last - first) / self.step.length) + 2
        if self.step.calendar is None or count >= MOST_STEPS:
            return np.asarray(np.round((later - earlier) / self.step.length).astype(int))
        grid = np.append(first, self.future(count, after=first))
        middles = (grid[1:] + grid[:-1]) / 2
        return np.asarray(np.searchsorted(middles, later) - np.searchsorted(middles, earlier))

    def varying(self) -> list[str]:
        """Return the names of the inputs, besides time, that change within a place or series."""
        stations, index = self.stations
        changes = np.any(stations[index] != self.inputs, 0)
        changes[-1] &= not self.columns.noise
        changes[listed(self.columns.target_input)] = False
        return [name for name, x in zip(self.columns.inputs[1:], changes[1:], strict=True) if x]

    @property
    def extent(self) -> Extent:
        """The rectangle that the places cover on a map."""
        x, y = (self.inputs[:, axis] for axis in self.columns.plane)
        return Extent.of(unwrapped(x) if self.columns.degrees else x, y, self.columns.map_crs)

    def require_near(self, table: Table) -> None:
        """Refuse a table's rows if they all miss the data, as those in a wrong CRS do."""
        if len(self.columns.space) > 1 and (self.columns.crs or is_georeferenced(table)):
            require_near(table, self.columns.map_axes, self.extent)

    def credible_times(self) -> tuple[float, float]:
        """Return the range of times outside which a query probably has the wrong unit."""
        first, last = self.inputs[:, 0].min(), self.inputs[:, 0].max()
        if self.columns.dated:
            reach = max(_DATED_RECORDS * (last - first), _LEAST_DATED_REACH)
        else:
            reach = _NUMERIC_RECORDS * (last - first) or np.inf
        return float(first - reach), float(last + reach)

    def warn_of_far_times(self, inputs: np.ndarray) -> None:
        """Warn of rows that are far outside the fitted times, or whose series has no data."""
        # New names were already warned of when they were read.
        if self.columns.has_separate_series:
            empty = np.setdiff1d(self.columns.series_codes(inputs), self._series_ends.index)
            empty = empty[empty < self.columns.series_count]
            warn_of_new_series([self.columns.series_name(code) for code in empty])
        low, high = self.credible_times()
        if count := np.count_nonzero((inputs[:, 0] < low) | (inputs[:, 0] > high)):
            warn(
                f"The model knows nothing of {counted(count, 'row')} so far from the fitted "
                f"times. Check the unit of {self.columns.time!r}."
            )

    def future(self, horizon: Any, step: Any = None, after: float | None = None) -> np.ndarray:
        """Return the times of a forecast that starts `after` a time, by default the last."""
        self.columns.require_time("A forecast")
        last = self.inputs[:, 0].max() if after is None else after
        return future(self.columns.times(last), horizon, step, self.step)

    def end(self, horizon: Any) -> float:
        """Return the last time of the forecast to that horizon or, if it is None, of the data."""
        return float(self.inputs[:, 0].max() if horizon is None else self.future(horizon)[-1])

    def station(self, place: Any) -> np.ndarray:
        """Return one row of inputs for a place, or for a named series.

        At a place, the other inputs are those of the nearest station. If `place` is None, the row
        is that of the station or series with the most rows.
        """
        stations, index = self.stations
        names, places = list(self.columns.space), self.columns.places
        if place is None:
            return np.array(stations[np.bincount(index).argmax()])
        if self.is_name(place):
            return self._named(place)
        if isinstance(place, Mapping) or has_names(place):
            place = [place.get(name) for name in names]
        if np.size(place) != len(names) or not np.isfinite(np.array(place, float)).all():
            raise ValueError(f"`place` must give one number for each of {names}.")
        offsets = (stations[:, places] - place) / (np.ptp(stations[:, places], axis=0) + 1e-300)
        row = np.array(stations[np.argmin(np.sum(offsets**2, 1))])
        row[places] = place
        return row

    def is_name(self, place: Any) -> bool:
        """Return whether `place` is the name of a series or a station, and not coordinates."""
        if not self.columns.series or self.columns.has_separate_series:
            return self.columns.has_separate_series
        parts = place if isinstance(place, tuple) else [place]
        return any(isinstance(part, str) for part in parts)

    def _named(self, name: Any) -> np.ndarray:
        columns, stations = self.columns, self.stations[0]
        assert columns.series_names is not None
        if isinstance(name, Mapping) or has_names(name):
            name = [name.get(column) for column in columns.series]
        own = stations[columns.series_codes(stations) == columns.series_names.code(name)]
        if not len(own):
            raise ValueError(f"The model has no row of the series {name!r}. Choose another.")
        return np.array(own[0])

    def forecast(self, horizon: Any, step: Any, places: Any) -> tuple[np.ndarray, Schema]:
        """Return the rows of a forecast, and a schema that also names any new series in them.

        Each separate series goes on from its own last time.
        """
        columns = self.columns
        columns.require_time("A forecast")
        if places is not None:
            table = Table.of(places, columns.input_columns[1:], missing=columns.missing)
            stations = read_inputs(columns.place(table), columns, np.zeros(len(table)))
            self.require_near(table)
            stations = stations[complete_rows(table, columns, stations, "the place is left out")]
            columns = columns.with_groups_of(table)
        elif varying := self.varying():
            raise ValueError(
                f"The future values of {varying} are not known. Put them in a table, with the "
                "times, and predict that."
            )
        else:
            stations = self.stations[0]
        lasts, index = np.unique(self.last_times(stations), return_inverse=True)
        futures, count = [], 0
        for last, sharing in zip(lasts, np.bincount(index), strict=True):
            futures.append(self.future(horizon, step, last))
            if (count := count + int(sharing) * len(futures[-1])) > MOST_STEPS:
                break
        if not 0 < count <= MOST_STEPS:
            raise ValueError(
                f"The forecast would have {count:,} rows, but must have 1 to {MOST_STEPS:,}. "
                "Change the horizon, the step or the places."
            )
        inputs = np.repeat(stations, np.array([len(times) for times in futures])[index], 0)
        inputs[:, 0] = np.concatenate([futures[i] for i in index])
        if not columns.has_separate_series:  # Places share their times, so they go map by map.
            inputs = inputs[np.argsort(inputs[:, 0], kind="stable")]
        return columns.for_each_target(inputs), columns

    def read_time(self, time: Any) -> float:
        """Return a time that the user gave, in the unit of the inputs."""
        self.columns.require_time("A `time`")
        table = Table.of({self.columns.time: [time]}, [], timezone=self.columns.zone)
        table.name = "the given time"
        return float(read_time(table, self.columns)[0])


def has_names(values: Any) -> bool:
    """Return whether these are a Series whose entries go by name, and not by position."""
    return isinstance(values, pd.Series) and not pd.api.types.is_integer_dtype(values.index)


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Return the longitudes made continuous by cutting the circle in their widest gap.

    The results may exceed 180.
    """
    distinct = np.unique(longitudes)
    distinct = distinct[np.argsort(distinct % 360)]
    gaps = np.diff(distinct % 360, append=distinct[0] % 360 + 360)
    cut = distinct[(gaps.argmax() + 1) % len(distinct)] - gaps.max() / 2
    return np.asarray(longitudes - 360 * np.floor((longitudes - cut) / 360))
