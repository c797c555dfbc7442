"""A KLEG covariance on a grid, as a linear operator."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from .._conversion import as_array, require_finite
from ..linalg import lanes, recursion
from ..linalg.exponential import exponential, taylor_table
from .generated import systems


class Axis:
    def __init__(self, coordinates: Any, name: str) -> None:
        coordinates = as_array(coordinates, name)
        if coordinates.ndim != 1 or not coordinates.size:
            raise ValueError(f"{name} must list coordinates, but it has shape {coordinates.shape}.")
        require_finite(coordinates, name)
        self.order = np.argsort(coordinates)
        self.gaps = np.diff(coordinates[self.order], prepend=coordinates.min())

    def multiply(
        self, system: tuple[tf.Tensor, tf.Tensor], p: int, q: int, x: tf.Tensor
    ) -> tf.Tensor:
        """The covariance of outputs p and q along this axis, times x [n, columns]."""
        feedback, emission = system
        rate, table = taylor_table(feedback)
        left, right = emission[p], emission[q]
        steps = lanes.lanes_first(exponential(table, rate * tf.constant(self.gaps, x.dtype)))
        x = tf.gather(x, self.order)
        inputs = right[:, None] * x[:, None]
        earlier = recursion.in_turn(steps, inputs)
        later = recursion.in_turn(
            tf.linalg.matrix_transpose(tf.roll(steps[::-1], 1, 0)), inputs[::-1]
        )[::-1]
        # Both sweeps include the point itself.
        product = tf.reduce_sum(left[:, None] * (earlier + later - inputs), 1)
        return tf.gather(product, np.argsort(self.order))


class _Symmetric(tf.linalg.LinearOperator):
    def __init__(self, size: int, dtype: tf.DType, parameters: dict[str, Any]) -> None:
        self._size = size
        flags = {"is_self_adjoint": True, "is_positive_definite": True, "is_square": True}
        super().__init__(dtype, parameters=parameters, name="KLEG", **flags)

    def _shape(self) -> tf.TensorShape:
        return tf.TensorShape([self._size, self._size])

    def _shape_tensor(self) -> tf.Tensor:
        return tf.constant([self._size, self._size])

    def _matmul(self, x: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        x = tf.experimental.numpy.moveaxis(x, -1 if adjoint_arg else -2, 0)
        product = tf.reshape(self._times(tf.reshape(x, [self._size, -1])), tf.shape(x))
        return tf.experimental.numpy.moveaxis(tf.ensure_shape(product, x.shape), 0, -2)


class GridOperator(_Symmetric):
    def __init__(self, kernel: Any, axes: list[Axis]) -> None:
        self._kernel, self._axes = kernel, axes
        self._cells = math.prod(len(axis.order) for axis in axes)
        super().__init__(
            self._cells * kernel.num_latent_gps, kernel.B.dtype, {"kernel": kernel, "axes": axes}
        )

    def _times(self, x: tf.Tensor) -> tf.Tensor:
        outputs = self._kernel.num_latent_gps
        columns = tf.unstack(tf.reshape(x, [self._cells, outputs, -1]), axis=1)
        terms = systems(self._kernel.N, self._kernel.R, self._kernel.B)

        def kronecker(term: list[Any], p: int, q: int) -> tf.Tensor:
            part = columns[q]
            # Each pass multiplies along the leading axis, then sends that axis to the back.
            for axis, system in zip(self._axes, term, strict=True):
                part = tf.transpose(
                    axis.multiply(system, p, q, tf.reshape(part, [len(axis.order), -1]))
                )
            return tf.transpose(tf.reshape(part, [-1, self._cells]))

        every = range(outputs)
        rows = [lanes.total(kronecker(term, p, q) for term in terms for q in every) for p in every]
        return tf.reshape(tf.stack(rows, 1), tf.shape(x))

    def _diag_part(self) -> tf.Tensor:
        variances = tf.reduce_sum(
            tf.reduce_prod(tf.reduce_sum(tf.square(self._kernel.B), -1), 1), 0
        )
        return tf.tile(variances, [self._cells])


class Observed(_Symmetric):
    """The covariance of the observed cells, with the others cut loose."""

    def __init__(
        self, covariance: tf.linalg.LinearOperator, mask: tf.Tensor, noise: tf.Tensor
    ) -> None:
        self._covariance, self._mask, self._noise = covariance, mask[:, None], noise[:, None]
        super().__init__(
            mask.shape[0],
            covariance.dtype,
            {"covariance": covariance, "mask": mask, "noise": noise},
        )

    def _times(self, x: tf.Tensor) -> tf.Tensor:
        return self._mask * self._covariance.matmul(self._mask * x) + self._noise * x
