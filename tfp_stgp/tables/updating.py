"""The same model on other rows: more of them for `update`, and fewer for `evaluate`."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..effects.levels import Stations
from ..reading.options import warn
from . import budget
from .coefficients import has_root
from .first_sites import change_rows
from .rows import Rows

_MOST_LEVELS = 1000


def settle(model: Any) -> None:
    """What follows from the rows at given parameters: the sites and the mean's coefficients."""
    (budget.settle_with_mean if has_root(model) else budget.settle)(model)


def on_rows(model: Any, data: tuple[np.ndarray, np.ndarray], origins: np.ndarray) -> Any:
    """A copy, yet to be settled. `origins` say which of the model's rows each is, or are -1."""
    other = copy.deepcopy(model)
    change_rows(other, data, origins)
    return other


def _keys(values: np.ndarray) -> np.ndarray:
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(values + 0.0), index=False))


def unseen(old: Rows, new: Rows, name: str) -> Rows:
    """Without the rows that were sent before, so that a job may run twice.

    Where readings do repeat at one place and time, only a whole table counts as sent before.
    """
    is_held = np.isin(_keys(np.column_stack(new)), _keys(np.column_stack(old)))
    inputs = _keys(old.inputs)
    has_repeats = len(np.unique(inputs)) < len(inputs)
    if is_held.all() or (is_held.any() and not has_repeats):
        warn(f"The model already has {is_held.sum():,} row(s) of {name}, so they are left out.")
        new = new.where(~is_held)
    if not has_repeats and (count := np.isin(_keys(new.inputs), inputs).sum()):
        warn(
            f"{count:,} row(s) of {name} give another value for a time and place that the model "
            "has, and both are kept. If they are corrections, fit the corrected table again."
        )
    return new


def has_new_levels(model: Any) -> bool:
    """Whether its rows have a station or a group that its mean has no level for."""
    X, found = model.data[0].numpy(), False
    for effect in model.mean_function.effects if has_root(model) else ():
        if effect.levels is None or (levels := effect.levels.seen_in(X)) is effect.levels:
            continue
        found, before = True, effect.level_count
        after = len(levels.places if isinstance(levels, Stations) else levels.codes)
        if after > max(2 * before, _MOST_LEVELS):  # They take cubic time.
            raise ValueError(
                f"The model has {before:,} levels in {effect.name!r}, and these rows would make "
                f"them {after:,}. Fit all the rows again, so that a model is chosen for that many."
            )
    return found
