"""The effects that a table's mean gets: seasons, and each station's own level and seasons."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..data.timeline import distinct_places
from ..effects.bases import Harmonics, Plane, Slope
from ..effects.levels import Stations
from ..effects.regression import Effect
from ..selection import candidates
from ..selection.choosing import Chooser
from ..selection.geometry import Geometry, by_column, columns_of
from ..selection.sample import Residuals
from ..selection.terms import VARIANCE, Candidate

_MOST_HARMONICS, _FIRST_HARMONICS = 168, 3
_MOST_STATIONS, _MOST_COEFFICIENTS = 1000, 2000
_LEAST_ROWS = 20  # at a station. Neighbours can hold the whole of a shorter record.
_LEAST_TO_SHAPE = 10  # stations, to learn how alike they are
# A row's neighbours lie at about this many stations, and each pair of their coefficients is a sum.
_STATIONS_TOUCHED, _MOST_SUMS = 12, 3e9


def require_visible(period: float, step: float) -> None:
    if period < 2 * step:
        raise ValueError(
            f"The period is {period / step:.2g} times the usual gap between rows, so the data "
            "cannot show it. Give one of at least two gaps."
        )


def _harmonics(periods: Sequence[float], step: float, most: int) -> list[Harmonics]:
    """Up to the highest that the step shows. A week leaves to a day what a day has."""
    result: list[Harmonics] = []
    for period in sorted(set(periods)):
        multiples = np.arange(1.0, 1 + min(int(period / step / 2 + 0.05), most))
        for shorter in result:
            taken = shorter.multiples * period / shorter.period
            multiples = multiples[~np.isclose(multiples[:, None], taken, 1e-9).any(1)]
        if len(multiples):
            result.append(Harmonics(period, multiples))
    return result


def _season(name: str, basis: Harmonics, variance: float, levels: Stations | None) -> Effect:
    return Effect(name, basis, variance / np.tile(basis.multiples, 2), levels)


def _stations(places: np.ndarray, geometry: Geometry, shape: Candidate) -> Stations:
    variances = np.exp([term.logs[VARIANCE] for term in shape.terms])
    return Stations(
        places,
        tuple(columns_of(geometry.axes)),
        variances / variances.sum(),
        np.array([term.space_smoothness for term in shape.terms]),
        np.array([by_column(geometry.axes, np.exp(term.logs[term.space])) for term in shape.terms]),
    )


def effects_for(
    X: np.ndarray, geometry: Geometry, periods: Sequence[float], variance: float
) -> list[Effect]:
    """For a target of that variance. Their estimation drops the harmonics that are not needed."""
    harmonics = _harmonics(periods, geometry.step, _MOST_HARMONICS)
    effects = [_season("season", basis, variance, None) for basis in harmonics]
    count = geometry.places
    if not 1 < count <= min(_MOST_STATIONS, len(X) / _LEAST_ROWS) or geometry.span == geometry.step:
        return effects
    places = distinct_places(X, columns_of(geometry.axes))[0]
    stations = _stations(places, geometry, candidates.over_space(geometry))
    effects.append(Effect("station level", Plane(), np.array([variance]), stations))
    affordable = math.sqrt(_MOST_SUMS / len(X)) / min(count, _STATIONS_TOUCHED)
    size = min(_MOST_COEFFICIENTS / count, len(X) / count / 2, max(affordable, 5))
    repeated = [period for period in periods if geometry.span > 1.5 * period]
    for basis in _harmonics(repeated, geometry.step, int((size - 1) / 2 / max(len(repeated), 1))):
        effects.append(_season("station season", basis, variance / 4, stations))
    return effects


def trend(X: np.ndarray, variance: float) -> Effect:
    basis = Slope(float(X[:, 0].mean()), float(X[:, 0].std()))
    return Effect("trend", basis, np.array([100 * variance]), shrunk=False)


def cautious(effect: Effect) -> Effect:
    """For a first fit that takes rows as independent, and so would give noise to any harmonic."""
    if not isinstance(effect.basis, Harmonics):
        return effect
    kept = np.tile(np.arange(len(effect.basis.multiples)) < _FIRST_HARMONICS, 2)
    return effect.only(kept)


def shaped(
    effect: Effect, first: Effect, X: np.ndarray, geometry: Geometry, noise: float
) -> Effect:
    """With a kernel over space that suits the stations' `first` coefficients."""
    if not isinstance(effect.levels, Stations) or geometry.places < _LEAST_TO_SHAPE:
        return effect
    assert first.coefficients is not None
    values = first.coefficients[:, first.coefficients.std(0).argmax()]
    unit, places = values.std() or 1.0, effect.levels.places.copy()
    places[:, 0], geometry = 0, geometry._replace(span=geometry.step)
    known = noise / np.bincount(effect.levels.index(X)) / unit**2
    chooser = Chooser(steps=20)
    chooser.start(
        Residuals(geometry, places, values / unit, known), [candidates.over_space(geometry)]
    )
    # What no neighbour shares belongs to the station, and fades within metres of it.
    regional, local = chooser.candidate.terms
    logs = local.logs.copy()
    logs[VARIANCE] = chooser.candidate.log_noise
    logs[local.space] = np.log(geometry.spacing * geometry.spreads / 10)
    shape = chooser.candidate._replace(terms=(regional, local, local._replace(logs=logs)))
    return dataclasses.replace(effect, levels=_stations(effect.levels.places, geometry, shape))
