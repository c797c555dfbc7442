"""Expanding CF's ragged and gathered arrays, so that each reading has its station or grid cell.

In those layouts the readings lie along one dimension, and a linking variable says whose each is.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import files
from .values import decoded
from .variables import Provenance, attribute


def _link(dataset: Any, key: Any) -> tuple[Any, list[Any]] | None:
    """Return the readings' dimension and their owners' dimensions, if this is a linking variable.

    It may count each station's readings (CF 9.3.3), give each reading's station (9.3.4), or give
    each reading's position in a grid (8.2).
    """
    variable = dataset.variables[key]
    if variable.ndim != 1:
        return None
    if (sample := attribute(variable, "sample_dimension")) in dataset.dims:
        link = sample, list(variable.dims)
    else:
        owners = attribute(variable, "instance_dimension") or attribute(variable, "compress")
        link = variable.dims[0], owners.split()
    return link if link[1] and set(link[1]) <= set(dataset.dims) - {link[0]} else None


def _owners(dataset: Any, key: Any, cells: int, places: int, origin: Provenance) -> np.ndarray:
    """Return the index of each reading's owner [cells], or -1 for unused space (CF 9.6)."""
    files.require_small(origin.name, cells=cells)
    values = decoded(dataset, key, origin).values.astype(float)
    if "sample_dimension" in dataset.variables[key].attrs:
        counts = np.nan_to_num(values)
        if counts.min(initial=0) >= 0 and counts.sum() <= cells:
            owners = np.repeat(np.arange(len(counts)), counts.astype(int))
            return np.pad(owners, (0, cells - len(owners)), constant_values=-1)
        fault = f"counts {counts.sum():,.0f} of its {cells:,} cells, or has a negative count"
    elif not np.any((values < 0) | (values >= places)):
        return np.nan_to_num(values, nan=-1).astype(int)
    else:
        fault = f"has an index outside 0 to {places - 1:,}"
    raise ValueError(
        f"{origin.name} does not follow the CF conventions, since {key!r} {fault}. Correct that "
        "variable, or declare its code for no value as its _FillValue."
    )


def _is_needed(dataset: Any, key: Any, cells: Any, asked: Sequence[Any]) -> bool:
    """Return whether to follow a link. A file may hold whole grids beside gathered ones."""
    if "compress" not in dataset.variables[key].attrs:
        return True
    variables = [dataset.variables[x] for x in dataset.data_vars if x in asked]
    variables = variables or [dataset.variables[x] for x in dataset.data_vars]
    return any(cells in x.dims for x in variables)


def expanded(dataset: Any, asked: Sequence[Any], origin: Provenance) -> Any:
    """Return the dataset with the variables of stations or of a grid repeated for their cells."""
    import xarray

    links = {x: y for x in dataset.variables if (y := _link(dataset, x))}
    links = {x: y for x, y in links.items() if _is_needed(dataset, x, y[0], asked)}
    if not links:
        return dataset
    used = {dim for x in asked if x in dataset.variables for dim in dataset.variables[x].dims}
    key = max(links, key=lambda x: links[x][0] in used)
    cells, places = links[key]
    shape = [dataset.sizes[x] for x in places]
    owners = _owners(dataset, key, dataset.sizes[cells], math.prod(shape), origin)
    # Each variable may have its own counts, and a table has room for one set of them.
    dataset = dataset.drop_vars([x for x in links if links[x][1] == places])
    if np.any(owners < 0):
        dataset, owners = dataset.isel({cells: np.flatnonzero(owners >= 0)}), owners[owners >= 0]
    of_places = [x for x in dataset.data_vars if set(dataset.variables[x].dims) & set(places)]
    indices = (xarray.Variable(cells, x) for x in np.unravel_index(owners, shape))
    dataset = dataset.isel(dict(zip(places, indices, strict=True)))
    for name in of_places:  # They describe the cells, so none of them is the default target.
        dataset.variables[name].encoding["of_places"] = True
    return expanded(dataset, asked, origin)
