"""Finding the coordinate reference system that a dataset states (CF 5.6)."""

import re
from typing import Any

from .variables import attribute

WKT_ATTRIBUTES = ("crs_wkt", "spatial_ref")  # CF's, and GDAL's
_GEOGRAPHIC_WKT = re.compile(r"\s*(GEOGCS|GEOGCRS|GEODCRS)\[(?!.*DERIVINGCONVERSION)", re.DOTALL)


def _stated(variable: Any) -> Any:
    """Return a grid mapping's well-known text, or else its attributes, or else None."""
    texts = [attribute(variable, name) for name in WKT_ATTRIBUTES]
    return next(filter(None, texts), None) or (
        dict(variable.attrs) if attribute(variable, "grid_mapping_name") else None
    )


def _is_longitude_and_latitude(stated: Any) -> bool:
    if isinstance(stated, str):
        return bool(_GEOGRAPHIC_WKT.match(stated))
    return bool(stated["grid_mapping_name"] == "latitude_longitude")


def grid_mapping(dataset: Any, coordinate: Any, in_degrees: bool | None) -> Any:
    """Return the CRS that a dataset states for a coordinate, or None.

    `in_degrees` says whether the coordinate is a true longitude, where that is known. No projection
    applies to one that is, and only a projection to one that is not.
    """
    names: list[Any] = []
    for variable in dataset.variables.values():
        text = attribute(variable, "grid_mapping")
        # The long form is "first: x y second: lat lon".
        pairs = re.findall(r"(\S+):\s+([^:]+?)(?=\s+\S+:|$)", text)
        names += [x for x, axes in pairs if coordinate in axes.split()] if pairs else text.split()
    # Arithmetic in xarray may drop the attribute, but it keeps a mapping that is a coordinate.
    names += [name for name, x in dataset.coords.items() if not x.ndim]
    found = (_stated(dataset.variables[x]) for x in names if x in dataset.variables)
    return next(
        (x for x in found if x and in_degrees in (None, _is_longitude_and_latitude(x))), None
    )
