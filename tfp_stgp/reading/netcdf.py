"""A NetCDF file, or xarray's own objects, as a table with a row for each cell."""

import contextlib
import io
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import files
from .column import Column
from .header import folded
from .matching import rows_where
from .model_calendars import counted_months, real_dates
from .options import Options, option, some, warn

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# What a cell holds if it was never written, unless its variable says otherwise.
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_SPARE_CELLS = 2**24  # up to which variables that nobody asked for come too
# `open_groups` overlooks `decode_cf=False`, so each step is turned off by name.
_STEPS = "mask_and_scale decode_times decode_timedelta decode_coords concat_characters"
_AS_STORED: dict[str, Any] = dict.fromkeys(
    [*_STEPS.split(), "create_default_indexes", "cache"], False
)
_AXES = {
    "longitude": ("lon", "longitude", "degrees_east", "degree_east", "degrees_e", "degree_e"),
    "latitude": ("lat", "latitude", "degrees_north", "degree_north", "degrees_n", "degree_n"),
    "x": ("x", "projection_x_coordinate"),
    "y": ("y", "projection_y_coordinate"),
}


class Labels(NamedTuple):
    """What a source says about its own columns."""

    time: str | None = None
    target: str | None = None
    space: tuple[str, ...] = ()
    degrees: bool = False  # whether `space` is longitude and latitude
    units: Mapping[str, str] = {}
    dimensions: Mapping[str, tuple[str, ...]] = {}  # along which each column varies


def is_xarray(source: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset | xarray.DataArray)


def is_netcdf_path(source: Any) -> bool:
    """Such a file is opened where it lies, so that only the part that is needed must be small."""
    path = Path(source).expanduser()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in SIGNATURES


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # xarray's remarks on how it decodes.
            yield
    except Exception as error:  # The backends pass on whatever their parsers raise.
        raise ValueError(
            f"{name} is truncated or damaged, or is not NetCDF by the CF conventions: {error}"
        ) from error


def _group(groups: Mapping[str, Any], name: str, wanted: Sequence[Any], options: Options) -> Any:
    """The one that `sheet` names, or else the one that has most of the wanted variables."""
    if options.sheet is not None and len(groups) > 1:
        if (path := "/" + str(options.sheet).strip("/")) not in groups:
            raise ValueError(f"{name} has no group {options.sheet!r}. It has {some(list(groups))}.")
        return groups[path]
    held = {
        path: sum(_key(group, x) is not None for x in wanted)
        for path, group in groups.items()
        if any(x.ndim for x in group.data_vars.values())
    }
    best = [path for path in held if held[path] == max(held.values())]
    if len(best) > 1 and "/" not in best:
        raise ValueError(
            f"{name} has the groups {some(best)}. Choose one, as in {option('sheet', best[0])}."
        )
    return groups[best[0] if best else "/"]


@contextlib.contextmanager
def opened(source: Any, name: str, wanted: Sequence[Any], options: Options) -> Iterator[Any]:
    """The dataset of a path or of bytes, with nothing loaded or decoded."""
    import xarray

    if isinstance(source, bytes):
        start = source[:4]
    else:
        source = Path(source).expanduser().resolve()
        with source.open("rb") as file:
            start = file.read(4)
    # Unlike the C library, SciPy notices that a classic file has been cut short.
    engine: Any = "scipy" if start in SIGNATURES[:2] else "netcdf4"
    with _reporting_damage(name):
        if isinstance(source, bytes):
            source = io.BytesIO(source) if engine == "scipy" else memoryview(source)
        if engine == "scipy":
            groups = {"/": xarray.open_dataset(source, engine=engine, **_AS_STORED)}
        else:
            groups = xarray.open_groups(source, engine=engine, **_AS_STORED)
    try:
        yield _group(groups, name, wanted, options)
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy's, about its memory map.
            for group in groups.values():
                group.close()


def _invalid(raw: Any, values: np.ndarray) -> np.ndarray:
    """xarray leaves the valid range and the default fill value to its caller."""
    low, high = np.resize(raw.attrs.get("valid_range", [-np.inf, np.inf]), 2)
    low, high = raw.attrs.get("valid_min", low), raw.attrs.get("valid_max", high)
    invalid = np.isclose(values, _FLOAT_FILL, rtol=1e-6)
    fill = _INTEGER_FILLS.get(raw.dtype.str[1:])
    if fill and not {"_FillValue", "missing_value", "_Unsigned"} & {*raw.attrs, *raw.encoding}:
        invalid |= raw.values == fill
    limits = [np.asarray(x) for x in (low, high)]
    unknowable = "scale_factor" in raw.encoding or "_Unsigned" in raw.attrs
    if unknowable or any(x.dtype.kind not in "iuf" for x in limits):
        return invalid
    # Limits of the packed type are in packed units.
    packed = any(x.dtype.kind in "iu" for x in limits) or raw.dtype.kind == "f"
    compared = raw.values if packed else values
    return np.asarray(invalid | (compared < low) | (compared > high))


def _decoded(raw: Any, key: str, name: str) -> Any:
    """A variable in memory, as floats, dates, durations or text."""
    import xarray

    def decode(**options: Any) -> Any:
        alone = xarray.Dataset({"variable": raw})
        lengths = str(raw.attrs.get("dtype")).startswith("timedelta")
        found = xarray.decode_cf(alone, decode_coords=False, decode_timedelta=lengths, **options)
        return found["variable"].variable.load()

    if not isinstance(raw.dtype, np.dtype):  # One of pandas's, such as dates with a zone.
        return xarray.Variable(raw.dims, np.asarray(raw.to_index().astype(object)), fastpath=True)
    files.require_small(name, raw.size * raw.dtype.itemsize, raw.size)
    with _reporting_damage(name):
        raw = raw.to_base_variable().compute()
        variable = decode(decode_times=str(raw.attrs.get("dtype")).startswith("timedelta"))
        values, units = variable.values, str(raw.attrs.get("units", ""))
        if values.dtype.kind in "iuf" and (invalid := _invalid(raw, values)).any():
            values = np.where(invalid, np.nan, values)
    if " since " in units and values.dtype.kind in "iuf":
        if (dates := counted_months(values, units)) is not None:
            return xarray.Variable(variable.dims, dates)
        absent = np.isnan(values)
        about = {x: raw.attrs[x] for x in ("units", "calendar") if x in raw.attrs}
        raw = xarray.Variable(variable.dims, np.where(absent, 0, values), about)
        try:
            with _reporting_damage(name):
                dates = decode().values
            values = dates.copy()
            values[absent] = None if dates.dtype == object else np.datetime64("NaT")
        except ValueError:
            warn(f"{name}: {key!r} is read as plain numbers, since its units are {units!r}.")
        if values.dtype.kind == "M" and units.lower().startswith(("day", "hour")):
            values = pd.DatetimeIndex(values.ravel()).round("ms").values.reshape(values.shape)
    if values.dtype.kind in "SO":
        first = next((x for x in values.flat if x is not None), None)
        if hasattr(first, "calendar"):
            values = real_dates(values, f"{name}: {key!r}")
        elif isinstance(first, bytes):
            values = np.char.strip(np.char.decode(values.astype("S"), "utf-8", "replace"))
    return xarray.Variable(variable.dims, values)


def _unragged(dataset: Any, name: str) -> Any:
    """CF's ragged arrays list the observations of all stations along one dimension."""
    import xarray

    for key, variable in dataset.variables.items():
        sample, instance = (variable.attrs.get(f"{x}_dimension") for x in ("sample", "instance"))
        if variable.ndim == 1 and {str(sample), str(instance)} & set(dataset.dims):
            files.require_small(name, cells=max(dataset.sizes.get(sample, 0), variable.size))
            with _reporting_damage(name):
                index = variable.values.astype(int)
                if sample:
                    if index.sum() != dataset.sizes[sample] or index.min() < 0:
                        raise ValueError(f"the counts in {key} do not add up")
                    index, instance = np.repeat(np.arange(len(index)), index), variable.dims[0]
                owners = xarray.Variable(sample or variable.dims[0], index)
                return _unragged(dataset.drop_vars(key).isel({instance: owners}), name)
    return dataset


def _key(dataset: Any, name: Any) -> Any:
    keys = [*dataset.variables, *dataset.dims]
    return name if name in keys else next((x for x in keys if folded(x) == folded(name)), None)


def _selected(dataset: Any, name: str, options: Options) -> Any:
    """`where` along a dimension, before anything large is loaded."""
    for column, wanted in options.where.items():
        key = _key(dataset, column)
        if key is not None and len(dims := _dims(dataset, key)) == 1:
            cells = pd.Series(_decoded(dataset[key].variable, key, name).values)
            rows = rows_where(Column(key, cells, str, options), wanted, name)
            dataset = dataset.assign_coords({key: dataset[key].variable}).isel({dims[0]: rows})
    return dataset


def _dims(dataset: Any, key: Any) -> tuple[Any, ...]:
    """Without the one that runs along the characters of a text."""
    variable = dataset.variables.get(key)
    if variable is None:
        return (key,)
    is_text = variable.dtype == "S1" and variable.ndim
    if is_text:
        users = [x for x in dataset.variables.values() if variable.dims[-1] in x.dims]
        is_text = all(x.dtype == "S1" for x in users)
    return tuple(variable.dims[:-1] if is_text else variable.dims)


def _is_time(variable: Any) -> bool:
    if variable.dtype == object and variable.ndim == 1 and variable.size:
        return hasattr(variable[0].values.item(), "calendar")
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))


def _labels(dataset: Any, dims: Mapping[Any, tuple[Any, ...]], fields: list[Any]) -> Labels:
    variables = {x: dataset.variables[x] for x in dims if x in dataset.variables}
    varying = {x: tuple(str(d) for d in dims[x] if dataset.sizes[d] > 1) for x in dims}
    axes: dict[str, Any] = {}
    for axis, signs in _AXES.items():
        for key, variable in variables.items():
            said = (key, *(variable.attrs.get(x) for x in ("standard_name", "units")))
            if any(folded(x) in signs for x in said):
                axes.setdefault(axis, key)
    degrees = {"longitude", "latitude"} <= axes.keys()
    space = [axes[x] for x in (("longitude", "latitude") if degrees else "xy") if x in axes]
    times = [x for x in variables if _is_time(variables[x]) or folded(x) == "time"]
    times.sort(key=lambda x: (not varying[x], folded(x) != "time"))
    targets = [x for x in fields if x in dims and x not in (*space, *times)]
    return Labels(
        time=str(times[0]) if times else None,
        target=str(targets[0]) if len(targets) == 1 else None,
        space=tuple(map(str, space)) if any(varying[x] for x in space) else (),
        degrees=degrees,
        units={str(x): str(y.attrs["units"]) for x, y in variables.items() if "units" in y.attrs},
        dimensions={str(x): y for x, y in varying.items()},
    )


def flattened(
    dataset: Any, name: str, wanted: Sequence[Any], options: Options
) -> tuple[pd.DataFrame, Labels]:
    """Over the dimensions of the wanted variables or, if none fills them, of the largest."""
    import xarray

    if isinstance(dataset, xarray.DataArray):
        dataset = dataset.to_dataset(name="value" if dataset.name is None else dataset.name)
    stacked = [x for x, y in dataset.indexes.items() if isinstance(y, pd.MultiIndex)]
    dataset = dataset.reset_index([x for x in stacked if x in dataset.dims]) if stacked else dataset
    dataset = _selected(_unragged(dataset, name), name, options)
    dims = {x: _dims(dataset, x) for x in dict.fromkeys([*dataset.dims, *dataset.variables])}
    dims = {x: y for x, y in dims.items() if len(set(y)) == len(y)}
    asked = [x for x in (_key(dataset, x) for x in wanted) if x in dims]
    bounds = {str(x.attrs.get("bounds")) for x in dataset.variables.values()}
    data = [x for x in dataset.data_vars if x in dims and x not in bounds]
    span = list(dict.fromkeys(d for x in asked for d in dims[x]))
    covering = [x for x in data if set(dims[x]) >= set(span)]
    if filling := [x for x in covering if x in asked]:
        span = list(dims[filling[0]])
    elif covering:
        span = list(dims[max(covering, key=lambda x: dataset.variables[x].size)])
    if not span:
        raise ValueError(f"{name} has no variable with a dimension, so it holds no table.")
    dims = {x: y for x, y in dims.items() if set(y) <= set(span)}
    fields = [x for x in data if x in dims and len(dims[x]) == len(span)]
    labels, sizes = _labels(dataset, dims, fields), {x: dataset.sizes[x] for x in span}
    rows = math.prod(sizes.values())
    if rows * len(dims) > _SPARE_CELLS:
        needed = (*asked, *span, labels.time, labels.target, *labels.space)
        dims = {x: y for x, y in dims.items() if x in needed}
    files.require_small(name, 8 * rows * len(dims), rows * len(dims))
    columns = {}
    for key in dims:
        variable = _decoded(dataset[key].variable, key, name)
        if variable.dtype.kind == "U":
            variable = variable.astype(object)  # Or each row would copy the text.
        if set(variable.dims) <= set(span):
            columns[str(key)] = variable.set_dims(sizes).transpose(*span).values.ravel()
    return pd.DataFrame(columns), labels
