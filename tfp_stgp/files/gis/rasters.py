"""Rasters that supply a covariate. A point has the value of the pixel that it lies in."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.foundations.extras import geo_library

from ..reading import files, netcdf
from ..reading.header import folded
from ..reading.options import some
from ..reading.points import Georeference
from ..reading.table import Table
from .crs import as_text, stated_crs, transformed
from .extents import Extent

_TABLES = {".csv", ".tsv", ".xlsx", ".parquet", ".feather", ".arrow"}
_WINDOW = 1024  # pixels on each side of what is read from a file at once


@dataclass(frozen=True, eq=False)
class CovariateRaster:
    """A grid of values in the CRS of its `extent`."""

    extent: Extent
    look_up: Callable[[np.ndarray, np.ndarray], np.ndarray]  # takes points in that CRS

    def sample(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
        """Return the value at each point, which is NaN outside and where a pixel has no data."""
        x, y = transformed(x, y, crs, self.extent.crs)
        return self.look_up(self.extent.wrapped(x), y)


def _chosen(names: Sequence[Any], wanted: str, raster: object) -> int:
    """Return the index of the only band, or else of the one that is named after the covariate."""
    spellings = [folded(name) for name in names]
    if len(names) != 1 and folded(wanted) not in spellings:
        raise ValueError(
            f"{raster} has the bands {some(names)}, and none is called {wanted!r}. Name one so, or "
            "save it as a file of its own."
        )
    return 0 if len(names) == 1 else spellings.index(folded(wanted))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio = geo_library("rasterio", f"Reading {path}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path.resolve()) as file:
                yield file
    except rasterio.errors.RasterioError as error:
        raise ValueError(
            f"{path} is damaged, or is not a raster ({error}). Give a GeoTIFF or a NetCDF file."
        ) from None


def _read_pixels(file: Any, band: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the values of some pixels, through windows, so that the file may be of any size."""
    values = np.empty(len(rows))
    windows = pd.Series(rows).groupby([rows // _WINDOW, columns // _WINDOW]).indices
    for chosen in windows.values():
        row, column = rows[chosen], columns[chosen]
        window = (row.min(), row.max() + 1), (column.min(), column.max() + 1)
        pixels = file.read(1 + band, window=window, masked=True)
        values[chosen] = pixels[row - row.min(), column - column.min()].astype(float).filled(np.nan)
    return np.asarray(values * file.scales[band] + file.offsets[band])


def _of_file(path: Path, covariate: str, model_crs: str | None) -> CovariateRaster:
    """Return the raster of a file that GDAL reads. Its pixels are read only as they are needed."""
    with _opened(path) as file:
        if file.transform.is_identity and file.crs is None:
            raise ValueError(f"{path} does not say where it lies. Georeference it in a GIS.")
        if file.driver == "XYZ" and path.suffix.lower() != ".xyz":  # It reads the third column.
            raise ValueError(f"{path} is a table. End its name in .csv to have it read as one.")
        names = [text or f"band {1 + i}" for i, text in enumerate(file.descriptions)]
        band, (height, width) = _chosen(names, covariate, path), file.shape
        to_map = np.reshape(tuple(file.transform), (3, 3))
        crs = as_text(file.crs.to_wkt()) if file.crs else model_crs

    def look_up(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        columns, rows = np.linalg.solve(to_map[:2, :2], [x - to_map[0, 2], y - to_map[1, 2]])
        inside = (columns >= 0) & (columns <= width) & (rows >= 0) & (rows <= height)
        rows = np.minimum(rows[inside].astype(int), height - 1)
        columns = np.minimum(columns[inside].astype(int), width - 1)
        values = np.full(len(x), np.nan)
        with _opened(path) as file:
            values[inside] = _read_pixels(file, band, rows, columns)
        return values

    corners = to_map @ [[0, width, 0, width], [0, 0, height, height], [1, 1, 1, 1]]
    return CovariateRaster(Extent.of(corners[0], corners[1], crs), look_up)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of the pixels along an axis whose centres rise."""
    middles = (centres[1:] + centres[:-1]) / 2
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def _of_array(array: Any, name: str, axes: Sequence[str], model_crs: str | None) -> CovariateRaster:
    """Return the raster of a DataArray. Its `axes` may be named as the model's are."""
    array = array.squeeze()
    dataset = array.to_dataset(name="values of the raster")
    stated = netcdf.georeference_of(dataset, list(array.dims))
    if stated is None and all(x in array.coords for x in axes):
        stated = Georeference((axes[0], axes[1]))
    if stated is None or set(stated.columns) != set(array.dims):
        raise ValueError(
            f"{name} has the dimensions {some(array.dims)}, but a raster needs two, with the "
            "coordinates x and y, or lon and lat. Rename them, and select along any others."
        )
    if "crs" in array.attrs and stated.crs is None:
        stated = stated._replace(crs=array.attrs["crs"])
    array = array.sortby(list(stated.columns)).transpose(*stated.columns)
    edges = [_edges(array[axis].to_numpy().astype(float)) for axis in stated.columns]
    pixels = array.to_numpy()
    codes = [array.attrs[x] for x in ("_FillValue", "missing_value", "nodata") if x in array.attrs]
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)

    def look_up(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        inside = (x >= edges[0][0]) & (x <= edges[0][-1]) & (y >= edges[1][0]) & (y <= edges[1][-1])
        found = pixels[np.searchsorted(edges[0][1:-1], x), np.searchsorted(edges[1][1:-1], y)]
        inside &= ~np.isin(found, codes)
        if found.dtype.kind in "OU":  # These are the names of groups.
            return np.where(inside, found.astype(object), np.nan)
        return np.where(inside, found.astype(float) * scale + offset, np.nan)

    return CovariateRaster(
        Extent.of(edges[0], edges[1], stated_crs(stated, name) or model_crs), look_up
    )


def _lattice(values: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the evenly spaced axis on which some coordinates lie, and the index of each on it."""
    distinct = np.unique(values)
    if len(distinct) > 1:
        steps = np.round(np.diff(distinct) / np.diff(distinct).min()).sum()
        positions = steps * (values - distinct[0]) / np.ptp(distinct)
        if steps < 10 * len(distinct) and np.abs(positions - positions.round()).max() < 0.1:
            axis = np.linspace(distinct[0], distinct[-1], int(steps) + 1)
            return axis, positions.round().astype(int)
    raise ValueError(
        f"The rows of {name} do not lie on a regular grid, so they are no raster. To predict at "
        "those rows, give them to `predict`."
    )


def _array_of_table(source: Any, covariate: str, axes: Sequence[str], name: str) -> Any:
    """Return the DataArray of a table that has a row for some cells of a regular grid."""
    import xarray

    table = Table.of(source, [*axes, covariate])
    places = np.array([table.numbers(axis, is_place=True) for axis in axes])
    placed = np.isfinite(places).all(0)
    (x, columns), (y, rows) = (_lattice(side[placed], name) for side in places)
    files.require_small(name, 8 * len(x) * len(y))
    if pd.Index(rows * len(x) + columns).has_duplicates:
        raise ValueError(f"{name} has several rows for one cell. Keep one, such as one time's.")
    values = np.asarray(table.shown(covariate))[placed]
    pixels = np.full((len(y), len(x)), np.nan, float if values.dtype.kind in "biuf" else object)
    pixels[rows, columns] = values
    return xarray.DataArray(pixels, {"y": y, "x": x})


def is_raster(value: Any, axes: Sequence[str]) -> bool:
    """Return whether a value is a path, a table, or a DataArray with coordinates on two axes."""
    if netcdf.is_xarray(value):
        return len(value.indexes) > 1
    if isinstance(value, pd.DataFrame):
        return set(axes) <= set(value.columns)
    return isinstance(value, os.PathLike)


def read_raster(
    source: Any, covariate: str, axes: Sequence[str], model_crs: str | None
) -> CovariateRaster:
    """Return the raster of a path, a table or an xarray object, by default in the model's CRS."""
    name = f"`values[{covariate!r}]`"
    if isinstance(source, pd.DataFrame):
        source = _array_of_table(source, covariate, axes, name)
    if not netcdf.is_xarray(source):
        path = Path(source).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"{name} is {str(source)!r}, but there is no such file.")
        if _TABLES & {ending.lower() for ending in path.suffixes[-2:]}:
            return _of_array(_array_of_table(path, covariate, axes, name), name, axes, model_crs)
        if not files.first_bytes(path).startswith(netcdf.SIGNATURES):
            return _of_file(path, covariate, model_crs)
        import xarray

        with xarray.open_dataset(path, decode_coords="all", decode_times=False) as dataset:
            return read_raster(dataset, covariate, axes, model_crs)
    if hasattr(source, "data_vars"):
        source = source.set_coords([x for x, y in source.data_vars.items() if not y.ndim])
        names = [x for x, y in source.data_vars.items() if y.ndim > 1]
        source = source[names[_chosen(names, covariate, name)]]
    return _of_array(source, name, axes, model_crs)
