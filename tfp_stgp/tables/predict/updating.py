"""Conditioning a fitted model on other rows: more for `update`, and fewer for `evaluate`."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.options import warn
from tfp_stgp.foundations.wording import counted
from tfp_stgp.models.learned import SiteModel
from tfp_stgp.sde.factors import Factor

from ..data.design import Design
from ..data.observations import Observations
from ..data.scaling import Scaling
from ..data.schema import Rows
from ..fit import method, sites
from ..fit.choices import Choices
from ..fit.effects.levels import MaternLevels
from ..fit.mean import has_coefficient_covariance
from ..fit.settings import Settings
from ..fit.target_effects import levels_within

_MOST_LEVELS = 1000


def settle(model: Any, settings: Settings, with_mean: bool) -> None:
    """Converge the sites and, if `with_mean`, estimate the default mean's coefficients again."""
    if with_mean and has_coefficient_covariance(model):
        sites.settle_with_mean(model, settings)
    else:
        sites.settle(model, settings)


def on_rows(model: Any, data: tuple[np.ndarray, np.ndarray], origins: np.ndarray) -> Any:
    """Return a copy of the model with other rows (X, Y). Its sites are yet to be converged.

    :param origins: [N], each new row's index among the old rows, or -1 if it is not among them.
    """
    other = copy.deepcopy(model)
    sites.change_rows(other, data, origins)
    return other


def rebuilt(
    model: Any, choices: Choices, scaling: Scaling, observations: Observations
) -> tuple[Any, method.Method]:
    """Return a copy with more rows at the end, under the method that so many rows need."""
    kernel, likelihood, mean = copy.deepcopy((model.kernel, model.likelihood, model.mean_function))
    how = method.decide(choices, kernel, observations)
    parts = {"likelihood": likelihood, "mean_function": mean}
    other = method.build(how, choices, scaling, observations.data, kernel, **parts)
    if isinstance(model, SiteModel):
        known = sites.sites_of(model)
        new = np.zeros([2, len(observations.X) - known.shape[1]])
        sites.assign_sites(other, *np.hstack([known, new]))
    return other, how


def require_learned_places(model: Any, design: Design, new: Rows, name: str) -> None:
    """Refuse a second place for a model of one, whose kernel has learned nothing of distance."""
    places, (stations, _) = design.columns.places, design.stations
    elsewhere = np.any(new.inputs[:, places] != stations[0, places], 1)
    if len(stations) > 1 or not elsewhere.any():
        return
    if Factor(model.kernel, tuple(range(model.data[0].shape[1]))).reads() == {0}:
        raise ValueError(
            f"The model was fitted at one place, so it cannot tell how places differ, and {name} "
            f"has {counted(elsewhere.sum(), 'row')} at another. Fit all the rows again."
        )


def _keys(values: np.ndarray) -> np.ndarray:
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(values + 0.0), index=False))


def are_among(new: Rows, old: Rows) -> np.ndarray:
    """Return which of the new rows equal an old one in every column."""
    new_keys, old_keys = (_keys(np.column_stack([x.inputs, x.values, x.side])) for x in (new, old))
    return np.isin(new_keys, old_keys)


def without_duplicates(old: Rows, new: Rows, name: str) -> Rows:
    """Return the new rows that the model does not have yet, so that a job may safely run twice.

    If the old rows repeat a place and time, an equal reading may be a new one. Then rows are
    dropped only if all of them are already there.
    """
    is_held = are_among(new, old)
    inputs = _keys(old.inputs)
    has_repeats = len(np.unique(inputs)) < len(inputs)
    if is_held.all() or (is_held.any() and not has_repeats):
        warn(
            f"The model already has {counted(is_held.sum(), 'row')} of {name}, and adds none twice."
        )
        new = new.where(~is_held)
    if not has_repeats and (count := np.isin(_keys(new.inputs), inputs).sum()):
        warn(
            f"In {counted(count, 'row')}, {name} gives another value for a time and place that the "
            "model has, and both are kept. To correct a value, fit the corrected table again."
        )
    return new


def has_new_levels(model: Any) -> bool:
    """Return whether the model's rows have other stations or groups than its mean has levels for.

    Raise an error if the levels would become too many to estimate.
    """
    X, found = model.data[0].numpy(), False
    for effect in model.mean_function.effects if has_coefficient_covariance(model) else ():
        known: Any = levels_within(effect)
        if known is None or (levels := known.seen_in(X)) is known:
            continue
        found, before = True, len(known.root)
        after = len(levels.places if isinstance(levels, MaternLevels) else levels.codes)
        if after > max(2 * before, _MOST_LEVELS):  # Their cost is cubic in their number.
            raise ValueError(
                f"The model has {before:,} levels in {effect.name!r}, and these rows would make "
                f"them {after:,}. Fit all the rows again, so that a model is chosen for that many."
            )
    return found
