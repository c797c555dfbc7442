"""Turning a column of point shapes into coordinates, and recording the CRS that they are in.

Shapes are recognised by their attributes, so neither GeoPandas nor Shapely is imported.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .column import Column

WGS84 = "EPSG:4326"


class Georeference(NamedTuple):
    """The two columns that a source itself gives as its places, and what it says of them."""

    columns: tuple[str, str]  # east, then north
    crs: Any = None  # as pyproj takes it, or the attributes of a CF grid mapping
    units: str = ""
    before: Any = None  # if the places were transformed, the extent that they had in the source


def could_be_degrees(x: Any, y: Any) -> bool:
    """Return whether all these numbers lie in the ranges of longitude and latitude."""
    return not (np.any(np.abs(x) > 360.001) or np.any(np.abs(y) > 90.001))


def geometry_name(frame: pd.DataFrame) -> Any:
    """Return the name of a frame's active column of shapes, or None if it has none."""
    name = getattr(getattr(frame, "geometry", None), "name", None)
    if name is None or list(frame.columns).count(name) != 1:
        return None
    shapes = frame[name].dropna()
    is_shape = len(shapes) and any(hasattr(shapes.iloc[0], x) for x in ("geom_type", "x"))
    return name if is_shape else None


def is_geographic(crs: Any) -> bool:
    """Return whether a CRS is `WGS84`, or is one of pyproj's in longitude and latitude."""
    return crs == WGS84 if isinstance(crs, str) else getattr(crs, "is_geographic", False) is True


def _is_point(shape: Any) -> bool:
    return (
        getattr(shape, "geom_type", "Point") == "Point"
        and hasattr(type(shape), "x")
        or ("x" in getattr(shape, "__dict__", ()))
    )


def holds_points(shapes: pd.Series) -> bool:
    """Return whether every shape that is present is a point."""
    if hasattr(shapes, "geom_type"):  # A GeoSeries answers for all its shapes at once.
        return bool(shapes.geom_type.dropna().eq("Point").all())
    return all(map(_is_point, shapes.dropna()))


def refuse_other_shapes(column: Column) -> None:
    """Raise an error that names the first shape that is not a point, if there is one."""
    shapes = pd.Series(column.cells, dtype=object)
    bad = np.array([not _is_point(x) for x in shapes]) & shapes.notna().to_numpy()
    column.refuse(bad, "is not a point. Give points, such as the shapes' centroids.")


def coordinates(shapes: pd.Series) -> np.ndarray:
    """Return the points' east and north coordinates [N, 2], with NaN where there is no point."""
    if hasattr(shapes, "geom_type"):
        return np.column_stack([shapes.x, shapes.y])
    absent = shapes.isna().to_numpy() | [getattr(x, "is_empty", False) for x in shapes]
    pairs = [(np.nan, np.nan) if no else (x.x, x.y) for x, no in zip(shapes, absent, strict=True)]
    return np.array(pairs, float)


def heights(shapes: pd.Series) -> np.ndarray:
    """Return the third coordinate [N] of a GIS file's points, with NaN where there is none."""
    if hasattr(shapes, "geom_type"):
        return np.asarray(shapes.z, float)
    return np.array([getattr(x, "z", np.nan) for x in shapes], float)
