"""Reshaping a loaded table: choosing rows, stacking columns, and joining a table of stations."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from . import eurostat, matching, sources
from .header import folded
from .options import Options, listed, some
from .raw_table import RawTable
from .wide import stack


def reshape(table: RawTable, where: Mapping[Any, Any], wide: Any, stations: Any) -> None:
    """Apply the options `where`, `wide` and `stations` to a table, in place.

    Each condition of `where` is applied as soon as its column exists, to keep the table small.
    """
    left = _keep_where(table, where)
    if listed(wide):
        stack(table, wide)
        left = _keep_where(table, left)
    if stations is not None:
        _join(table, _open_stations(stations, table))
        left = _keep_where(table, left)
    for name, value in left.items():  # The name is a position, or else it raises an error.
        table.keep(matching.rows_where(table.column(name), value, table.name))


def _keep_where(table: RawTable, where: Mapping[Any, Any]) -> dict[Any, Any]:
    """Keep the rows that meet the conditions, and return those whose columns the table lacks."""
    for name in filter(table.has, where):
        table.keep(matching.rows_where(table.column(name), where[name], table.name))
    return {name: value for name, value in where.items() if not table.has(name)}


def split_joined_keys(table: RawTable) -> None:
    """Give each key of a Eurostat table a column, and remove the flags from its numbers."""
    index = next((i for i, x in enumerate(table.names) if eurostat.key_names(x)), None)
    if index is None:
        return
    names, joined = list(table.names), table.column_at(index)
    cells = [eurostat.without_flags(table.column_at(i)) for i in range(len(names))]
    if folded(joined.name) not in map(folded, table.wanted):
        names[index : index + 1] = eurostat.key_names(joined.name)
        cells[index : index + 1] = eurostat.split_keys(joined)
    table.set_columns(names, cells)


def _open_stations(source: Any, table: RawTable) -> RawTable:
    """Load a table of stations, with the main table's codes, decimal mark and encoding."""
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
    """Add each station's columns to its rows, matched on the one column that both tables have."""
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
