"""Predictions as xarray datasets, which can be written as NetCDF."""

from typing import Any

import numpy as np
import pandas as pd

from ...reading.options import listed
from ..data.durations import MOST_STEPS

_RESULTS = {
    "mean": "predicted {target}",
    "std": "standard deviation of a new observation of {target}",
    "lower": "lower end of the {level:g}% interval of {target}",
    "upper": "upper end of the {level:g}% interval of {target}",
    "p_above": "chance that a new observation of {target} exceeds the limit",
}


def _name(column: Any) -> str:
    """One that NetCDF allows."""
    name = str(column).strip().replace("/", "_")
    return name if name[:1].isalnum() else f"_{name}"


def _values(column: pd.Series) -> np.ndarray:
    """NetCDF's dates have no zone, and are in UTC."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    if column.dtype.kind in "biufmM":
        return np.asarray(column)
    return np.array(["" if pd.isna(x) else str(x) for x in column], object)


def _described(dataset: Any, fitted: Any, level: float) -> Any:
    columns = fitted.scaling.columns
    about = {name: {"units": units} for name, units in columns.space_units}
    about[columns.time] = {"standard_name": "time"} if columns.dated else {}
    if columns.degrees:
        east, north = (columns.inputs[i] for i in columns.plane)
        about[east] = {"standard_name": "longitude", "units": "degrees_east"}
        about[north] = {"standard_name": "latitude", "units": "degrees_north"}
    for name, words in _RESULTS.items():
        about[name] = {"long_name": words.format(target=columns.target, level=100 * level)}
        about[name] |= {"units": fitted.units} if fitted.units and name != "p_above" else {}
    for name, attributes in about.items():
        if _name(name) in dataset.variables:
            dataset[_name(name)].attrs.update(attributes)
    return dataset.assign_attrs(Conventions="CF-1.8", source="tfp-stgp")


def to_xarray(
    fitted: Any,
    times: Any = None,
    resolution: int = 50,
    level: float = 0.95,
    above: float | None = None,
) -> Any:
    """`mean`, `std`, `lower` and `upper` over time, north and east. By default, the last time."""
    import xarray

    columns = fitted.scaling.columns
    across, up = (columns.inputs[i] for i in columns.plane)
    if hasattr(times, "dims"):  # A coordinate of another dataset.
        times = np.atleast_1d(times.values)
    times = [None] if times is None else listed(times)
    if not 0 < len(times) * resolution**2 <= MOST_STEPS:
        raise ValueError(
            f"The maps would have {len(times) * resolution**2:,} cells, and they take 1 to "
            f"{MOST_STEPS:,}. Change the times or the resolution."
        )
    frame = pd.concat(
        [fitted.grid(x, resolution=resolution, level=level, above=above) for x in times]
    )
    shape = len(times), resolution, resolution

    def cube(column: str) -> np.ndarray:
        return _values(frame[column]).reshape(shape)

    axes = {
        _name(columns.time): cube(columns.time)[:, 0, 0],
        _name(up): cube(up)[0, :, 0],
        _name(across): cube(across)[0, 0, :],
    }
    held = {_name(x): frame[x].iloc[0] for x in columns.inputs if _name(x) not in axes}
    results = {name: (list(axes), cube(name)) for name in _RESULTS if name in frame}
    return _described(xarray.Dataset(results, axes | held), fitted, level)


def rows_to_xarray(fitted: Any, frame: pd.DataFrame, level: float) -> Any:
    """Predictions that lie on no grid, along one dimension."""
    import xarray

    variables = {_name(name): ("row", _values(column)) for name, column in frame.items()}
    dataset = xarray.Dataset(variables)
    inputs = [x for x in map(_name, fitted.scaling.columns.inputs) if x in variables]
    return _described(dataset.set_coords(inputs), fitted, level)
