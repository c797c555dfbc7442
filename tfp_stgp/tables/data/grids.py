"""The cells of a map, as rows at which a model can predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._conversion import require_count
from ...reading.options import listed, warn
from ...reading.table import Table
from .cells import aligned, require_sizes
from .design import Design, has_names, unwrapped
from .durations import MOST_STEPS
from .groups import read_codes
from .series import NO_NAME


def grid_inputs(
    design: Design, time: Any, horizon: Any, resolution: int, bounds: Any, values: Mapping[str, Any]
) -> np.ndarray:
    """Return the inputs of a map's cells. The first axis changes fastest."""
    require_count(resolution, "resolution", least=2)
    columns, names = design.columns, np.array(design.columns.inputs)
    across, up = names[list(columns.plane)]
    bounds = _bounds(design) if bounds is None else bounds
    if has_names(bounds):
        bounds = bounds.reindex(["west", "east", "south", "north"])
    if np.size(bounds) != 4 or not np.isfinite(bounds).all() or resolution**2 > MOST_STEPS:
        raise ValueError(
            "`bounds` must be (west, east, south, north), and `resolution` at most "
            f"{int(MOST_STEPS**0.5):,}, but they are {bounds!r} and {resolution}."
        )
    west, east, south, north = np.array(bounds, float).ravel()
    if columns.degrees:
        east = east + 360 if east < west else east
        south, north = np.clip([south, north], -90, 90)
    fixed = 0, columns.target_input, columns.series_input
    settable = [x for i, x in enumerate(columns.inputs) if i not in fixed]
    others = [name for name in settable if name not in (across, up)]
    if unknown := sorted(values.keys() - others):
        raise ValueError(f"`values` names {unknown}, but the other inputs are {others}.")
    if guessed := [name for name in others if name not in (*values, columns.noise)]:
        usual = "means or commonest groups" if columns.groups else "means"
        warn(f"The map holds {guessed} at their {usual}. Set them with `values`.")
    x, y = np.meshgrid(np.linspace(west, east, resolution), np.linspace(south, north, resolution))
    inputs = np.tile(_usual_row(design), (resolution**2, 1))
    given: dict[str, Any] = {
        name: _coded(
            design, name, aligned(value, pd.RangeIndex(len(inputs)), f"`values[{name!r}]`")
        )
        for name, value in values.items()
    }
    given |= {across: x, up: y}
    for name, value in given.items():
        inputs[:, names == name] = np.reshape(value, (-1, 1))  # It may have two roles.
    inputs[:, listed(columns.series_input)] = NO_NAME
    inputs[:, 0] = design.end(horizon) if time is None else design.read_time(time)
    return inputs


def _usual_row(design: Design) -> np.ndarray:
    columns, row = design.columns, design.inputs.mean(0)
    for index in (columns.inputs.index(name) for name, _ in columns.groups):
        row[index] = np.bincount(design.inputs[:, index].astype(int)).argmax()
    if columns.trials or columns.noise:
        row[-1] = max(round(row[-1]), 1) if columns.trials else 0
    return row


def _coded(design: Design, name: str, value: Any) -> Any:
    """An input's value or values on a map, checked as a table's would be."""
    table = Table.of({name: np.ravel(value)}, [])
    table.name = "`values`"
    if name in (groups := dict(design.columns.groups)):
        return read_codes(table.column(name), groups[name])
    if name == design.columns.size:
        require_sizes(table, design.columns, table.numbers(name))
    return value


def _bounds(design: Design) -> list[float]:
    """West, east, south and north, just round the places."""
    across, up = (design.inputs[:, axis] for axis in design.columns.plane)
    bounds = []
    for side in (unwrapped(across) if design.columns.degrees else across, up):
        margin = 0.03 * np.ptp(side) or 0.5
        bounds += [side.min() - margin, side.max() + margin]
    return bounds
