"""Writing a GeoTIFF tile by tile."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tfp_stgp.foundations.extras import geo_library

from ..reading.options import warn
from ..writing import replace_file
from .crs import is_degrees, title

BLOCK = 256  # cells on each side of the tiles that the file stores
_CACHE_BYTES = 2**26  # GDAL would otherwise keep up to 5% of the machine's memory
_SIDECARS = (".aux.xml", ".ovr")  # the statistics and the overviews that a GIS leaves beside a file


class Band(NamedTuple):
    """The values [rows, columns] of one band in a tile, with NaN for no data."""

    name: str
    units: str | None
    values: np.ndarray


class Tile(NamedTuple):
    """A rectangle of a map's cells, with the values of each band."""

    rows: slice
    columns: slice
    bands: list[Band]


def require_rasterio() -> Any:
    """Return the module rasterio, or raise an error that says how to install it."""
    return geo_library("rasterio", "Writing a GeoTIFF")


def _profile(x: np.ndarray, y: np.ndarray, crs: str | None) -> dict[str, Any]:
    """Return rasterio's settings for a map whose cells have their centres at x and y."""
    width, height = (x[-1] - x[0]) / (len(x) - 1), (y[0] - y[-1]) / (len(y) - 1)
    if not (width > 0 and height > 0):
        raise ValueError("A GeoTIFF needs an area, but the `bounds` have no width or no height.")
    west, north = x[0] - width / 2, y[0] + height / 2
    if is_degrees(crs) and x[0] >= 180:  # A GIS draws the world from -180 to 180.
        west -= 360
    place = {"transform": require_rasterio().Affine(width, 0, west, 0, -height, north), "crs": crs}
    cells = {"width": len(x), "height": len(y), "dtype": "float32", "nodata": np.nan}
    layout = {"tiled": True, "blockxsize": BLOCK, "blockysize": BLOCK, "interleave": "band"}
    return place | cells | layout | {"compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}


def _check_written(path: Path, crs: str | None) -> None:
    """Read a file back, because GDAL only logs a failure to write as it closes one."""
    with require_rasterio().open(path) as file:
        for _, window in file.block_windows():
            file.read(window=window)
        if crs is not None and file.crs is None:
            warn(f"A GeoTIFF cannot hold the CRS {title(crs)}, so it has none. NetCDF can.")


def write_geotiff(
    path: Path,
    x: np.ndarray,
    y: np.ndarray,
    crs: str | None,
    tiles: Iterator[Tile],
    tags: Mapping[str, str],
) -> None:
    """Write the map whose cells have their centres at x, which rises, and y, which falls."""
    rasterio, profile = require_rasterio(), _profile(x, y, crs)

    def write(draft: Path) -> None:
        first = next(tiles)
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False):
            with rasterio.open(draft, "w", "GTiff", count=len(first.bands), **profile) as file:
                file.descriptions = [band.name for band in first.bands]
                file.units = [band.units or "" for band in first.bands]
                file.update_tags(**tags)
                for rows, columns, bands in itertools.chain([first], tiles):
                    window = (rows.start, rows.stop), (columns.start, columns.stop)
                    file.write(np.array([x.values for x in bands], "float32"), window=window)
            _check_written(draft, crs)

    replace_file(path, write)
    for ending in _SIDECARS:  # They describe the earlier map, and a GIS would still show them.
        Path(f"{path}{ending}").unlink(missing_ok=True)
