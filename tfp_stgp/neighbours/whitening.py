"""Linear maps that make rows independent, with unit variance. Least squares then applies."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.sparse
import tensorflow as tf

from .conditionals import conditional_weights
from .summands import Summand

_ROWS_AT_ONCE = 8192

# Some rows, and a map from their values [rows, p], dense or sparse, to whitened values.
Part = tuple[np.ndarray, Callable[[Any], Any]]


def as_dense(matrix: Any) -> np.ndarray:
    return np.asarray(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


class DenseWhitening(NamedTuple):
    """The exact whitening, by the inverse of a Cholesky factor."""

    whiten: Callable[[np.ndarray], Any]
    rows: int
    precision: float  # the sum over the rows of 1 / the variance of each given the earlier ones

    def parts(self, times: np.ndarray) -> Iterator[Part]:
        yield np.arange(self.rows), lambda columns: np.asarray(self.whiten(as_dense(columns)))


class NeighbourWhitening(NamedTuple):
    """Each whitened value is one row's standardised error, given its neighbours."""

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


Whitening = DenseWhitening | NeighbourWhitening
