"""The covariance of a `KLEG` kernel on a grid, as a linear operator.

It is a sum of Kronecker products with one factor for each axis (Loper et al., 2020, section 4.4).
Each factor multiplies a vector in linear time, by one forward and one backward recursion.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, require_finite
from tfp_stgp.linalg import lanes, recursion
from tfp_stgp.linalg.exponential import exponential, taylor_table
from tfp_stgp.linalg.factor import semidefinite_cholesky

from .leg_base import kleg_systems

_MAX_DENSE_AXIS = (
    1024  # Up to this length, an axis's dense matrix multiplies faster than the two recursions.
)


class Axis:
    """The coordinates along one axis of a grid, as their sorting order and the gaps
    between them.
    """

    def __init__(self, coordinates: Any, name: str) -> None:
        coordinates = as_array(coordinates, name)
        if coordinates.ndim != 1 or not coordinates.size:
            raise ValueError(f"{name} must list coordinates, but it has shape {coordinates.shape}.")
        require_finite(coordinates, name)
        self.order = np.argsort(coordinates)
        self.gaps = np.diff(coordinates[self.order], prepend=coordinates.min())


class AxisChain(NamedTuple):
    """The covariance of one LEG process along an axis of n points, in state-space form."""

    steps: tf.Tensor  # [n, rank, rank]: the transition to each point, in sorted order
    emission: tf.Tensor  # [outputs, rank]
    order: tf.Tensor  # [n]: the indices that sort the coordinates

    @classmethod
    def along(cls, axis: Axis, feedback: tf.Tensor, emission: tf.Tensor) -> "AxisChain":
        rate, table = taylor_table(feedback)
        steps = lanes.lanes_first(exponential(table, rate * tf.constant(axis.gaps, rate.dtype)))
        return cls(steps, emission, tf.constant(axis.order))

    @property
    def length(self) -> int:
        return int(self.steps.shape[0])

    def matmul(self, p: int, q: int, x: tf.Tensor) -> tf.Tensor:
        """Multiply x [n, columns] by the covariance [n, n] between outputs p and q."""
        inputs = self.emission[q][:, None] * tf.gather(x, self.order)[:, None]
        earlier = recursion.in_turn(self.steps, inputs)
        later = recursion.in_turn(
            tf.linalg.matrix_transpose(tf.roll(self.steps[::-1], 1, 0)), inputs[::-1]
        )[::-1]
        # Both recursions include the point itself.
        return self._output(p, earlier + later - inputs)

    def sample_paths(self, p: int, white: tf.Tensor) -> tf.Tensor:
        """Return output p [n, columns] of the paths that white noise [n, rank, columns] drives."""
        identity = tf.eye(self.steps.shape[1], dtype=white.dtype)
        noise = identity - tf.matmul(self.steps[1:], self.steps[1:], transpose_b=True)
        roots = semidefinite_cholesky(tf.concat([identity[None], noise], 0), 1.0, exact_zeros=True)
        return self._output(p, recursion.in_turn(self.steps, roots @ white))

    def _output(self, p: int, states: tf.Tensor) -> tf.Tensor:
        """Return output p [n, columns] of sorted states [n, rank, columns], in the given order."""
        values = tf.reduce_sum(self.emission[p][:, None] * states, 1)
        return tf.gather(values, tf.math.invert_permutation(self.order))

    def for_many_products(self) -> "AxisChain | DenseAxis":
        """Return whichever form of this covariance is faster for repeated products."""
        if self.length > _MAX_DENSE_AXIS:
            return self
        every, identity = range(self.emission.shape[0]), tf.eye(self.length, dtype=self.steps.dtype)
        return DenseAxis(tf.stack([[self.matmul(p, q, identity) for q in every] for p in every]))


class DenseAxis(NamedTuple):
    """The covariance of an `AxisChain`, as dense matrices."""

    matrices: tf.Tensor  # [outputs, outputs, n, n]

    @property
    def length(self) -> int:
        return int(self.matrices.shape[2])

    def matmul(self, p: int, q: int, x: tf.Tensor) -> tf.Tensor:
        return self.matrices[p, q] @ x


class GridCovariance(NamedTuple):
    """A sum of Kronecker products. Its rows run over [n_1, ..., n_d, outputs]."""

    terms: tuple[tuple[Any, ...], ...]  # an `AxisChain` or `DenseAxis` for each term and axis
    outputs: int

    @classmethod
    def of(cls, kernel: Any, axes: Sequence[Axis]) -> "GridCovariance":
        terms = (
            tuple(AxisChain.along(axis, *system) for axis, system in zip(axes, term, strict=True))
            for term in kleg_systems(kernel.N, kernel.R, kernel.B)
        )
        return cls(tuple(terms), kernel.num_latent_gps)

    @property
    def cells(self) -> int:
        return math.prod(axis.length for axis in self.terms[0])

    def for_many_products(self) -> "GridCovariance":
        terms = (tuple(axis.for_many_products() for axis in term) for term in self.terms)
        return self._replace(terms=tuple(terms))

    def matmul(self, x: tf.Tensor) -> tf.Tensor:
        """Multiply x [rows, columns] by the covariance."""
        columns = tf.unstack(tf.reshape(x, [self.cells, self.outputs, -1]), axis=1)

        def kronecker(term: tuple[Any, ...], p: int, q: int) -> tf.Tensor:
            part = columns[q]
            # Each pass multiplies along the leading axis, then sends that axis to the back.
            for axis in term:
                part = tf.transpose(axis.matmul(p, q, tf.reshape(part, [axis.length, -1])))
            return tf.transpose(tf.reshape(part, [-1, self.cells]))

        every = range(self.outputs)
        rows = [lanes.total(kronecker(x, p, q) for x in self.terms for q in every) for p in every]
        return tf.reshape(tf.stack(rows, 1), tf.shape(x))

    def draws(self, count: int, random: np.random.Generator) -> tf.Tensor:
        """Return prior draws [rows, count]. A term's state is the Kronecker product of
        its axes'.
        """

        def of_term(term: tuple[AxisChain, ...]) -> tf.Tensor:
            rank, dtype = term[0].steps.shape[1], term[0].steps.dtype
            white = tf.constant(random.normal(size=self.cells * rank ** len(term) * count), dtype)
            outputs = []
            for p in range(self.outputs):
                part = white
                for axis in term:
                    part = tf.transpose(
                        axis.sample_paths(p, tf.reshape(part, [axis.length, rank, -1]))
                    )
                outputs.append(tf.transpose(tf.reshape(part, [count, self.cells])))
            return tf.reshape(tf.stack(outputs, 1), [-1, count])

        return lanes.total(map(of_term, self.terms))


class GridOperator(tf.linalg.LinearOperator):
    """A `GridCovariance` as a TensorFlow operator, which follows the kernel's parameters."""

    def __init__(self, kernel: Any, axes: list[Axis]) -> None:
        self._kernel, self._axes = kernel, axes
        self._cells = math.prod(len(axis.order) for axis in axes)
        self._size = self._cells * kernel.num_latent_gps
        flags = {"is_self_adjoint": True, "is_positive_definite": True, "is_square": True}
        parameters = {"kernel": kernel, "axes": axes}
        super().__init__(kernel.B.dtype, parameters=parameters, name="KLEG", **flags)

    def _shape(self) -> tf.TensorShape:
        return tf.TensorShape([self._size, self._size])

    def _shape_tensor(self) -> tf.Tensor:
        return tf.constant([self._size, self._size])

    def _matmul(self, x: tf.Tensor, adjoint: bool = False, adjoint_arg: bool = False) -> tf.Tensor:
        x = tf.experimental.numpy.moveaxis(x, -1 if adjoint_arg else -2, 0)
        covariance = GridCovariance.of(self._kernel, self._axes)
        product = tf.reshape(covariance.matmul(tf.reshape(x, [self._size, -1])), tf.shape(x))
        return tf.experimental.numpy.moveaxis(tf.ensure_shape(product, x.shape), 0, -2)

    def _diag_part(self) -> tf.Tensor:
        variances = tf.reduce_sum(
            tf.reduce_prod(tf.reduce_sum(tf.square(self._kernel.B), -1), 1), 0
        )
        return tf.tile(variances, [self._cells])
