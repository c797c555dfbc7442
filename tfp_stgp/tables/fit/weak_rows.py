"""Starting terms for a table whose rows each say little about f, as with rare events.

A few neighbours of such a row hold almost nothing but noise, so a search that compares plans by
neighbours follows chance. The means of large cells do show f. So grids of many shapes are laid over
time and space, and each is scored on all the rows by the one-way analysis of variance

    value = its cell's level + noise,    level ~ N(0, share × the values' variance).

The best grid gives a term whose lengthscales are the sides of its cells. The levels are subtracted,
and the next term is sought in what is left. Rows can then be pooled under these terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tfp_stgp.inference.neighbours.whitening import NeighbourWhitening
from tfp_stgp.inference.reml.fisher import Parameters

from .evidence import Evidence
from .geometry import Geometry, by_column, columns_of
from .noisy_rows import NoisyRows
from .plan import Plan
from .settings import Settings
from .term_sum import TermSum
from .terms import EachSeries, Field, TargetCovariance, Term

_MOST_GRIDS = 3
_LEAST_NATS = 12.0  # what a grid must gain. The best of many grids gains a few by chance.
_SHARES = np.geomspace(1e-4, 0.5, 18)  # the shares of the variance that are tried for the levels
_SIDE_RATIO = 3.0  # between the sides of one grid's cells and the next grid's
_WIDEST = 4.0  # in spreads of the places. A cell this wide stands for the whole region.
_FEWEST_ROWS_IN_A_CELL = 2.0  # on average
_MOST_KNOWN_NOISE = 3.0  # of any row, as a multiple of the values' variance
_LEAST_NOISE = 1e-3  # as a share of that variance


class _Shape(NamedTuple):
    """The sides of a grid's cells."""

    steps: float  # the duration, in usual gaps
    spreads: float | None  # the width, or None if a cell holds one series

    def is_next_to(self, other: "_Shape") -> bool:
        """Return whether each side is the same as the other's, or one size larger or smaller."""
        if (self.spreads is None) != (other.spreads is None):
            return False
        ratios = self.steps / other.steps, (self.spreads or 1) / (other.spreads or 1)
        return bool(np.abs(np.log(ratios)).max() < 1.5 * np.log(_SIDE_RATIO))


class _Grid(NamedTuple):
    """A division of N rows into cells."""

    shape: _Shape
    cells: np.ndarray  # [N], each row's cell, from 0 with no gaps


class _Levels(NamedTuple):
    """How much of the values the cells of a grid explain."""

    nats: float  # the gain in log-likelihood over noise alone
    share: float  # of the variance
    grid: _Grid


def are_weak(
    plan: Plan, rows: NoisyRows, evidence: Evidence, settings: Settings, learns_sites: bool
) -> bool:
    """Return whether the rows' neighbours explain too little of their residuals to search by.

    A table whose every row is scored never counts as weak, since the usual starting terms then find
    fine detail that cells would miss.
    """
    sample, (least, most) = settings.to_compare, settings.weak_shares
    if len(evidence.X) <= max(sample.exact_rows, sample.conditionals):
        return False
    whitening = evidence.whitening(plan.terms, rows, sample)
    assert isinstance(whitening, NeighbourWhitening)
    (members, weights), residuals = whitening, evidence.residuals(plan, rows).values
    values = np.where(members >= 0, residuals[members] - residuals.mean(), 0)
    errors = np.sum(weights * values, 1) / weights[:, -1]
    growth = max(len(evidence.X) / settings.weak_share_rows, 1) if learns_sites else 1
    return bool(errors @ errors > (1 - min(growth * least, most)) * np.sum(values[:, -1] ** 2))


def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return codes [N] from 0, which are equal where both of these codes are."""
    return np.asarray(pd.factorize(first * (second.max() + 1) + second)[0])


def _slices(values: np.ndarray, width: float) -> np.ndarray:
    """Return the code [N] of the slice of that width which holds each value."""
    return np.asarray(pd.factorize(np.floor((values - values.min()) / width + 1e-6))[0])


def _sides(longest: float, shortest: float) -> np.ndarray:
    count = int(np.log(longest / shortest) / np.log(_SIDE_RATIO)) + 1
    return np.asarray(longest / _SIDE_RATIO ** np.arange(count + 1))


def _regions(
    X: np.ndarray, targets: np.ndarray, geometry: Geometry
) -> Iterator[tuple[float | None, np.ndarray]]:
    """Yield ever finer divisions of space, each as a width and every row's region [N].

    :param targets: [N], each row's target as a code. Each target has its own regions.
    """
    if geometry.series != 1:  # One series cannot show what it would share with others.
        yield _WIDEST, targets
    if geometry.series_column is not None:
        yield None, _combined(targets, X[:, geometry.series_column].astype(int))
    if geometry.axes:
        places = X[:, columns_of(geometry.axes)] / by_column(geometry.axes, geometry.spreads)
        for width in _sides(_WIDEST, geometry.spacing)[1:]:
            regions = targets
            for coordinate in places.T:
                regions = _combined(regions, _slices(coordinate, width))
            yield float(width), regions


def _grids(X: np.ndarray, targets: np.ndarray, geometry: Geometry) -> Iterator[_Grid]:
    """Yield the grids of every shape whose cells hold neither all rows nor nearly single ones."""
    durations = _sides(geometry.steps + 1, 1.0) if geometry.times > 1 else np.ones(1)
    periods = [_slices(X[:, 0], steps * geometry.step) for steps in durations]
    for width, regions in _regions(X, targets, geometry):
        for steps, period in zip(durations, periods, strict=True):
            cells = _combined(regions, period)
            if len(X) < _FEWEST_ROWS_IN_A_CELL * (cells.max() + 1):
                break
            if cells.max() > targets.max():
                yield _Grid(_Shape(float(steps), width), cells)


def _levels(grid: _Grid, values: np.ndarray) -> _Levels:
    """Return the likeliest share for the levels of cells, given values [N] of unit variance."""
    sizes = np.bincount(grid.cells)
    # Cells of one size differ only in their sums, so they are counted together.
    counts = np.bincount(sizes)
    between = np.bincount(sizes, np.bincount(grid.cells, values) ** 2 / sizes)
    (size,) = np.nonzero(counts)
    noise, within = 1 - _SHARES, len(values) - between.sum()
    of_means = noise[:, None] + _SHARES[:, None] * size  # a mean's variance, times the cell's size
    deviance = (len(values) - len(sizes)) * np.log(noise) + within / noise
    deviance += np.log(of_means) @ counts[size] + (1 / of_means) @ between[size]
    best = deviance.argmin()
    return _Levels(float(len(values) - deviance[best]) / 2, float(_SHARES[best]), grid)


def _term(role: str, variance: float, shape: _Shape, geometry: Geometry) -> Term:
    if shape.spreads is None:
        return EachSeries.of(role, variance, geometry, (0.5, shape.steps))
    return Field.of(role, variance, geometry, (0.5, shape.steps), (1.5, shape.spreads))


def _shares_by_shape(
    X: np.ndarray, targets: np.ndarray, values: np.ndarray, geometry: Geometry, must_gain: bool
) -> dict[_Shape, float]:
    """Return the shapes of the grids that explain values [N] of unit variance, and their shares."""
    shares: dict[_Shape, float] = {}
    for _ in range(_MOST_GRIDS):
        left = float(np.mean(values**2))
        standardised = values / left**0.5
        scored = (_levels(grid, standardised) for grid in _grids(X, targets, geometry))
        best = max(scored, key=lambda levels: levels.nats, default=None)
        if best is None or ((shares or must_gain) and best.nats < _LEAST_NATS):
            break
        # Cells leave steps in a smooth field, which the next finer grid finds. It is the same term.
        shape = next(filter(best.grid.shape.is_next_to, shares), best.grid.shape)
        shares[shape] = shares.get(shape, 0.0) + best.share * left
        cells, noise_ratio = best.grid.cells, (1 - best.share) / best.share
        values = values - (np.bincount(cells, values) / (np.bincount(cells) + noise_ratio))[cells]
    return shares


def terms_from_cells(
    residuals: NoisyRows, geometry: Geometry, target_column: int | None, must_gain: bool
) -> TermSum | None:
    """Return the terms that grids of cells find in residuals, with the other variance as noise.

    That noise is fixed, since the means of pools say less about it than all the rows do. The result
    is None if no grid divides the rows, or if their known noises differ too much to be compared.

    :param must_gain: whether the result is also None if no grid gains more than chance would.
    """
    X, values, known_noise = residuals
    codes = np.zeros(len(X), int) if target_column is None else X[:, target_column].astype(int)
    counts = np.bincount(codes)
    if not counts.all():
        return None
    values = values - (np.bincount(codes, values) / counts)[codes]
    variances, known = (np.bincount(codes, x) / counts for x in (values**2, known_noise))
    if np.any(known_noise >= _MOST_KNOWN_NOISE * variances[codes]):
        return None
    standardised = values / np.sqrt(variances[codes])
    if not (shares := _shares_by_shape(X, codes, standardised, geometry, must_gain)):
        return None
    terms = tuple(
        _term(f"cells {index}", share, shape, geometry)
        for index, (shape, share) in enumerate(shares.items())
    )
    unit = float(variances.mean())
    noises = (
        np.maximum(1 - sum(shares.values()) - known / variances, _LEAST_NOISE) * variances / unit
    )
    # The prior's variance is the sampling variance of the log, and is reported as its error.
    log_noise = Parameters.join(
        [Parameters.logs_of(x, 2 / count, x, x) for x, count in zip(noises, counts, strict=True)]
    )
    if target_column is None:
        return TermSum(terms, log_noise, unit)
    targets = TargetCovariance.independent(target_column, np.sqrt(variances))
    return TermSum((), log_noise, unit, targets).with_terms(terms)
