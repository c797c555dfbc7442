"""The cells of a map, as rows at which a model can predict."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfp_stgp.files.gis.extents import Extent, describe_miss
from tfp_stgp.files.gis.masks import Mask, read_mask
from tfp_stgp.files.gis.rasters import CovariateRaster, is_raster, read_raster
from tfp_stgp.files.reading.options import listed, warn
from tfp_stgp.files.reading.table import Table
from tfp_stgp.foundations.conversion import require_count
from tfp_stgp.foundations.wording import joined

from .cells import aligned, require_sizes
from .design import Design, has_names
from .groups import read_codes
from .places import report_if_far
from .schema import Schema
from .series import NO_NAME

_MARGIN = 0.03  # of the places' extent, on each side of a map
_MOST_WIDENING = 0.5  # A map grows by at most this share on each side, to hold its mask.


class GridBlock(NamedTuple):
    """A rectangular block of a grid's cells."""

    rows: slice
    columns: slice
    inside: np.ndarray  # [rows, columns], whether each cell is in the mask
    inputs: np.ndarray  # [cells inside, inputs], row by row, with NaN where a value is missing


@dataclasses.dataclass(frozen=True, eq=False)
class MapGrid:
    """The centres of a map's cells, and the other inputs that each cell has."""

    design: Design
    x: np.ndarray
    y: np.ndarray
    shared: np.ndarray  # a row of inputs, whose time and constant values every cell has
    # The inputs that differ from cell to cell. Arrays are [y, x].
    fields: Mapping[str, CovariateRaster | np.ndarray]
    mask: Mask | None

    @classmethod
    def of(
        cls, design: Design, resolution: int, bounds: Any, values: Any = None, mask: Any = None
    ) -> "MapGrid":
        """Return the grid of the last fitted time. The arguments are those of `TableModel.grid`."""
        require_count(resolution, "resolution", least=2)
        data = design.extent
        data = data.grown(*(_MARGIN * side or 0.5 for side in data.size))
        area = None if mask is None else read_mask(mask, data)
        west, east, south, north = _limits(design.columns, bounds, data, area)
        x, y = np.linspace(west, east, resolution), np.linspace(south, north, resolution)
        extent = Extent.of(x, y, data.crs)
        if area and not (data.meets(area.extent) or extent.meets(area.extent)):
            raise ValueError(describe_miss("The mask", area.extent, "the data", design.extent))
        if bounds is not None:
            _check_bounds(extent, Extent(west, south, east, north, data.crs), design)
        values = {} if values is None else dict(values)
        shared, fields = _usual_row(design, values), {}
        for name, value in values.items():
            value = _value(design.columns, name, value, resolution, extent)
            if isinstance(value, CovariateRaster) or value.ndim:
                fields[name] = value
            else:
                shared[_positions(design.columns, name)] = value
        return cls(design, x, y, shared, fields, area)

    @property
    def columns(self) -> Schema:
        return self.design.columns

    def at(self, time: Any, horizon: Any = None) -> "MapGrid":
        """Return the grid at a time, or else at the end of a forecast, or else at the last time."""
        when = self.design.end(horizon) if time is None else self.design.read_time(time)
        return dataclasses.replace(self, shared=np.array([when, *self.shared[1:]]))

    def north_up(self) -> "MapGrid":
        """Return the same cells in the order of an image, which starts in the north-west."""
        rows, columns = np.argsort(-self.y), np.argsort(self.x)
        fields = {
            name: field if isinstance(field, CovariateRaster) else field[np.ix_(rows, columns)]
            for name, field in self.fields.items()
        }
        return dataclasses.replace(self, x=self.x[columns], y=self.y[rows], fields=fields)

    def blocks(self, height: int, width: int) -> Iterator[GridBlock]:
        """Yield the grid in blocks of at most this size. After the last, report on empty cells."""
        inside = complete = 0
        gaps = np.zeros(len(self.shared), bool)
        starts = range(0, len(self.y), height), range(0, len(self.x), width)
        for row, column in itertools.product(*starts):
            rows = slice(row, min(row + height, len(self.y)))
            block = self._block(rows, slice(column, min(column + width, len(self.x))))
            absent = np.isnan(block.inputs)
            inside, complete = inside + len(absent), complete + np.sum(~absent.any(1))
            gaps |= absent.any(0)
            yield block
        self._report(inside, complete, list(dict.fromkeys(np.array(self.columns.inputs)[gaps])))

    def _block(self, rows: slice, columns: slice) -> GridBlock:
        """Return a block of cells, with the inputs of those that are inside the mask."""
        schema, crs = self.columns, self.columns.map_crs
        x, y = np.meshgrid(self.x[columns], self.y[rows])
        inside = np.ones(x.shape, bool)
        if self.mask is not None:
            inside = self.mask.contains(x.ravel(), y.ravel(), crs).reshape(x.shape)
        x, y = x[inside], y[inside]
        given = dict(zip(schema.map_axes, (x, y), strict=True))
        for name, field in self.fields.items() if len(x) else ():
            if isinstance(field, CovariateRaster):
                given[name] = _coded(schema, name, field.sample(x, y, crs))
            else:
                given[name] = field[rows, columns][inside]
        inputs = np.tile(self.shared, (len(x), 1))
        for name, values in given.items():
            inputs[:, _positions(schema, name)] = values[:, None]
        return GridBlock(rows, columns, inside, inputs)

    def _report(self, inside: int, complete: int, lacking: list[Any]) -> None:
        """Raise an error if no cell can be predicted, and warn if only some can.

        :param inside: the number of cells in the mask.
        :param complete: the number of those that have every input.
        :param lacking: the names of the inputs that some cell lacks.
        """
        names = list(map(str, lacking))
        if self.mask is not None and not inside:
            extent = Extent.of(self.x, self.y, self.columns.map_crs)
            raise ValueError(
                f"No cell of the map lies in the mask. The mask spans {self.mask.extent}, and the "
                f"map {extent}. If the mask is small, give `bounds` round it or a higher "
                "`resolution`."
            )
        if not complete:
            raise ValueError(f"`values` has no value of {names} in any cell. Give it some.")
        if complete < inside:
            warn(
                f"{inside - complete:,} of the map's {inside:,} cells have no value of {names}, so "
                "they are left empty."
            )


def _positions(columns: Schema, name: str) -> list[int]:
    """Return where a column is among the inputs. It may have two roles."""
    return [index for index, other in enumerate(columns.inputs) if other == name]


def _limits(columns: Schema, bounds: Any, data: Extent, mask: Mask | None) -> np.ndarray:
    """Return the centres of the outer cells: west, east, south and north."""
    if bounds is None:
        bounds = data[:4]
        # An outline of the study area is shown whole, but a mask of a country or a coast is not.
        if mask is not None:
            both = data.union(mask.extent.in_crs_of(data))
            farthest = data.grown(*(_MOST_WIDENING * side for side in data.size))
            bounds = both[:4] if farthest.union(both) == farthest else bounds
    if has_names(bounds):
        bounds = bounds.reindex(["west", "east", "south", "north"])
    if np.size(bounds) != 4 or not np.isfinite(bounds).all():
        raise ValueError(f"`bounds` must be (west, east, south, north), but it is {bounds!r}.")
    west, east, south, north = np.array(bounds, float).ravel()
    if columns.degrees:
        east = east + 360 if east < west else east
        south, north = np.clip([south, north], -90, 90)
    return np.array([west, east, south, north])


def _check_bounds(extent: Extent, other_order: Extent, design: Design) -> None:
    """Report bounds that seem to be in another CRS, or in the order of GeoPandas and rasterio."""
    data = design.extent
    could_be_other = min(*other_order.size, *data.size) > 0
    if could_be_other and data.similarity(other_order) > max(0.25, 10 * data.similarity(extent)):
        warn(
            f"The map spans {extent}, and the data {data}. `bounds` goes west, east, south, north, "
            "but these look like west, south, east, north."
        )
    elif not design.columns.degrees:
        report_if_far("`bounds`", extent, data, states_crs=False)


def _usual_row(design: Design, values: Mapping[str, Any]) -> np.ndarray:
    """Return a typical row of inputs at the last time. Warn of those that `values` does not set."""
    columns, row = design.columns, design.inputs.mean(0)
    fixed = 0, columns.target_input, columns.series_input
    settable = [x for i, x in enumerate(columns.inputs) if i not in fixed]
    others = [name for name in settable if name not in columns.map_axes]
    if unknown := sorted(values.keys() - others):
        raise ValueError(f"`values` names {unknown}, but the other inputs are {others}.")
    if guessed := [name for name in others if name not in (*values, columns.noise)]:
        usual = "its mean or commonest group" if columns.groups else "its mean"
        names = "each of " * (len(guessed) > 1) + joined(list(map(repr, guessed)))
        warn(f"The map holds {names} at {usual}. To choose otherwise, give `values`.")
    for index in (columns.inputs.index(name) for name, _ in columns.groups):
        row[index] = np.bincount(design.inputs[:, index].astype(int)).argmax()
    if columns.trials or columns.noise:
        row[-1] = max(round(row[-1]), 1) if columns.trials else 0
    row[0], row[listed(columns.target_input)] = design.end(None), 0
    row[listed(columns.series_input)] = NO_NAME
    return np.asarray(row)


def _names_file(columns: Schema, name: str, text: Any) -> bool:
    """Return whether this is a path as text, and neither a number nor the name of a group."""
    if not isinstance(text, str):
        return False
    if name in (groups := dict(columns.groups)):
        has_ending = Path(text).suffix.lower() in (".tif", ".tiff", ".nc")
        return text not in groups[name] and (has_ending or Path(text).expanduser().is_file())
    return bool(np.isnan(pd.to_numeric(text, errors="coerce")))


def _value(
    columns: Schema, name: str, value: Any, resolution: int, extent: Extent
) -> CovariateRaster | np.ndarray:
    """Return an entry of `values` as a raster, one number, or an array [y, x]."""
    title = f"`values[{name!r}]`"
    if is_raster(value, columns.map_axes) or _names_file(columns, name, value):
        raster = read_raster(value, name, columns.map_axes, extent.crs)
        if not extent.meets(raster.extent):
            raise ValueError(
                describe_miss(f"The raster of {name!r}", raster.extent, "the map", extent)
            )
        return raster
    coded = _coded(columns, name, aligned(value, pd.RangeIndex(resolution**2), title))
    if coded.size not in (1, resolution**2):
        raise ValueError(
            f"{title} has {coded.size:,} values. Give one, or a raster, or one for each of the "
            f"{resolution**2:,} cells that the map has before any mask."
        )
    return coded.reshape(() if coded.size == 1 else (resolution, resolution))


def _coded(columns: Schema, name: str, value: Any) -> np.ndarray:
    """Return an input's values on a map as numbers, checked as a table's would be."""
    table = Table.of({name: np.ravel(value)}, [])
    table.name = "`values`"
    if name in (groups := dict(columns.groups)):
        return read_codes(table.column(name), groups[name])
    numbers = np.ma.filled(np.ma.ravel(value).astype(float), np.nan)
    if name == columns.size:
        require_sizes(table, columns, numbers)
    return np.where(np.isfinite(numbers), numbers, np.nan)
