"""The points of a GeoDataFrame as two columns of numbers, without importing GeoPandas."""

from typing import Any

import numpy as np
import pandas as pd

from .column import Column


def geometry_name(frame: pd.DataFrame) -> Any:
    """That of the active geometry, if there is one."""
    name = getattr(getattr(frame, "geometry", None), "name", None)
    if name is None or list(frame.columns).count(name) != 1:
        return None
    shapes = frame[name].dropna()
    is_shape = len(shapes) and any(hasattr(shapes.iloc[0], x) for x in ("geom_type", "x"))
    return name if is_shape else None


def is_geographic(frame: pd.DataFrame) -> bool:
    return getattr(getattr(frame, "crs", None), "is_geographic", False) is True


def _is_point(shape: Any) -> bool:
    return (
        getattr(shape, "geom_type", "Point") == "Point"
        and hasattr(type(shape), "x")
        or ("x" in getattr(shape, "__dict__", ()))
    )


def holds_points(shapes: pd.Series) -> bool:
    return all(map(_is_point, shapes.dropna()))


def refuse_other_shapes(column: Column) -> None:
    shapes = pd.Series(column.cells, dtype=object)
    bad = np.array([not _is_point(x) for x in shapes]) & shapes.notna().to_numpy()
    column.refuse(bad, "is not a point. Give points, such as the shapes' centroids.")


def coordinates(shapes: pd.Series) -> np.ndarray:
    """[N, 2], with NaN where there is no point."""
    absent = shapes.isna().to_numpy() | [getattr(x, "is_empty", False) for x in shapes]
    pairs = [(np.nan, np.nan) if no else (x.x, x.y) for x, no in zip(shapes, absent, strict=True)]
    return np.array(pairs, float)
