"""Predictions as xarray datasets, which are written as NetCDF by the CF-1.8 conventions."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.gis.crs import cf_attributes
from tfp_stgp.files.reading.netcdf import states_zone
from tfp_stgp.files.reading.options import listed, warn
from tfp_stgp.foundations.extras import MissingExtraError

from ..data.cells import beside
from ..data.schema import TARGET, Schema
from .maps import TILE, Map

_RESULTS = {
    "mean": "predicted {target}",
    "std": "standard deviation of a new observation of {target}",
    "lower": "lower end of the {level:g}% interval of {target}",
    "upper": "upper end of the {level:g}% interval of {target}",
    "p_above": "chance that a new observation of {target} exceeds the limit",
}
_ROW, _CRS = "row", "crs"


def _cf_names(columns: Sequence[Any], reserved: Sequence[str] = ()) -> list[str]:
    """Return a distinct name for each column, of the characters that CF 2.3 allows."""
    names: list[str] = []
    for column in map(str, columns):
        plain = unicodedata.normalize("NFKD", column.strip())
        name = re.sub(r"\W", "_", re.sub("[\u0300-\u036f]", "", plain), flags=re.ASCII)
        name = name if name[:1].isalpha() else f"column_{name}"
        while name in (*names, *reserved) or (name != column and name in columns):
            name += "_"
        names.append(name)
    return names


def _values(column: pd.Series) -> np.ndarray:
    """Return a column as numbers, dates in UTC, durations or text."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "biu" and column.hasnans:
        column = column.astype(float)
    values = np.asarray(column)
    # CF-1.8 has no integers of 64 bits, and a double would round a longer code.
    is_long = values.dtype.kind in "iu" and np.any(np.abs(values.astype(float)) >= 2**53)
    if values.dtype.kind in "biufmM" and not is_long:
        return values
    return np.array(["" if pd.isna(x) else str(x) for x in column], object)


def _encoding(column: pd.Series, values: np.ndarray) -> dict[str, Any]:
    """Return how to store a column's values in one of the types of CF 2.2."""
    if values.dtype.kind in "iu":
        return {"dtype": "int32" if np.array_equal(values.astype("int32"), values) else "float64"}
    if values.dtype.kind not in "mM":
        return {"dtype": "float32"} if values.dtype == "float16" else {}
    if not isinstance(column.dtype, pd.DatetimeTZDtype):
        return {"dtype": "float64"}
    # The zone in the units tells a reader that these are instants, and not a local clock.
    unit = "microseconds" if column.dt.microsecond.any() else "seconds"
    return {"dtype": "float64", "units": f"{unit} since 1970-01-01 00:00:00+00:00"}


def _attributes(fitted: Any, name: Any, values: np.ndarray, level: float) -> dict[str, str]:
    """Return the CF attributes of the variable that holds a column or a result."""
    columns = fitted.scaling.columns
    target = " or ".join(columns.target_columns)
    if name in _RESULTS:
        units = "1" if name == "p_above" else fitted.units
        words = _RESULTS[name].format(target=target, level=100 * level)
        return {"long_name": words} | ({"units": units} if units else {})
    if re.fullmatch(r"q0\.\d+", str(name)):
        about = {"long_name": f"{name[1:]} quantile of a new observation of {target}"}
        return about | ({"units": fitted.units} if fitted.units else {})
    about = {"long_name": str(name)}
    if name == columns.time and values.dtype.kind == "M":
        return about | {"standard_name": "time", "axis": "T"}
    if values.dtype.kind not in "iuf":
        return about
    if columns.degrees:
        east, north = (columns.inputs[i] for i in columns.plane)
        if name == east:
            return about | {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}
        if name == north:
            return about | {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
    units = fitted.units if name == columns.target else dict(columns.space_units).get(name)
    return about | ({"units": units} if units else {})


def _variable(fitted: Any, column: pd.Series, sizes: dict[str, int], level: float) -> Any:
    import xarray

    values = _values(column).reshape(tuple(sizes.values()))
    about = _attributes(fitted, column.name, values, level)
    return xarray.Variable(list(sizes), values, about, _encoding(column, values))


def _add_grid_mapping(dataset: Any, columns: Schema, names: dict[Any, str]) -> None:
    """Add the model's CRS, if it has one (CF 5.6). `names` gives the variable of each column."""
    if columns.map_crs is None or not set(columns.map_axes) <= names.keys():
        return
    try:
        mapping, axes = cf_attributes(columns.map_crs)
    except MissingExtraError as error:
        if not columns.degrees:  # Longitude and latitude place a map without it.
            warn(f"The dataset has no grid mapping. {error}")
        return
    for axis, column in zip("XY", columns.map_axes, strict=True):
        variable = dataset.variables[names[column]]
        variable.attrs |= axes.get(axis, {}) | {"long_name": str(column)}
    for variable in dataset.data_vars.values():
        variable.attrs["grid_mapping"] = _CRS
    dataset.coords[_CRS] = (), np.int32(0), {"long_name": "coordinate reference system"} | mapping


def _dataset(fitted: Any, variables: dict[str, Any], names: dict[Any, str]) -> Any:
    """Return the dataset of some variables. Those of the model's inputs are its coordinates."""
    import xarray

    columns = fitted.scaling.columns
    for name, variable in variables.items():
        if variable.dims == (name,):  # CF 2.5.1 allows an axis no missing values.
            variable.encoding["_FillValue"] = None
    about = {
        "Conventions": "CF-1.8",
        "title": f"Predictions of {', '.join(columns.target_columns)}",
        "source": "tfp-stgp",
        "history": "Predicted by a Gaussian process in tfp-stgp",
    }
    inputs = [name for column, name in names.items() if column in columns.inputs]
    dataset = xarray.Dataset(variables, attrs=about).set_coords(inputs)
    _add_grid_mapping(dataset, columns, names)
    return dataset


def _empty_maps(maps: Sequence[Map], results: Sequence[str]) -> tuple[Any, dict[Any, str]]:
    """Return the dataset for maps at some times, and the variable's name for each column.

    Its results hold NaN, and take no memory.
    """
    import xarray

    fitted, grid, level = maps[0].fitted, maps[0].grid, maps[0].level
    columns = grid.columns
    shared = columns.frame(np.array([x.grid.shared for x in maps])).drop(columns=list(grid.fields))
    shared = beside(shared, dict.fromkeys(results, np.nan))
    across, up = columns.map_axes
    axes: dict[str, Any] = {TARGET: columns.targets} if columns.targets else {}
    axes |= {columns.time: shared[columns.time]} if columns.has_time else {}
    axes |= {up: grid.y, across: grid.x}
    names = dict(zip(shared.columns, _cf_names(list(shared.columns), [_CRS]), strict=True))
    sizes, variables = {names[x]: len(values) for x, values in axes.items()}, {}
    for column, name in names.items():
        if column in results:
            empty = np.broadcast_to(np.nan, tuple(sizes.values()))
            about = _attributes(fitted, column, empty, level)
            variables[name] = xarray.Variable(list(sizes), empty, about)
        elif column in axes:
            cells = pd.Series(axes[column], name=column)
            variables[name] = _variable(fitted, cells, {name: sizes[name]}, level)
        else:
            variables[name] = _variable(fitted, shared[column].iloc[:1], {}, level)
    return _dataset(fitted, variables, names), names


def listed_times(times: Any, columns: Schema) -> list[Any]:
    """Return the times of some maps as a list, in which None stands for the last fitted time."""
    if hasattr(times, "dims"):  # The times are a coordinate of an xarray dataset.
        in_utc = columns.zone and times.dtype.kind == "M" and states_zone(times)
        times = np.atleast_1d(times.values)
        times = pd.DatetimeIndex(times, tz="UTC") if in_utc else times
    if times is not None and not listed(times):
        raise ValueError("`times` is empty. Give at least one, or None for the last.")
    return [None] if times is None else listed(times)


def to_xarray(first: Map, times: Sequence[Any]) -> Any:
    """Return a map at these times, over any targets, any time, north and east."""
    grids = {grid.shared[0]: grid for grid in map(first.grid.at, times)}
    order = list(grids)
    if order != sorted(order, reverse=True):  # CF needs an axis that only rises or only falls.
        order.sort()
    maps = [dataclasses.replace(first, grid=grids[time]) for time in order]
    layers = [each.layers(each.whole()) for each in maps]
    dataset, names = _empty_maps(maps, list(layers[0]))
    for result in layers[0]:
        variable = dataset.variables[names[result]]
        variable.data = np.stack([each[result] for each in layers], 1).reshape(variable.shape)
    return dataset


def write_in_tiles(path: Path, map_: Map, progress: bool) -> None:
    """Write what `to_xarray` gives for one time, without holding it in memory."""
    import netCDF4

    results = map_.result_names
    dataset, names = _empty_maps([map_], results)
    dataset.drop_vars([names[x] for x in results]).to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        if "coordinates" in file.ncattrs():  # xarray lists there the scalars that nothing used.
            file.delncattr("coordinates")
        for result in results:
            like = dataset[names[result]]
            chunks = [1] * (like.ndim - 2) + [min(TILE, size) for size in like.shape[-2:]]
            options: dict[str, Any] = {"chunksizes": chunks, "compression": "zlib", "complevel": 1}
            variable = file.createVariable(like.name, "f8", like.dims, fill_value=np.nan, **options)
            variable.setncatts(like.attrs)
            if scalars := [x for x in like.coords if x not in like.dims]:
                variable.coordinates = " ".join(scalars)
        for block in map_.tiles(progress):
            for result, values in map_.layers(block).items():
                variable = file[names[result]]
                shape = variable.shape[:-2] + block.inside.shape
                variable[..., block.rows, block.columns] = values.reshape(shape)


def rows_to_xarray(fitted: Any, frame: pd.DataFrame, level: float) -> Any:
    """Return predictions that lie on no grid, along one dimension."""
    names = _cf_names(list(frame.columns), reserved=[_ROW, _CRS])
    variables = {
        name: _variable(fitted, column, {_ROW: len(frame)}, level)
        for name, (_, column) in zip(names, frame.items(), strict=True)
    }
    return _dataset(fitted, variables, dict(zip(frame.columns, names, strict=True)))
