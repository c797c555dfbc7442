"""The coordinate reference system (CRS) of a model's places, and transforming other
tables to it.
"""

from typing import Any

import numpy as np

from tfp_stgp.files.gis.crs import as_text, differ, is_degrees, stated_crs, title, transformed
from tfp_stgp.files.gis.extents import Extent, describe_miss
from tfp_stgp.files.reading.header import LATITUDE, LONGITUDE, folded
from tfp_stgp.files.reading.options import option, warn
from tfp_stgp.files.reading.points import Georeference, could_be_degrees
from tfp_stgp.files.reading.table import Table

_NORTH_FIRST = (["y", "x"], ["northing", "easting"], ["north", "east"])


def _holds_own_places(table: Table, names: tuple[str, ...]) -> bool:
    """Return whether two columns are the source's own coordinates, or copies of them."""
    own = table.labels.georeference
    if own is None or len(names) != 2 or not all(map(table.has, (*names, *own.columns))):
        return False
    if list(map(table.find, names)) == list(map(table.find, own.columns)):
        return True
    given, stated = ([table.numbers(x, is_place=True) for x in xs] for xs in (names, own.columns))
    return bool(np.allclose(given, stated, rtol=1e-9, atol=0, equal_nan=True))


def _put_own_places(table: Table, names: tuple[str, ...], source: Any, target: Any) -> None:
    """Put the source's own coordinates into two columns, transformed to the target CRS."""
    own = table.labels.georeference
    assert own is not None
    x, y = (table.numbers(name, is_place=True) for name in own.columns)
    before = Extent.of(x, y, source) if np.isfinite(x + y).any() else None
    for name, values in zip(names, transformed(x, y, source, target), strict=True):
        table.put_numbers(name, values)
    moved = Georeference((names[0], names[1]), target or source, before=before)
    table.labels = table.labels._replace(georeference=moved)


def project_points(table: Table, crs: Any) -> None:
    """Transform the points of a GeoDataFrame or a GIS file, in place, to the fit's `crs`."""
    own = table.labels.georeference
    if crs is None or own is None or table.geometry is None:
        return
    crs, stated = as_text(crs), stated_crs(own, table.name)
    if differ(stated, crs):
        names = ("lon", "lat") if is_degrees(crs) else ("x", "y")
        if any(table.has(x) and x not in own.columns for x in names):
            names = (f"{table.geometry}_{names[0]}", f"{table.geometry}_{names[1]}")
        _put_own_places(table, names, stated, crs)
        table.labels = table.labels._replace(space=names, degrees=is_degrees(crs))


def degrees_by_name(space: tuple[str, ...], geographic: bool | None) -> tuple[int, int] | None:
    """Return where longitude and latitude are in `space`, if the places are in degrees."""
    east = [i for i, name in enumerate(space) if LONGITUDE.search(folded(name))]
    north = [i for i, name in enumerate(space) if LATITUDE.search(folded(name))]
    if geographic is not False and len(east) == len(north) == 1 and east != north:
        return east[0], north[0]
    if geographic and len(space) < 2:
        raise ValueError("Geographic places need two columns in `space`: longitude, then latitude.")
    return (0, 1) if geographic else None


def _given_crs(
    table: Table, space: tuple[str, ...], geographic: bool | None, crs: str
) -> tuple[int, int] | None:
    """Check the user's CRS against the columns, and return where any degrees are among them."""
    if len(space) < 2:
        raise ValueError("`crs` needs two columns in `space`: east, and then north.")
    if is_degrees(crs):
        degrees = degrees_by_name(space, geographic is not False)
        name = space[degrees[1] if degrees else 1]
        why = f"is not a latitude, but `crs` is {title(crs)}. Give the CRS that the places are in."
        table.column(name).refuse(np.abs(table.numbers(name, is_place=True)) > 90, why)
        return degrees
    if named := degrees_by_name(space, geographic):
        east, north = (table.numbers(space[i], is_place=True) for i in named)
        if geographic or (geographic is None and could_be_degrees(east, north)):
            raise ValueError(
                f"`crs` says what the coordinates are in, and {title(crs)} is projected, but "
                f"{list(space[:2])} are longitude and latitude. Leave `crs` out or, if they are "
                "not, give --planar (in Python, geographic=False)."
            )
    if [folded(name) for name in space[:2]] in _NORTH_FIRST or named == (1, 0):
        raise ValueError(
            f"With a CRS, `space` goes east and then north. Give "
            f"{option('space', [space[1], space[0], *space[2:]])}, or rename the columns."
        )
    return None


def reference_system(
    table: Table, space: tuple[str, ...], geographic: bool | None, crs: Any
) -> tuple[tuple[int, int] | None, str | None]:
    """Return `Schema.degrees` and `Schema.crs`, from the user's arguments and from the source."""
    if crs is not None:
        degrees = _given_crs(table, space, geographic, crs := as_text(crs))
    else:
        if geographic is None and table.labels.degrees and space[:2] == table.labels.space:
            geographic = True
        degrees = degrees_by_name(space, geographic)
    plane = space[:2] if degrees is None else tuple(space[i] for i in degrees)
    if not _holds_own_places(table, plane):
        return degrees, crs
    stated = stated_crs(table.labels.georeference, table.name)
    if differ(stated, crs) and not (is_degrees(stated) and is_degrees(crs)):
        raise ValueError(
            f"{table.name} says that {list(plane)} are in {title(stated or '')}, but `crs` is "
            f"{title(crs)}. Leave `crs` out, or correct the source."
        )
    if degrees and not (crs or stated is None or is_degrees(stated)):
        return degrees, None  # The columns are called longitude and latitude, whatever it says.
    return degrees, crs or stated


def is_georeferenced(table: Table) -> bool:
    """Return whether a table has points, or coordinates with a CRS, of its own."""
    own = table.labels.georeference
    return own is not None and (own.crs is not None or table.geometry is not None)


def bring_places(table: Table, names: tuple[str, ...], crs: str | None) -> None:
    """Give a later table the model's two columns of places, from any coordinates of its own.

    Columns that have those names and hold something else are taken to be in the model's CRS.
    """
    if not is_georeferenced(table):
        return
    if any(map(table.has, names)) and not _holds_own_places(table, names):
        return
    stated = stated_crs(table.labels.georeference, table.name)
    if differ(stated, crs) or not all(map(table.has, names)):
        if crs is None and is_degrees(stated):
            raise ValueError(
                f"{table.name} is in longitude and latitude, and the model's {list(names)} have no "
                "CRS to transform it to. Give `crs` in the fit."
            )
        _put_own_places(table, names, stated, crs)


def require_near(table: Table, names: tuple[str, ...], data: Extent) -> None:
    """Report a query whose CRS seems wrong, because all its places are far from the data."""
    if not all(map(table.has, names)):  # Its stations go by name.
        return
    places = np.column_stack([table.numbers(name, is_place=True) for name in names])
    own, places = table.labels.georeference, places[np.isfinite(places).all(1)]
    asked = own and own.before
    if asked is None and len(places):
        asked = Extent.of(places[:, 0], places[:, 1], data.crs)
    if asked is not None:
        report_if_far(f"The query, {table.name},", asked, data, is_georeferenced(table))


def report_if_far(name: str, asked: Extent, data: Extent, states_crs: bool) -> None:
    """Warn of places that lie farther from the data than the data are wide.

    It is an error instead if they state their CRS, or look like degrees where the data are
    projected. Otherwise the user may have meant it.
    """
    reach = max(data.size)
    if not reach or data.grown(reach, reach).meets(asked):
        return
    message = describe_miss(name, asked, "the data", data)
    in_degrees = could_be_degrees(asked[:2], asked[2:4])
    if states_crs or (data.crs and in_degrees and not could_be_degrees(data[:2], data[2:4])):
        raise ValueError(message)
    warn(message)
