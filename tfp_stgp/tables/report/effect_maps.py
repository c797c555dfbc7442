"""One effect of a table's mean at any rows, with its uncertainty, for `TableModel.effect`.

A slope, a season or a group's difference at a row is a linear function a'β of the mean's
coefficients β. The fit keeps their covariance, so the answer is Gaussian. A contrast is a function
that gives the weights a. Since an effect may differ by place, it can be drawn as a map.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import tensorflow as tf

from tfp_stgp.files.reading.options import listed

from ..data.cells import beside, read_query_rows
from ..data.design import Design
from ..data.durations import period_length
from ..data.scaling import Scaling
from ..data.varying import HOLIDAYS, SPACE, period_name
from ..fit.effects.bases import Basis, Harmonics, Plane, Slope
from ..fit.effects.calendar_bases import ANY_HOLIDAY, Holidays
from ..fit.effects.levels import Groups
from ..fit.effects.products import BasisProduct
from ..fit.effects.regression import Effect, spans
from ..fit.mean import has_coefficient_covariance
from ..fit.target_effects import levels_within
from ..predict.map_methods import MapMethods
from .quantities import trend_unit

TREND = "trend"
_STEP = 1e-3  # in a covariate's spreads, over which a curve's slope is taken
_NO_GROUP = -1
_ROWS_AT_ONCE = 4096

# A contrast maps an effect and rows X to the weights [N, k] of its coefficients. None means zeros.
Contrast = Callable[[Effect, np.ndarray], np.ndarray | None]


def _basis_at(basis: Basis, X: np.ndarray, column: int, values: Any) -> np.ndarray:
    """Return a basis [N, k] at the rows X, with one of their columns set to other values."""
    moved = X.copy()
    moved[:, column] = values
    return np.asarray(basis(tf.constant(moved)))


def _slope(column: int, spread: float) -> Contrast:
    """Return the contrast of the change in f for one unit of a covariate."""

    def contrast(effect: Effect, X: np.ndarray) -> np.ndarray:
        low, high = (_basis_at(effect.basis, X, column, X[:, column] + x) for x in (-_STEP, _STEP))
        return np.asarray((high - low) / (2 * _STEP * spread))

    return contrast


def _group(column: int) -> Contrast:
    """Return the contrast of the difference between a row's group and the average group."""

    def contrast(effect: Effect, X: np.ndarray) -> np.ndarray:
        own = np.asarray(effect.basis(tf.constant(X)))
        if isinstance(levels := levels_within(effect), Groups) and levels.column == column:
            return own
        return np.asarray(own - _basis_at(effect.basis, X, column, _NO_GROUP))

    return contrast


def _basis_without_place(effect: Effect) -> Basis:
    """Return an effect's basis or, if the effect differs by place, the basis that it multiplies."""
    basis = effect.basis
    return (
        basis.left if isinstance(basis, BasisProduct) and isinstance(basis.right, Plane) else basis
    )


def _period_of(effect: Effect) -> float:
    """Return the period of the season that an effect is a part of, or NaN."""
    basis = effect.basis.left if isinstance(effect.basis, BasisProduct) else effect.basis
    return basis.period if isinstance(basis, Harmonics) else math.nan


def _season(period: float) -> Contrast:
    """Return the contrast that adds up every part of the season of that period."""

    def contrast(effect: Effect, X: np.ndarray) -> np.ndarray | None:
        is_part = math.isclose(_period_of(effect), period)
        return np.asarray(effect.basis(tf.constant(X))) if is_part else None

    return contrast


def _holiday(effect: Effect, X: np.ndarray) -> np.ndarray | None:
    """Return the contrast of the average holiday on its own day, whatever the rows' dates."""
    if not isinstance(basis := _basis_without_place(effect), Holidays):
        return None
    shares = np.where(basis.codes == ANY_HOLIDAY, 1, 1 / len(basis.listed.names))
    return np.tile(basis.on_the_day * shares, (len(X), 1))


def _trend(scaling: Scaling) -> Contrast:
    """Return the contrast of the trend's slope, in the unit that `parameters` gives it in."""

    def contrast(effect: Effect, X: np.ndarray) -> np.ndarray | None:
        if not isinstance(basis := _basis_without_place(effect), Slope):
            return None
        return np.full([len(X), 1], trend_unit(basis.spread, scaling.columns)[0] / basis.spread)

    return contrast


def _contrasts(effects: list[Effect], scaling: Scaling) -> dict[str, Contrast]:
    """Return the contrast of each effect that the model has, by the name that a user gives it."""
    columns, found = scaling.columns, dict[str, Contrast]()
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


def season_names(model: Any, scaling: Scaling) -> set[str]:
    """Return the names, such as "1d", under which `TableModel.effect` gives a model's seasons."""
    effects = model.mean_function.effects if has_coefficient_covariance(model) else ()
    periods = [x for x in map(_period_of, effects) if not math.isnan(x)]
    return {period_name(x * scaling.spreads[0], scaling.columns) for x in periods}


def _contrast_named(name: Any, effects: list[Effect], scaling: Scaling) -> Contrast:
    """Return the contrast of the effect that a user names, by a column, a word or a period."""
    columns, contrasts = scaling.columns, _contrasts(effects, scaling)
    if isinstance(name, str) and name in contrasts:
        return contrasts[name]
    try:
        return contrasts[
            period_name(period_length(name, columns.dated, columns.durations), columns)
        ]
    except (KeyError, TypeError, ValueError):
        known = f"Its effects are {list(contrasts)}." if contrasts else "It has none."
        raise ValueError(
            f"The model has no effect named {name!r}. {known} Effects come from the arguments "
            "`covariates`, `smooth`, `period`, `holidays` and `trend` of the fit."
        ) from None


def _moments(mean: Any, contrast: Contrast, X: np.ndarray) -> np.ndarray:
    """Return the mean and the variance [2, N] of a contrast of the coefficients at the rows X."""
    effects = mean.all_effects()
    estimate, unexplained = np.zeros(len(X)), np.zeros(len(X))
    moves = np.zeros([len(X), mean.root.shape[1]])
    for effect, span in zip(effects, spans(effects), strict=True):
        weights = contrast(effect, X)
        if weights is None or not weights.any():
            continue
        if effect.levels is not None:
            on_levels, left = map(np.asarray, effect.levels.explain(tf.constant(X)))
            unexplained += left * (weights**2 @ effect.variances)
            weights = np.reshape(on_levels[..., None] * weights[:, None], (len(X), -1))
        estimate += weights @ np.ravel(effect.coefficients)
        moves += weights @ mean.root[span]
    return np.array([estimate, np.sum(moves**2, 1) + unexplained])


class EffectMap(MapMethods):
    """One named effect of a model, which can be predicted at rows or on a grid.

    Its tables need only the columns that bear on the effect.
    """

    def __init__(self, model: Any, scaling: Scaling, inputs: np.ndarray, name: Any) -> None:
        """:param inputs: those of the fitted rows [N, D], as `Schema.inputs` lists them."""
        if not has_coefficient_covariance(model):
            raise ValueError(
                "Effects are parts of the default mean, which this model lacks. Fit it again, "
                "without a `mean_function`."
            )
        self._mean, self._scaling, whole = model.mean_function, scaling, scaling.columns
        effects = self._mean.all_effects()
        self._contrast = _contrast_named(name, effects, scaling)
        own = dataclasses.replace(
            whole,
            covariates=tuple(x for x in whole.smooth if x == name),
            smooth=tuple(x for x in whole.smooth if x == name),
            groups=tuple(x for x in whole.groups if x[0] == name),
            exposure=None,
            trials=None,
            noise=None,
        )
        # A coordinate may also be a covariate, and then has two positions.
        places = range(whole.places.stop)
        self._kept = [
            *places,
            *(whole.inputs.index(x, places.stop) for x in own.inputs[places.stop :]),
        ]
        self._design, self._other_inputs = Design(own, inputs[:, self._kept]), inputs[0]
        variations = {x.name for x in effects if x.name.startswith(f"{name} by ")}
        is_season = name not in (TREND, HOLIDAYS, *whole.inputs)
        self._needs_time = is_season or bool(variations - {f"{name} by {SPACE}"})

    @property
    def sampling_design(self) -> Design:
        return self._design

    def predict_at_inputs(
        self, inputs: np.ndarray, level: float, above: float | None = None, quantiles: Any = ()
    ) -> dict[str, np.ndarray]:
        """Return the effect's `mean`, `std`, `lower` and `upper` [N] at rows of its own columns."""
        if above is not None or listed(quantiles):
            raise TypeError(
                "An effect takes no `above` or `quantiles`. It is Gaussian, so use `std`."
            )
        moments = np.empty([2, len(inputs)])
        for start in range(0, len(inputs), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            rows = np.tile(self._other_inputs, (len(inputs[part]), 1))
            rows[:, self._kept] = inputs[part]
            X, spread = np.asarray(self._scaling.inputs(rows)), self._scaling.target_scale(rows)[1]
            moments[:, part] = _moments(self._mean, self._contrast, X) * [spread, spread**2]
        mean, std = moments[0], np.sqrt(moments[1])
        reach = std * scipy.special.ndtri((1 + level) / 2)
        return {"mean": mean, "std": std, "lower": mean - reach, "upper": mean + reach}

    def frame(self, table: Any, level: float, **options: Any) -> pd.DataFrame:
        """Return the answer of `TableModel.effect`."""
        columns = self._design.columns
        if table is None and len(columns.space) > 1:
            return self.grid(level=level, **options)
        if table is None:  # There is no map, so the fitted rows stand in for one.
            table = columns.frame(self._design.inputs)
        if not self._needs_time:
            columns = dataclasses.replace(columns, has_time=False, time_parts=())
        table = columns.open(table, **options)
        asked = read_query_rows(table, columns, "the row has no effect")
        found = self.predict_at_inputs(asked.inputs[asked.is_whole], level)
        results = pd.DataFrame(found, np.flatnonzero(asked.is_whole)).reindex(
            range(len(asked.inputs))
        )
        return beside(asked.frame(table, columns), {x: results[x].to_numpy() for x in found})
