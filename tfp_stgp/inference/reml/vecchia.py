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

_PAIRS_IN_A_TILE = 2**18


class _Tile(NamedTuple):
    """A tile of B blocks of n rows, each with its target last."""

    rows: np.ndarray  # [n, B], where the target stands in for a missing neighbour
    present: np.ndarray  # [n, B]
    pairs: Pairs

    @classmethod
    def of(cls, X: np.ndarray, members: np.ndarray) -> "_Tile":
        rows = np.where(members >= 0, members, members[:, -1:]).T
        return cls(rows, members.T >= 0, Pairs(X[rows]))

    def factor(self, packed: np.ndarray, known_noise: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return [n + C, n, B]: the Cholesky factors L, and below them L⁻¹ times the values [C, n,
        B].

        LAPACK would be called once for each block, which takes longer than the arithmetic.
        """
        pairs, size = self.pairs, len(self.rows)
        if not self.present.all():
            packed *= self.present[pairs.later] & self.present[pairs.earlier]
        packed[pairs.diagonal] += np.where(self.present, known_noise[self.rows], 1)
        root = np.empty([size + len(values), *self.rows.shape], packed.dtype)
        root[pairs.later, pairs.earlier], root[size:] = packed, values * self.present
        for j in range(size):
            column = root[j:, j]
            column -= np.einsum("ikb,kb->ib", root[j:, :j], root[j, :j])
            if not column[0].min() > 0:
                raise np.linalg.LinAlgError("A block is singular to rounding error.")
            column /= np.sqrt(column[0])
        return root


def _in_tiles(members: np.ndarray) -> list[np.ndarray]:
    """Split the blocks' members [R, n] into tiles of about equal length."""
    pairs = len(members) * members.shape[1] * (members.shape[1] + 1) // 2
    count = 2 * math.ceil(pairs / _PAIRS_IN_A_TILE / 2)  # An even number keeps two threads busy.
    return np.array_split(members, min(count, len(members)))


def _back_substitute(root: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Overwrite sides [C, n, B] with L'⁻¹ sides, and return them."""
    size = sides.shape[1]
    for i in reversed(range(size)):
        sides[:, i] -= np.einsum("jb,cjb->cb", root[i + 1 : size, i], sides[:, i + 1 :])
        sides[:, i] /= root[i, i]
    return sides


def _times_vectors(packed: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the products [P, n, B] of symmetric matrices [P, pairs, B] with vectors [n, B]."""
    products, start = np.empty([len(packed), *vectors.shape], packed.dtype), 0
    for i, entry in enumerate(vectors):
        row, start = packed[:, start : start + i + 1], start + i + 1
        np.einsum("pjb,jb->pb", row, vectors[: i + 1], out=products[:, i])
        products[:, :i] += row[:, :i] * entry
    return products


def _moments(
    covariance: Covariance, dtype: Any, tile: _Tile, columns: np.ndarray, known_noise: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the targets' variances [B] and errors [B, C], and their slopes [B, P], [B, P, C]."""
    size, slopes = len(tile.rows), np.empty([covariance.parameter_count, *tile.pairs.shape], dtype)
    packed = covariance.at(tile.pairs, dtype, slopes)
    root = tile.factor(packed, known_noise, columns[:, tile.rows])
    white, pivot = root[size:], root[size - 1, -1]
    sides = np.zeros([1 + len(columns), *tile.rows.shape], dtype)
    sides[0, -1], sides[1:, :-1] = pivot, -white[:, :-1]
    right = _back_substitute(root, sides)  # w, and then -α
    changes = np.einsum("pnb,cnb->pcb", _times_vectors(slopes, right[0]), right).transpose(2, 0, 1)
    moments = pivot**2, (white[:, -1] * pivot).T, changes[..., 0], changes[..., 1:]
    return tuple(x.astype(np.float64) for x in moments)


class ConditionedRows:
    """The Vecchia restricted likelihood of some of the rows X [N, D], each given its neighbours."""

    def __init__(self, X: np.ndarray, members: np.ndarray) -> None:
        """Lay out the blocks, whose `members` [R, n] are rows with the target last, or -1."""
        self._tiles = in_threads(lambda part: _Tile.of(X, part), _in_tiles(members))

    def evaluate(
        self,
        covariance: Covariance,
        values: np.ndarray,
        known_noise: np.ndarray,
        design: np.ndarray,
    ) -> Evaluation | None:
        """Return the targets' loss for values [N] and a design [N, p], or None if singular.

        :param known_noise: [N], variances that the rows have on top of the covariance.
        """
        columns = np.vstack([values, design.T])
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
        last = np.zeros([1, *tile.rows.shape], dtype)
        root = tile.factor(covariance.at(tile.pairs, dtype), known_noise, last[:0])
        last[0, -1] = 1
        return _back_substitute(root, last)[0].T.astype(np.float64) * scale**-0.5

    return NeighbourWhitening(members, np.concatenate(in_threads(of_tile, _in_tiles(members))))
