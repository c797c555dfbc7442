"""The covariance among several targets, by which each term of their kernel is multiplied.

A sum of such terms is the linear model of coregionalisation (Goulard and Voltz, 1992). The matrix
is exp(S) for a free symmetric S (Pinheiro and Bates, 1996). So it is always positive definite, a
correlation may change its sign, and the order of the targets makes no difference.
"""

import dataclasses
import functools
from typing import Any

import gpflow
import numpy as np
import tensorflow_probability as tfp

from tfp_stgp.inference.reml.fisher import Parameters
from tfp_stgp.inference.reml.pairs import Pairs
from tfp_stgp.sde.factors import Factor

# The prior standard deviation of each entry of S. Between two targets, an entry of 1.5 is a
# correlation of 0.9.
_PRIOR_WIDTH = 1.5
_LARGEST_ENTRY = 8.0
_LEAST_SHARE = 1e-12  # Coregion's `kappa` must be positive, so it is this share of the variance.


def _exponential_and_slopes(S: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return exp(S), and its derivatives along symmetric directions [P, T, T] (Higham, 2008)."""
    logs, vectors = np.linalg.eigh(S)
    halves = (logs[:, None] - logs) / 2
    ratios = np.divide(np.sinh(halves), halves, out=np.ones_like(halves), where=halves != 0)
    divided_differences = np.exp((logs[:, None] + logs) / 2) * ratios
    slopes = vectors @ (divided_differences * (vectors.T @ directions @ vectors)) @ vectors.T
    return (vectors * np.exp(logs)) @ vectors.T, slopes


@dataclasses.dataclass(frozen=True, eq=False)
class TargetCovariance:
    """The loading that is `matrix[i, j]` for a row of target i and a row of target j."""

    column: int  # the column of X that holds each row's target, as a code
    spreads: np.ndarray  # [T], each target's standard deviation, scaled to a mean square of 1
    parameters: Parameters  # the lower triangle of S, row by row

    @classmethod
    def independent(cls, column: int, spreads: np.ndarray) -> "TargetCovariance":
        """Return the covariance from which a search starts, for targets of those spreads."""
        count = len(spreads) * (len(spreads) + 1) // 2
        zeros, limits = np.zeros(count), np.full(count, _LARGEST_ENTRY)
        parameters = Parameters(zeros, zeros, np.eye(count) / _PRIOR_WIDTH**2, -limits, limits)
        return cls(column, spreads / np.sqrt(np.mean(spreads**2)), parameters)

    @functools.cached_property
    def _matrix_and_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        count, entries = len(self.spreads), np.arange(len(self.parameters))
        later, earlier = np.tril_indices(count)
        directions = np.zeros([len(entries), count, count])
        directions[entries, later, earlier] = directions[entries, earlier, later] = 1
        S = np.tensordot(self.parameters.values, directions, 1)
        sizes = np.outer(self.spreads, self.spreads)
        matrix, slopes = (sizes * x for x in _exponential_and_slopes(S, directions))
        # The term holds the overall variance, so the diagonal is scaled to a mean of 1.
        mean, mean_slopes = np.trace(matrix) / count, np.trace(slopes, axis1=1, axis2=2) / count
        return matrix / mean, (slopes - mean_slopes[:, None, None] * matrix / mean) / mean

    @property
    def matrix(self) -> np.ndarray:
        """The covariance [T, T] among the targets, scaled so that its diagonal has a mean of 1."""
        return self._matrix_and_slopes[0]

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None) -> np.ndarray:
        cells = pairs.cells(self.column, len(self.spreads))
        matrix, of_matrix = (x.astype(dtype) for x in self._matrix_and_slopes)
        if slopes is not None:
            of_matrix.reshape(len(slopes), -1).take(cells, 1, out=slopes, mode="clip")
        return np.asarray(matrix.take(cells))

    def kernel(self) -> gpflow.kernels.Coregion:
        count, dtype = len(self.spreads), gpflow.default_float()
        own = _LEAST_SHARE * np.diag(self.matrix)
        sizes, vectors = np.linalg.eigh(self.matrix)
        # Unlike a Cholesky factorisation, QR takes a matrix that is singular to rounding error.
        root = np.linalg.qr((vectors * np.sqrt(sizes.clip(0))).T)[1].T
        kernel = gpflow.kernels.Coregion(count, count, active_dims=[self.column])
        kernel.W = gpflow.Parameter(root.astype(dtype), transform=tfp.bijectors.FillTriangular())
        kernel.kappa = gpflow.Parameter(own.astype(dtype), trainable=False)
        return kernel


def with_target_covariances(kernel: Any, column: int, count: int, width: int) -> Any:
    """Return a user's kernel with each summand times a covariance among `count` targets.

    A kernel that already reads the targets' column of X, which has `width` columns, is left alone.
    """
    if column in Factor(kernel, tuple(range(width))).reads():
        return kernel
    start = TargetCovariance.independent(column, np.ones(count))
    summands = kernel.kernels if type(kernel) is gpflow.kernels.Sum else [kernel]
    products = [gpflow.kernels.Product([x, start.kernel()], x.name) for x in summands]
    return gpflow.kernels.Sum(products)
