"""Elements of the associative filter (Särkkä and García-Fernández, 2021).

An element stands for any stretch of steps. Given the state x before it, the state after it is
N(transition x + offset, covariance), and its sites contribute
exp(log_scale + shift' x - x' precision x / 2). Matrices are dense, `[rows, columns, lanes]`.
"""

from typing import NamedTuple

import tensorflow as tf

from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import matmul


class Dense(NamedTuple):
    """A mean and covariance, or their adjoints, as whole matrices."""

    vector: tf.Tensor
    matrix: tf.Tensor


class Element(NamedTuple):
    """What a stretch of steps does to any state before it. Vectors are [D, 1, lanes]."""

    transition: tf.Tensor
    offset: tf.Tensor
    covariance: tf.Tensor
    shift: tf.Tensor
    precision: tf.Tensor
    log_scale: tf.Tensor  # [lanes]

    @classmethod
    def identity(cls, size: int, dtype: tf.DType) -> "Element":
        """Return the element of no steps, in one lane."""
        vector, matrix = tf.zeros([size, 1, 1], dtype), tf.zeros([size, size, 1], dtype)
        return cls(lanes.eye(size, dtype), vector, matrix, vector, matrix, vector[0, 0])

    @classmethod
    def of_affine(
        cls,
        mean: tf.Tensor,
        covariance: tf.Tensor,
        log_determinant: tf.Tensor,
        quadratic: tf.Tensor,
    ) -> "Element":
        """Build the element from a filter whose mean is an affine function of the starting state.

        :param mean: [D, D + 1, lanes], with the constant in the last column.
        :param quadratic: [D + 1, D + 1, lanes], the innovations' sum of squares as a quadratic
            form.
        """
        quadratic = lanes.symmetrise(quadratic)
        return cls(
            mean[:, :-1],
            mean[:, -1:],
            lanes.symmetrise(covariance),
            -quadratic[:-1, -1:],
            quadratic[:-1, :-1],
            -0.5 * (log_determinant + quadratic[-1, -1]),
        )

    @property
    def state(self) -> Dense:
        """The offset and covariance. After `run`, they are the filtered state after the stretch."""
        return Dense(self.offset, self.covariance)

    @property
    def adjoint_map(self) -> "AdjointMap":
        return AdjointMap(self.transition, Dense(self.shift, self.precision))


class AdjointMap(NamedTuple):
    """The affine map that takes an adjoint from the end of a stretch to its start."""

    transition: tf.Tensor
    offset: Dense  # what the stretch's sites add

    def __call__(self, adjoint: Dense) -> Dense:
        moved = matmul(self.transition, matmul(adjoint.matrix, self.transition), transpose_a=True)
        return Dense(
            self.offset.vector + matmul(self.transition, adjoint.vector, transpose_a=True),
            self.offset.matrix + lanes.symmetrise(moved),
        )

    def after(self, earlier: "AdjointMap") -> "AdjointMap":
        """Return the map of an earlier stretch followed by this one."""
        return AdjointMap(matmul(self.transition, earlier.transition), earlier(self.offset))


def combine(first: Element, second: Element) -> Element:
    """Return the element of two stretches in a row. Covariances and precisions may be singular."""
    identity = lanes.eye(first.covariance.shape[0], first.covariance.dtype)
    (transition, offset, covariance), log_determinant = factor.solve(
        identity + matmul(first.covariance, second.precision),
        first.transition,
        first.offset + matmul(first.covariance, second.shift),
        first.covariance,
        signed=False,
    )
    slope = second.shift - matmul(second.precision, first.offset)
    quadratic = tf.reduce_sum(second.shift * first.offset + slope * offset, (0, 1))
    moved = matmul(matmul(second.transition, covariance), second.transition, transpose_b=True)
    seen = matmul(transition, matmul(second.precision, first.transition), transpose_a=True)
    return Element(
        matmul(second.transition, transition),
        matmul(second.transition, offset) + second.offset,
        lanes.symmetrise(moved) + second.covariance,
        matmul(transition, slope, transpose_a=True) + first.shift,
        lanes.symmetrise(seen) + first.precision,
        first.log_scale + second.log_scale + 0.5 * (quadratic - log_determinant),
    )


def run(state: Dense, element: Element) -> Element:
    """Filter a Gaussian state through an element.

    The result's `state` is the state after it, its `adjoint_map` takes an adjoint back through it,
    and
    its `log_scale` is the stretch's log normaliser.
    """
    mean, covariance = state
    identity = lanes.spread(lanes.eye(mean.shape[0], mean.dtype), mean)
    zeros = tf.zeros_like(mean), tf.zeros_like(covariance), tf.zeros_like(mean[0, 0])
    return combine(Element(identity, mean, covariance, *zeros), element)
