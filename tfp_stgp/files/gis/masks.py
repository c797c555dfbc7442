"""The polygons to which a map is confined."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tfp_stgp.foundations.extras import geo_library

from ..reading import geojson, vectors
from ..reading.points import WGS84, could_be_degrees
from .crs import as_text, transformed
from .extents import Extent


def _shapely() -> Any:
    return geo_library("shapely", "A mask")


@dataclass(frozen=True, eq=False)
class Mask:
    """An area, in the CRS of its `extent`.

    Points are transformed to that CRS, and not the polygons to theirs, so that long edges keep
    their course and a mask of the whole world suits a local projection.
    """

    area: Any
    extent: Extent

    def contains(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
        """Return whether each point lies in the area or on its edge."""
        x, y = transformed(x, y, crs, self.extent.crs)
        return np.asarray(_shapely().intersects_xy(self.area, self.extent.wrapped(x), y))


def _shapes(source: Any) -> Any:
    """Return a GeoSeries, whose CRS is None unless the source states one."""
    if isinstance(source, str | os.PathLike):
        return vectors.read_polygons(source).geometry
    if hasattr(source, "to_crs"):  # GeoPandas leaves the CRS out of its `__geo_interface__`.
        return source.geometry
    content = getattr(source, "__geo_interface__", source)
    if not isinstance(content, Mapping):
        raise TypeError(
            "`mask` must be the path of a GIS file, a GeoDataFrame, a polygon or anything else "
            f"with `__geo_interface__`, not {type(source).__name__}."
        )
    return geojson.as_shapes(content, "the mask").geometry


def _area(shapes: Any) -> Any:
    """Return the union of all the polygons among some shapes, mended where edges cross."""
    shapely = _shapely()
    parts = shapely.make_valid(np.asarray(shapes.dropna()))
    parts = shapely.get_parts(shapely.get_parts(parts))  # A collection may hold multipolygons.
    area = shapely.union_all(parts[shapely.area(parts) > 0])
    if area.is_empty:
        held = ", ".join(sorted(set(shapes.geom_type.dropna()))) or "nothing"
        raise ValueError(
            f"The mask has no area: it holds {held}. Give polygons, such as a buffer or a hull."
        )
    shapely.prepare(area)
    return area


def read_mask(source: Any, data: Extent) -> Mask:
    """Return the mask of a file or an object, for a model of places that cover `data`.

    GeoJSON that names no CRS should be in longitude and latitude (RFC 7946), but it is often in
    the coordinates of the data. So a mask with no CRS is read in the way that fits the data best.
    """
    _shapely()
    shapes = _shapes(source)
    area = _area(shapes)
    west, south, east, north = area.bounds
    systems: list[str | None]
    if shapes.crs is not None:
        systems = [as_text(shapes.crs)]
    elif data.crs is not None and could_be_degrees([west, east], [south, north]):
        systems = [data.crs, WGS84]
    else:
        systems = [data.crs]
    extents = [Extent(west, east, south, north, crs) for crs in systems]
    return Mask(area, max(extents, key=data.similarity))
