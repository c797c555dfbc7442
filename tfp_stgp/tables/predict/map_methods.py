"""The methods of `TableModel` that make maps."""

import abc
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.design import Design
from ..data.grids import MapGrid
from . import netcdf_output
from .maps import Map, require_in_memory


class MapMethods(abc.ABC):
    """A mixin that predicts on grids, for a model that can predict at any rows of inputs."""

    @property
    @abc.abstractmethod
    def sampling_design(self) -> Design: ...

    @abc.abstractmethod
    def predict_at_inputs(
        self, inputs: np.ndarray, level: float, above: float | None = None, quantiles: Any = ()
    ) -> dict[str, np.ndarray]: ...

    def grid(
        self,
        time: Any = None,
        *,
        horizon: Any = None,
        resolution: int = 50,
        bounds: Any = None,
        values: Mapping[str, Any] | None = None,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
        mask: Any = None,
    ) -> pd.DataFrame:
        """Predict on a map at one time, by default the last. The first axis changes fastest.

        :param time: the time of the map.
        :param horizon: in place of a time, how far past the last fitted time the map is.
        :param resolution: the number of points on each side.
        :param bounds: (west, east, south, north), which are the centres of the outer cells. By
            default they enclose the fitted places, and any mask that reaches a little past those.
        :param values: the values of any other inputs, by name. The default is their means. Each is
            one value, one for every cell, or a raster: a path or a DataArray, in any CRS. A cell
            for which a raster has no data gets empty results.
        :param level: as for `predict`.
        :param above: as for `predict`.
        :param quantiles: as for `predict`.
        :param mask: keeps only the cells inside some polygons, in any CRS: a GeoJSON file, a
            GeoPackage, a shapefile, a GeoDataFrame, or anything with `__geo_interface__`.
        :raises ValueError: if a mask or a raster misses the map. It gives both extents.
        """
        require_in_memory(resolution)
        grid = MapGrid.of(self.sampling_design, resolution, bounds, values, mask)
        predicted = Map(self, grid.at(time, horizon), level, above, quantiles)
        return predicted.frame(predicted.whole())

    def to_xarray(
        self,
        times: Any = None,
        resolution: int = 50,
        *,
        bounds: Any = None,
        values: Mapping[str, Any] | None = None,
        level: float = 0.95,
        mask: Any = None,
        above: float | None = None,
        quantiles: Any = (),
    ) -> Any:
        """Return maps as an `xarray.Dataset`, at one time or several. By default, at the last.

        :param times: one time, or a list of them.
        :param resolution: the number of points on each side.
        :param bounds: as for `grid`.
        :param values: as for `grid`.
        :param level: as for `predict`.
        :param mask: as for `grid`. The cells outside it hold NaN.
        :param above: as for `predict`.
        :param quantiles: as for `predict`. The variable of 0.5 is called `q0_5`.
        :returns: `mean`, `std`, `lower` and `upper`, over any several targets, any time, north and
            east. The coordinate `crs` is the grid mapping of CF-1.8.
        """
        times = netcdf_output.listed_times(times, self.sampling_design.columns)
        require_in_memory(resolution, len(times))
        grid = MapGrid.of(self.sampling_design, resolution, bounds, values, mask)
        return netcdf_output.to_xarray(Map(self, grid, level, above, quantiles), times)

    def to_geotiff(
        self,
        path: str | os.PathLike[str],
        time: Any = None,
        *,
        horizon: Any = None,
        resolution: int = 50,
        bounds: Any = None,
        values: Mapping[str, Any] | None = None,
        level: float = 0.95,
        above: float | None = None,
        quantiles: Any = (),
        mask: Any = None,
        progress: bool = True,
    ) -> None:
        """Write the map of `grid` as a GeoTIFF, in tiles, so that it need not fit in memory.

        Each result is a named band of 32-bit floats, such as `mean` or `q0.5`, or `zinc_mean` if
        there are several targets. NaN means no data. This needs the extra `geo`.

        :param path: the file to write. If writing fails, any earlier file there stays whole.
        :param time: as for `grid`.
        :param horizon: as for `grid`.
        :param resolution: the number of cells on each side.
        :param bounds: as for `grid`.
        :param values: as for `grid`.
        :param level: as for `predict`.
        :param above: as for `predict`.
        :param quantiles: as for `predict`.
        :param mask: as for `grid`.
        :param progress: whether a map of several tiles draws a progress bar on standard error.
        """
        grid = MapGrid.of(self.sampling_design, resolution, bounds, values, mask)
        predicted = Map(self, grid.at(time, horizon), level, above, quantiles)
        predicted.write_geotiff(Path(path).expanduser(), progress)
