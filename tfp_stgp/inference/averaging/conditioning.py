"""Conditioning K kernels on series that share their inputs, in time linear in their length.

With C = L L' the covariance of a series' differences d, everything follows from L⁻¹ d and L⁻¹ k,
where k is the covariance with the queries. L⁻¹ is a Kalman filter whose step is a block of rows. A
leading submatrix of L serves any shorter series, so their lengths may differ. In shapes, C counts
the columns of a batch, and Q the queries.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from .structural import StructuralKernels

BLOCK_ROWS = 128


def _own_covariance(kernels: StructuralKernels, inputs: tf.Tensor) -> tf.Tensor:
    """Return the covariance [K, N, N] of the differences at these inputs, with their noise."""
    covariance = kernels.covariance(inputs, inputs)
    return tf.linalg.set_diag(covariance, tf.linalg.diag_part(covariance) + kernels.noise[:, None])


def whiten(kernels: StructuralKernels, inputs: Any, columns: Any) -> tuple[tf.Tensor, tf.Tensor]:
    """Return L⁻¹ columns [K, N, C], and the diagonal [K, N] of L.

    :param inputs: [N, 1 + P], in order of age, with N at least 1.
    :param columns: [K, N, C], or [1, N, C] if they are the same for every kernel.
    """
    size, transpose = BLOCK_ROWS, tf.linalg.matrix_transpose
    root = tf.linalg.cholesky(_own_covariance(kernels, inputs[:size]))
    white = tf.linalg.triangular_solve(root, columns[:, :size])
    if tf.executing_eagerly() and len(inputs) <= size:
        return white, tf.linalg.diag_part(root)

    def written(root: tf.Tensor, white: tf.Tensor) -> tf.Tensor:
        """Pack a block's diagonal of L and its whitened columns as [rows, K, 1 + C]."""
        return tf.transpose(tf.concat([tf.linalg.diag_part(root)[..., None], white], 2), [1, 0, 2])

    def step(start: Any, root: Any, white: Any, known: Any, mean: Any, explained: Any, out: Any):  # type: ignore[no-untyped-def]
        """Absorb the block before `start` into the state, and whiten the next."""
        before, block = inputs[start - size : start], inputs[start : start + size]
        age = before[-1, 0]
        lag = age - inputs[tf.maximum(start - size - 1, 0), 0]
        unexplained = kernels.state(before, age) - kernels.transition(known, lag)
        gain = tf.linalg.triangular_solve(root, transpose(unexplained))
        mean = kernels.transition(mean, lag) + tf.matmul(gain, white, transpose_a=True)
        explained = kernels.transition(transpose(kernels.transition(explained, lag)), lag)
        explained += tf.matmul(gain, gain, transpose_a=True)
        emission = kernels.emission(block, age)
        known = tf.matmul(explained, emission, transpose_b=True)
        root = tf.linalg.cholesky(_own_covariance(kernels, block) - emission @ known)
        white = tf.linalg.triangular_solve(root, columns[:, start : start + size] - emission @ mean)
        out = out.write(start // size, written(root, white))
        return start + size, root, white, known, mean, explained, out

    rows = tf.shape(inputs)[0]
    out = tf.TensorArray(tf.float64, (rows - 1) // size + 1, infer_shape=False)
    known = tf.zeros_like(kernels.state(inputs[:size], inputs[:size][-1, 0]))
    state = known, known @ tf.zeros_like(white), tf.matmul(known, known, transpose_b=True)
    any_shape = [tf.TensorShape([None] * 3)] * 5
    *_, out = tf.while_loop(
        lambda start, *_: start < rows,
        step,
        (tf.constant(size), root, white, *state, out.write(0, written(root, white))),
        (tf.TensorShape([]), *any_shape, tf.TensorShape(None)),
    )
    both = tf.transpose(out.concat(), [1, 0, 2])
    return both[..., 1:], both[..., 0]


class SeriesBatch(NamedTuple):
    """A batch of C series, in which each one's inputs are the first rows of the longest one's."""

    inputs: Any  # [N, 1 + P]: each row's age, and its design less that of the last row
    differences: Any  # [N, C], from each series' last value
    counts: Any  # [C]: the number of differences that each series has

    def mask(self) -> tf.Tensor:
        """Return a mask [N, C] that is 1 at the rows that each series has."""
        return tf.transpose(tf.sequence_mask(self.counts, tf.shape(self.inputs)[0], tf.float64))


def evidence_terms(kernels: StructuralKernels, batch: SeriesBatch) -> tuple[tf.Tensor, tf.Tensor]:
    """Return d' C⁻¹ d and log |L|, each [K, C]."""
    white, diagonal = whiten(kernels, batch.inputs, batch.differences[None])
    mask = batch.mask()
    return tf.reduce_sum(tf.square(white) * mask, 1), tf.math.log(diagonal) @ mask


def project(kernels: StructuralKernels, batch: SeriesBatch, columns: Any) -> tuple[tf.Tensor, ...]:
    """Return d' C⁻¹ d [K, C], d' C⁻¹ k [K, C, Q] and L⁻¹ k [K, N, Q], for `columns` k [K, N, Q]."""
    count = tf.shape(batch.differences)[1]
    differences = tf.tile(batch.differences[None], [tf.shape(columns)[0], 1, 1])
    both = whiten(kernels, batch.inputs, tf.concat([differences, columns], 2))[0]
    white, projected = both[..., :count] * batch.mask(), both[..., count:]
    products = tf.matmul(white, projected, transpose_a=True)
    return tf.reduce_sum(tf.square(white), 1), products, projected


def marginals(
    kernels: StructuralKernels, batch: SeriesBatch, queries: Any
) -> tuple[tf.Tensor, ...]:
    """Return d' C⁻¹ d [K, C], and the mean and variance [K, C, Q] of f less the last value."""
    squares, mean, projected = project(kernels, batch, kernels.covariance(batch.inputs, queries))
    explained = tf.matmul(batch.mask(), tf.square(projected), transpose_a=True)
    return squares, mean, tf.nn.relu(kernels.diagonal(queries)[:, None] - explained)


def precisions(kernels: StructuralKernels, batch: SeriesBatch, rows: Any) -> tuple[tf.Tensor, ...]:
    """Return d' C⁻¹ d [K, C], and (J y)ᵢ and Jᵢᵢ [K, C, Q], where J is the precision of y.

    These give the leave-one-out moments (Rasmussen and Williams, 2006, equation 5.12).

    :param rows: [Q], counted back from the last row, which is 0 and is in every difference.
    """
    steps = tf.one_hot(rows - 1, tf.shape(batch.inputs)[0], axis=0, dtype=tf.float64)
    steps -= tf.cast(rows == 0, tf.float64)
    columns = tf.tile(steps[None], [tf.size(kernels.noise), 1, 1])
    squares, shifts, projected = project(kernels, batch, columns)
    return squares, shifts, tf.matmul(batch.mask(), tf.square(projected), transpose_a=True)
