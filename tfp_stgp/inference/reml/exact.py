"""The exact restricted likelihood of a few hundred rows, with the average information.

The values are y = D z + e, where z is standard normal and e has the covariance C. With
P = (C + D D')⁻¹ and α = P y, the negative log-likelihood has (Gilmour, Thompson and Cullis, 1995)

    gradient[i] = tr((P - α α') dC[i]) / 2,    information[i, j] = α' dC[i] P dC[j] α / 2.
"""

import math

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ..neighbours.whitening import DenseWhitening
from .fisher import Evaluation
from .pairs import Covariance, Pairs, precision_for


def _upper_factor(packed: np.ndarray, known_noise: np.ndarray) -> np.ndarray | None:
    """Return the upper Cholesky factor U of C = U'U, or None if C is not positive definite.

    :param packed: C's lower triangle by rows, which is LAPACK's packed upper triangle by columns.
    :param known_noise: [n], variances that are added to the diagonal.
    """
    matrix = lapack.dtpttr(len(known_noise), packed.astype(np.float64))[0]
    matrix[np.diag_indices_from(matrix)] += known_noise
    factor, failed = lapack.dpotrf(matrix, overwrite_a=True, clean=False)
    return None if failed else factor


class ExactRows:
    """The exact restricted likelihood of some rows X [n, D], from every pair of them."""

    def __init__(self, X: np.ndarray) -> None:
        self._pairs = Pairs(X[:, None])

    def evaluate(
        self,
        covariance: Covariance,
        values: np.ndarray,
        known_noise: np.ndarray,
        design: np.ndarray,
    ) -> Evaluation | None:
        """Return the loss of values [n] with a design D [n, p], or None if C is singular.

        :param known_noise: [n], variances that the rows have on top of the covariance.
        """
        pairs, count = self._pairs, len(values)
        dtype = precision_for(covariance, known_noise.min())
        slopes = np.empty([covariance.parameter_count, *pairs.shape], dtype)
        if (
            factor := _upper_factor(covariance.at(pairs, dtype, slopes)[:, 0], known_noise)
        ) is None:
            return None
        white = blas.dtrsm(1.0, factor, np.column_stack([values, design]), trans_a=True)
        # QR does not square the condition number, which wide priors make large.
        stacked = np.vstack([white[:, 1:], np.eye(design.shape[1])])
        basis, triangle = scipy.linalg.qr(stacked, mode="economic", check_finite=False)
        projection = white[:, 0] @ basis[:count]
        residual = white[:, 0] - basis[:count] @ projection
        misfit = residual @ residual + np.sum(np.square(basis[count:] @ projection))
        logs = np.log(np.diag(factor)).sum() + np.log(np.abs(np.diag(triangle))).sum()

        solved = blas.dtrsm(1.0, factor, np.column_stack([residual, basis[:count]]))
        alpha, explained = solved[:, 0], solved[:, 1:]
        inverse = lapack.dpotri(factor)[0]  # Only its upper triangle is meant.
        weights = lapack.dtrttp(blas.dsyrk(-1.0, solved, 1.0, inverse, overwrite_c=True))[0]
        weights[pairs.diagonal] /= 2
        gradient = slopes[..., 0] @ weights.astype(dtype)

        multiply = blas.get_blas_funcs("spmv", dtype=dtype)
        moves = np.column_stack([multiply(count, 1.0, slope[:, 0], alpha) for slope in slopes])
        white_moves, along_design = (
            blas.dtrsm(1.0, factor, moves, trans_a=True),
            explained.T @ moves,
        )
        information = (white_moves.T @ white_moves - along_design.T @ along_design) / 2
        loss = (misfit + count * math.log(2 * math.pi)) / 2 + logs
        return Evaluation(float(loss), gradient.astype(np.float64), information)

    def whitening(
        self, covariance: Covariance, known_noise: np.ndarray, scale: float
    ) -> DenseWhitening:
        """Return the whitening of rows whose covariance is `scale` times this one."""
        factor = _upper_factor(covariance.at(self._pairs, np.float64)[:, 0], known_noise)
        if factor is None:
            raise np.linalg.LinAlgError("The covariance is singular to rounding error.")

        def whiten(columns: np.ndarray) -> np.ndarray:
            return np.asarray(blas.dtrsm(scale**-0.5, factor, columns, trans_a=True))

        precision = np.sum(np.diag(factor) ** -2) / scale
        return DenseWhitening(whiten, len(known_noise), float(precision))
