"""The size of one effect at any rows, with its uncertainty. It shows how that differs by place.

Each answer is a linear function of the mean's coefficients, whose covariance the fit has kept.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf

from ..data.durations import period_length
from ..data.scaling import Scaling
from ..data.varying import HOLIDAYS, period_name
from ..fit.effects.bases import Basis, Harmonics, Plane, Slope
from ..fit.effects.calendar_bases import ANY_HOLIDAY, Holidays
from ..fit.effects.levels import Groups
from ..fit.effects.products import BasisProduct
from ..fit.effects.regression import Effect, spans
from ..fit.mean import has_root
from ..fit.target_effects import levels_within
from .quantities import trend_unit

TREND = "trend"
_STEP = 1e-3  # in a covariate's spreads, over which a curve's slope is taken
_NO_GROUP = -1
_ROWS_AT_ONCE = 4096

# From an effect and rows X to the weights [N, k] of its coefficients. None stands for zeros.
Loading = Callable[[Effect, np.ndarray], np.ndarray | None]


def _basis_at(basis: Basis, X: np.ndarray, column: int, values: Any) -> np.ndarray:
    moved = X.copy()
    moved[:, column] = values
    return np.asarray(basis(tf.constant(moved)))


def _slope(column: int, spread: float) -> Loading:
    """Return the loading of the change in f for one unit of a covariate."""

    def loading(effect: Effect, X: np.ndarray) -> np.ndarray:
        low, high = (_basis_at(effect.basis, X, column, X[:, column] + x) for x in (-_STEP, _STEP))
        return np.asarray((high - low) / (2 * _STEP * spread))

    return loading


def _group(column: int) -> Loading:
    """Return the loading of the difference between a row's group and the average group."""

    def loading(effect: Effect, X: np.ndarray) -> np.ndarray:
        own = np.asarray(effect.basis(tf.constant(X)))
        if isinstance(levels := levels_within(effect), Groups) and levels.column == column:
            return own
        return np.asarray(own - _basis_at(effect.basis, X, column, _NO_GROUP))

    return loading


def _steady_basis(effect: Effect) -> Basis:
    """Return an effect's basis or, if it differs only by place, the loading that does so."""
    basis = effect.basis
    return (
        basis.left if isinstance(basis, BasisProduct) and isinstance(basis.right, Plane) else basis
    )


def _period_of(effect: Effect) -> float:
    """Return the period of the season that an effect is a part of, or NaN."""
    basis = effect.basis.left if isinstance(effect.basis, BasisProduct) else effect.basis
    return basis.period if isinstance(basis, Harmonics) else math.nan


def _season(period: float) -> Loading:
    def loading(effect: Effect, X: np.ndarray) -> np.ndarray | None:
        is_part = math.isclose(_period_of(effect), period)
        return np.asarray(effect.basis(tf.constant(X))) if is_part else None

    return loading


def _holiday(effect: Effect, X: np.ndarray) -> np.ndarray | None:
    """Return the loading of what all holidays share on their own day, whatever the rows' dates."""
    if not isinstance(basis := _steady_basis(effect), Holidays):
        return None
    return np.tile(1.0 * (basis.on_the_day & (basis.codes == ANY_HOLIDAY)), (len(X), 1))


def _trend(scaling: Scaling) -> Loading:
    def loading(effect: Effect, X: np.ndarray) -> np.ndarray | None:
        if not isinstance(basis := _steady_basis(effect), Slope):
            return None
        return np.full([len(X), 1], trend_unit(basis.spread, scaling.columns)[0] / basis.spread)

    return loading


def _loadings(effects: list[Effect], scaling: Scaling) -> dict[str, Loading]:
    """Return the loading of each effect that the model has, by the name that a user gives it."""
    columns, found = scaling.columns, dict[str, Loading]()
    for effect in effects:
        if isinstance(effect.basis, Slope):
            found[TREND] = _trend(scaling)
        elif isinstance(effect.basis, Holidays):
            found[HOLIDAYS] = _holiday
        elif not math.isnan(period := _period_of(effect)):
            found[period_name(period * scaling.spreads[0], columns)] = _season(period)
    spreads = scaling.spreads[columns.places.stop :]
    for name, column, spread in zip(columns.covariates, scaling.covariates, spreads, strict=False):
        found[name] = _slope(column, spread)
    for (name, _), column in zip(columns.groups, scaling.groups, strict=True):
        found[name] = _group(column)
    return found


def _loading_named(name: Any, effects: list[Effect], scaling: Scaling) -> Loading:
    columns, loadings = scaling.columns, _loadings(effects, scaling)
    if isinstance(name, str) and name in loadings:
        return loadings[name]
    try:
        return loadings[period_name(period_length(name, columns.dated, columns.durations), columns)]
    except (KeyError, TypeError, ValueError):
        known = f"Its effects are {list(loadings)}." if loadings else "It has none."
        raise ValueError(
            f"The model has no effect named {name!r}. {known} Effects come from the arguments "
            "`covariates`, `smooth`, `period`, `holidays` and `trend` of the fit."
        ) from None


def _moments(mean: Any, loading: Loading, X: np.ndarray) -> np.ndarray:
    """Return the mean and the variance [2, N] of a loading's function of the coefficients."""
    effects = mean.all_effects()
    estimate, unexplained = np.zeros(len(X)), np.zeros(len(X))
    moves = np.zeros([len(X), mean.root.shape[1]])
    for effect, span in zip(effects, spans(effects), strict=True):
        weights = loading(effect, X)
        if weights is None or not weights.any():
            continue
        if effect.levels is not None:
            on_levels, left = map(np.asarray, effect.levels.explain(tf.constant(X)))
            unexplained += left * (weights**2 @ effect.variances)
            weights = np.reshape(on_levels[..., None] * weights[:, None], (len(X), -1))
        estimate += weights @ np.ravel(effect.coefficients)
        moves += weights @ mean.root[span]
    return np.array([estimate, np.sum(moves**2, 1) + unexplained])


def effect_at(
    model: Any, scaling: Scaling, name: Any, inputs: np.ndarray, level: float
) -> dict[str, np.ndarray]:
    """Return the `mean`, `std`, `lower` and `upper` of an effect, at rows of `Schema.inputs`.

    They are in the target's units or on the scale of the link, and NaN where an input is.
    """
    if not has_root(model):
        raise ValueError(
            "Effects are parts of the default mean, which this model lacks. Fit it again, without "
            "a `mean_function`."
        )
    mean = model.mean_function
    loading = _loading_named(name, mean.all_effects(), scaling)
    whole, moments = np.flatnonzero(~np.isnan(inputs).any(1)), np.full([2, len(inputs)], np.nan)
    for start in range(0, len(whole), _ROWS_AT_ONCE):
        rows = whole[start : start + _ROWS_AT_ONCE]
        spread = scaling.target_scale(inputs[rows])[1]
        X = np.asarray(scaling.inputs(inputs[rows]))
        moments[:, rows] = _moments(mean, loading, X) * [spread, spread**2]
    estimate, std = moments[0], np.sqrt(moments[1])
    reach = std * scipy.special.ndtri((1 + level) / 2)
    return {"mean": estimate, "std": std, "lower": estimate - reach, "upper": estimate + reach}
