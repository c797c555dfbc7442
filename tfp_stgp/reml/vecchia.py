"""The restricted likelihood of some rows, each given its nearest earlier rows (Vecchia, 1988).

The weights w and α are those of `neighbours/conditionals.py`, and the information is that of
Guinness (2021). Each block has C columns: the values, and then a design whose coefficients are
standard normal and are integrated out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..neighbours.threads import in_threads
from ..neighbours.whitening import NeighbourWhitening
from .fisher import Evaluation
from .pairs import Covariance, Pairs, precision_for

_PAIRS_IN_A_TILE = 2**16


class _Tile(NamedTuple):
    """B blocks of n rows, each with its target last."""

    rows: np.ndarray  # [B, n], where the target stands in for a missing neighbour
    present: np.ndarray  # [B, n]
    pairs: Pairs

    @classmethod
    def of(cls, X: np.ndarray, members: np.ndarray) -> "_Tile":
        rows = np.where(members >= 0, members, members[:, -1:])
        return cls(rows, members >= 0, Pairs(X[rows]))

    def factor(self, packed: np.ndarray, known_noise: np.ndarray) -> np.ndarray:
        """Return the Cholesky factors as [n, n, B], since NumPy is slow on many small systems."""
        size = self.rows.shape[1]
        pair = np.zeros([size, size], np.intp)
        pair[self.pairs.later, self.pairs.earlier] = np.arange(packed.shape[1])
        matrices = packed.take(pair, 1).astype(np.float64)  # Only the lower triangle is read.
        if not self.present.all():
            matrices *= self.present[:, None] & self.present[..., None]
        np.einsum("bii->bi", matrices)[:] += np.where(self.present, known_noise[self.rows], 1)
        return np.ascontiguousarray(np.linalg.cholesky(matrices).transpose(1, 2, 0))


def _in_tiles(members: np.ndarray) -> list[np.ndarray]:
    pairs = len(members) * members.shape[1] * (members.shape[1] + 1) // 2
    return np.array_split(members, min(math.ceil(pairs / _PAIRS_IN_A_TILE), len(members)))


def _forwards(root: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return L⁻¹ sides, for sides [n, C, B]."""
    solved = np.empty(sides.shape)
    for i in range(len(root)):
        solved[i] = (sides[i] - np.einsum("jb,jcb->cb", root[i, :i], solved[:i])) / root[i, i]
    return solved


def _backwards(root: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return L'⁻¹ sides, for sides [n, C, B]."""
    return _forwards(root.swapaxes(0, 1)[::-1, ::-1], sides[::-1])[::-1]


def _moments(
    covariance: Covariance, dtype: Any, tile: _Tile, columns: np.ndarray, known_noise: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the targets' variances [B] and errors [B, C], and their slopes [B, P], [B, P, C]."""
    pairs = tile.pairs
    slopes = np.empty([covariance.parameter_count, *pairs.shape], dtype)
    root = tile.factor(covariance.at(pairs, dtype, slopes), known_noise)
    white = _forwards(root, (columns[tile.rows] * tile.present[..., None]).transpose(1, 2, 0))
    pivot = root[-1, -1]
    sides = np.zeros([len(root), 1 + columns.shape[1], len(pivot)])
    sides[-1, 0], sides[:-1, 1:] = pivot, -white[:-1]
    right = _backwards(root, sides).astype(dtype)  # w, and then -α
    w = right[:, :1]
    weights = w[pairs.later] * right[pairs.earlier]
    weights += w[pairs.earlier] * right[pairs.later]
    weights[pairs.diagonal] /= 2
    changes = slopes.swapaxes(0, 1) @ np.ascontiguousarray(weights.transpose(2, 0, 1))
    return pivot**2, (white[-1] * pivot).T, changes[..., 0], changes[..., 1:]


class ConditionedRows:
    """Some of the rows X [N, D], each with its neighbours."""

    def __init__(self, X: np.ndarray, members: np.ndarray) -> None:
        """:param members: [R, n] rows, with the target last and -1 for none."""
        self._tiles = in_threads(lambda part: _Tile.of(X, part), _in_tiles(members))

    def evaluate(
        self,
        covariance: Covariance,
        values: np.ndarray,
        known_noise: np.ndarray,
        design: np.ndarray,
    ) -> Evaluation | None:
        """Return the targets' negative log-likelihood, for values [N] and a design [N, p]."""
        columns = np.column_stack([values, design])
        dtype = precision_for(covariance, known_noise.min())
        try:
            parts = in_threads(
                lambda tile: _moments(covariance, dtype, tile, columns, known_noise), self._tiles
            )
        except np.linalg.LinAlgError:
            return None
        variance, errors, of_variance, of_errors = map(np.concatenate, zip(*parts, strict=True))
        weighted = errors / variance[:, None]
        products = errors.T @ weighted
        precision = products[1:, 1:] + np.eye(design.shape[1])
        posterior = np.linalg.inv(precision)
        mixture = np.append(1, -posterior @ products[1:, 0])  # of the columns, in the residual
        loss = np.log(2 * math.pi * variance).sum() + products[0] @ mixture
        loss += np.linalg.slogdet(precision)[1]

        pulls = weighted @ (np.outer(mixture, mixture) + np.pad(posterior, (1, 0)))
        relative = of_variance / variance[:, None]
        gradient = (1 - np.sum(pulls * errors, 1)) @ relative / 2
        gradient += np.einsum("bpc,bc->p", of_errors, pulls)
        of_residual = of_errors @ mixture / np.sqrt(variance)[:, None]
        information = relative.T @ relative / 2 + of_residual.T @ of_residual
        return Evaluation(float(loss / 2), gradient, information)


def whitening(
    X: np.ndarray,
    members: np.ndarray,
    covariance: Covariance,
    known_noise: np.ndarray,
    scale: float,
) -> NeighbourWhitening:
    """Return the whitening of rows whose covariance is `scale` times this one."""
    dtype = precision_for(covariance, known_noise.min())

    def of_tile(part: np.ndarray) -> np.ndarray:
        tile = _Tile.of(X, part)  # There may be millions of rows, so no tile is kept.
        root = tile.factor(covariance.at(tile.pairs, dtype), known_noise)
        last = np.zeros([len(root), 1, len(part)])
        last[-1] = scale**-0.5
        return _backwards(root, last)[:, 0].T

    return NeighbourWhitening(members, np.concatenate(in_threads(of_tile, _in_tiles(members))))
