"""LEG kernels on several dimensions (Loper, Blei, Cunningham and Paninski, 2020, section 4.4)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_generator, parameter, require_count
from tfp_stgp.linalg import lanes

from .common import lagged_covariance, lags
from .grid_regression import GridRegression
from .grids import Axis, GridCovariance, GridOperator
from .leg_base import LEGBase, kleg_systems


class KLEG(LEGBase):
    """A sum of terms, each of which is a product of one LEG kernel for each dimension.

    With several outputs the product is entry by entry, which keeps it a covariance.

    :param N: the diffusion matrices [terms, dimensions, rank, rank].
    :param R: the rotation matrices, of the same shape.
    :param B: the emission matrices [terms, dimensions, outputs, rank], or one [outputs, rank] to
        start them all from.
    :param active_dims: the columns of X that it reads, as for any GPflow kernel.
    :param name: the name of the TensorFlow module.
    """

    _leading_axes = "terms, dimensions, "

    def __init__(
        self, N: Any, R: Any, B: Any, active_dims: Any = None, name: str | None = None
    ) -> None:
        N = parameter(N, "N")
        if np.ndim(B) == 2 and N.shape.rank == 4:
            B = np.broadcast_to(B, [*N.shape[:2], *np.shape(B)])
        super().__init__(N, R, B, active_dims, name)
        for label, matrix in (("R", self.R), ("B", self.B)):
            if matrix.shape[:2] != N.shape[:2]:
                raise ValueError(
                    f"`{label}` must have the {N.shape[0]} term(s) and {N.shape[1]} dimension(s) "
                    f"of N, but it has shape {matrix.shape}."
                )

    def _require_dimensions(self, count: int, what: str) -> None:
        if count != self.N.shape[1]:
            raise ValueError(
                f"This KLEG has {self.N.shape[1]} dimension(s), but it is given {count} {what}."
            )

    def _covariance_blocks(self, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
        self._require_dimensions(X.shape[-1], "column(s)")
        each = [
            lags(self, X[..., k : k + 1], None if X2 is None else X2[..., k : k + 1])
            for k in range(X.shape[-1])
        ]
        return lanes.total(
            math.prod(
                lagged_covariance(*system, lag) for system, lag in zip(term, each, strict=True)
            )
            for term in kleg_systems(self.N, self.R, self.B)
        )

    def operator(self, grid: Sequence[Any]) -> tf.linalg.LinearOperator:
        """Return the covariance on a grid, whose products take time linear in the grid's size.

        :param grid: the coordinates along each dimension, evenly spaced or not, in any order.
            The operator's rows run over [n_1, ..., n_d, outputs] in row-major order.
        :returns: a `tf.linalg.LinearOperator`.
        """
        return GridOperator(self, self._axes(grid))

    def _axes(self, grid: Sequence[Any]) -> list[Axis]:
        self._require_dimensions(len(grid), "axes in `grid`")
        return [Axis(axis, f"grid[{k}]") for k, axis in enumerate(grid)]

    def _regression(self, grid: Sequence[Any], *arguments: Any) -> GridRegression:
        return GridRegression(GridCovariance.of(self, self._axes(grid)), *arguments)

    def posterior_mean(
        self,
        grid: Sequence[Any],
        Y: Any,
        noise_variance: Any,
        *,
        tolerance: float = 1e-8,
        max_steps: int = 10_000,
    ) -> tf.Tensor:
        """Return the posterior mean at every cell of a grid, in Y's shape, by conjugate gradients.

        :param grid: the coordinates along each dimension, as for `operator`.
        :param Y: the data, [n_1, ..., n_d] or [n_1, ..., n_d, outputs]. NaN marks a cell that is
            not observed.
        :param noise_variance: one number, or anything that broadcasts to Y. It may be a parameter,
            or a `MultivariateGaussian` for noise that is correlated between outputs.
        :param tolerance: the largest residual of each solve, relative to its right-hand side.
        :param max_steps: the largest number of conjugate-gradient steps in each solve.
        :raises ArithmeticError: if a solve does not converge.
        """
        return self._regression(grid, Y, noise_variance, tolerance, max_steps).mean()

    def posterior_samples(
        self,
        grid: Sequence[Any],
        Y: Any,
        noise_variance: Any,
        num_samples: int,
        *,
        seed: Any = None,
        tolerance: float = 1e-5,
        max_steps: int = 10_000,
    ) -> tf.Tensor:
        """Return joint posterior draws of the field without its noise, as [num_samples, *Y.shape].

        :param grid: the coordinates along each dimension, as for `operator`.
        :param Y: the data, [n_1, ..., n_d] or [n_1, ..., n_d, outputs]. NaN marks a cell that is
            not observed.
        :param noise_variance: one number, or anything that broadcasts to Y. It may be a parameter,
            or a `MultivariateGaussian` for noise that is correlated between outputs.
        :param num_samples: the number of draws. Each takes one solve, and is exact to its
            tolerance.
        :param seed: the same seed gives the same result. None gives a new one each time.
        :param tolerance: the largest residual of each solve, relative to its right-hand side.
        :param max_steps: the largest number of conjugate-gradient steps in each solve.
        :raises ArithmeticError: if a solve does not converge.
        """
        require_count(num_samples, "num_samples")
        regression = self._regression(grid, Y, noise_variance, tolerance, max_steps)
        return regression.samples(num_samples, as_generator(seed))

    def posterior_variance(
        self,
        grid: Sequence[Any],
        Y: Any,
        noise_variance: Any,
        *,
        num_samples: int = 100,
        seed: Any = 0,
        tolerance: float = 1e-4,
        max_steps: int = 10_000,
    ) -> tf.Tensor:
        """Estimate the field's posterior variance at every cell, in Y's shape, from random draws.

        :param grid: the coordinates along each dimension, as for `operator`.
        :param Y: the data, [n_1, ..., n_d] or [n_1, ..., n_d, outputs]. NaN marks a cell that is
            not observed.
        :param noise_variance: one number, or anything that broadcasts to Y. It may be a parameter,
            or a `MultivariateGaussian` for noise that is correlated between outputs.
        :param num_samples: the number of draws. Each cell's relative error is at most about √(2 /
            num_samples).
        :param seed: the same seed gives the same result. None gives a new one each time.
        :param tolerance: the largest residual of each solve, relative to its right-hand side.
        :param max_steps: the largest number of conjugate-gradient steps in each solve.
        :raises ArithmeticError: if a solve does not converge.
        """
        require_count(num_samples, "num_samples")
        regression = self._regression(grid, Y, noise_variance, tolerance, max_steps)
        return regression.variance(self.operator(grid).diag_part(), num_samples, as_generator(seed))

    def log_marginal_likelihood(
        self,
        grid: Sequence[Any],
        Y: Any,
        noise_variance: Any,
        *,
        num_probes: int = 8,
        seed: Any = 0,
        tolerance: float = 1e-4,
        max_steps: int = 10_000,
    ) -> tf.Tensor:
        """Return an unbiased estimate of log p(Y), whose gradient on a tape is unbiased too.

        The gradient is a separate estimate, and not the derivative of the value. So train with
        Adam, and not with L-BFGS.

        :param grid: the coordinates along each dimension, as for `operator`.
        :param Y: the data, [n_1, ..., n_d] or [n_1, ..., n_d, outputs]. NaN marks a cell that is
            not observed.
        :param noise_variance: one number, or anything that broadcasts to Y. It may be a parameter,
            or a `MultivariateGaussian` for noise that is correlated between outputs.
        :param num_probes: the number of random vectors that estimate the log-determinant and its
            gradient.
        :param seed: the same seed gives the same result. None gives a new one each time.
        :param tolerance: the largest residual of each solve, relative to its right-hand side.
        :param max_steps: the largest number of conjugate-gradient steps in each solve.
        :raises ArithmeticError: if a solve does not converge.
        """
        require_count(num_probes, "num_probes")
        regression = self._regression(grid, Y, noise_variance, tolerance, max_steps)
        return regression.log_likelihood(num_probes, as_generator(seed))
