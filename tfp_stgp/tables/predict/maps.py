"""Predictions as xarray datasets, which are written as NetCDF by the CF-1.8 conventions."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...reading.netcdf import states_zone
from ...reading.options import listed
from ..data.durations import MOST_STEPS

_RESULTS = {
    "mean": "predicted {target}",
    "std": "standard deviation of a new observation of {target}",
    "lower": "lower end of the {level:g}% interval of {target}",
    "upper": "upper end of the {level:g}% interval of {target}",
    "p_above": "chance that a new observation of {target} exceeds the limit",
}
_ROW = "row"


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
    columns = fitted.scaling.columns
    if name in _RESULTS:
        units = "1" if name == "p_above" else fitted.units
        words = _RESULTS[name].format(target=columns.target, level=100 * level)
        return {"long_name": words} | ({"units": units} if units else {})
    if re.fullmatch(r"q0\.\d+", str(name)):
        about = {"long_name": f"{name[1:]} quantile of a new observation of {columns.target}"}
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


def _dataset(fitted: Any, variables: dict[str, Any], coordinates: Sequence[str]) -> Any:
    import xarray

    for name, variable in variables.items():
        if variable.dims == (name,):  # CF 2.5.1 allows an axis no missing values.
            variable.encoding["_FillValue"] = None
    about = {
        "Conventions": "CF-1.8",
        "title": f"Predictions of {fitted.scaling.columns.target}",
        "source": "tfp-stgp",
        "history": "Predicted by a Gaussian process in tfp-stgp",
    }
    return xarray.Dataset(variables, attrs=about).set_coords(coordinates)


def to_xarray(
    fitted: Any,
    times: Any = None,
    resolution: int = 50,
    level: float = 0.95,
    above: float | None = None,
    quantiles: Any = (),
) -> Any:
    """Return `mean`, `std`, `lower` and `upper` over time, north and east.

    Without `times`, the map is of the last fitted time.
    """
    columns = fitted.scaling.columns
    across, up = (columns.inputs[i] for i in columns.plane)
    if hasattr(times, "dims"):  # A coordinate of another dataset.
        in_utc = columns.zone and times.dtype.kind == "M" and states_zone(times)
        times = np.atleast_1d(times.values)
        times = pd.DatetimeIndex(times, tz="UTC") if in_utc else times
    times = [None] if times is None else listed(times)
    if not 0 < len(times) * resolution**2 <= MOST_STEPS:
        raise ValueError(
            f"The maps would have {len(times) * resolution**2:,} cells, and they take 1 to "
            f"{MOST_STEPS:,}. Change the times or the resolution."
        )
    options = {"resolution": resolution, "level": level, "above": above, "quantiles": quantiles}
    grids = (fitted.grid(x, **options) for x in times)
    by_time = {grid[columns.time].iloc[0]: grid for grid in grids}
    order = list(by_time)
    if order != sorted(order, reverse=True):  # CF needs an axis that only rises or only falls.
        order.sort()
    frame = pd.concat([by_time[time] for time in order])
    names = dict(zip(frame.columns, _cf_names(list(frame.columns)), strict=True))
    sizes = {names[columns.time]: len(order), names[up]: resolution, names[across]: resolution}
    strides = {columns.time: resolution**2, up: resolution, across: 1}
    variables = {}
    for column, name in names.items():
        if column in strides:
            cells, shape = frame[column].iloc[:: strides[column]], {name: sizes[name]}
        else:
            cells, shape = frame[column], {} if column in columns.inputs else sizes
        count = int(np.prod(list(shape.values())))
        variables[name] = _variable(fitted, cells.iloc[:count], shape, level)
    return _dataset(fitted, variables, [y for x, y in names.items() if x in columns.inputs])


def rows_to_xarray(fitted: Any, frame: pd.DataFrame, level: float) -> Any:
    """Return predictions that lie on no grid, along one dimension."""
    names = _cf_names(list(frame.columns), reserved=[_ROW])
    variables, inputs = {}, []
    for name, (title, column) in zip(names, frame.items(), strict=True):
        variables[name] = _variable(fitted, column, {_ROW: len(frame)}, level)
        if title in fitted.scaling.columns.inputs:
            inputs.append(name)
    return _dataset(fitted, variables, inputs)
