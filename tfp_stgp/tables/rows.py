"""The role of each column, and a table's rows as numbers in its own units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..reading.column import matches
from ..reading.dates import DAY, TimeValues
from ..reading.header import LATITUDE, LONGITUDE, folded
from ..reading.options import Habits, listed, option, some, warn
from ..reading.points import refuse_other_shapes
from ..reading.table import Table, joined_name
from .groups import Labels, holds_groups, labels_of, named, read_codes, require_few
from .targets import require_possible, require_sizes

_WHOLE_TIME = r"^(19[1-9]|2\d\d)\d-\d\d-\d\d[T ]\d\d:"  # A workbook puts times of day in 1900.
_FARTHEST_LONGITUDE = 720  # Some grids start at a coast, and run from 20 to 380.


@dataclass(frozen=True)
class Columns:
    time: str
    target: str
    space: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()  # of numbers, each with a slope
    exposure: str | None = None
    degrees: tuple[int, int] | None = None  # where longitude and latitude are in `space`
    dated: bool = False
    zone: str | None = None
    zone_is_given: bool = False
    missing: tuple[str, ...] = ()
    durations: bool = False  # whether the times are lengths of time, which are held as days
    space_units: tuple[tuple[str, str], ...] = ()  # of the columns of `space` that stated theirs
    # The form of the first table, which later ones may have too.
    time_parts: tuple[str, ...] = ()  # the columns that were joined into `time`
    date_order: str | None = None
    year: int | None = None
    wide: tuple[str, ...] = ()
    where: tuple[tuple[str, tuple[str, ...]], ...] = ()
    stations: tuple[tuple[str, tuple[Any, ...]], ...] = ()  # columns: the codes, then the inputs
    smooth: tuple[str, ...] = ()  # those of `covariates` that have a curve too
    groups: tuple[tuple[str, Labels], ...] = ()  # the other covariates, with their labels
    trials: str | None = None
    noise: str | None = None

    @property
    def size(self) -> str | None:
        """The column that the likelihood reads, which is the last input."""
        return self.exposure or self.trials or self.noise

    @property
    def inputs(self) -> list[str]:
        return [self.time, *self.space, *self.covariates, *dict(self.groups), *listed(self.size)]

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
        for name, labels in self.groups:
            frame[name] = named(frame[name].to_numpy(), labels)
        return frame if values is None else frame.assign(**{self.target: values})

    def with_groups_of(self, table: Table) -> "Columns":
        """With codes for the table's new groups too. The others keep theirs."""
        groups = {name: labels_of(table.column(name), known) for name, known in self.groups}
        return replace(self, groups=tuple(groups.items()))

    def open(self, source: Any, target: bool = False, **options: Any) -> Table:
        """Another table, with the codes and the zone that the first was given.

        It is reshaped as the first was, in so far as it has the same form.
        """
        if isinstance(source, Table):
            return source
        first = {"missing": self.missing, "timezone": self.zone if self.zone_is_given else None}
        if listed(options.get("missing")):
            options["missing"] = list(dict.fromkeys([*self.missing, *listed(options["missing"])]))
        wanted = [*(self.time_parts or [self.time]), *self.inputs[1:], *[self.target] * target]
        wanted += [*self.wide[:2], *dict(self.stations[:1])]
        habits = Habits(self.date_order, self.year)
        table = Table.of(source, wanted, **(first | options), habits=habits)
        where = {} if "where" in options else dict(self.where)
        _keep_as_before(table, where)
        if not table.stacked:
            table.reshape({}, list(filter(table.has, self.wide)), None)
        names = list(dict(self.stations))
        if names and table.has(names[0]) and not any(map(table.has, names[1:])):
            table.reshape({}, None, pd.DataFrame(dict(self.stations)))
        _keep_as_before(table, where)
        return table


def _keep_as_before(table: Table, where: Mapping[str, tuple[str, ...]]) -> None:
    """A table that has none of the values is meant as it is."""
    for name in filter(table.has, where):
        held = table.column(name).labels(as_written=True).drop_null().unique().to_pylist()
        if kept := [x for x in where[name] if folded(x) in map(folded, held)]:
            table.reshape({name: kept}, None, None)


class Rows(NamedTuple):
    inputs: np.ndarray  # [N, columns], in the order of `Columns.inputs`; dates are in seconds
    values: np.ndarray  # [N]

    def where(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.inputs[chosen], self.values[chosen])


def _degrees(space: tuple[str, ...], geographic: bool | None) -> tuple[int, int] | None:
    east = [i for i, name in enumerate(space) if LONGITUDE.search(folded(name))]
    north = [i for i, name in enumerate(space) if LATITUDE.search(folded(name))]
    if geographic is not False and len(east) == len(north) == 1 and east != north:
        return east[0], north[0]
    if geographic and len(space) < 2:
        raise ValueError("Geographic places need two columns in `space`: longitude, then latitude.")
    return (0, 1) if geographic else None


def _space(table: Table, space: Any) -> list[Any]:
    """By default, the coordinates that NetCDF or a GeoDataFrame names."""
    names: list[Any] = []
    own = list(table.labels.space)
    for name in listed(space):
        is_geometry = table.geometry is not None and name == table.geometry
        if is_geometry:
            refuse_other_shapes(table.column(name))
        names += own if is_geometry else [name]
    varies = any(len(table.column(x).labels().unique()) > 1 for x in own if table.geometry)
    return names or (own if varies or not table.geometry else [])


def _warn_of_pooling(table: Table, columns: Columns) -> None:
    """Of rows that differ only in something that the model is not told."""
    used = [*columns.inputs[1:], columns.target]
    table.warn_of_unused_time(list(columns.time_parts or [columns.time]), used)
    if table.stacked == "station" and len(columns.inputs) == 1 and columns.time != "station":
        codes = table.column("station").labels(as_written=True).unique()
        if len(codes) > 1:
            table.warn_once(
                f"The {len(codes):,} stations have no coordinates, so they are fitted as one "
                "series. Give a table of `stations` and name its coordinates as `space`, or keep "
                f"one station, as in {option('where', {'station': codes[0].as_py()})}."
            )
    dimensions = table.labels.dimensions
    told = {x for name in (*columns.inputs, *columns.time_parts) for x in dimensions.get(name, ())}
    for name in dimensions.get(columns.target, ()):
        if name not in told and table.has(name):
            first = {name: table.column(name).labels(as_written=True)[0].as_py()}
            table.warn_once(
                f"{columns.target!r} also varies along {name!r}, whose values are pooled. Add it "
                f"to `space`, or keep one, as in {option('where', first)}."
            )


def _stations(table: Table, inputs: list[str]) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """What a model needs of the table of stations, to place their later rows."""
    names = [x for x in dict.fromkeys(inputs) if x in table.station_names]
    if table.station_key is None or not names:
        return ()
    codes = table.column(table.station_key).labels(as_written=True).to_pandas()
    rows = np.flatnonzero(~codes.duplicated() & codes.notna())
    columns = {table.station_key: codes.iloc[rows].tolist()}
    for name in names:
        columns[name] = pd.Series(table.shown(name)).iloc[rows].tolist()
    return tuple((x, tuple(None if pd.isna(z) else z for z in y)) for x, y in columns.items())


def _size(table: Table, **roles: Any) -> dict[str, str]:
    """The one of these roles that has a column, if any has."""
    given = [(role, name) for role, names in roles.items() for name in listed(names)]
    if len(given) > 1:
        raise ValueError(
            "A model takes one column of exposures, trials or noise, but it is given "
            f"{' and '.join(f'{role}={name!r}' for role, name in given)}."
        )
    return {role: table.name_of(name) for role, name in given}


def _groups(table: Table, names: list[str]) -> dict[str, Labels]:
    groups = {x: labels_of(table.column(x)) for x in names if holds_groups(table.column(x))}
    require_few(groups)
    return groups


def identify(
    table: Table,
    time: Any,
    target: Any,
    space: Any,
    covariates: Any,
    exposure: Any,
    geographic: bool | None,
    *,
    smooth: Any = (),
    trials: Any = None,
    noise: Any = None,
) -> Columns:
    """`time` may be several columns. Left as None, it and `target` are the source's own."""
    time = table.labels.time if time is None else time
    target = ("value" if table.stacked else table.labels.target) if target is None else target
    for role, name in (("time", time), ("target", target)):
        if not listed(name) or (role == "target" and len(listed(name)) > 1):
            raise ValueError(
                f"`{role}` must name one column, but it is {name!r}. {table.name} has "
                f"{some(table.names, 30)}."
            )
    parts = table.time_parts(time)
    (target,), space, covariates, smooth = (
        tuple(map(table.name_of, listed(x)))
        for x in (target, _space(table, space), covariates, smooth)
    )
    covariates += tuple(x for x in smooth if x not in covariates)
    size = _size(table, exposure=exposure, trials=trials, noise=noise)
    sizes = tuple(size.values())
    time = parts[0] if len(parts) == 1 else joined_name([target, *space, *covariates, *sizes])
    # A coordinate, the size or a part of the time may be a covariate too.
    for names in ((*parts, target, *space, *sizes), (time, target, *covariates), smooth):
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Column {twice[0]!r} is given twice. Each column has one role.")
    if geographic is None and table.labels.degrees and space[:2] == table.labels.space:
        geographic = True
    groups = _groups(table, [x for x in covariates if x not in (*space, *smooth, *sizes)])
    values, dated, zone, durations = table.times(parts)
    known, options = values[~np.isnan(values)], table.options
    seconds = (known.min() + known.max()) / 2 if dated and len(known) else None
    columns = Columns(
        *(time, target, space, tuple(x for x in covariates if x not in groups)),
        exposure=size.get("exposure"),
        trials=size.get("trials"),
        noise=size.get("noise"),
        smooth=smooth,
        groups=tuple(groups.items()),
        degrees=_degrees(space, geographic),
        dated=dated,
        zone=zone,
        durations=durations,
        zone_is_given=bool(options.timezone),
        missing=tuple(options.missing),
        space_units=tuple((x, y) for x, y in table.labels.units.items() if x in space),
        time_parts=tuple(parts) if len(parts) > 1 else (),
        date_order=options.date_order,
        year=None if seconds is None else 1970 + int(seconds // (365.2425 * DAY)),
        wide=tuple(table.wide_names),
        where=tuple((str(x), tuple(map(str, listed(y)))) for x, y in options.where.items()),
        stations=_stations(table, [*space, *covariates, *sizes]),
    )
    _warn_of_pooling(table, columns)
    return columns


def _time_names(table: Table, columns: Columns) -> list[str]:
    """The parts of the time if the table has them, and otherwise the one joined column."""
    parts = list(columns.time_parts)
    if not parts or not table.has(columns.time):
        return parts or [columns.time]
    # A column called time may be one of the parts, or all of them.
    head = table.column(columns.time)
    is_whole = matches(head._replace(cells=head.cells[:100]).labels(), _WHOLE_TIME).any()
    return parts if all(map(table.has, parts)) and not is_whole else [columns.time]


def read_time(table: Table, columns: Columns) -> np.ndarray:
    times = table.times(_time_names(table, columns), columns.dated)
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


def _read_input(table: Table, columns: Columns, name: str) -> np.ndarray:
    if name in (groups := dict(columns.groups)):
        return read_codes(table.column(name), groups[name])
    if name == columns.noise and name not in columns.covariates:
        # Without a known error, what is predicted is a reading that has none.
        return np.nan_to_num(table.numbers(name)) if table.has(name) else np.zeros(len(table))
    return table.numbers(name, is_place=name in columns.space)


def read_inputs(table: Table, columns: Columns, times: np.ndarray | None = None) -> np.ndarray:
    """With NaN in the cells that are missing. `times` stand in for the table's own."""
    times = read_time(table, columns) if times is None else times
    others = [_read_input(table, columns, name) for name in columns.inputs[1:]]
    inputs = np.column_stack([times, *others])
    for name, values in zip(columns.space, others, strict=False):
        if table.station_key and name in table.station_names:
            codes = table.column(table.station_key).labels(as_written=True)
            if unplaced := codes.filter(np.isnan(values)).drop_null().unique().to_pylist():
                raise ValueError(
                    f"The table of stations has no {name!r} for {some(unplaced)}. Add it there, "
                    "or leave such stations out."
                )
    if columns.degrees:
        cure = "If the places are on a plane, give --planar (in Python, geographic=False)."
        east, north = columns.plane
        for axis, limit, what in (
            (east, _FARTHEST_LONGITUDE, "longitude"),
            (north, 90, "latitude"),
        ):
            beyond = np.abs(inputs[:, axis]) > limit
            table.column(columns.inputs[axis]).refuse(beyond, f"is not a {what} in degrees. {cure}")
    require_sizes(table, columns, inputs[:, -1])
    return inputs


def complete(
    table: Table, columns: Columns, inputs: np.ndarray, fate: str, among: Any = True
) -> np.ndarray:
    """Which of some rows have every input. The others get a warning."""
    for name, absent in zip(columns.inputs, np.isnan(inputs).T & among, strict=True):
        if absent.any():  # A table of places has no time column.
            if name == columns.time:
                row, parts = int(absent.argmax()), _time_names(table, columns)
                name = min(parts, key=lambda x: table.column(x).labels()[row].is_valid)
            table.column(name).warn(absent, f"is missing, so {fate}.")
    return np.asarray(among & ~np.isnan(inputs).any(1))


def read_rows(table: Table, columns: Columns, likelihood: str) -> Rows:
    """The rows that have every input and the target."""
    rows = Rows(read_inputs(table, columns), table.numbers(columns.target))
    require_possible(table, columns, likelihood, rows.values, rows.inputs[:, -1])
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
    return pd.concat([frame, pd.DataFrame(dict(results), frame.index)], axis=1)
