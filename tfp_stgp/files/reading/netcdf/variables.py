"""Finding a dataset's variables, and what their attributes say, without loading any values."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from ..header import folded
from ..options import Options


class Provenance(NamedTuple):
    """Where a dataset came from, and how the user asked to have it read."""

    name: str  # for messages
    options: Options
    is_file: bool  # whether its values are as they were stored


@contextlib.contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Turn any error of xarray's or its backends' into a ValueError that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # xarray's remarks on how it decodes.
            yield
    except Exception as error:  # The backends pass on whatever their parsers raise.
        raise ValueError(
            f"{name} is truncated or damaged, or is not NetCDF by the CF conventions: {error}"
        ) from error


def attribute(variable: Any, name: str) -> str:
    """Return an attribute's text, which xarray moves to the encoding once it has used it."""
    value = variable.attrs.get(name, variable.encoding.get(name))
    return "" if value is None else str(value).strip()


def named_by(dataset: Any, *attributes: str) -> list[str]:
    """Return the names that these attributes list, on any of a dataset's variables."""
    texts = [attribute(x, name) for x in dataset.variables.values() for name in attributes]
    return " ".join(texts).split()


def key_of(dataset: Any, name: Any) -> Any:
    """Return the variable or dimension of that name, in any case, or None."""
    keys = [*dataset.variables, *dataset.dims]
    return name if name in keys else next((x for x in keys if folded(x) == folded(name)), None)


def dims_of(dataset: Any, key: Any) -> tuple[Any, ...]:
    """Return a variable's dimensions, without one that runs along the characters of a text."""
    variable = dataset.variables.get(key)
    if variable is None:
        return (key,)
    is_text = variable.dtype == "S1" and variable.ndim
    if is_text:  # A dimension that numbers use too has a one-letter flag in each cell.
        users = [x for x in dataset.variables.values() if variable.dims[-1] in x.dims]
        is_text = all(x.dtype == "S1" for x in users)
    return tuple(variable.dims[:-1] if is_text else variable.dims)


def bounded_by(dataset: Any) -> dict[Any, Any]:
    """Return the coordinate of each variable that holds the edges of cells (CF 7.1 and 7.4)."""
    parents = {}
    for key, variable in dataset.variables.items():
        # xarray's resampling drops the attribute, so the customary names count too.
        stated = [attribute(variable, x) for x in ("bounds", "climatology")]
        for edges in (*stated, f"{key}_bnds", f"{key}_bounds"):
            if edges in dataset.variables and dataset.variables[edges].ndim > variable.ndim:
                parents[edges] = key
    return parents
