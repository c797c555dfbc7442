"""Reading a table's cells as numbers, according to its `Schema`. Errors name a bad cell's line."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.censoring import has_limits, holds_signs, read_signs
from tfp_stgp.files.reading.column import matches
from tfp_stgp.files.reading.options import option, some, warn
from tfp_stgp.files.reading.table import Table

from ..families.base import Family, is_not_a_count
from ..families.support import refuse_outside
from .groups import labels_of, named, read_codes
from .schema import TARGET, VALUE, Rows, Schema
from .series import NO_NAME, warn_of_new_series

_WHOLE_TIME = r"^(19[1-9]|2\d\d)\d-\d\d-\d\d[T ]\d\d:"  # A workbook puts times of day in 1900.
FARTHEST_LONGITUDE = 720  # Some grids start at a coast, and run from 20 to 380.


def require_sizes(table: Table, columns: Schema, sizes: np.ndarray) -> None:
    """Refuse an exposure, a number of trials or a known noise that no row can have."""
    if columns.exposure:
        table.column(columns.exposure).refuse(sizes < 0, "is a negative exposure. Correct it.")
    if columns.trials:
        why = "is not a number of trials: a whole number from 0 up. Correct it."
        table.column(columns.trials).refuse(is_not_a_count(sizes), why)
    if columns.noise and table.has(columns.noise):
        why = "is a negative standard deviation. Correct it."
        table.column(columns.noise).refuse(sizes < 0, why)


def _require_sizes_fit(
    table: Table, columns: Schema, name: str, values: np.ndarray, sizes: np.ndarray
) -> None:
    """Refuse a target that its row's exposure, trials or known noise contradicts."""
    if columns.exposure:
        why = "is zero, but the row has events or an amount. Correct the exposure."
        table.column(columns.exposure).refuse((sizes == 0) & (values > 0), why)
    if columns.trials:
        why = f"is more successes than {columns.trials!r} has trials. Correct it."
        refuse_outside(table.column(name), values, values > sizes, why)
    if columns.noise:
        absent = np.isnan(table.numbers(columns.noise)) & ~np.isnan(values)
        why = "is missing, but the row has a value. Give its standard deviation, or remove the row."
        table.column(columns.noise).refuse(absent, why)


def _time_names(table: Table, columns: Schema) -> list[str]:
    """Return the columns to read the time from: its parts, or else the one joined column."""
    parts = list(columns.time_parts)
    if not parts or not table.has(columns.time):
        return parts or [columns.time]
    # A column called time may be one of the parts, or all of them.
    head = table.column(columns.time)
    is_whole = matches(head._replace(cells=head.cells[:100]).labels(), _WHOLE_TIME).any()
    return parts if all(map(table.has, parts)) and not is_whole else [columns.time]


def read_time(table: Table, columns: Schema) -> np.ndarray:
    """Return each row's time, which is zero for a model without one."""
    if not columns.has_time:
        return np.zeros(len(table))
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


def _read_input(table: Table, columns: Schema, name: str) -> np.ndarray:
    if name in (groups := dict(columns.groups)):
        return read_codes(table.column(name), groups[name])
    if name == columns.noise and name not in columns.covariates:
        # Without a known error, what is predicted is a reading that has none.
        return np.nan_to_num(table.numbers(name)) if table.has(name) else np.zeros(len(table))
    return table.numbers(name, is_place=name in columns.space)


def _read_series(table: Table, columns: Schema) -> np.ndarray:
    """Return each row's code. A station needs no name, since its coordinates say where it is."""
    assert columns.series_names is not None
    if columns.space and not all(map(table.has, columns.series)):
        return np.full(len(table), NO_NAME)
    codes, new = columns.series_names.read(table, columns.series)
    if columns.space:
        return np.nan_to_num(codes, nan=NO_NAME)
    warn_of_new_series([", ".join(key) for key in new])
    return codes


def _names_targets(table: Table, columns: Schema) -> bool:
    """Return whether a table has a row for each of several targets, as our own outputs do."""
    return bool(columns.targets) and table.has(TARGET) and not any(map(table.has, columns.targets))


def _read_targets(table: Table, columns: Schema) -> np.ndarray:
    """Return the code of the target that each row names, or zeros if the rows name none."""
    if not _names_targets(table, columns):
        return np.zeros(len(table))
    column = table.column(TARGET)
    if unknown := labels_of(column, columns.targets)[len(columns.targets) :]:
        raise ValueError(
            f"Column {TARGET!r} of {table.name} holds {some(unknown)}, but the model's targets are "
            f"{some(columns.targets)}. Correct it or, to predict every target, rename it."
        )
    return read_codes(column, columns.targets)


def _places_by_name(table: Table, columns: Schema) -> dict[str, np.ndarray]:
    """Return the coordinates of a table that has only its stations' names, or else nothing."""
    is_named = bool(columns.space) and all(map(table.has, columns.series))
    if columns.series_names is None or not is_named or any(map(table.has, columns.space)):
        return {}
    places = columns.series_names.places_of(table, columns.series)
    return dict(zip(columns.space, places.T, strict=True))


def read_inputs(table: Table, columns: Schema, times: np.ndarray | None = None) -> np.ndarray:
    """Return the table's inputs [N, inputs], with NaN in the cells that are missing.

    :param times: [N], to use in place of the table's own.
    """
    times = read_time(table, columns) if times is None else times
    placed, others = _places_by_name(table, columns), []
    for index, name in enumerate(columns.inputs[1:], 1):
        if index == columns.series_input:
            others.append(_read_series(table, columns))
        elif index == columns.target_input:
            others.append(_read_targets(table, columns))
        else:
            others.append(placed[name] if name in placed else _read_input(table, columns, name))
    inputs = np.column_stack([times, *others])
    for name, values in zip(columns.space, others, strict=False):
        if table.station_key and name in table.station_names:
            codes = table.column(table.station_key).labels(as_written=True)
            if unplaced := codes.filter(np.isnan(values)).drop_null().unique().to_pylist():
                raise ValueError(
                    f"The table of stations has no {name!r} for {some(unplaced)}. Add it there, "
                    "or leave such stations out."
                )
    if columns.degrees and not placed:
        cure = "If the places are on a plane, give --planar (in Python, geographic=False)."
        east, north = columns.plane
        for axis, limit, what in (
            (east, FARTHEST_LONGITUDE, "longitude"),
            (north, 90, "latitude"),
        ):
            beyond = np.abs(inputs[:, axis]) > limit
            table.column(columns.inputs[axis]).refuse(beyond, f"is not a {what} in degrees. {cure}")
    require_sizes(table, columns, inputs[:, -1])
    return inputs


def complete_rows(
    table: Table, columns: Schema, inputs: np.ndarray, fate: str, among: Any = True
) -> np.ndarray:
    """Return a mask of the rows that have every input, and warn of those that do not.

    :param fate: the end of the warning, which says what happens to such a row.
    :param among: a mask of the rows to consider. The result is false for all others.
    """
    for name, absent in zip(columns.inputs, np.isnan(inputs).T & among, strict=True):
        if absent.any():  # A table of places has no time column.
            row, parts = int(absent.argmax()), [name]
            if name == columns.time:
                parts = _time_names(table, columns)
            elif columns.series and not table.has(name):  # It was read from the series' columns.
                parts = list(columns.series)
            name = min(parts, key=lambda x: table.column(x).labels()[row].is_valid)
            table.column(name).warn(absent, f"is missing, so {fate}.")
    return np.asarray(among & ~np.isnan(inputs).any(1))


class QueryRows(NamedTuple):
    """The R rows at which to predict: a table's rows, each repeated for any several targets."""

    inputs: np.ndarray
    is_whole: np.ndarray  # [R], whether each row has every input
    origins: np.ndarray  # [R], the position of each row in the table

    def frame(self, table: Table, columns: Schema) -> pd.DataFrame:
        """Return the table's own rows, with a column that names the target if there are several."""
        if len(self.origins) == len(table):
            return table.frame()
        names = named(columns.target_codes(self.inputs), columns.targets)
        return beside(table.frame().iloc[self.origins], {TARGET: names})


def read_query_rows(table: Table, columns: Schema, fate: str) -> QueryRows:
    """Return the rows to predict. `fate` ends the warning about rows that lack an input."""
    inputs, origins = read_inputs(table, columns), np.arange(len(table))
    is_whole = complete_rows(table, columns, inputs, fate)
    if not _names_targets(table, columns):
        inputs = columns.for_each_target(inputs)
        origins = np.repeat(origins, len(columns.target_columns))
    return QueryRows(inputs, is_whole[origins], origins)


def _reading_columns(table: Table, columns: Schema) -> dict[int, str]:
    """Return the columns of a table that hold readings, by the code of their target."""
    if _names_targets(table, columns):
        return {0: VALUE}
    names = dict(enumerate(columns.target_columns))
    # If the table has none of them, looking up the first one will raise the error.
    return {code: name for code, name in names.items() if table.has(name)} or names


def _signs_beside(table: Table, columns: Schema, code: int, name: str) -> str | None:
    """Return the name of the column that marks which readings in `name` are limits, if any."""
    given = columns.censored[code] if columns.censored and name != VALUE else None
    given = given or (columns.censored[0] if columns.censored and not columns.targets else None)
    if given and not table.has(given) and not has_limits(table.column(name)):
        table.warn_once(
            f"{table.name} has no column {given!r}, so none of its {name!r} is taken for a limit."
        )
    if given:
        return given if table.has(given) else None
    # The model's own outputs have the signs in a column.
    own, is_stacked = columns.sign_column, not columns.targets or _names_targets(table, columns)
    has_own = is_stacked and (columns.has_limits or columns.censored) and table.has(own)
    return own if has_own and holds_signs(table.column(own)) else None


def _read_readings(
    table: Table, columns: Schema, family: Family, code: int, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return one target's values [N] and sides [N], which are as in `Rows.side`.

    A limit may be marked in the target's own cell, or in a column of signs.
    """
    (values, sides), column = table.readings(name), table.column(name)
    if signs := _signs_beside(table, columns, code, name):
        stated, refuse = read_signs(table.column(signs)), table.column(signs).refuse
        refuse(stated * sides < 0, f"contradicts the sign in {name!r}. Correct one of them.")
        why = f"marks a limit, but {name!r} has none. Write the limit there, or remove the row."
        refuse((stated != 0) & np.isnan(values), why)
        sides = np.sign(sides + stated)
    sides = np.where(np.isnan(values), 0.0, sides)
    if sides.any() and not family.takes_limits:
        column.refuse(
            sides != 0,
            f"is a limit, which the likelihood {family.name} cannot take. Use gaussian, "
            "student-t, lognormal or gamma, or leave such rows out.",
        )
    return values, sides


def locate_rows(table: Table, columns: Schema, family: Family) -> tuple[Rows, np.ndarray]:
    """Return a row for each reading that has every input, and the position of each in the table.

    A value that the family cannot have is refused by its line.
    """
    inputs, names = read_inputs(table, columns), _reading_columns(table, columns)
    each = [_read_readings(table, columns, family, *item) for item in names.items()]
    values, sides = np.stack(each, -1)
    for name, readings in zip(names.values(), values.T, strict=True):
        family.require_possible(table.column(name), readings)
        _require_sizes_fit(table, columns, name, readings, inputs[:, -1])
    is_read = ~np.isnan(values)
    whole = complete_rows(table, columns, inputs, "the row is left out", is_read.any(1))
    if not whole.any():
        needed = [*columns.input_columns[not columns.has_time :], " or ".join(names.values())]
        raise ValueError(f"{table.name} has no row with a value in each of {needed}.")
    positions, slots = np.nonzero(is_read & whole[:, None])
    inputs = inputs[positions]
    if columns.targets and not _names_targets(table, columns):
        inputs[:, columns.target_input] = np.array(list(names))[slots]
    sides = sides[positions, slots]
    return Rows(inputs, values[positions, slots], sides if sides.any() else None), positions


def read_rows(table: Table, columns: Schema, family: Family) -> Rows:
    """Return the rows that have every input and the target."""
    return locate_rows(table, columns, family)[0]


def aligned(values: Any, index: pd.Index, name: str) -> Any:
    """Return a Series as an array in the order of an index, and any other value as it is."""
    if not isinstance(values, pd.Series):
        return values
    if values.index.equals(index):
        return values.to_numpy()
    cure = "Give it the same index or, to match the rows by position, pass its `to_numpy()`."
    if not (values.index.is_unique and index.is_unique):
        raise ValueError(f"{name} cannot be aligned with the rows, because labels repeat. {cure}")
    found = values.index.get_indexer(index)
    if (found < 0).any():
        lacking = some(list(index[found < 0]))
        raise ValueError(f"The index of {name} lacks the rows labelled {lacking}. {cure}")
    return values.to_numpy()[found]


def beside(frame: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
    """Return the frame with the results as more columns. Its own of those names are renamed."""
    for name in results:
        kept = name
        while kept in frame.columns:
            kept += "_input"
        if kept != name:
            warn(f"The table's own column {name!r} is renamed {kept!r}.")
            frame = frame.rename(columns={name: kept})
    return pd.concat([frame, pd.DataFrame(dict(results), frame.index)], axis=1)
