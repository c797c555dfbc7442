"""A candidate's restricted likelihood on a sample of conditionals, with its Fisher information.

The weights w and α are those of `neighbours/conditionals.py`. Each block has several columns of
values: the target, and then a level and a trend, whose coefficients are integrated out.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..neighbours.search import Search
from ..neighbours.threads import in_threads
from ..neighbours.whitening import Whitening
from .geometry import Geometry
from .terms import Candidate, PairLags

_PAIRS_IN_A_TILE = 2**16
_LEVEL_PRECISION, _TREND_PRECISION = 1e-6, 1.0


class Residuals(NamedTuple):
    geometry: Geometry
    X: np.ndarray
    y: np.ndarray  # [N]
    known_noise: np.ndarray  # [N], a variance to which the candidate's own is added

    def neighbours(self, candidate: Candidate, conditionals: int, count: int) -> np.ndarray:
        """[R, count + 1], for a sample of the rows, each of which comes last."""
        # Or rounding would choose between a day before and a day after, differently in each unit.
        X = self.X.copy()
        X[:, 0] += 1e-4 * self.geometry.step * np.random.default_rng(1).random(len(X))
        search = Search(candidate.voters(self.geometry), tf.constant(X), count, seed=0)
        return search.earlier(search.sample(conditionals))


class _Tile(NamedTuple):
    lags: PairLags
    present: np.ndarray  # [B, n]
    known_noise: np.ndarray  # [B, n]
    values: np.ndarray  # [n, C, B]


class Evaluation(NamedTuple):
    loss: float
    gradient: np.ndarray
    information: np.ndarray


def _in_tiles(members: np.ndarray) -> list[np.ndarray]:
    pairs = members.shape[1] * (members.shape[1] + 1) // 2
    return np.array_split(
        members, min(math.ceil(len(members) * pairs / _PAIRS_IN_A_TILE), len(members))
    )


def _tile(residuals: Residuals, columns: np.ndarray, members: np.ndarray) -> _Tile:
    present = members >= 0
    rows = np.where(present, members, members[:, -1:])
    later, earlier = np.tril_indices(members.shape[1])

    def lag(column: int) -> np.ndarray:
        values = residuals.X[rows, column]
        return np.asarray(values.take(later, 1) - values.take(earlier, 1))

    squares = (np.sum([lag(column) ** 2 for column in x], 0) for x in residuals.geometry.axes)
    lags = PairLags(np.abs(lag(0)), tuple(squares))
    values = np.ascontiguousarray((columns[rows] * present[..., None]).transpose(1, 2, 0))
    return _Tile(lags, present, residuals.known_noise[rows], values)


def _factor(candidate: Candidate, tile: _Tile, packed: np.ndarray) -> np.ndarray:
    """The Cholesky factor, as [n, n, B]: NumPy's solvers are slow on many small blocks."""
    size = tile.present.shape[1]
    pair = np.zeros([size, size], np.intp)
    pair[np.tril_indices(size)] = np.arange(packed.shape[1])
    covariance = packed.take(pair, 1)  # Only the lower triangle is read.
    if not tile.present.all():
        covariance *= tile.present[:, None] & tile.present[..., None]
    np.einsum("bii->bi", covariance)[:] += tile.known_noise + math.exp(candidate.log_noise)
    return np.ascontiguousarray(np.linalg.cholesky(covariance).transpose(1, 2, 0))


def _forwards(root: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """L⁻¹ sides, for sides [n, C, B]."""
    solved = np.empty(sides.shape)
    for i in range(len(root)):
        solved[i] = (sides[i] - np.einsum("jb,jcb->cb", root[i, :i], solved[:i])) / root[i, i]
    return solved


def _backwards(root: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """L'⁻¹ sides."""
    return _forwards(root.swapaxes(0, 1)[::-1, ::-1], sides[::-1])[::-1]


def _moments(candidate: Candidate, tile: _Tile) -> tuple[np.ndarray, ...]:
    """The variances [B] and errors [B, C], and their derivatives [B, P] and [B, P, C]."""
    (count, size), pairs = tile.present.shape, tile.lags.time.shape[1]
    slopes = np.empty([len(candidate.logs), count, pairs])
    *of_terms, of_noise = candidate.by_term(slopes)
    packed = np.zeros([count, pairs])
    for term, part in zip(candidate.terms, of_terms, strict=True):
        packed += term.at(tile.lags, part)
    later, earlier = np.tril_indices(size)
    of_noise[0] = math.exp(candidate.log_noise) * (later == earlier)

    root = _factor(candidate, tile, packed)
    white, pivot = _forwards(root, tile.values[:, : 2 + candidate.trend]), root[-1, -1]
    sides = np.zeros([size, 1 + white.shape[1], count])
    sides[-1, 0], sides[:-1, 1:] = pivot, -white[:-1]
    right = _backwards(root, sides)  # w, and then -α
    w = right[:, :1]
    weights = w[later] * right[earlier]
    weights += (w[earlier] * (later != earlier)[:, None, None]) * right[later]
    changes = slopes.swapaxes(0, 1) @ np.ascontiguousarray(weights.transpose(2, 0, 1))
    return pivot**2, (white[-1] * pivot).T, changes[..., 0], changes[..., 1:]


class Sample:
    def __init__(self, residuals: Residuals, members: np.ndarray) -> None:
        self.geometry, times = residuals.geometry, residuals.X[:, 0]
        trend = (times - times.mean()) / (times.std() or 1)
        columns = np.column_stack([residuals.y, np.ones_like(trend), trend])
        self._tiles = [_tile(residuals, columns, part) for part in _in_tiles(members)]

    def evaluate(self, candidate: Candidate) -> Evaluation | None:
        """Less the log likelihood. It is None if a block is singular to rounding error."""
        try:
            parts = in_threads(lambda tile: _moments(candidate, tile), self._tiles)
        except np.linalg.LinAlgError:
            return None
        variance, errors, of_variance, of_errors = map(np.concatenate, zip(*parts, strict=True))
        weighted = errors / variance[:, None]
        products = errors.T @ weighted
        prior = np.array([_LEVEL_PRECISION, _TREND_PRECISION][: 1 + candidate.trend])
        precision = products[1:, 1:] + np.diag(prior)
        covariance = np.linalg.inv(precision)
        mixture = np.append(1, -covariance @ products[1:, 0])  # of the columns, in the residual
        loss = np.log(2 * math.pi * variance).sum() + products[0] @ mixture
        loss += np.linalg.slogdet(precision)[1] - np.log(prior).sum()

        pulls = weighted @ (np.outer(mixture, mixture) + np.pad(covariance, (1, 0)))
        relative = of_variance / variance[:, None]
        gradient = (1 - np.sum(pulls * errors, 1)) @ relative / 2
        gradient += np.einsum("bpc,bc->p", of_errors, pulls)
        of_residual = of_errors @ mixture / np.sqrt(variance)[:, None]
        information = relative.T @ relative / 2 + of_residual.T @ of_residual
        return Evaluation(float(loss / 2), gradient, information)


def whitening(residuals: Residuals, candidate: Candidate, members: np.ndarray) -> Whitening:
    no_columns = np.zeros([len(residuals.y), 0])

    def of_tile(part: np.ndarray) -> np.ndarray:
        tile = _tile(residuals, no_columns, part)
        root = _factor(candidate, tile, np.sum([x.at(tile.lags) for x in candidate.terms], 0))
        last = np.zeros([len(root), 1, len(part)])
        last[-1] = 1
        return _backwards(root, last)[:, 0].T

    return Whitening(members, np.concatenate(in_threads(of_tile, _in_tiles(members))))
