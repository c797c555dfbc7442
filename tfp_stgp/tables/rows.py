"""The role of each column, and a table's rows as numbers in its own units."""

import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .dates import Times
from .header import folded
from .options import TableWarning, listed, option
from .reading import Table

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

    @property
    def inputs(self) -> list[str]:
        return [self.time, *self.space, *self.covariates, *listed(self.exposure)]

    @property
    def places(self) -> slice:
        return slice(1, 1 + len(self.space))

    def times(self, values: Any) -> Times:
        return Times(np.atleast_1d(np.asarray(values, float)), self.dated, self.zone)

    def open(self, source: Any, target: bool = False, **options: Any) -> Table:
        """Another table, with the codes and the zone that the first was given."""
        own = {"missing": self.missing, "timezone": self.zone if self.zone_is_given else None}
        return Table.of(source, self.inputs + [self.target] * target, **(own | options))


class Rows(NamedTuple):
    inputs: np.ndarray  # [N, columns], in the order of `Columns.inputs`; dates are in seconds
    values: np.ndarray  # [N]

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.inputs[chosen], self.values[chosen])


def _degrees(space: tuple[str, ...], geographic: bool | None) -> tuple[int, int] | None:
    east, north = (
        [i for i, x in enumerate(space) if kind.search(folded(x))]
        for kind in (_LONGITUDE, _LATITUDE)
    )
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
    (when,), (what,), where, extra, scale = (
        tuple(map(table.name_of, listed(x))) for x in (time, target, space, covariates, exposure)
    )
    for names in ((when, what, *where, *scale), (when, what, *extra)):
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Column {twice[0]!r} is given twice. Each column has one role.")
    _, dated, zone = table.times(when)
    return Columns(
        *(when, what, where, extra, scale[0] if scale else None),
        degrees=_degrees(where, geographic),
        dated=dated,
        zone=zone,
        zone_is_given=bool(table.options.timezone),
        missing=tuple(table.options.missing),
    )


def read_time(table: Table, columns: Columns) -> np.ndarray:
    times, name = (
        table.times(columns.time, columns.dated),
        f"Column {columns.time!r} of {table.name}",
    )
    if np.isnan(times.values).all():
        return times.values
    if times.dated != columns.dated:
        kinds = ["plain numbers", "dates"]
        cure = f" If these are dates, give {option('time_format', 'excel')}, unix or a pattern."
        raise ValueError(
            f"{name} holds {kinds[times.dated]}, but the model's times are {kinds[columns.dated]}."
            + (cure if columns.dated else "")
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


def refuse(table: Table, name: str, bad: np.ndarray, why: str) -> None:
    if bad.any():
        raise ValueError(f"{table.column(name).cell(bad)} {why}")


def read_inputs(table: Table, columns: Columns, times: np.ndarray | None = None) -> np.ndarray:
    """With NaN in the cells that are missing. `times` stand in for the table's own."""
    times = read_time(table, columns) if times is None else times
    inputs = np.column_stack([times, *map(table.numbers, columns.inputs[1:])])
    for index, limit, what in zip(
        columns.degrees or (), (360, 90), ("longitude", "latitude"), strict=False
    ):
        refuse(
            table,
            columns.space[index],
            np.abs(inputs[:, 1 + index]) > limit,
            f"is not a {what} in degrees. If the places are on a plane, give --planar (in Python, "
            "geographic=False).",
        )
    if columns.exposure:
        refuse(table, columns.exposure, inputs[:, -1] < 0, "is a negative exposure. Correct it.")
    return inputs


def complete(
    table: Table, columns: Columns, inputs: np.ndarray, among: Any, fate: str
) -> np.ndarray:
    """Which of some rows have every input. The others get a warning."""
    for name, absent in zip(columns.inputs, np.isnan(inputs).T & among, strict=True):
        if absent.any():
            warnings.warn(
                f"{table.column(name).cell(absent)} is missing, so {fate}.",
                TableWarning,
                stacklevel=3,
            )
    return np.asarray(among & ~np.isnan(inputs).any(1))


def read_rows(table: Table, columns: Columns, likelihood: str) -> tuple[Rows, np.ndarray]:
    """All rows, and which of them are whole."""
    rows = Rows(read_inputs(table, columns), table.numbers(columns.target))
    values = np.nan_to_num(rows.values)
    if likelihood in ("poisson", "negative-binomial"):
        why = (
            "is not a count: a whole number from 0 up. For a rate, give the count and an exposure."
        )
        refuse(table, columns.target, (values < 0) | (values % 1 != 0), why)
    if likelihood == "bernoulli":
        why = "is not 0, 1, true, false, yes or no. Recode it."
        refuse(table, columns.target, (values != 0) & (values != 1), why)
    if columns.exposure:
        why = "is zero, but the row has events. Correct the exposure."
        refuse(table, columns.exposure, (rows.inputs[:, -1] == 0) & (values > 0), why)
    whole = complete(table, columns, rows.inputs, ~np.isnan(rows.values), "the row is left out")
    if not whole.any():
        raise ValueError(
            f"{table.name} has no row with a value in each of {[*columns.inputs, columns.target]}."
        )
    return rows, whole
