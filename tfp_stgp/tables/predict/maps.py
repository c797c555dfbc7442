"""A model's predictions on a grid: whole, or in tiles of which only one is in memory."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from tfp_stgp.files.gis import geotiff
from tfp_stgp.files.reading.options import warn

from ..data.cells import beside
from ..data.durations import MOST_STEPS
from ..data.grids import GridBlock, MapGrid

TILE = geotiff.BLOCK  # the side, in cells, of the square that is predicted at once


def require_in_memory(resolution: Any, maps: int = 1) -> None:
    """Refuse maps that are too large to return."""
    if isinstance(resolution, int | np.integer) and maps * int(resolution) ** 2 > MOST_STEPS:
        raise ValueError(
            f"The result would have {maps * int(resolution) ** 2:,} cells, and the limit is "
            f"{MOST_STEPS:,}. Lower the `resolution`, or write each map in tiles with "
            "`to_geotiff` or `tfp-stgp map`."
        )


@dataclass(frozen=True, eq=False)
class Map:
    """A `TableModel` on a grid, with the options of its `predict`."""

    fitted: Any
    grid: MapGrid
    level: float = 0.95
    above: float | None = None
    quantiles: Any = ()

    def whole(self) -> GridBlock:
        """Return the whole grid as one block."""
        (block,) = self.grid.blocks(len(self.grid.y), len(self.grid.x))
        return block

    def tiles(self, progress: bool, whole_rows: bool = False) -> Iterator[GridBlock]:
        """Yield squares of the grid, or strips of as many cells, behind a progress bar."""
        height, width = len(self.grid.y), len(self.grid.x)
        shape = (math.ceil(TILE**2 / width), width) if whole_rows else (TILE, TILE)
        hidden = not progress or height * width <= TILE**2
        with tqdm(
            None, "map", height * width, unit=" cells", unit_scale=True, disable=hidden
        ) as bar:
            for block in self.grid.blocks(*shape):
                yield block
                bar.update(block.inside.size)

    def _predict(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        return dict(self.fitted.predict_at_inputs(inputs, self.level, self.above, self.quantiles))

    @functools.cached_property
    def result_names(self) -> list[str]:
        """The names of the columns that `predict` adds."""
        return list(self._predict(self.grid.design.inputs[:1]))

    def _results(self, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns of `predict`, with NaN for the rows that lack an input."""
        complete = ~np.isnan(inputs).any(1)
        found = self._predict(inputs[complete]) if complete.any() else {}
        results = {name: np.full(len(inputs), np.nan) for name in found or self.result_names}
        for name, values in found.items():
            results[name][complete] = values
        return results

    def frame(self, block: GridBlock) -> pd.DataFrame:
        """Return a row for each cell in the mask and for each target."""
        columns = self.grid.columns
        inputs = columns.for_each_target(block.inputs)
        results, inputs = self._results(inputs), inputs.copy()
        groups = [columns.inputs.index(name) for name, _ in columns.groups]
        inputs[:, groups] = np.nan_to_num(inputs[:, groups], nan=-1)  # pandas's code for none
        return beside(columns.frame(inputs), results)

    def layers(self, block: GridBlock) -> dict[str, np.ndarray]:
        """Return each result as an array [targets, rows, columns], with NaN in empty cells."""
        columns, layers = self.grid.columns, {}
        count = len(columns.target_columns)
        for name, values in self._results(columns.for_each_target(block.inputs)).items():
            layers[name] = np.full((count, *block.inside.shape), np.nan)
            layers[name][:, block.inside] = values.reshape(-1, count).T
        return layers

    def _tile(self, block: GridBlock) -> geotiff.Tile:
        layers, targets = self.layers(block), self.grid.columns.targets
        bands = [
            geotiff.Band(prefix + name, None if name == "p_above" else self.fitted.units, x[code])
            for code, prefix in enumerate([f"{target}_" for target in targets] or [""])
            for name, x in layers.items()
        ]
        return geotiff.Tile(block.rows, block.columns, bands)

    def write_geotiff(self, path: Path, progress: bool) -> None:
        """Predict the map tile by tile, and write it as a GeoTIFF with north up."""
        columns, grid = self.grid.columns, self.grid.north_up()
        geotiff.require_rasterio()
        if columns.map_crs is None:
            warn("The model has no CRS, so a GIS cannot place its map. Give `crs` in the fit.")
        tags = {"target": ", ".join(columns.target_columns), "level": f"{self.level:g}"}
        if columns.has_time:
            tags["time"] = str(columns.frame(grid.shared[None])[columns.time].iloc[0])
        if self.above is not None:
            tags["above"] = str(self.above)
        upright = Map(self.fitted, grid, self.level, self.above, self.quantiles)
        tiles = map(upright._tile, upright.tiles(progress))
        geotiff.write_geotiff(path, grid.x, grid.y, columns.map_crs, tiles, tags)
