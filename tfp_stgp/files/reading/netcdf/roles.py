"""Finding which of a dataset's variables are its time, its places and its measurements."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ..header import folded
from ..points import WGS84, Georeference
from .grid_mappings import grid_mapping
from .times import counts_time, unit_of_time
from .values import decoded
from .variables import Provenance, attribute, key_of, named_by

# The names, standard names and units that mark each axis (CF 4.1, 4.2 and 5.6).
_SIGNS = {
    "longitude": "lon longitude degrees_east degree_east degrees_e degree_e degreese degreee",
    "latitude": "lat latitude degrees_north degree_north degrees_n degree_n degreesn degreen",
    "x": "x projection_x_coordinate grid_longitude",
    "y": "y projection_y_coordinate grid_latitude",
}
_AXIS_OF = {"longitude": "x", "latitude": "y", "x": "x", "y": "y"}
_POINTERS = ("coordinates", "ancillary_variables", "cell_measures", "grid_mapping", "formula_terms")
_MARKS_OF_METADATA = ("cf_role", "flag_values", "flag_masks", "axis", "of_places")
_ISSUED, _LEAD, _VALID = "forecast_reference_time", "forecast_period", "valid_time"


class Labels(NamedTuple):
    """What a source says about its own columns."""

    time: str | None = None
    target: str | None = None
    space: tuple[str, ...] = ()
    degrees: bool = False  # whether `space` is longitude and latitude
    units: Mapping[str, str] = {}
    dimensions: Mapping[str, tuple[str, ...]] = {}  # along which each column varies
    georeference: Georeference | None = None


def is_time(variable: Any) -> bool:
    """Return whether a variable holds dates, or counts time from a date."""
    if variable.dtype == object and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "calendar")
    return bool(variable.dtype.kind == "M" or counts_time(variable))


def _goes_by(key: Any, variable: Any, name: str) -> bool:
    """Return whether a variable has that name, as its own or as its `standard_name`."""
    return name in (folded(key), folded(attribute(variable, "standard_name")))


def _axis(variable: Any) -> str:
    return folded(attribute(variable, "axis"))


def metadata(dataset: Any) -> set[Any]:
    """Return the variables that describe the measurements, such as flags and stations' names."""
    found: set[Any] = set(named_by(dataset, *_POINTERS))
    for key, variable in dataset.variables.items():
        is_marked = {*variable.attrs, *variable.encoding}.intersection(_MARKS_OF_METADATA)
        if is_marked or variable.dtype.kind in "SUO" or is_time(variable):
            found.add(key)
    return found


def with_valid_time(dataset: Any, origin: Provenance) -> Any:
    """Add the time that a forecast is for, if it gives only when it was made and how far ahead."""
    variables = dataset.variables
    issued, lead = (
        next((x for x in variables if _goes_by(x, variables[x], name)), None)
        for name in (_ISSUED, _LEAD)
    )
    times = [x for x in variables if variables[x].ndim < 2 and is_time(variables[x])]
    has_own = any(_goes_by(x, variables[x], "time") for x in variables if x != issued)
    if lead is None or issued not in times or has_own or key_of(dataset, _VALID):
        return dataset
    start, ahead = (decoded(dataset, x, origin) for x in (issued, lead))
    with contextlib.suppress(ValueError):  # Without units of time, the lead is one more dimension.
        if ahead.dtype.kind != "m":
            length = pd.Timedelta(1, unit_of_time(attribute(variables[lead], "units")) or "?")
            ahead = ahead.astype(float) * length.as_unit("us").to_timedelta64()
        if start.dtype.kind == "M":
            valid = start + ahead
            valid.encoding["units"] = attribute(variables[issued], "units")  # It may name a zone.
            return dataset.assign_coords({_VALID: valid})
    return dataset


def _space(variables: Mapping[Any, Any], listed: Sequence[Any]) -> tuple[list[Any], bool]:
    """Return the horizontal coordinates, and whether they are longitude and latitude."""
    found = {}
    for role, signs in _SIGNS.items():
        ranks = {}
        for key, variable in variables.items():
            said = key, attribute(variable, "standard_name"), attribute(variable, "units")
            count = sum(folded(x) in signs.split() for x in said)
            is_axis = _axis(variable) == _AXIS_OF[role]
            if count or _axis(variable) == role:
                ranks[key] = is_axis, key in listed, count
        if ranks:
            found[role] = max(ranks, key=ranks.__getitem__)
    if {"longitude", "latitude"} <= found.keys():
        return [found["longitude"], found["latitude"]], True
    return [found[x] for x in "xy" if x in found], False


def georeference_of(dataset: Any, keys: Sequence[Any]) -> Georeference | None:
    """Return the two of these variables that say where the values are, with their CRS."""
    variables = {x: dataset.variables[x] for x in keys if x in dataset.variables}
    listed = [*dataset.coords, *named_by(dataset, "coordinates")]
    space, degrees = _space(variables, listed)
    # Beside longitude and latitude, a projected grid has axes of its own (CF 5.6).
    others = {x: y for x, y in variables.items() if x not in space}
    projected = _space(others, listed)[0] if degrees else space
    in_degrees = False if degrees else None
    if len(projected) == 2 and (crs := grid_mapping(dataset, projected[0], in_degrees)):
        units = attribute(variables[projected[0]], "units")
        return Georeference((str(projected[0]), str(projected[1])), crs, units)
    if len(space) < 2:
        return None
    crs = (grid_mapping(dataset, space[0], in_degrees=True) or WGS84) if degrees else None
    return Georeference((str(space[0]), str(space[1])), crs)


def _times(variables: Mapping[Any, Any], varying: Mapping[Any, tuple[str, ...]]) -> list[Any]:
    """Return the variables that hold times, with the likeliest time of the measurements first."""

    def doubts(key: Any) -> tuple[bool, ...]:
        variable = variables[key]
        return (
            not varying[key],
            _goes_by(key, variable, _ISSUED),
            not (folded(key) == _VALID and is_time(variable)),
            folded(key) != "time",
            _axis(variable) != "t",
            not _goes_by(key, variable, "time"),
        )

    times = [
        x for x, y in variables.items() if is_time(y) or _goes_by(x, y, "time") or _axis(y) == "t"
    ]
    return sorted(times, key=doubts)


def labels_of(dataset: Any, dims: Mapping[Any, tuple[Any, ...]], fields: Sequence[Any]) -> Labels:
    """Return the roles of the columns in `dims`. The `fields` are those that fill the table."""
    variables = {x: dataset.variables[x] for x in dims if x in dataset.variables}
    varying = {x: tuple(str(d) for d in dims[x] if dataset.sizes[d] > 1) for x in dims}
    space, degrees = _space(variables, [*dataset.coords, *named_by(dataset, "coordinates")])
    times, describing = _times(variables, varying), metadata(dataset)
    targets = [x for x in fields if x not in (*space, *times)]
    targets = [x for x in targets if x not in describing] or targets
    is_one_place = not any(varying[x] for x in space)
    return Labels(
        time=str(times[0]) if times else None,
        target=str(targets[0]) if len(targets) == 1 else None,
        space=() if is_one_place else tuple(map(str, space)),
        degrees=degrees and not is_one_place,
        units={str(x): str(y.attrs["units"]) for x, y in variables.items() if "units" in y.attrs},
        dimensions={str(x): y for x, y in varying.items()},
        georeference=georeference_of(dataset, list(dims)),
    )
