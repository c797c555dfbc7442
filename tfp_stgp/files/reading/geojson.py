"""Reading GeoJSON (RFC 7946). Points in the usual CRS need only the standard library."""

import dataclasses
import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.foundations.extras import geo_library

from . import files
from .options import Options
from .points import WGS84, could_be_degrees

_JSON_OBJECT = re.compile(rb'\{\s*"')
_SHAPE_TYPE = re.compile(rb'"type"\s*:\s*"(Feature|(Multi)?(Point|LineString|Polygon)|GeometryC)')
_NAMES_WGS84 = re.compile(r'(CRS:?84|EPSG:[\d.]*:?4326)"')
_NAMES_A_TIME = re.compile(r"(?i)time|dat(e|um)|epoch|created|modified|(^|_)(t|ts|dt|at)$")
_DATE_IN_DIGITS = r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d"  # as 202002271730 is


@dataclasses.dataclass
class Point:
    """A point with the attributes of Shapely's that the reader uses."""

    x: float
    y: float
    z: float = np.nan


def is_geojson(data: bytes) -> bool:
    """Return whether these bytes start a JSON object that holds shapes."""
    # Without its zeros and its byte order mark, UTF-16 looks like ASCII.
    head = data[:100_000].replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(_JSON_OBJECT.match(head) and _SHAPE_TYPE.search(head))


def parsed(data: bytes, name: str, options: Options) -> Any:
    """Return the JSON object in a file."""
    try:
        return json.loads(files.text(data, name, options)[0])
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{name}, line {error.lineno} is truncated, or is not valid GeoJSON ({error.msg}). "
            "Export it again."
        ) from error


def _features(content: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return at least one feature, from a collection, a lone feature or a bare shape."""
    features = content.get("features", [content])
    features = [x if {"geometry", "properties"} & {*x} else {"geometry": x} for x in features]
    # With no feature at all, GeoPandas would make no column of shapes.
    return [{"properties": {}, "geometry": None, **x} for x in features or [{}]]


def as_shapes(content: Mapping[str, Any], name: str) -> Any:
    """Return a GeoJSON object as a GeoDataFrame, whose CRS is None unless the object names one."""
    geopandas = geo_library("geopandas", f"Reading {name}")
    try:
        shapes = geopandas.GeoDataFrame.from_features(_features(content))
    except Exception as error:  # Shapely passes on whatever a wrong nesting of lists raises.
        raise ValueError(f"{name} is not valid GeoJSON ({error!r}). Export it again.") from error
    if not (crs := content.get("crs")):
        return shapes
    try:
        about = crs if isinstance(crs, str) else crs["properties"]
        return shapes.set_crs(
            about if isinstance(about, str) else about.get("name") or about["code"]
        )
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"The member `crs` of {name} names no known CRS: {crs!r:.200}. Correct or remove it."
        ) from error


def _point(shape: Any) -> Point | None:
    """Return a point, or a multipoint's only one. Any other shape raises a ValueError."""
    if not shape or shape.get("coordinates") == []:
        return None
    kind, position = shape["type"].lower(), shape["coordinates"]
    if kind == "multipoint":
        (position,) = position
    elif kind != "point":
        raise ValueError(kind)
    return Point(*(np.nan if x is None else float(x) for x in position[:3]))


def _is_unix_milliseconds(name: Any, column: pd.Series) -> bool:
    """Return whether a property is named like a time, and is too large to be in Unix seconds."""
    if column.dtype.kind not in "if" or not _NAMES_A_TIME.search(str(name)):
        return False
    known = column.dropna()
    if known.empty or known.abs().median() < 1e10 or known.abs().max() >= 1e14:
        return False
    return not known[:100].astype("int64").astype(str).str.fullmatch(_DATE_IN_DIGITS).all()


def _with_plain_cells(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Turn lists and objects into their JSON text, and Unix milliseconds into dates.

    JSON has no type for a date, so USGS and ArcGIS write JavaScript's count of milliseconds.
    """
    for name, column in frame.items():
        if column.dtype == object and name != "geometry":
            cells = [json.dumps(x) if isinstance(x, list | dict) else x for x in column]
            frame[name] = pd.Series(cells, dtype=object).infer_objects()
        elif options.time_format is None and _is_unix_milliseconds(name, column):
            stamps = (1000 * column).round().to_numpy().astype("M8[us]")
            frame[name] = pd.DatetimeIndex(stamps, tz="UTC")
    return frame


def read_points(data: bytes, name: str, options: Options) -> tuple[pd.DataFrame, Any]:
    """Return a row for each feature, with its shape in the column `geometry`, and their CRS."""
    content = parsed(data, name, options)
    try:
        features = _features(content)
        frame = pd.DataFrame([x["properties"] or {} for x in features])
        points = [_point(x["geometry"]) for x in features]
    except (ValueError, LookupError, TypeError, AttributeError):
        # GeoPandas holds the other shapes, or else says what is wrong with them.
        shapes = as_shapes(content, name)
        return _with_plain_cells(shapes, options), shapes.crs
    frame = _with_plain_cells(frame.assign(geometry=pd.Series(points, dtype=object)), options)
    if crs := content.get("crs"):
        is_usual = _NAMES_WGS84.search(json.dumps(crs))
        return frame, WGS84 if is_usual else as_shapes({"crs": crs, "features": []}, name).crs
    # GeoJSON that names no CRS is in WGS 84, unless its numbers say otherwise.
    known = [x for x in points if x]
    return frame, WGS84 if could_be_degrees([p.x for p in known], [p.y for p in known]) else None
