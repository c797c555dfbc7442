"""Making a table's `Schema` from the columns that the user names."""

from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.censoring import has_limits
from tfp_stgp.files.reading.dates import DAY, TimeValues
from tfp_stgp.files.reading.header import folded
from tfp_stgp.files.reading.options import listed, option, some
from tfp_stgp.files.reading.points import refuse_other_shapes
from tfp_stgp.files.reading.roles import named_role, role_by_content
from tfp_stgp.files.reading.table import Table, joined_name
from tfp_stgp.foundations.wording import counted

from .groups import Labels, holds_groups, labels_of, require_few
from .places import project_points, reference_system
from .schema import TARGET, VALUE, Schema
from .series import SeriesNames

_MOST_SEARCHED = 100  # the most unused columns that are searched for one that holds dates


def _space(table: Table, space: Any) -> list[Any]:
    """Return the columns of space. The default is those that NetCDF or a GeoDataFrame names."""
    names: list[Any] = []
    own = list(table.labels.space)
    for name in listed(space):
        is_geometry = table.geometry is not None and name == table.geometry
        if is_geometry:
            refuse_other_shapes(table.column(name))
        names += own if is_geometry else [name]
    varies = any(len(table.column(x).labels().unique()) > 1 for x in own if table.geometry)
    return names or (own if varies or not table.geometry else [])


def _warn_of_unused_dates(table: Table, used: list[str]) -> None:
    """Warn if a map at one time is made of rows that seem to have several."""
    for name in [x for x in table.names if x not in (*used, table.geometry)][:_MOST_SEARCHED]:
        column = table.column(name)
        role = named_role(str(name)) or role_by_content(column)
        if (role in ("date", "year") or folded(str(name)) == "time") and len(
            column.labels().drop_null().unique()
        ) > 1:
            table.warn_once(
                f"No `time` is given, so the rows of {table.name} are one map, though they differ "
                f"in {name!r}. If the field changes with it, give {option('time', name)}."
            )
            return


def _warn_of_pooling(table: Table, columns: Schema) -> None:
    """Warn if rows differ only in a time, station or dimension that has been given no role."""
    used = [*columns.input_columns[1:], *columns.target_columns]
    if columns.has_time:
        table.warn_of_unused_time(list(columns.time_parts or [columns.time]), used)
    else:
        _warn_of_unused_dates(table, used)
    if table.stacked == "station" and len(columns.inputs) == 1 and columns.time != "station":
        codes = table.column("station").labels(as_written=True).unique()
        if len(codes) > 1:
            table.warn_once(
                f"The {len(codes):,} stations have no coordinates, so they are fitted as one "
                f"series. To keep them apart, give {option('series', 'station')}. Or give a table "
                "of `stations` and name its coordinates as `space`, or keep "
                f"one station, as in {option('where', {'station': codes[0].as_py()})}."
            )
    dimensions = table.labels.dimensions
    given = [*columns.input_columns, *columns.time_parts]
    told = {x for name in given for x in dimensions.get(name, ())}
    target = columns.target_columns[0]
    for name in dimensions.get(target, ()):
        if name not in told and table.has(name):
            first = {name: table.column(name).labels(as_written=True)[0].as_py()}
            table.warn_once(
                f"{target!r} also varies along {name!r}, whose values are pooled. Add it "
                f"to `space`, or keep one, as in {option('where', first)}."
            )


def _stations(table: Table, inputs: list[str]) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """Return the part of the table of stations that a model keeps, to place their later rows."""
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
    """Return {role: column} for the exposure, trials or noise. At most one may be given."""
    given = [(role, name) for role, names in roles.items() for name in listed(names)]
    if len(given) > 1:
        raise ValueError(
            "A model takes one column of exposures, trials or noise, but it is given "
            f"{' and '.join(f'{role}={name!r}' for role, name in given)}."
        )
    return {role: table.name_of(name) for role, name in given}


def _sign_columns(table: Table, censored: Any, targets: tuple[str, ...]) -> tuple[str | None, ...]:
    """Return each target's column of signs, or nothing if the user names none."""
    names = tuple(None if x is None else table.name_of(x) for x in listed(censored))
    if names and len(names) != len(targets):
        raise ValueError(
            f"`censored` names {counted(len(names), 'column')} for "
            f"{counted(len(targets), 'target')}. Give one for each target, in order, or None for a "
            "target that has none. Or write the limits in the targets' own cells, as in <0.5."
        )
    return names if any(names) else ()


def _groups(table: Table, names: list[str]) -> dict[str, Labels]:
    groups = {x: labels_of(table.column(x)) for x in names if holds_groups(table.column(x))}
    require_few(groups)
    return groups


def _check_several_targets(inputs: list[str], size: dict[str, str]) -> None:
    if taken := [name for name in inputs if name in (TARGET, VALUE)]:
        raise ValueError(
            f"With several targets, the outputs need the name {taken[0]!r} for a column of their "
            "own. Rename the table's."
        )
    if "noise" in size:
        raise ValueError(
            "One column of known noise cannot serve several targets, whose units differ. Leave "
            "`noise` out, and each target's is learned."
        )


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
    series: Any = (),
    crs: Any = None,
    censored: Any = None,
) -> Schema:
    """Return the schema of a table, from the columns that `fit_table` is given.

    `time` and `target` may be several columns. Left as None, they are the source's own.
    """
    if not listed(space) or table.geometry in listed(space):
        project_points(table, crs)
    time = table.labels.time if time is None else time
    target = ("value" if table.stacked else table.labels.target) if target is None else target
    parts = table.time_parts(time) if listed(time) else []
    targets, space, covariates, smooth, series = (
        tuple(map(table.name_of, listed(x)))
        for x in (target, _space(table, space), covariates, smooth, series)
    )
    has = f"The columns of {table.name} are {some(table.names, 30)}."
    if not (listed(time) or space):
        if table.geometry is not None:
            refuse_other_shapes(table.column(table.geometry))
        cure = "For a map at one time, give `space` instead."
        raise ValueError(f"`time` must name one column, but it is {time!r}. {has} {cure}")
    if not targets:
        raise ValueError(f"`target` must name one column or several, but it is {target!r}. {has}")
    covariates += tuple(x for x in smooth if x not in covariates)
    size = _size(table, exposure=exposure, trials=trials, noise=noise)
    sizes = tuple(size.values())
    signs = _sign_columns(table, censored, targets)
    others = [*targets, *space, *covariates, *series, *sizes]
    time = parts[0] if len(parts) == 1 else joined_name(others)
    # A coordinate, the size, the series or a part of the time may be a covariate too.
    for names in (
        (*parts, *targets, *space, *series, *sizes),
        (time, *targets, *covariates, *set(signs) - {None}),
        smooth,
    ):
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"Column {twice[0]!r} is given twice. Each column has one role.")
    if len(targets) > 1:
        _check_several_targets([time, *others[len(targets) :]], size)
    degrees, crs = reference_system(table, space, geographic, crs)
    groups = _groups(table, [x for x in covariates if x not in (*space, *smooth, *sizes)])
    values, dated, zone, durations = (
        table.times(parts) if parts else TimeValues(np.zeros(0), False, None, False)
    )
    known, options = values[~np.isnan(values)], table.options
    seconds = (known.min() + known.max()) / 2 if dated and len(known) else None
    columns = Schema(
        time=time,
        has_time=bool(parts),
        target=targets[0] if len(targets) == 1 else VALUE,
        targets=targets if len(targets) > 1 else (),
        space=space,
        crs=crs,
        covariates=tuple(x for x in covariates if x not in groups),
        exposure=size.get("exposure"),
        trials=size.get("trials"),
        noise=size.get("noise"),
        censored=signs,
        has_limits=any(has_limits(table.column(name)) for name in targets),
        smooth=smooth,
        series=series,
        series_names=SeriesNames.of(table, series, space) if series else None,
        groups=tuple(groups.items()),
        degrees=degrees,
        dated=dated,
        zone=zone,
        durations=durations,
        zone_is_given=bool(options.timezone),
        missing=tuple(options.missing),
        space_units=tuple((x, y) for x, y in table.labels.units.items() if x in space),
        time_parts=tuple(parts) if len(parts) > 1 else (),
        date_order=options.date_order,
        weeks=options.weeks,
        year=None if seconds is None else 1970 + int(seconds // (365.2425 * DAY)),
        wide=tuple(table.wide_names),
        where=tuple((str(x), tuple(map(str, listed(y)))) for x, y in options.where.items()),
        stations=_stations(table, [*space, *covariates, *sizes]),
    )
    _warn_of_pooling(table, columns)
    return columns
