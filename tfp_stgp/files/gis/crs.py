"""Coordinate reference systems (CRS). Each is held as text that pyproj takes, and None is unknown.

Coordinates always go east first and north second, whatever order a CRS's authority gives them.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tfp_stgp.foundations.extras import MissingExtraError, geo_library

from ..reading.netcdf.grid_mappings import WKT_ATTRIBUTES
from ..reading.options import warn
from ..reading.points import WGS84, Georeference

_FALSE_ORIGIN = {"false_easting", "false_northing"}
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


def _pyproj() -> Any:
    return geo_library("pyproj", "A coordinate reference system")


@functools.lru_cache
def _parsed(crs: str) -> Any:
    return _pyproj().CRS.from_user_input(crs)


@functools.lru_cache
def transformer(source: str, target: str) -> Any:
    """Return pyproj's transformer between two CRSs, which takes east and then north."""
    return _pyproj().Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)


def as_text(crs: Any) -> str:
    """Return a CRS's code, such as "EPSG:28992", or else its definition. Heights are dropped."""
    pyproj = _pyproj()
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f"pyproj does not know the CRS {crs!r:.200}. Give a code such as 'EPSG:28992', a PROJ "
            "string, or well-known text."
        ) from error
    if not (parsed.is_geographic or parsed.is_projected or parsed.is_engineering):
        raise ValueError(f"The CRS {parsed.name!r} has no east and north. Give that of the map.")
    return str((parsed.to_2d() if len(parsed.axis_info) > 2 else parsed).to_string())


def _in_kilometres(crs: Any) -> Any:
    """Return the same projection, with its axes in kilometres."""
    definition = crs.to_json_dict()
    projection = definition.get("source_crs", definition)
    projection.pop("id", None)
    for axis in projection["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return _pyproj().CRS.from_json_dict(definition)


def stated_crs(stated: Georeference | None, name: str) -> str | None:
    """Return the CRS that a source states. One that cannot be used gets a warning, and is None."""
    if stated is None or stated.crs is None:
        return None
    crs, in_kilometres = stated.crs, stated.units.lower() in _KILOMETRES
    if isinstance(crs, str) and crs == WGS84:  # This needs no pyproj.
        return WGS84
    try:
        if isinstance(crs, Mapping):
            # CF gives the false origin in the units of the axes, and pyproj takes it in metres.
            false = crs.keys() & _FALSE_ORIGIN if in_kilometres else ()
            crs = _pyproj().CRS.from_cf({**crs, **{x: 1000 * crs[x] for x in false}})
        crs = as_text(crs)
        if in_kilometres and _parsed(crs).axis_info[0].unit_name == "metre":
            return as_text(_in_kilometres(_parsed(crs)))
    except (MissingExtraError, ValueError, KeyError, RuntimeError) as error:
        warn(f"The CRS of {name} is not used, so its coordinates are taken as they are. {error}")
        return None
    return str(crs)


def is_degrees(crs: str | None) -> bool:
    """Return whether a CRS's coordinates are true longitude and latitude."""
    if crs is None or crs == WGS84:
        return crs is not None
    return bool(_parsed(crs).is_geographic and not _parsed(crs).is_derived)


def differ(first: str | None, second: str | None) -> bool:
    """Return whether both are known, and coordinates in one must be transformed to the other."""
    if first is None or second is None or first == second:
        return False
    if _parsed(first).equals(_parsed(second), ignore_axis_order=True):
        return False
    # A site's own grid has no known place on the globe.
    return not (_parsed(first).is_engineering or _parsed(second).is_engineering)


def transformed(x: Any, y: Any, source: str | None, target: str | None) -> np.ndarray:
    """Return points [2, N] in another CRS, with NaN for those that it cannot show."""
    if not differ(source, target):
        return np.array([x, y], float)
    points = np.array(transformer(source, target).transform(x, y), float)
    return np.where(np.isfinite(points).all(0), points, np.nan)


def title(crs: str) -> str:
    """Return a CRS's code or name, for a message."""
    return crs if len(crs) <= 60 else str(_parsed(crs).name)


def _cf_parameters(crs: Any) -> dict[str, Any]:
    """Return a CRS's CF attributes, through the nearest of CF's projections if it has none."""
    definition = crs.to_json_dict()
    conversion = definition.get("source_crs", definition).get("conversion", {})
    method = conversion.get("method", {}).get("name")
    if method == "Oblique Stereographic":  # Across a country, the two differ by metres.
        conversion["method"] = {"name": "Stereographic"}
    elif method == "Popular Visualisation Pseudo Mercator":  # It is Mercator's on a sphere.
        return dict(_parsed("+proj=merc +R=6378137").to_cf())
    parameters = dict(_pyproj().CRS.from_json_dict(definition).to_cf())
    # CF gives the false origin in the units of the axes, and a definition may keep it in metres.
    if any(x.get("unit") == "metre" for x in conversion.get("parameters", ())):
        for name in parameters.keys() & _FALSE_ORIGIN:
            parameters[name] /= crs.axis_info[0].unit_conversion_factor
    return parameters


def cf_attributes(crs: str) -> tuple[dict[str, Any], dict[str, dict[str, str]]]:
    """Return the attributes of a CF grid mapping, and those of its axes "X" and "Y"."""
    mapping = _cf_parameters(_parsed(crs)) | dict.fromkeys(WKT_ATTRIBUTES, _parsed(crs).to_wkt())
    axes = {axis["axis"]: axis for axis in _parsed(crs).cs_to_cf()}
    return mapping, axes
