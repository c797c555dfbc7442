"""What `where`, `wide` and `stations` do to a table."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import files, matching, sources
from .column import TEXT
from .dates import month_number
from .header import folded
from .options import Options, listed, some
from .raw_table import RawTable, taken


def reshape(table: RawTable, where: Mapping[Any, Any], wide: Any, stations: Any) -> None:
    """Rows are chosen as early as their column exists."""
    left = _keep_where(table, where)
    if listed(wide):
        _stack(table, _wide_columns(table, wide))
        left = _keep_where(table, left)
    if stations is not None:
        _join(table, _open_stations(stations, table))
        left = _keep_where(table, left)
    for name, value in left.items():  # A position, or else a mistake.
        table.keep(matching.rows_where(table.column(name), value, table.name))


def _keep_where(table: RawTable, where: Mapping[Any, Any]) -> dict[Any, Any]:
    """Returns the conditions whose columns the table lacks."""
    for name in filter(table.has, where):
        table.keep(matching.rows_where(table.column(name), where[name], table.name))
    return {name: value for name, value in where.items() if not table.has(name)}


def wide_names(wide: Any) -> list[str]:
    """Those that the header may hold."""
    return [end.strip() for name in listed(wide) for end in re.split("[:,]", str(name))]


def _wide_columns(table: RawTable, wide: Any) -> list[int]:
    # Among stations that have numbers for codes, an absent code must not pass for a position.
    coded = any(str(x).isdigit() for x in table.names)

    def find(name: Any) -> int:
        return table.find(name, by_position=not coded and not str(name).startswith("0"))

    indices = []
    for name in listed(wide):
        text = str(name)
        if table.has(name) or not re.search("[:,]", text):
            indices.append(find(name))
        elif "," in text:
            indices += _wide_columns(table, text.split(","))
        else:
            # The names may hold colons too, as 01:00 does.
            cuts = [(text[: x.start()], text[x.end() :]) for x in re.finditer(":", text)]
            ends = next((x for x in cuts if all(map(table.has, x))), cuts[0])
            first, last = sorted(map(find, ends))
            indices += range(first, last + 1)
    return list(dict.fromkeys(indices))


def _stacked(columns: Sequence[Any]) -> Any:
    """Their cells as one column, row by row."""
    order = np.arange(len(columns) * len(columns[0])).reshape(len(columns), -1).T.ravel()
    if not any(isinstance(x, pd.Series) for x in columns):
        return pa.concat_arrays(columns).take(order)
    series = [x if isinstance(x, pd.Series) else x.to_pandas() for x in columns]
    if not all(x.dtype.kind in "iuf" for x in series):
        series = [x.astype(object) for x in series]
    return taken(pd.concat(series, ignore_index=True), order)


def _stack(table: RawTable, indices: list[int]) -> None:
    names = [str(table.names[i]) for i in indices]
    key = "month" if all(map(month_number, names)) else "station"
    others = sorted(set(range(len(table.names))) - set(indices))
    if clashing := {key, "value"} & {table.names[i] for i in others}:
        raise ValueError(
            f"`wide` makes the columns {key!r} and 'value', but {table.name} already has "
            f"{min(clashing)!r}. Rename that one."
        )
    files.require_small(table.name, cells=len(table) * len(indices) * (len(others) + 2))
    rows, which = np.divmod(np.arange(len(table) * len(indices)), len(indices))
    cells = [taken(table.cells[i], rows) for i in others]
    cells += [pa.array(names, TEXT).take(which), _stacked([table.cells[i] for i in indices])]
    table.set_columns([*(table.names[i] for i in others), key, "value"], cells, rows)
    table.stacked, table.wide_names = key, names


def _open_stations(source: Any, table: RawTable) -> RawTable:
    given = table.options
    options = Options(missing=given.missing, decimal=given.decimal, encoding=given.encoding)
    try:
        stations = RawTable(sources.load(source, [], options), options)
    except ValueError as error:
        if "(in Python, sheet=" not in str(error):
            raise
        raise ValueError(  # `sheet` is for the first table, so that cure would not work.
            "The file of stations holds several tables. Save theirs as a file of its own."
        ) from error
    if stations.name == sources.UNNAMED:
        stations.name = "the table of stations"
    return stations


def _join(table: RawTable, stations: RawTable) -> None:
    own = set(map(folded, table.names))
    shared = [x for x in stations.names if folded(x) in own]
    if len(shared) != 1:
        raise ValueError(
            f"{table.name} and {stations.name} must share one column, of the stations' codes, "
            f"but they share {some(shared)}. Rename or remove columns. The first has "
            f"{some(table.names)}, and the second {some(stations.names)}."
        )
    key, known = shared[0], stations.column(shared[0])
    rows = matching.station_rows(table.column(key), known, stations.name)
    names = [x for x in stations.names if x not in (key, stations.geometry)]
    frame = pd.DataFrame({x: stations.as_written(stations.find(x)) for x in [key, *names]})
    matching.refuse_repeats(known, frame, rows)
    cells = [frame[x].reindex(rows).reset_index(drop=True) for x in names]
    table.station_key, table.station_names = table.name_of(key), names
    table.set_columns([*table.names, *names], [*table.cells, *cells])
    if not table.labels.space:
        placed = stations.labels
        units = {**placed.units, **table.labels.units}
        table.labels = table.labels._replace(
            space=placed.space,
            degrees=placed.degrees,
            units=units,
            georeference=placed.georeference,
        )
