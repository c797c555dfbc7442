"""Whitenings: linear maps that make correlated rows independent, with unit variance.

Generalised least squares is then ordinary least squares. Each class yields its map in parts of a
bounded size, and has a `precision`: the sum over the rows of 1 / their conditional variance.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.sparse
import tensorflow as tf

from .conditionals import conditional_weights
from .pooling import Pools
from .summands import Summand

_ROWS_AT_ONCE = 8192

# Some rows, and a map from their values [rows, p], dense or sparse, to whitened values.
Part = tuple[np.ndarray, Callable[[Any], Any]]


def as_dense(matrix: Any) -> np.ndarray:
    """Return a NumPy array, from one or from a sparse matrix."""
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


class DenseWhitening(NamedTuple):
    """The exact whitening, by the inverse of a Cholesky factor."""

    whiten: Callable[[np.ndarray], Any]
    rows: int
    precision: float  # the sum over the rows of 1 / the variance of each given the earlier ones

    def parts(self, times: np.ndarray) -> Iterator[Part]:
        """Yield the whole map as one part."""
        yield np.arange(self.rows), lambda columns: np.asarray(self.whiten(as_dense(columns)))


class NeighbourWhitening(NamedTuple):
    """The Vecchia whitening, which gives each row's standardised error given its neighbours."""

    members: np.ndarray  # [R, n] rows, with the target last, and -1 for none
    weights: np.ndarray  # [R, n]

    @classmethod
    def independent(cls, variances: np.ndarray) -> "NeighbourWhitening":
        """Return the whitening of rows that are independent already."""
        return cls(np.arange(len(variances))[:, None], variances[:, None] ** -0.5)

    @classmethod
    def under(
        cls, summands: Sequence[Summand], X: np.ndarray, noise: np.ndarray, members: np.ndarray
    ) -> "NeighbourWhitening":
        """Return the whitening under any kernel, for rows X with noise of those variances."""
        dtype, weights = gpflow.default_float(), []
        for start in range(0, len(members), _ROWS_AT_ONCE):
            part = members[start : start + _ROWS_AT_ONCE]
            rows = np.where(part >= 0, part, part[:, -1:])
            present, noises = tf.constant(part >= 0, dtype), tf.constant(noise[rows], dtype)
            weights.append(conditional_weights(summands, tf.constant(X[rows]), present, noises))
        return cls(members, np.concatenate(weights, dtype=np.float64))

    @property
    def rows(self) -> int:
        return len(self.members)

    @property
    def precision(self) -> float:
        return float(np.sum(self.weights[:, -1] ** 2))

    def parts(self, times: np.ndarray) -> Iterator[Part]:
        """Yield the map in parts. Rows near in time share neighbours, so they go together."""
        order = np.argsort(times[self.members[:, -1]], kind="stable")
        for start in range(0, len(order), _ROWS_AT_ONCE):
            members, weights = (x[order[start : start + _ROWS_AT_ONCE]] for x in self)
            rows = np.where(members < 0, members[:, -1:], members)
            used, index = np.unique(rows, return_inverse=True)
            starts = np.arange(len(members) + 1) * members.shape[1]
            shape = len(members), len(used)
            yield used, scipy.sparse.csr_array((weights.ravel(), index.ravel(), starts), shape).dot


class PooledWhitening(NamedTuple):
    """The whitening of pools' means, and of each row's difference from the mean of its pool."""

    of_means: DenseWhitening | NeighbourWhitening
    pools: Pools
    row_precision: np.ndarray  # [N], of the noise

    @property
    def precision(self) -> float:
        return self.of_means.precision + float(self.row_precision @ (1 - self.pools.shares))

    def parts(self, times: np.ndarray) -> Iterator[Part]:
        """Yield the map in parts. Only the pools whose means are whitened give differences."""
        averaging = self.pools.averaging(self.row_precision)
        for used, whiten in self.of_means.parts(averaging @ times):
            rows, mean = _without_empty_columns(averaging[used])
            yield rows, lambda x, whiten=whiten, mean=mean: whiten(mean @ x)  # type: ignore[misc]
        targets = np.arange(len(self.pools))
        if isinstance(self.of_means, NeighbourWhitening):
            targets = self.of_means.members[:, -1]
        targets = targets[self.pools.sizes[targets] > 1]
        batches = np.cumsum(self.pools.sizes[targets]) // _ROWS_AT_ONCE
        for batch in np.unique(batches):
            rows, mean = _without_empty_columns(averaging[targets[batches == batch]])
            yield rows, functools.partial(_differences, mean, self.row_precision[rows])


def _without_empty_columns(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, Any]:
    """Return the positions of the columns that have entries, and the matrix of those alone."""
    used, index = np.unique(matrix.indices, return_inverse=True)
    shape = matrix.shape[0], len(used)
    return used, scipy.sparse.csr_array((matrix.data, index, matrix.indptr), shape)


def _differences(averaging: Any, precision: np.ndarray, columns: Any) -> Any:
    """Return the standardised differences of columns [rows, p] from the means of their pools."""
    spreading = averaging.T.astype(bool).astype(float)
    return scipy.sparse.diags_array(np.sqrt(precision)) @ (
        columns - spreading @ (averaging @ columns)
    )


Whitening = DenseWhitening | NeighbourWhitening | PooledWhitening
