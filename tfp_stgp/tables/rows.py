"""The role of each column, and a table's rows as numbers in its own units."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..reading.dates import TimeValues
from ..reading.header import folded
from ..reading.options import listed, option, warn
from ..reading.table import Table
from .options import COUNTS

_LONGITUDE = re.compile(r"(^|[^a-z]|geo|decimal)(lon|long|lng|longitude|laenge)($|[^a-z])")
_LATITUDE = re.compile(r"(^|[^a-z]|geo|decimal)(lat|latitude|breite)($|[^a-z])")


@dataclass(frozen=True)
class Columns:
    time: str
    target: str
    space: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    exposure: str | None = None
    degrees: tuple[int, int] | None = None  # where longitude and latitude are in `space`
    dated: bool = False
    zone: str | None = None
    zone_is_given: bool = False
    missing: tuple[str, ...] = ()
    durations: bool = False  # whether the times are lengths of time, which are held as days

    @property
    def inputs(self) -> list[str]:
        return [self.time, *self.space, *self.covariates, *listed(self.exposure)]

    @property
    def places(self) -> slice:
        return slice(1, 1 + len(self.space))

    @property
    def plane(self) -> tuple[int, int]:
        """The inputs that are a map's axes: longitude and latitude, if there are any."""
        if len(self.space) < 2:
            raise ValueError("A map needs two columns of places. Give them as `space` in the fit.")
        across, up = self.degrees or (0, 1)
        return 1 + across, 1 + up

    def times(self, values: Any) -> TimeValues:
        values = np.atleast_1d(np.asarray(values, float))
        return TimeValues(values, self.dated, self.zone, self.durations)

    def frame(self, inputs: np.ndarray, values: np.ndarray | None = None) -> pd.DataFrame:
        columns = self.times(inputs[:, 0]).as_given(), *inputs.T[1:]
        frame = pd.DataFrame(dict(zip(self.inputs, columns, strict=True)))
        return frame if values is None else frame.assign(**{self.target: values})

    def open(self, source: Any, target: bool = False, **options: Any) -> Table:
        """Another table, with the codes and the zone that the first was given."""
        first = {"missing": self.missing, "timezone": self.zone if self.zone_is_given else None}
        wanted = [*self.inputs, self.target] if target else self.inputs
        return Table.of(source, wanted, **(first | options))


class Rows(NamedTuple):
    inputs: np.ndarray  # [N, columns], in the order of `Columns.inputs`; dates are in seconds
    values: np.ndarray  # [N]

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.inputs[chosen], self.values[chosen])


def _degrees(space: tuple[str, ...], geographic: bool | None) -> tuple[int, int] | None:
    east = [i for i, name in enumerate(space) if _LONGITUDE.search(folded(name))]
    north = [i for i, name in enumerate(space) if _LATITUDE.search(folded(name))]
    if geographic is not False and len(east) == len(north) == 1 and east != north:
        return east[0], north[0]
    if geographic and len(space) < 2:
        raise ValueError("Geographic places need two columns in `space`: longitude, then latitude.")
    return (0, 1) if geographic else None


def identify(
    table: Table,
    time: Any,
    target: Any,
    space: Any,
    covariates: Any,
    exposure: Any,
    geographic: bool | None,
) -> Columns:
    for role, name in (("time", time), ("target", target)):
        if len(listed(name)) != 1:
            raise ValueError(f"`{role}` must name one column, but it is {name!r}.")
    (time,), (target,), space, covariates, exposure = (
        tuple(map(table.name_of, listed(x))) for x in (time, target, space, covariates, exposure)
    )
    # A coordinate or the exposure may be a covariate too.
    for names in ((time, target, *space, *exposure), (time, target, *covariates)):
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Column {twice[0]!r} is given twice. Each column has one role.")
    _, dated, zone, durations = table.times(time)
    return Columns(
        *(time, target, space, covariates, exposure[0] if exposure else None),
        degrees=_degrees(space, geographic),
        dated=dated,
        zone=zone,
        durations=durations,
        zone_is_given=bool(table.options.timezone),
        missing=tuple(table.options.missing),
    )


def read_time(table: Table, columns: Columns) -> np.ndarray:
    times = table.times(columns.time, columns.dated)
    name = f"Column {columns.time!r} of {table.name}"
    if np.isnan(times.values).all():
        return times.values
    if times.dated and not columns.dated:
        raise ValueError(f"{name} holds dates, but the model's times are plain numbers.")
    if columns.dated and not times.dated:
        raise ValueError(
            f"{name} holds plain numbers, but the model's times are dates. If these are dates, "
            f"give {option('time_format', 'excel')}, unix or a pattern."
        )
    if times.zone and not columns.zone:
        raise ValueError(
            f"{name} has a time zone, but the model's dates have none. Remove it, or fit again "
            f"with {option('timezone', times.zone)}."
        )
    if columns.zone and not times.zone:
        raise ValueError(
            f"{name} has no time zone, but the model's dates have one. Give "
            f"{option('timezone', columns.zone)}."
        )
    return times.values


def read_inputs(table: Table, columns: Columns, times: np.ndarray | None = None) -> np.ndarray:
    """With NaN in the cells that are missing. `times` stand in for the table's own."""
    times = read_time(table, columns) if times is None else times
    inputs = np.column_stack([times, *map(table.numbers, columns.inputs[1:])])
    if columns.degrees:
        cure = "If the places are on a plane, give --planar (in Python, geographic=False)."
        east, north = columns.plane
        for axis, limit, what in ((east, 360, "longitude"), (north, 90, "latitude")):
            beyond = np.abs(inputs[:, axis]) > limit
            table.column(columns.inputs[axis]).refuse(beyond, f"is not a {what} in degrees. {cure}")
    if columns.exposure:
        why = "is a negative exposure. Correct it."
        table.column(columns.exposure).refuse(inputs[:, -1] < 0, why)
    return inputs


def complete(
    table: Table, columns: Columns, inputs: np.ndarray, fate: str, among: Any = True
) -> np.ndarray:
    """Which of some rows have every input. The others get a warning."""
    for name, absent in zip(columns.inputs, np.isnan(inputs).T & among, strict=True):
        if absent.any():  # A table of places has no time column.
            table.column(name).warn(absent, f"is missing, so {fate}.")
    return np.asarray(among & ~np.isnan(inputs).any(1))


def read_rows(table: Table, columns: Columns, likelihood: str) -> Rows:
    """The rows that have every input and the target."""
    rows = Rows(read_inputs(table, columns), table.numbers(columns.target))
    values = np.nan_to_num(rows.values)
    target = table.column(columns.target)
    if likelihood in COUNTS:
        why = (
            "is not a count: a whole number from 0 up. For a rate, give the count and an exposure."
        )
        target.refuse((values < 0) | (values % 1 != 0), why)
    if likelihood == "bernoulli":
        target.refuse(~np.isin(values, (0, 1)), "is not 0, 1, true, false, yes or no. Recode it.")
    if columns.exposure:
        why = "is zero, but the row has events. Correct the exposure."
        table.column(columns.exposure).refuse((rows.inputs[:, -1] == 0) & (values > 0), why)
    whole = complete(table, columns, rows.inputs, "the row is left out", ~np.isnan(rows.values))
    if not whole.any():
        raise ValueError(
            f"{table.name} has no row with a value in each of {[*columns.inputs, columns.target]}."
        )
    return rows.where(whole)


def beside(frame: pd.DataFrame, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The frame with more columns. Any of its own with those names are renamed."""
    for name in results:
        kept = name
        while kept in frame.columns:
            kept += "_input"
        if kept != name:
            warn(f"The table's own column {name!r} is renamed {kept!r}.")
            frame = frame.rename(columns={name: kept})
    return frame.assign(**results)
