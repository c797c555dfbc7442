"""The role of each column, and a table's rows as numbers in its own units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.censoring import SIGNS
from tfp_stgp.files.reading.dates import TimeValues
from tfp_stgp.files.reading.header import folded
from tfp_stgp.files.reading.options import FittedDates, listed
from tfp_stgp.files.reading.points import WGS84
from tfp_stgp.files.reading.table import Table
from tfp_stgp.files.reading.wide import columns_like

from .groups import Labels, labels_of, named
from .places import bring_places
from .series import NO_NAME, SeriesNames

# With several targets, these columns of an output say which one a row is of, and its reading.
TARGET, VALUE = "target", "value"
CENSORED = "censored"  # This column of an output holds the signs, unless the table had its own.


@dataclass(frozen=True)
class Schema:
    """The columns that a model reads, each with its role, unit and labels.

    The *inputs* are the time, space, the covariates, the groups, the codes of the target and of the
    series, and then any exposure, trials or known noise. That last one is called the *size*.
    """

    time: str
    target: str
    space: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()  # the numeric covariates, which each get a slope
    exposure: str | None = None
    degrees: tuple[int, int] | None = None  # where longitude and latitude are in `space`
    dated: bool = False
    zone: str | None = None
    zone_is_given: bool = False
    missing: tuple[str, ...] = ()
    durations: bool = False  # whether the times are lengths of time, which are held as days
    space_units: tuple[tuple[str, str], ...] = ()  # (column, unit), where `space` states a unit
    # The form of the first table, which later ones may have too.
    time_parts: tuple[str, ...] = ()  # the columns that were joined into `time`
    date_order: str | None = None
    year: int | None = None
    wide: tuple[str, ...] = ()
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    stations: tuple[tuple[str, tuple[Any, ...]], ...] = ()  # columns: the codes, then the inputs
    smooth: tuple[str, ...] = ()  # those of `covariates` that have a curve too
    groups: tuple[tuple[str, Labels], ...] = ()  # the categorical covariates, with their labels
    trials: str | None = None
    noise: str | None = None
    series: tuple[str, ...] = ()  # the columns that name each row's series, or with `space` station
    series_names: SeriesNames | None = None
    has_time: bool = True  # Without one, the first input is zero and no output shows it.
    crs: str | None = None  # of the first two columns of `space`, as pyproj takes it
    targets: tuple[str, ...] = ()  # if there are several. `target` is then VALUE.
    censored: tuple[str | None, ...] = ()  # each target's column of signs, if any was named
    has_limits: bool = False  # whether the targets' own cells held limits, such as <0.5
    weeks: str | None = None  # "iso" or "cdc", if the first table was read with that option

    @property
    def size(self) -> str | None:
        """The column that the likelihood reads, which is the last input."""
        return self.exposure or self.trials or self.noise

    @property
    def size_role(self) -> str | None:
        return next((x for x in ("exposure", "trials", "noise") if getattr(self, x)), None)

    @property
    def inputs(self) -> list[str]:
        """The columns of `Rows.inputs`. All those of `series` make one, which holds a code."""
        codes = [TARGET] if self.targets else []
        return self._with_codes([*codes, ", ".join(self.series)] if self.series else codes)

    @property
    def input_columns(self) -> list[str]:
        """The table's columns from which the inputs are read."""
        return self._with_codes(list(self.series))

    def _with_codes(self, codes: list[str]) -> list[str]:
        effects = [*self.covariates, *dict(self.groups)]
        return [self.time, *self.space, *effects, *codes, *listed(self.size)]

    @property
    def target_columns(self) -> tuple[str, ...]:
        """The table's columns that hold the readings, in the order of their codes."""
        return self.targets or (self.target,)

    @property
    def target_input(self) -> int | None:
        """The index of the input that holds the target's code, if there are several targets."""
        first = self.places.stop + len(self.covariates) + len(self.groups)
        return first if self.targets else None

    def target_codes(self, inputs: np.ndarray) -> np.ndarray:
        """Return each row's target as an integer, which is 0 where there is only one."""
        if self.target_input is None:
            return np.zeros(len(inputs), int)
        return inputs[:, self.target_input].astype(int)

    def target_code(self, name: Any) -> int:
        """Return the code of the target of that name. None stands for the first."""
        if name is not None and name not in self.target_columns:
            raise ValueError(f"`target` must be one of {self.target_columns}, but it is {name!r}.")
        return 0 if name is None else self.target_columns.index(name)

    def for_each_target(self, inputs: np.ndarray) -> np.ndarray:
        """Return the rows, each repeated in place for every target."""
        if not self.targets:
            return inputs
        repeated = np.repeat(inputs, len(self.targets), 0)
        repeated[:, self.target_input] = np.tile(np.arange(len(self.targets)), len(inputs))
        return repeated

    def require_time(self, what: str) -> None:
        """Refuse something, named by `what`, that makes no sense for a map at one time."""
        if not self.has_time:
            raise ValueError(
                f"{what} needs a model of time, and this one is a map at one time. Leave it out, "
                "or give the column of times as `time` in the fit."
            )

    @property
    def series_input(self) -> int | None:
        """The index of the input that holds the series' code, if there is one."""
        return len(self.inputs) - 1 - bool(self.size) if self.series else None

    @property
    def has_separate_series(self) -> bool:
        """Whether `series` names separate series, and not stations in space."""
        return bool(self.series) and not self.space

    @property
    def series_count(self) -> int:
        """The number of known series. A table without `series` is one series."""
        return 1 if self.series_names is None else len(self.series_names)

    def series_codes(self, inputs: np.ndarray) -> np.ndarray:
        """Return each row's series as an integer, which is 0 in a table without `series`."""
        if self.series_input is None:
            return np.zeros(len(inputs), int)
        return inputs[:, self.series_input].astype(int)

    def separate_codes(self, inputs: np.ndarray) -> np.ndarray:
        """Return each row's separate series. Stations are not separate, so they all have 0."""
        return self.series_codes(inputs) * self.has_separate_series

    def series_name(self, code: int) -> str:
        """Return a series' name as text. The one series of a plain table has the target's."""
        return self.target if self.series_names is None else self.series_names.name(int(code))

    @property
    def places(self) -> slice:
        """The slice of the inputs that holds the columns of space."""
        return slice(1, 1 + len(self.space))

    @property
    def plane(self) -> tuple[int, int]:
        """The indices of the two inputs that are a map's axes, such as longitude and latitude."""
        if len(self.space) < 2:
            raise ValueError("A map needs two columns of places. Give them as `space` in the fit.")
        across, up = self.degrees or (0, 1)
        return 1 + across, 1 + up

    @property
    def map_axes(self) -> tuple[str, str]:
        """The names of the two inputs that are a map's axes."""
        across, up = self.plane
        return self.inputs[across], self.inputs[up]

    @property
    def map_crs(self) -> str | None:
        """The CRS of a map. Longitude and latitude are in WGS 84, unless another was stated."""
        return self.crs or (WGS84 if self.degrees else None)

    def place(self, table: Table) -> Table:
        """Return a table, with any coordinates of its own brought into the model's CRS."""
        if len(self.space) > 1:
            bring_places(table, self.map_axes, self.map_crs)
        return table

    def times(self, values: Any) -> TimeValues:
        values = np.atleast_1d(np.asarray(values, float))
        return TimeValues(values, self.dated, self.zone, self.durations)

    def frame(
        self, inputs: np.ndarray, values: np.ndarray | None = None, sides: np.ndarray | None = None
    ) -> pd.DataFrame:
        """Return rows as a table, with dates and labels in place of numbers and codes."""
        columns = self.times(inputs[:, 0]).as_given(), *inputs.T[1:]
        frame = pd.DataFrame(dict(zip(self.inputs, columns, strict=True)))
        for name, labels in self.groups:
            frame[name] = named(frame[name].to_numpy(), labels)
        if self.series_names is not None:
            frame = self._with_names(frame, self.series_names, self.series_codes(inputs))
        if self.targets:
            frame[TARGET] = named(self.target_codes(inputs), self.targets)
        if not self.has_time:
            del frame[self.time]
        if values is None:
            return frame
        frame[self.target] = values
        if self.censored or (sides is not None and sides.any()):
            frame[self.sign_column] = "" if sides is None else SIGNS[sides.astype(int) + 1]
        return frame

    @property
    def sign_column(self) -> str:
        """The column of an output that says which readings are limits."""
        name = CENSORED if self.targets or not self.censored else str(self.censored[0])
        while name in (*self.input_columns, self.target):
            name += "_"
        return name

    def _with_names(self, frame: pd.DataFrame, names: SeriesNames, codes: Any) -> pd.DataFrame:
        """Return the frame with the series' own columns in place of their code."""
        order = list(dict.fromkeys(self.input_columns))
        if len(codes) and np.all(codes == NO_NAME):  # A map has no stations.
            return frame[[x for x in order if x not in self.series or x in dict(self.groups)]]
        return frame.assign(**dict(zip(self.series, names.cells(codes), strict=True)))[order]

    def with_groups_of(self, table: Table) -> "Schema":
        """Return the schema with codes for the table's new groups and series too."""
        names = self.series_names
        if names is not None:
            names = names.with_those_of(table, self.series, self.space)
        groups = {name: labels_of(table.column(name), known) for name, known in self.groups}
        return replace(self, groups=tuple(groups.items()), series_names=names)

    def open(self, source: Any, target: bool = False, **options: Any) -> Table:
        """Open another table with the missing-value codes and the zone that the first was given.

        It is filtered and reshaped as the first was, in so far as it has the same form.

        :param target: whether the table must hold the target too.
        """
        if isinstance(source, Table):
            return source
        first = {"missing": self.missing, "timezone": self.zone if self.zone_is_given else None}
        first["weeks"] = self.weeks
        if listed(options.get("missing")):
            options["missing"] = list(dict.fromkeys([*self.missing, *listed(options["missing"])]))
        times = self.time_parts or ([self.time] if self.has_time else [])
        # A table may hold only some of several targets.
        readings = [self.target] if target and not self.targets else []
        wanted = [*times, *self.input_columns[1:], *readings]
        wanted += [*self.wide[:2], *dict(self.stations[:1]), *dict(self.where)]
        fitted_dates = FittedDates(self.date_order, self.year)
        # Rows that are scored or added are not handed back, so their other columns are not needed.
        needed = [self.time, *self.targets, TARGET, VALUE, self.sign_column, *self.wide]
        needed += [*filter(None, self.censored), *dict(self.where)]
        private = {"fitted_dates": fitted_dates, "needed": needed if target else None}
        table = Table.of(source, wanted, **(first | options), **private)
        where = {} if "where" in options else dict(self.where)
        _apply_first_filter(table, where)
        if not table.stacked:
            table.reshape({}, columns_like(table, self.wide, self.time), None)
        names = list(dict(self.stations))
        if names and table.has(names[0]) and not any(map(table.has, names[1:])):
            table.reshape({}, None, pd.DataFrame(dict(self.stations)))
        _apply_first_filter(table, where)
        return self.place(table)


def _apply_first_filter(table: Table, where: Mapping[str, tuple[str, ...]]) -> None:
    """Keep the rows that the first table's `where` would keep.

    A column that has none of the kept values is not filtered, since the user must mean the table as
    it is.
    """
    for name in filter(table.has, where):
        held = table.column(name).labels(as_written=True).drop_null().unique().to_pylist()
        if kept := [x for x in where[name] if folded(x) in map(folded, held)]:
            table.reshape({name: kept}, None, None)


class Rows(NamedTuple):
    """N rows of a table as numbers, in the table's own units."""

    inputs: np.ndarray  # [N, columns], in the order of `Schema.inputs`; dates are in seconds
    values: np.ndarray  # [N]
    sides: np.ndarray | None = None  # [N], or None if every value was measured

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """Return the rows of all the parts, in order."""
        inputs, values, sides = map(
            np.concatenate, zip(*((x.inputs, x.values, x.side) for x in parts), strict=True)
        )
        return cls(inputs, values, sides if sides.any() else None)

    @property
    def side(self) -> np.ndarray:
        """Each row's side [N]: -1 or 1 if the true value is below or above its limit, else 0."""
        return np.zeros(len(self.values)) if self.sides is None else self.sides

    @property
    def is_censored(self) -> bool:
        return self.sides is not None and bool(self.sides.any())

    def where(self, chosen: np.ndarray) -> "Rows":
        """Return the rows that a mask or an array of indices selects."""
        sides = None if self.sides is None else self.sides[chosen]
        return Rows(self.inputs[chosen], self.values[chosen], sides)
