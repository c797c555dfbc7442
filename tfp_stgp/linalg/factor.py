"""Cholesky factorisations and linear solves.

On a CPU, XLA's own Cholesky takes fifty times as long as Eigen's, and XLA has no LU. So the
routines that run inside compiled loops are written out here, for matrices stored as `[rows,
columns, lanes]`, where the lanes are a batch (see `lanes.py`). `semidefinite_cholesky` and
`normal_draws` take TensorFlow's usual layout, with the batch first.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from . import lanes
from .lanes import matmul

_UNROLL = 3
# Above these sizes, with many lanes and with one, halves joined by matrix products are faster.
_LARGEST_ELIMINATION, _LARGEST_BY_ROWS = 24, 36
_SMALLEST_BY_ROWS = 13
_MOST_DOUBLINGS = 50  # of a jitter, which by then is as large as the matrix


class Cholesky(NamedTuple):
    """The lower Cholesky factor L of a matrix and the inverse of L, each [n, n, lanes]."""

    factor: tf.Tensor
    inverse: tf.Tensor
    log_determinant: tf.Tensor  # of the matrix, [lanes]; NaN unless it is positive definite


def _each_pivot(size: int, step: Callable[..., Any], *state: tf.Tensor) -> Any:
    """Run `state = step(index, *state)` for each index below `size`. A short loop is unrolled."""
    if size <= _UNROLL:
        for index in range(size):
            state = step(index, *state)
        return state
    return tf.while_loop(
        lambda index, *_: index < size,
        lambda index, *state: (index + 1, *step(index, *state)),
        (0, *state),
        maximum_iterations=size,
    )[1:]


def _pick(x: tf.Tensor, index: Any, axis: int) -> tf.Tensor:
    """Return one slice of `x` along an axis, which is kept with length one."""
    return tf.expand_dims(tf.gather(x, index, axis=axis), axis)


def cholesky(matrix: tf.Tensor) -> Cholesky:
    """Return the lower Cholesky factor of symmetric matrices [n, n, lanes], and its inverse."""
    size = matrix.shape[0]
    if matrix.shape[2] == 1 and _SMALLEST_BY_ROWS <= size <= _LARGEST_BY_ROWS:
        return _cholesky_by_rows(matrix)
    if size > _LARGEST_ELIMINATION:
        return _cholesky_by_halves(matrix)
    return _cholesky_by_elimination(matrix)


def _cholesky_by_rows(matrix: tf.Tensor) -> Cholesky:
    """Factor a matrix that has one lane, with one matrix-vector product for each row.

    Row i of [L' | L⁻¹] is row i of [matrix | I], less the earlier rows times column i of L'. XLA
    runs such a product several times as fast as the rank-one update of an elimination.
    """
    size, dtype = matrix.shape[0], matrix.dtype
    augmented = tf.concat([tf.squeeze(matrix, 2), tf.eye(size, dtype=dtype)], 1)

    def add_row(index: tf.Tensor, rows: tf.TensorArray) -> tuple[tf.TensorArray]:
        earlier = rows.stack()  # The rows that are not yet written are zero.
        column = tf.gather(earlier, index, axis=1)
        row = tf.gather(augmented, index) - tf.linalg.matvec(earlier, column, transpose_a=True)
        return (rows.write(index, row * tf.math.rsqrt(tf.gather(row, index))),)

    (rows,) = _each_pivot(size, add_row, tf.TensorArray(dtype, size, element_shape=[2 * size]))
    upper, inverse = tf.split(tf.ensure_shape(rows.stack(), augmented.shape), 2, 1)
    diagonal = tf.reduce_sum(upper * tf.eye(size, dtype=dtype), 0)
    return Cholesky(
        tf.expand_dims(tf.transpose(upper) * np.tri(size), 2),
        tf.expand_dims(inverse, 2),
        2 * tf.reduce_sum(tf.math.log(diagonal), keepdims=True),
    )


def _cholesky_by_elimination(matrix: tf.Tensor) -> Cholesky:
    """Factor the matrices of all lanes together, with one rank-one update for each pivot."""
    size = matrix.shape[0]
    row = np.arange(size, dtype="int32")[:, None, None]
    column = np.arange(size, dtype="int32")[:, None]
    zero = tf.zeros([], matrix.dtype)

    def eliminate(index: Any, work: tf.Tensor) -> tuple[tf.Tensor]:
        # The upper triangle becomes D L'; the zeros made below it are reused to hold L^-1.
        pivot_row = _pick(work, index, 0)
        ratio = lanes.transpose(pivot_row) / _pick(pivot_row, index, 1)
        reduced = tf.where(tf.equal(column, index), -ratio, work - ratio * pivot_row)
        return (tf.where(tf.greater(row, index), reduced, work),)

    (work,) = _each_pivot(size, eliminate, matrix)
    pivots = tf.reduce_sum(tf.where(row == column, work, zero), axis=1, keepdims=True)
    scale = tf.math.rsqrt(pivots)
    return Cholesky(
        lanes.transpose(tf.where(row <= column, work, zero) * scale),
        tf.where(row > column, work, lanes.eye(size, matrix.dtype)) * scale,
        tf.reduce_sum(tf.math.log(pivots), axis=(0, 1)),
    )


def _cholesky_by_halves(matrix: tf.Tensor) -> Cholesky:
    """Factor the leading half of the matrix and then its Schur complement, and join the two."""
    half = matrix.shape[0] // 2
    top = cholesky(matrix[:half, :half])
    below = matmul(matrix[half:, :half], top.inverse, transpose_b=True)
    bottom = cholesky(matrix[half:, half:] - matmul(below, below, transpose_b=True))

    def assemble(first: tf.Tensor, corner: tf.Tensor, last: tf.Tensor) -> tf.Tensor:
        upper = tf.pad(first, [(0, 0), (0, last.shape[1]), (0, 0)])
        return tf.concat([upper, tf.concat([corner, last], 1)], 0)

    corner = -matmul(bottom.inverse, matmul(below, top.inverse))
    return Cholesky(
        assemble(top.factor, below, bottom.factor),
        assemble(top.inverse, corner, bottom.inverse),
        top.log_determinant + bottom.log_determinant,
    )


def solve(
    matrix: tf.Tensor, *sides: tf.Tensor, signed: bool = True
) -> tuple[list[tf.Tensor], tf.Tensor]:
    """Return matrix⁻¹ times each side, and log |det matrix| [lanes].

    The method is Gauss-Jordan elimination with row pivoting.

    :param matrix: [n, n, lanes].
    :param sides: each [n, columns, lanes].
    :param signed: whether a negative determinant gives NaN.
    """
    size = matrix.shape[0]
    if size == 1:
        determinant = matrix[0, 0] if signed else tf.abs(matrix[0, 0])
        return [side / matrix for side in sides], tf.math.log(determinant)
    row = np.arange(size, dtype="int32")[:, None, None]
    zero = tf.zeros([], matrix.dtype)

    def eliminate(index: Any, work: tf.Tensor, pivots: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        height = tf.where(tf.less(row, index), zero - 1, tf.abs(_pick(work, index, 1)))
        best = tf.reduce_min(tf.where(height < tf.reduce_max(height, 0), size, row), 0)
        chosen, here = tf.equal(row, best), tf.equal(row, index)
        pivot_row = tf.reduce_sum(tf.where(chosen, work, zero), 0, keepdims=True)
        work = tf.where(chosen, _pick(work, index, 0), work)
        pivot = _pick(pivot_row, index, 1)
        pivot_row /= pivot
        return (
            tf.where(here, pivot_row, work - _pick(work, index, 1) * pivot_row),
            tf.where(here, tf.where(chosen, pivot, -pivot), pivots),
        )

    work = tf.concat([matrix, *(lanes.spread(side, matrix) for side in sides)], 1)
    work, pivots = _each_pivot(size, eliminate, work, tf.ones_like(matrix[:, :1]))
    log_determinant = tf.reduce_sum(tf.math.log(tf.abs(pivots)), (0, 1))
    if signed:
        log_determinant += tf.math.log(tf.stop_gradient(tf.reduce_prod(tf.sign(pivots), (0, 1))))
    return tf.split(work, [size, *(side.shape[1] for side in sides)], 1)[1:], log_determinant


def rounding(dtype: tf.DType) -> float:
    """Return the machine epsilon of a floating type."""
    return float(np.finfo(dtype.as_numpy_dtype).eps)


def semidefinite_cholesky(
    matrix: tf.Tensor, scale: tf.Tensor | float = 0.0, exact_zeros: bool = False
) -> tf.Tensor:
    """Factor matrices [..., n, n] that rounding may have left singular or indefinite.

    The diagonal is raised just enough to clear the rounding error of the largest eigenvalue, or
    of `scale` if that is larger. A well-conditioned matrix is factored as it is. With
    `exact_zeros`, an entry of zero variance gets a row of zeros, so that its samples do not move.
    """
    eigenvalues = tf.linalg.eigvalsh(tf.stop_gradient(matrix))
    lowest, highest = eigenvalues[..., 0], tf.stop_gradient(tf.maximum(eigenvalues[..., -1], scale))
    floor = (
        16 * rounding(matrix.dtype) * highest + np.finfo(matrix.dtype.as_numpy_dtype).tiny ** 0.5
    )
    jitter = tf.nn.relu(floor - lowest) + tf.nn.relu(-lowest)
    identity = tf.eye(tf.shape(matrix)[-1], dtype=matrix.dtype)
    root = tf.linalg.cholesky(matrix + jitter[..., None, None] * identity)
    if exact_zeros:
        root *= tf.cast(tf.linalg.diag_part(matrix) > 0, root.dtype)[..., None]
    return root


def semidefinite_cholesky_in_lanes(matrix: tf.Tensor, scale: float) -> tf.Tensor:
    """Do what `semidefinite_cholesky` does with `exact_zeros`, for matrices [n, n, lanes].

    There is no fast way to find eigenvalues in lanes. So the jitter starts at zero, and grows in
    each lane until a trial factorisation shows that the lowest eigenvalue clears rounding error.
    """
    identity, known = lanes.eye(matrix.shape[0], matrix.dtype), tf.stop_gradient(matrix)
    variances = tf.stack([known[i, i] for i in range(matrix.shape[0])])
    floor = 16 * rounding(matrix.dtype) * tf.maximum(tf.reduce_sum(variances, 0), scale)

    def raise_jitter(_: tf.Tensor, jitter: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        trial = cholesky(known + identity * (jitter - floor)).factor
        enough = tf.math.is_finite(tf.reduce_sum(trial, (0, 1)))
        return tf.reduce_all(enough), tf.where(enough, jitter, 2 * (jitter + floor))

    _, jitter = tf.while_loop(
        lambda done, _: ~done,
        raise_jitter,
        (False, tf.zeros_like(floor)),
        maximum_iterations=_MOST_DOUBLINGS,
    )
    root = cholesky(matrix + identity * tf.stop_gradient(jitter)).factor
    return root * tf.cast(variances > 0, root.dtype)[:, None]


def normal_draws(covariance: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Draw [count, N, P] values with zero mean and independent rows, of covariances [N, P, P]."""
    root = semidefinite_cholesky(covariance, exact_zeros=True)
    shape = [count, tf.shape(root)[0], tf.shape(root)[1]]
    return tf.einsum(
        "npq,snq->snp", root, tf.random.stateless_normal(shape, seed, dtype=root.dtype)
    )
