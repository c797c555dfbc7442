"""LEG kernels on several dimensions (Loper, Blei, Cunningham and Paninski, 2020, section 4.4)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._conversion import as_array, as_tensor, parameter, require_finite
from ..linalg import lanes
from .common import lagged_covariance, lags
from .generated import Generated, systems
from .grids import Axis, GridOperator, Observed


class KLEG(Generated):
    """A sum over terms of products over dimensions of LEG kernels.

    With several outputs the product is entry by entry, which keeps it a covariance.

    :param N: [terms, dimensions, rank, rank].
    :param R: the same shape.
    :param B: [terms, dimensions, outputs, rank], or one [outputs, rank] to start them all from.
    """

    _leading = "terms, dimensions, "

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

    def _between(self, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
        self._require_dimensions(X.shape[-1], "column(s)")
        each = [
            lags(self, X[..., k : k + 1], None if X2 is None else X2[..., k : k + 1])
            for k in range(X.shape[-1])
        ]
        return lanes.total(
            math.prod(
                lagged_covariance(*system, lag) for system, lag in zip(term, each, strict=True)
            )
            for term in systems(self.N, self.R, self.B)
        )

    def operator(self, grid: Sequence[Any]) -> tf.linalg.LinearOperator:
        """The covariance on a grid, whose products take time linear in the size of the grid.

        :param grid: the coordinates along each dimension, evenly spaced or not, in any order.
            The operator's rows run over [n_1, ..., n_d, outputs] in row-major order.
        """
        self._require_dimensions(len(grid), "axes in `grid`")
        return GridOperator(self, [Axis(axis, f"grid[{k}]") for k, axis in enumerate(grid)])

    def posterior_mean(
        self,
        grid: Sequence[Any],
        Y: Any,
        noise_variance: Any,
        *,
        tolerance: float = 1e-8,
        max_steps: int = 10_000,
    ) -> tf.Tensor:
        """The posterior mean at every cell of a grid, by conjugate gradients.

        :param Y: [n_1, ..., n_d], or that and outputs. NaN marks a cell that is only predicted.
        :param noise_variance: one number, or anything that broadcasts to Y.
        :param tolerance: on the norm of the residual, relative to that of Y.
        """
        covariance, Y = self.operator(grid), as_array(Y, "Y")
        cells, outputs = tuple(len(axis) for axis in grid), self.num_latent_gps
        if Y.shape != (*cells, outputs) and (Y.shape != cells or outputs > 1):
            raise ValueError(
                f"`Y` must have shape {(*cells, outputs)} to match the grid, not {Y.shape}."
            )
        noise = np.broadcast_to(as_array(noise_variance, "`noise_variance`"), Y.shape).ravel()
        if not np.all((noise > 0) & np.isfinite(noise)):
            raise ValueError("`noise_variance` must be positive and finite.")
        seen, values = ~np.isnan(Y).ravel(), np.where(np.isnan(Y), 0, Y)
        require_finite(values, "Y")
        mask, noise, values = (
            as_tensor(x.ravel(), "Y", covariance.dtype) for x in (seen, noise, values)
        )
        system = Observed(covariance, mask, noise)
        solve = tf.linalg.experimental.conjugate_gradient
        result = tf.function(
            lambda: solve(system, values, tol=tolerance, max_iter=max_steps), autograph=False
        )()
        left = float(tf.norm(result.r) / tf.maximum(tf.norm(values), np.finfo("float32").tiny))
        if not left <= tolerance:
            raise ArithmeticError(
                f"Conjugate gradients left a relative residual of {left:.2g} after "
                f"{int(result.i)} steps. Raise `max_steps`, `tolerance` or `noise_variance`."
            )
        return tf.reshape(covariance.matvec(mask * result.x), Y.shape)
