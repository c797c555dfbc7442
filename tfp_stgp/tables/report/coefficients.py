"""The coefficients of a table's mean, named and in its own units, with their standard errors."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..fit.effects.bases import Harmonics, Slope
from ..fit.effects.calendar_bases import ANY_HOLIDAY, Holidays
from ..fit.effects.levels import Groups, Stations
from ..fit.effects.regression import Effect, Regression, spans
from .quantities import ANY, Quantity, Units, as_they_are, numbered, parameters_in, trend_unit


def named_effects(mean: Regression) -> dict[str, Effect]:
    return dict(zip(numbered([x.name for x in mean.effects]), mean.effects, strict=True))


def _coefficient(
    part: str, what: str, value: float, root: np.ndarray, size: float, unit: str
) -> Quantity:
    """`root` is its row of that of the coefficients' covariance."""
    error = size * float(np.linalg.norm(root))
    return Quantity(part, what, size * float(value), unit.strip(), ANY, error)


def _trend(part: str, value: float, root: np.ndarray, basis: Slope, units: Units) -> Quantity:
    span, per = trend_unit(basis.spread, units.scaling.columns)
    size = span * units.scaling.spread / basis.spread
    return _coefficient(part, "", value, root, size, f"{units.target} {per}")


def trend_quantity(slope: float, error: float, units: Units) -> Quantity:
    """Return a slope that is in the model's units, with its standard error, in the table's."""
    basis = Slope(0.0, float(units.X[:, 0].std()) or 1.0)
    return _trend("trend", slope * basis.spread, np.array([error * basis.spread]), basis, units)


class _Linear(NamedTuple):
    """A function of some rows, for each of L levels."""

    basis: np.ndarray  # [rows, k]
    values: np.ndarray  # [L, k]
    root: np.ndarray  # [L, k, coefficients]

    @classmethod
    def of(cls, effect: Effect, root: np.ndarray, X: np.ndarray) -> "_Linear":
        values = np.asarray(effect.coefficients)
        basis = effect.basis(tf.constant(X)).numpy()
        return cls(basis, values, root.reshape(*values.shape, root.shape[1]))

    def average(self) -> "_Linear":
        return _Linear(self.basis, *(x.mean(0, keepdims=True) for x in self[1:]))

    def differences(self) -> "_Linear":
        return _Linear(self.basis, *(x - x.mean(0) for x in self[1:]))

    def plus(self, other: "_Linear") -> "_Linear":
        return _Linear(*(np.concatenate(x, 1) for x in zip(self, other, strict=True)))


def _size(part: str, linear: _Linear, units: Units) -> Quantity:
    """Its root mean square, over the rows and the levels."""
    basis, values, root = linear
    pulls = values @ (basis.T @ basis) / len(basis) / len(values)
    size, spread = float(np.sum(pulls * values)) ** 0.5, units.scaling.spread
    error = float(np.linalg.norm(np.tensordot(pulls, root, 2))) / (size or 1)
    return Quantity(part, "std", spread * size, units.target, error=spread * error)


def _shared_by_stations(linears: dict[Effect, _Linear], period: float | None) -> Iterator[_Linear]:
    """Their average level or season. The data cannot tell it from the common one."""
    for effect, linear in linears.items():
        if isinstance(effect.levels, Stations) and getattr(effect.basis, "period", None) == period:
            yield linear.average()


def _of_holidays(part: str, basis: Holidays, linear: _Linear, units: Units) -> Iterator[Quantity]:
    """Yield each holiday's effect on its own day, with what all holidays share, largest first."""
    found = []
    for code, name in enumerate(basis.listed.names):
        used = basis.on_the_day & np.isin(basis.codes, [code, ANY_HOLIDAY])
        value, root = linear.values[0, used].sum(), linear.root[0, used].sum(0)
        found.append(_coefficient(part, name, value, root, units.scaling.spread, units.target))
    yield from sorted(found, key=lambda x: -abs(x.estimate))


def _of_effect(
    part: str, effect: Effect, linears: dict[Effect, _Linear], units: Units
) -> Iterator[Quantity]:
    scaling, linear = units.scaling, linears[effect]
    values, root = linear.values[:, 0], linear.root[:, 0]
    if isinstance(effect.basis, Slope):
        yield _trend(part, values[0], root[0], effect.basis, units)
    elif isinstance(effect.basis, Holidays):
        yield from _of_holidays(part, effect.basis, linear, units)
    elif isinstance(effect.levels, Groups) and effect.levels.column != scaling.series:
        labels = scaling.columns.groups[scaling.groups.index(effect.levels.column)][1]
        for code, value, row in zip(effect.levels.codes, values, root, strict=True):
            yield _coefficient(part, labels[int(code)], value, row, scaling.spread, units.target)
    elif effect.levels is not None:
        yield _size(part, linear.differences(), units)
    else:
        if isinstance(effect.basis, Harmonics):
            for shared in _shared_by_stations(linears, effect.basis.period):
                linear = linear.plus(shared)
        yield _size(part, linear, units)


def of_mean(mean: Any, units: Units) -> Iterator[Quantity]:
    if not isinstance(mean, Regression):
        for path, parameter in parameters_in(mean).items():
            yield from as_they_are("mean", path, parameter)
        return
    scaling, (of_plane, *of_effects) = units.scaling, spans(mean.all_effects())
    root = np.zeros([[of_plane, *of_effects][-1].stop, 0]) if mean.root is None else mean.root
    pairs = zip(mean.effects, of_effects, strict=True)
    linears = {effect: _Linear.of(effect, root[span], units.X) for effect, span in pairs}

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
        yield from _of_effect(part, effect, linears, units)
