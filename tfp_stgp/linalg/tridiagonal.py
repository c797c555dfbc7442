"""Cyclic reduction: the Cholesky factorisation of a block-tridiagonal matrix in log2(T) stages.

Each stage eliminates all the even blocks at once. What remains on the odd blocks is
block-tridiagonal again, and half the size (Loper, Blei, Cunningham and Paninski, 2020, section
3.1).
"""

from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.conversion import as_floats, finite

_transpose = tf.linalg.matrix_transpose


class BlockTridiagonal(NamedTuple):
    """A symmetric matrix of T × T blocks.

    :param diagonal: [..., T, d, d].
    :param lower: [..., T - 1, d, d], the blocks just below the diagonal.
    """

    diagonal: tf.Tensor  # [..., T, d, d]
    lower: tf.Tensor  # [..., T - 1, d, d]; lower[i] is the block in row i + 1 and column i


class _Stage(NamedTuple):
    """The elimination of the even blocks in one stage.

    In a solve, even block j is (root[j] root[j]')⁻¹ times its right-hand side, less left[j] times
    odd block j - 1, less right[j] times odd block j. Each array is [..., even blocks, d, d].
    """

    root: tf.Tensor
    left: tf.Tensor
    right: tf.Tensor
    odd: int  # how many odd blocks there are


def _window(x: tf.Tensor, start: int, count: int) -> tf.Tensor:
    """Return `count` blocks from number `start` on, with zeros where there are none."""
    before, after = max(-start, 0), max(start + count - x.shape[-3], 0)
    padded = tf.pad(x, [(0, 0)] * (x.shape.rank - 3) + [(before, after), (0, 0), (0, 0)])
    return padded[..., start + before : start + before + count, :, :]


def _even_and_odd(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return x[..., 0::2, :, :], x[..., 1::2, :, :]


def _interleave(even: tf.Tensor, odd: tf.Tensor, count: int) -> tf.Tensor:
    """Merge even and odd blocks back into `count` blocks in their own order."""
    pairs = tf.stack([even, _window(odd, 0, even.shape[-3])], -3)
    shape = tf.concat([tf.shape(even)[:-3], [2 * even.shape[-3]], tf.shape(even)[-2:]], 0)
    merged = tf.ensure_shape(
        tf.reshape(pairs, shape), [*even.shape[:-3], 2 * even.shape[-3], *even.shape[-2:]]
    )
    return merged[..., :count, :, :]


def _onto_odd(stage: _Stage, from_left: tf.Tensor, from_right: tf.Tensor) -> tf.Tensor:
    """Return what each odd block receives from the even blocks before and after it."""
    return _window(tf.matmul(stage.right, from_left, transpose_a=True), 0, stage.odd) + _window(
        tf.matmul(stage.left, from_right, transpose_a=True), 1, stage.odd
    )


class BlockTridiagonalFactor:
    """The factorisation of a block-tridiagonal matrix, as `cyclic_reduction` returns it."""

    def __init__(self, stages: list[_Stage]) -> None:
        self._stages = stages

    def log_determinant(self) -> tf.Tensor:
        """Return the logarithm of the matrix's determinant, with the batch shape [...]."""
        logs = (tf.math.log(tf.linalg.diag_part(stage.root)) for stage in self._stages)
        return 2 * tf.add_n([tf.reduce_sum(log, (-2, -1)) for log in logs])

    def solve(self, rhs: Any) -> tf.Tensor:
        """Return the matrix's inverse times some vectors.

        :param rhs: [..., T, d] or [..., T, d, columns]. The result has the same shape.
        """
        root, odd = self._stages[0].root, self._stages[0].odd
        expected = root.shape[:-3].concatenate([root.shape[-3] + odd, root.shape[-1]])
        rhs = tf.cast(as_floats(rhs=rhs)[0], root.dtype)
        if rhs.shape.is_compatible_with(expected):
            return self.solve(rhs[..., None])[..., 0]
        if not rhs.shape[:-1].is_compatible_with(expected):
            raise ValueError(
                f"`rhs` must have shape {expected}, or that and columns, not {rhs.shape}."
            )
        evens = []
        for stage in self._stages:
            even, rhs = _even_and_odd(rhs)
            evens.append(tf.linalg.cholesky_solve(stage.root, even))
            rhs -= _onto_odd(stage, even, even)
        for stage, even in zip(self._stages[::-1], evens[::-1], strict=True):
            count = even.shape[-3]
            even -= stage.left @ _window(rhs, -1, count) + stage.right @ _window(rhs, 0, count)
            rhs = _interleave(even, rhs, count + stage.odd)
        return rhs

    def inverse_blocks(self) -> BlockTridiagonal:
        """Return the blocks of the matrix's inverse that are on and just below the diagonal."""
        diagonal = lower = self._stages[-1].root[..., :0, :, :]
        for root, left, right, odd in self._stages[::-1]:
            count = root.shape[-3]
            between = _window(lower, -1, count)
            with_left = -left @ _window(diagonal, -1, count) - right @ between
            with_right = -left @ _transpose(between) - right @ _window(diagonal, 0, count)
            identity = tf.linalg.diag(tf.ones_like(root[..., 0]))
            even = tf.linalg.cholesky_solve(root, identity)
            even -= with_left @ _transpose(left) + with_right @ _transpose(right)
            diagonal = _interleave(even, diagonal, count + odd)
            lower = _interleave(_transpose(with_right), with_left[..., 1:, :, :], count + odd - 1)
        return BlockTridiagonal(diagonal, lower)


def cyclic_reduction(diagonal: Any, lower: Any) -> BlockTridiagonalFactor:
    """Factor a symmetric positive-definite block-tridiagonal matrix.

    :param diagonal: [..., T, d, d], for any T known when the graph is built.
    :param lower: [..., T - 1, d, d]; lower[i] is the block in row i + 1 and column i.
    """
    diagonal, lower = as_floats(diagonal=diagonal, lower=lower)
    shape = diagonal.shape
    if shape.rank < 3 or not shape[-3] or shape[-2] != shape[-1]:
        raise ValueError(f"`diagonal` must have shape [..., T, d, d] with T >= 1, not {shape}.")
    expected = shape[:-3].concatenate([shape[-3] - 1, *shape[-2:]])
    if not lower.shape.is_compatible_with(expected):
        raise ValueError(
            f"`lower` must have shape {expected} to match `diagonal`, not {lower.shape}."
        )
    stages = []
    while diagonal.shape[-3]:
        (even, diagonal), (after, before) = _even_and_odd(diagonal), _even_and_odd(lower)
        count = even.shape[-3]
        to_left, to_right = _window(before, -1, count), _transpose(_window(after, 0, count))
        root = finite(
            tf.linalg.cholesky(even), "The block-tridiagonal matrix is not positive definite"
        )
        left, right = (tf.linalg.cholesky_solve(root, x) for x in (to_left, to_right))
        stages.append(_Stage(root, left, right, diagonal.shape[-3]))
        diagonal -= _onto_odd(stages[-1], to_right, to_left)
        lower = -_window(
            tf.matmul(to_right, left, transpose_a=True), 1, max(diagonal.shape[-3] - 1, 0)
        )
    return BlockTridiagonalFactor(stages)
