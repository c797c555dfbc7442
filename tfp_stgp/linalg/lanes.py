"""Products of batches of small matrices, which are stored as `[rows, columns, lanes]`.

The batch is the last axis, so each of its members is one lane of the processor's vector unit, and
a product of tiny matrices is a few vector operations. A single large matrix is the same thing with
one lane, and a lane axis of length one broadcasts.
"""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
import tensorflow as tf

# Up to these inner sizes, sums of outer products beat a call to a matrix-product routine.
_UNROLL_ONE_LANE = 4
_UNROLL_MANY_LANES = 12
_LEAST_STORED_LANES = 16  # LLVM unrolls a loop over fewer, and then finds what repeats itself.


def total(terms: Iterable[tf.Tensor]) -> tf.Tensor:
    """Add up one or more tensors, with broadcasting."""
    return functools.reduce(tf.add, terms)


def constant(matrix: np.ndarray | tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    """Give a matrix [rows, columns] one lane. A matrix that has lanes keeps them."""
    if isinstance(matrix, np.ndarray):
        return tf.constant(matrix[..., None], dtype)
    return matrix if matrix.shape.rank == 3 else tf.expand_dims(matrix, -1)


def eye(size: int, dtype: tf.DType) -> tf.Tensor:
    return constant(np.eye(size), dtype)


def transpose(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [1, 0, 2])


def symmetrise(x: tf.Tensor) -> tf.Tensor:
    return x if x.shape[:2] == [1, 1] else 0.5 * (x + transpose(x))


def lanes_first(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [x.shape.rank - 1, *range(x.shape.rank - 1)])


def lanes_last(x: tf.Tensor) -> tf.Tensor:
    return tf.transpose(x, [*range(1, x.shape.rank), 0])


def reshape(x: tf.Tensor, *shape: int) -> tf.Tensor:
    """Reshape all but the lane axis."""
    return tf.reshape(x, [*shape, x.shape[-1] or -1])


def spread(x: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Broadcast `x` to as many lanes as `like` has."""
    count = like.shape[-1] or tf.shape(like)[-1]
    if like.shape[-1] is not None and x.shape[-1] == like.shape[-1]:
        return x
    return tf.broadcast_to(x, [*x.shape[:-1], count])


def materialised(x: tf.Tensor) -> tf.Tensor:
    """Return `x`, in such a way that XLA computes it once and stores it.

    XLA's CPU backend recomputes sums and products wherever they are read, so a chain of matrix
    products costs the product of their sizes. It never repeats a division. This one is by exactly
    1, which XLA cannot see, and LLVM then removes it. A matrix with few lanes is left alone.
    """
    if (x.shape[-1] or 0) < _LEAST_STORED_LANES:
        return x
    return x / tf.where(x > x, tf.constant(2, x.dtype), 1)


def matmul(
    a: tf.Tensor, b: tf.Tensor, *, transpose_a: bool = False, transpose_b: bool = False
) -> tf.Tensor:
    """Multiply two matrices in each lane."""
    inner = a.shape[0 if transpose_a else 1]
    one_lane = a.shape[2] == 1 and b.shape[2] == 1
    if inner <= (_UNROLL_ONE_LANE if one_lane else _UNROLL_MANY_LANES):
        columns = tf.split(transpose(a) if transpose_a else a, inner, axis=1)
        rows = tf.split(transpose(b) if transpose_b else b, inner, axis=0)
        return total(map(tf.multiply, columns, rows))
    if one_lane:
        product = tf.matmul(tf.squeeze(a, 2), tf.squeeze(b, 2), transpose_a, transpose_b)
        return tf.expand_dims(product, 2)
    return lanes_last(tf.matmul(lanes_first(a), lanes_first(b), transpose_a, transpose_b))


def apply(a: tf.Tensor, x: tf.Tensor, axis: int = 0) -> tf.Tensor:
    """Return (a ⊗ I) x along axis 0, or x (a ⊗ I)' along axis 1, without forming a ⊗ I."""
    outer, inner = a.shape[:2]
    if x.shape[axis] == inner:
        return matmul(a, x) if axis == 0 else matmul(x, a, transpose_b=True)
    if max(outer, inner) <= _UNROLL_ONE_LANE:
        # Slices vectorise, whereas a fused reshape costs an integer division per entry.
        parts = tf.split(x, inner, axis)
        return tf.concat([total(map(tf.multiply, row, parts)) for row in _entries(a)], axis)
    if axis == 1:
        return transpose(apply(a, transpose(x)))
    copies, columns = x.shape[0] // inner, x.shape[1]
    return reshape(matmul(a, reshape(x, inner, copies * columns)), outer * copies, columns)


def _entries(a: tf.Tensor) -> list[list[tf.Tensor]]:
    return [tf.unstack(row) for row in tf.unstack(a)]


def select(a: np.ndarray | tf.Tensor, x: tf.Tensor, axis: int = 0) -> tf.Tensor:
    """Do what `apply` does, for a matrix `a` without lanes. A row of 0s and 1s costs only
    slices.
    """
    if isinstance(a, np.ndarray) and len(a) == 1 and a.any() and np.isin(a, (0, 1)).all():
        parts = tf.split(x, a.shape[1], axis=axis)
        return total(parts[index] for index in np.flatnonzero(a))
    return apply(constant(a, x.dtype), x, axis)


def sandwich(a: np.ndarray | tf.Tensor | None, x: tf.Tensor) -> tf.Tensor:
    """Return a x a' for a matrix `a` without lanes, or `x` itself if `a` is None."""
    return x if a is None else select(a, select(a, x), axis=1)


def kron(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return the Kronecker product a ⊗ b in each lane."""
    (i, j), (k, m) = a.shape[:2], b.shape[:2]
    if max(i, j) <= _UNROLL_ONE_LANE < k:
        return tf.concat([tf.concat([entry * b for entry in row], 1) for row in _entries(a)], 0)
    return reshape(reshape(a, i, 1, j, 1) * reshape(b, 1, k, 1, m), i * k, j * m)


def block_diagonal(blocks: Sequence[tf.Tensor]) -> tf.Tensor:
    ends = np.cumsum([block.shape[:2] for block in blocks], axis=0)
    return total(
        tf.pad(block, [*zip(end - block.shape[:2], ends[-1] - end, strict=True), (0, 0)])
        for block, end in zip(blocks, ends, strict=True)
    )


def polynomial(coefficients: Sequence[tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    """Evaluate Σ coefficients[k] x^k by Horner's rule, for x of shape [lanes]."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value
