"""The coefficients of a table's mean, as named quantities in its units, with standard errors.

The fit keeps a root R [C, C] of the covariance of all C coefficients. So a linear function a'β of
them has the standard error |a'R|. An effect of many coefficients, such as a season or a curve, is
reported by one number: its root mean square.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..fit.effects.bases import Harmonics, Slope
from ..fit.effects.calendar_bases import ANY_HOLIDAY, Holidays
from ..fit.effects.levels import Groups, Stations
from ..fit.effects.regression import Effect, Regression, spans
from .quantities import (
    ANY,
    Quantity,
    Units,
    numbered,
    parameters_in,
    trend_unit,
    unscaled_quantities,
)


def named_effects(mean: Regression) -> dict[str, Effect]:
    """Return a mean's effects, by the distinct names under which they are reported."""
    return dict(zip(numbered([x.name for x in mean.effects]), mean.effects, strict=True))


def _coefficient(
    part: str, what: str, value: float, root: np.ndarray, size: float, unit: str
) -> Quantity:
    """Return a coefficient times `size`, given its row [C] of the root of the covariance."""
    error = size * float(np.linalg.norm(root))
    return Quantity(part, what, size * float(value), unit.strip(), ANY, error)


def _trend(part: str, value: float, root: np.ndarray, basis: Slope, units: Units) -> Quantity:
    """Return the coefficient of a trend as a change per year, per day or per unit of time."""
    span, per = trend_unit(basis.spread, units.scaling.columns)
    size = span * units.scaling.spread / basis.spread
    return _coefficient(part, "", value, root, size, f"{units.target} {per}")


def trend_quantity(slope: float, error: float, units: Units) -> Quantity:
    """Return a slope that is in the model's units, with its standard error, in the table's."""
    basis = Slope(0.0, float(units.X[:, 0].std()) or 1.0)
    return _trend("trend", slope * basis.spread, np.array([error * basis.spread]), basis, units)


class _EffectAtRows(NamedTuple):
    """An effect at some rows: k basis functions, with coefficients for each of L levels."""

    basis: np.ndarray  # [rows, k]
    values: np.ndarray  # [L, k]
    root: np.ndarray  # [L, k, coefficients]

    @classmethod
    def of(cls, effect: Effect, root: np.ndarray, X: np.ndarray) -> "_EffectAtRows":
        """Return an effect at the rows X, given its rows [L k, C] of the covariance's root."""
        values = np.asarray(effect.coefficients)
        basis = effect.basis(tf.constant(X)).numpy()
        return cls(basis, values, root.reshape(*values.shape, root.shape[1]))

    def average(self) -> "_EffectAtRows":
        """Return the average over the levels, as an effect with one level."""
        return _EffectAtRows(self.basis, *(x.mean(0, keepdims=True) for x in self[1:]))

    def differences(self) -> "_EffectAtRows":
        """Return each level's difference from the average level."""
        return _EffectAtRows(self.basis, *(x - x.mean(0) for x in self[1:]))

    def plus(self, other: "_EffectAtRows") -> "_EffectAtRows":
        """Return the sum of two effects that have the same levels."""
        return _EffectAtRows(*(np.concatenate(x, 1) for x in zip(self, other, strict=True)))


def _root_mean_square(part: str, linear: _EffectAtRows, units: Units) -> Quantity:
    """Return an effect's root mean square over the rows and levels, with its delta-method error."""
    basis, values, root = linear
    pulls = values @ (basis.T @ basis) / len(basis) / len(values)
    size, spread = float(np.sum(pulls * values)) ** 0.5, units.scaling.spread
    error = float(np.linalg.norm(np.tensordot(pulls, root, 2))) / (size or 1)
    return Quantity(part, "std", spread * size, units.target, error=spread * error)


def _shared_by_stations(
    linears: dict[Effect, _EffectAtRows], period: float | None
) -> Iterator[_EffectAtRows]:
    """Yield the stations' average season of that period or, for None, their average level.

    The data cannot tell that average from the common season or the intercept, so it is added there.
    """
    for effect, linear in linears.items():
        if isinstance(effect.levels, Stations) and getattr(effect.basis, "period", None) == period:
            yield linear.average()


def _holiday_quantities(
    part: str, basis: Holidays, linear: _EffectAtRows, units: Units
) -> Iterator[Quantity]:
    """Yield each holiday's effect on its own day, with what all holidays share, largest first."""
    found = []
    for code, name in enumerate(basis.listed.names):
        used = basis.on_the_day & np.isin(basis.codes, [code, ANY_HOLIDAY])
        value, root = linear.values[0, used].sum(), linear.root[0, used].sum(0)
        found.append(_coefficient(part, name, value, root, units.scaling.spread, units.target))
    yield from sorted(found, key=lambda x: -abs(x.estimate))


def _effect_quantities(
    part: str, effect: Effect, linears: dict[Effect, _EffectAtRows], units: Units
) -> Iterator[Quantity]:
    """Yield the coefficients of a trend, holidays or groups, or else the size of the effect."""
    scaling, linear = units.scaling, linears[effect]
    values, root = linear.values[:, 0], linear.root[:, 0]
    if isinstance(effect.basis, Slope):
        yield _trend(part, values[0], root[0], effect.basis, units)
    elif isinstance(effect.basis, Holidays):
        yield from _holiday_quantities(part, effect.basis, linear, units)
    elif isinstance(effect.levels, Groups) and effect.levels.column != scaling.series:
        labels = scaling.columns.groups[scaling.groups.index(effect.levels.column)][1]
        for code, value, row in zip(effect.levels.codes, values, root, strict=True):
            yield _coefficient(part, labels[int(code)], value, row, scaling.spread, units.target)
    elif effect.levels is not None:
        yield _root_mean_square(part, linear.differences(), units)
    else:
        if isinstance(effect.basis, Harmonics):
            for shared in _shared_by_stations(linears, effect.basis.period):
                linear = linear.plus(shared)
        yield _root_mean_square(part, linear, units)


def mean_quantities(mean: Any, units: Units) -> Iterator[Quantity]:
    """Yield the intercept, each covariate's slope, and then the other effects of one target.

    A user's own mean function gives its parameters unscaled.
    """
    if not isinstance(mean, Regression):
        for path, parameter in parameters_in(mean).items():
            yield from unscaled_quantities("mean", path, parameter)
        return
    scaling, (of_plane, *of_effects) = units.scaling, spans(mean.all_effects())
    root = np.zeros([[of_plane, *of_effects][-1].stop, 0]) if mean.root is None else mean.root
    pairs = zip(mean.effects, of_effects, strict=True)
    linears = {effect: _EffectAtRows.of(effect, root[span], units.X) for effect, span in pairs}

    intercept, *weights = mean.coefficients.numpy()
    intercept, row = intercept + scaling.centre / scaling.spread, root[0]
    for shared in _shared_by_stations(linears, None):
        intercept, row = intercept + shared.values.item(), row + shared.root[0, 0]
    yield _coefficient("mean", "", intercept, row, scaling.spread, units.target)
    spreads = scaling.spreads[scaling.columns.places.stop :]
    slopes = zip(scaling.columns.covariates, weights, root[1:], spreads, strict=False)
    for name, weight, row, spread in slopes:
        size = scaling.spread / spread
        yield _coefficient(name, "", weight, row, size, f"{units.target} per unit")
    for part, effect in named_effects(mean).items():
        yield from _effect_quantities(part, effect, linears, units)
