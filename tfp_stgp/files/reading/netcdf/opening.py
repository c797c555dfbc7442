"""Opening a NetCDF file, and choosing the group that holds the table."""

import contextlib
import io
import posixpath
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from ..files import first_bytes
from ..options import Options, option, some
from .variables import key_of, named_by, reporting_damage

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# `open_groups` overlooks `decode_cf=False`, so each step is turned off by name.
_STEPS = "mask_and_scale decode_times decode_timedelta decode_coords concat_characters"
_AS_STORED: dict[str, Any] = dict.fromkeys(
    [*_STEPS.split(), "create_default_indexes", "cache"], False
)


def is_xarray(source: Any) -> bool:
    """Return whether a source is a Dataset or a DataArray, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset | xarray.DataArray)


def _with_outer_coordinates(groups: Mapping[str, Any], path: str) -> Any:
    """Return a group with the coordinates that it takes from other groups (CF 2.7)."""
    import xarray

    group = groups[path]
    found: dict[str, Any] = {}
    outwards = [path, *map(str, PurePosixPath(path).parents)]
    for reference in (*map(str, group.dims), *named_by(group, "coordinates")):
        for start in outwards:
            home, key = posixpath.split(posixpath.normpath(posixpath.join(start, reference)))
            variable = groups[home].variables.get(key) if home in groups else None
            if variable is not None and key not in (*group.variables, *found):
                sizes = variable.sizes.items()
                if all(group.sizes.get(dim, size) == size for dim, size in sizes):
                    found[key] = variable
    # An index would load the coordinate before its size is checked.
    return group.assign_coords(xarray.Coordinates(found, indexes={})) if found else group


def _group(groups: Mapping[str, Any], name: str, wanted: Sequence[Any], options: Options) -> Any:
    """Return the group that `sheet` names, or else the one with most of the wanted variables."""
    groups = {path: _with_outer_coordinates(groups, path) for path in groups}
    if options.sheet is not None and len(groups) > 1:
        if (path := "/" + str(options.sheet).strip("/")) not in groups:
            raise ValueError(f"{name} has no group {options.sheet!r}. It has {some(list(groups))}.")
        return groups[path]
    held = {
        path: sum(key_of(group, x) is not None for x in wanted)
        for path, group in groups.items()
        if any(x.ndim for x in group.data_vars.values())
    }
    best = [path for path in held if held[path] == max(held.values())]
    if len(best) > 1 and "/" not in best:
        raise ValueError(
            f"{name} has the groups {some(best)}. Choose one, as in {option('sheet', best[0])}."
        )
    return groups[best[0] if best else "/"]


@contextlib.contextmanager
def opened(source: Any, name: str, wanted: Sequence[Any], options: Options) -> Iterator[Any]:
    """Yield the dataset of a path or of bytes, with nothing loaded or decoded."""
    import xarray

    source = source if isinstance(source, bytes) else Path(source).expanduser().resolve()
    # Unlike the C library, SciPy notices that a classic file has been cut short.
    engine: Any = "scipy" if first_bytes(source).startswith(SIGNATURES[:2]) else "netcdf4"
    with reporting_damage(name):
        if isinstance(source, bytes):
            source = io.BytesIO(source) if engine == "scipy" else memoryview(source)
        if engine == "scipy":
            groups = {"/": xarray.open_dataset(source, engine=engine, **_AS_STORED)}
        else:
            groups = xarray.open_groups(source, engine=engine, **_AS_STORED)
    try:
        yield _group(groups, name, wanted, options)
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # SciPy's, about its memory map.
            for group in groups.values():
                group.close()
