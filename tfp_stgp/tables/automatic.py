"""The default model: its kernel is chosen, and its mean estimated, in turn."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from ..effects.bases import Harmonics, Slope
from ..effects.covariates import estimate_all
from ..effects.estimation import Estimate, conditionals_for, estimate
from ..effects.levels import Stations
from ..effects.regression import Effect, Regression
from ..neighbours.whitening import Whitening
from ..selection import candidates
from ..selection.choosing import Chooser
from ..selection.geometry import Geometry
from ..selection.sample import Residuals, whitening
from ..selection.scoring import Fitted
from . import long_memory
from .noisy_rows import noisy_rows

_LEAST_UNIT = 1e-4
_MOST_ROWS, _STRETCHES, _SCATTERED_ROWS = 200_000, 8, 10_000
_FEW_ROWS = 30_000  # for which one more estimate of the effects costs little


class Readings(NamedTuple):
    geometry: Geometry
    X: np.ndarray
    y: np.ndarray
    known_noise: np.ndarray
    periods: Sequence[float]


def stretches(times: np.ndarray) -> np.ndarray:
    """The rows that the kernel is fitted to: of a long record, a few stretches and a scattering."""
    if len(times) <= _MOST_ROWS:
        return np.arange(len(times))
    starts = np.linspace(0, len(times) - _MOST_ROWS // _STRETCHES, _STRETCHES).astype(int)
    ranks = starts[:, None] + np.arange(_MOST_ROWS // _STRETCHES)
    scattered = np.random.default_rng(0).choice(len(times), _SCATTERED_ROWS)
    return np.argsort(times, kind="stable")[np.union1d(ranks, scattered)]


def residuals_of(model: Any, geometry: Geometry, unit: float = 1.0) -> Residuals:
    """What a model's mean leaves of those rows. Learned sites are taken as noisy values."""
    X, values, noise = noisy_rows(model)
    X, values, noise = (x[stretches(X[:, 0])] for x in (X, values, noise))
    values = values - np.ravel(model.mean_function(X.astype(gpflow.default_float())))
    return Residuals(geometry, X, values / unit, noise / unit**2)


def _left_by(effects: Sequence[Effect], X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.asarray(y - sum(effect(tf.constant(X)).numpy() for effect in effects))


class _Turns:
    """The chooser works in a unit of its own, the spread of what the first effects leave."""

    def __init__(self, readings: Readings, mean: Regression | None, chooser: Chooser) -> None:
        self.readings, self.chooser, self.rows = readings, chooser, stretches(readings.X[:, 0])
        self.effects: list[Effect] = []
        self.found = Estimate([], np.zeros([0, 0]), 1.0)
        geometry, X, y, _, periods = readings
        variance = max(float(y.var()), _LEAST_UNIT**2)
        if mean is not None:
            effects = [
                *mean.all_effects(),
                *long_memory.effects_for(X, geometry, periods, variance),
            ]
            rows = np.arange(len(y))
            independent = Whitening.independent(rows, np.full(len(y), variance / 2))
            self.found = estimate(list(map(long_memory.cautious, effects)), X, y, independent)
        self.unit = max(float(_left_by(self.found.effects, X, y).std()), _LEAST_UNIT)
        if mean is not None:
            pairs = zip(effects, self.found.effects, strict=True)
            self.effects = [long_memory.shaped(*x, X, geometry, self.unit**2) for x in pairs]

    def residuals(self) -> Residuals:
        """Any trend stays in, because the chooser estimates that itself."""
        geometry, X, y, known, _ = self.readings
        effects = [effect for effect in self.found.effects if not isinstance(effect.basis, Slope)]
        left = _left_by(effects, X[self.rows], y[self.rows])
        return Residuals(geometry, X[self.rows], left / self.unit, known[self.rows] / self.unit**2)

    def _estimate(self, effects: list[Effect], y: np.ndarray, rescale: bool) -> Estimate:
        (geometry, X, _, known, _), candidate = self.readings, self.chooser.candidate
        residuals = Residuals(geometry, X, y, known / self.unit**2)
        members = residuals.neighbours(candidate, *conditionals_for(effects, len(y)))
        white = Whitening(members, whitening(residuals, candidate, members).weights / self.unit)
        return estimate_all(effects, X, y, white, retune=True, rescale=rescale and not known.any())

    def estimate_effects(self, rescale: bool, last: bool = False) -> None:
        """Stations' own effects need every row, so in a long record they wait for the `last` turn.

        The other effects need only a sample, which also shows what harmonics can be left out.
        """
        _, X, y, _, _ = self.readings
        effects = self.effects + [long_memory.trend(X, y.var())] * self.chooser.candidate.trend
        of_stations = [x for x in effects if isinstance(x.levels, Stations)]
        if of_stations and len(y) > _FEW_ROWS:
            held = [x for x in self.found.effects if isinstance(x.levels, Stations)]
            others = [x for x in effects if x not in of_stations]
            found = self._estimate(others, _left_by(held, X, y), rescale=False)
            if not last:
                self.found = found._replace(effects=[*found.effects, *held])
                return
            seasons = [x for x in found.effects if isinstance(x.basis, Harmonics)]
            effects = [x for x in others if not isinstance(x.basis, Harmonics)]
            effects += [*seasons, *of_stations]
        self.found = self._estimate(effects, y, rescale)
        scaled = self.chooser.candidate.scaled(self.found.scale)
        self.chooser.best = self.chooser.best._replace(candidate=scaled)


def choose(
    readings: Readings,
    mean: Regression | None,
    even_noise: bool,
    steps: int,
    on_fit: Callable[[], object],
) -> Fitted:
    """The kernel and the noise. The `mean`, if there is one, gets its effects.

    :param even_noise: whether the likelihood adds noise of one learned variance to these values.
        A term that looks like mere noise is then dropped, since it would take a share of that
        variance. Any other likelihood may need such a term.
    """
    chooser = Chooser(steps, on_fit)
    turns = _Turns(readings, mean, chooser)
    plain = len(turns.effects) <= 1 and not (mean is not None and len(mean.columns))
    starts = candidates.starts(readings.geometry, readings.periods, len(readings.y))
    chooser.start(turns.residuals(), starts)
    if not plain:
        turns.estimate_effects(rescale=bool(steps))
    chooser.choose(turns.residuals(), keep=0 if even_noise else 3, may_trend=mean is not None)
    if not plain and len(readings.y) <= _FEW_ROWS:
        turns.estimate_effects(rescale=bool(steps))
    if even_noise:
        chooser.refine(turns.residuals())
    if mean is not None:
        turns.estimate_effects(rescale=bool(steps) and not plain, last=True)
        mean.hold(turns.found.effects, turns.found.root)
    return chooser.best._replace(candidate=chooser.candidate.scaled(turns.unit**2))
