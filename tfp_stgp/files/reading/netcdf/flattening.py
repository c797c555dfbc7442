"""Flattening an xarray dataset into a table that has a row for each cell of the target."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .. import files
from ..column import Column
from ..matching import rows_where
from ..options import Options
from .layouts import expanded
from .roles import Labels, labels_of, metadata, with_valid_time
from .times import states_zone
from .values import decoded
from .variables import Provenance, attribute, bounded_by, dims_of, key_of

_SPARE_CELLS = 2**24  # up to which variables that nobody asked for come too


def _as_dataset(source: Any) -> Any:
    """Return a Dataset or a DataArray as a Dataset that has no stacked dimension."""
    import xarray

    if isinstance(source, xarray.DataArray):
        source = source.to_dataset(name="value" if source.name is None else source.name)
    stacked = [x for x, y in source.indexes.items() if isinstance(y, pd.MultiIndex)]
    return source.reset_index([x for x in stacked if x in source.dims]) if stacked else source


def _by_long_names(dataset: Any, wanted: Sequence[Any]) -> Any:
    """Rename each variable that is asked for by its `long_name`, unless another has that name."""
    for name in wanted:
        keys = [x for x, y in dataset.variables.items() if attribute(y, "long_name") == name]
        if name and len(keys) == 1 and key_of(dataset, name) is None:
            dataset = dataset.rename({keys[0]: name})
    return dataset


def _selected(dataset: Any, origin: Provenance) -> Any:
    """Apply `where` along single dimensions, before anything large is loaded."""
    for column, wanted in origin.options.where.items():
        key = key_of(dataset, column)
        if key is not None and len(dims := dims_of(dataset, key)) == 1:
            cells = pd.Series(decoded(dataset, key, origin).values)
            rows = rows_where(Column(key, cells, str, origin.options), wanted, origin.name)
            dataset = dataset.assign_coords({key: dataset[key].variable}).isel({dims[0]: rows})
    return dataset


def _span(
    dataset: Any, dims: Mapping[Any, tuple[Any, ...]], data: Sequence[Any], asked: Sequence[Any]
) -> list[Any]:
    """Return the dimensions that the table's rows run over.

    They are those of an asked variable that covers all the asked ones, or else those of the largest
    measured variable that does.
    """
    describing = metadata(dataset)

    def extent(key: Any) -> tuple[int, int]:
        return math.prod(dataset.sizes[x] for x in dims[key]), len(dims[key])

    span = list(dict.fromkeys(d for x in asked for d in dims[x]))
    covering = [x for x in data if set(dims[x]) >= set(span)]
    # The one time of a map is no table.
    if filling := [x for x in covering if x in asked and (dims[x] or x not in describing)]:
        return list(dims[filling[0]])
    return list(dims[max(covering, key=extent)]) if covering else span


def _refuse_edges(asked: Sequence[Any], data: Sequence[Any], dataset: Any, name: str) -> None:
    """Refuse a variable of cell bounds beside a measurement, which would repeat for each edge."""
    for edges, coordinate in bounded_by(dataset).items():
        if edges in asked and set(asked) & set(data):
            raise ValueError(
                f"{edges!r} of {name} holds the edges of each cell, and not one value. Name "
                f"{coordinate!r} instead."
            )


def _cells(dataset: Any, key: Any, sizes: Mapping[Any, int], origin: Provenance) -> Any:
    """Return a variable's column in a table that spans these dimensions."""
    variable = decoded(dataset, key, origin)
    if variable.dtype.kind == "U":
        variable = variable.astype(object)  # Or each row would copy the text.
    cells = variable.set_dims(sizes).transpose(*sizes).values.ravel()
    # Such times are in UTC already, so the user's zone must not move them again.
    if origin.options.timezone and cells.dtype.kind == "M" and states_zone(dataset[key].variable):
        return pd.DatetimeIndex(cells, tz="UTC").tz_convert(origin.options.timezone)
    return cells


def flattened(
    source: Any, name: str, wanted: Sequence[Any], options: Options, is_file: bool
) -> tuple[pd.DataFrame, Labels]:
    """Return the table that holds the wanted variables, and the roles of its columns.

    `is_file` says that the values are as a file stores them, and that nothing has changed them.
    """
    origin, dataset = Provenance(name, options, is_file), _as_dataset(source)
    dataset = _by_long_names(dataset, wanted)
    dataset = expanded(dataset, [key_of(dataset, x) for x in wanted], origin)
    dataset = _selected(with_valid_time(dataset, origin), origin)
    dims = {x: dims_of(dataset, x) for x in dict.fromkeys([*dataset.dims, *dataset.variables])}
    dims = {x: y for x, y in dims.items() if len(set(y)) == len(y)}
    asked = [x for x in (key_of(dataset, x) for x in wanted) if x in dims]
    edges = bounded_by(dataset)
    data = [x for x in dataset.data_vars if x in dims and x not in edges]
    _refuse_edges(asked, data, dataset, name)
    span = _span(dataset, dims, data, asked)
    dims = {x: y for x, y in dims.items() if set(y) <= set(span)}
    if not dims:
        raise ValueError(f"{name} has no variable that holds values, so it holds no table.")
    fields = [x for x in data if x in dims and len(dims[x]) == len(span)]
    labels, sizes = labels_of(dataset, dims, fields), {x: dataset.sizes[x] for x in span}
    rows = math.prod(sizes.values())
    if rows * len(dims) > _SPARE_CELLS:
        needed = (*asked, *span, labels.time, labels.target, *labels.space)
        needed += labels.georeference.columns if labels.georeference else ()
        dims = {x: y for x, y in dims.items() if x in needed}
    files.require_small(name, 8 * rows * len(dims), rows * len(dims))
    return pd.DataFrame({str(x): _cells(dataset, x, sizes, origin) for x in dims}), labels
