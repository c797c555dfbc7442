import numpy as np
import pytest
import tensorflow as tf
from hypothesis import example, given
from hypothesis import strategies as st
from support import assert_close

from tfp_stgp.linalg import cyclic_reduction, recursion


def random_matrix(count, size, seed=0):
    """A dense block-tridiagonal matrix, and a function that reads a matrix's blocks."""
    root = np.random.default_rng(seed).normal(size=(count * size,) * 2)
    root *= np.kron(np.eye(count) + np.eye(count, k=-1), np.ones((size, size)))
    index = np.arange(count)

    def blocks(matrix):
        matrix = matrix.reshape(count, size, count, size)
        return matrix[index, :, index], matrix[index[1:], :, index[:-1]]

    return root @ root.T + np.eye(count * size), blocks


@given(st.integers(1, 20), st.integers(1, 3))
@example(1, 2)
@example(2, 2)
def test_equals_the_dense_matrix_for_any_length(count, size):
    matrix, blocks = random_matrix(count, size)
    factor, rhs = (
        cyclic_reduction(*blocks(matrix)),
        np.random.default_rng(1).normal(size=(count, size, 4)),
    )
    solution = np.linalg.solve(matrix, rhs.reshape(-1, 4)).reshape(rhs.shape)
    assert_close(factor.log_determinant(), np.linalg.slogdet(matrix)[1], 1e-12)
    assert_close(factor.solve(rhs), solution, 1e-12)
    assert_close(factor.solve(rhs[..., 0]), solution[..., 0], 1e-12)
    assert_close(
        np.vstack(factor.inverse_blocks()), np.vstack(blocks(np.linalg.inv(matrix))), 1e-12
    )


def test_batches_under_xla_with_the_gradient_that_the_inverse_predicts():
    pairs = [blocks(matrix) for matrix, blocks in (random_matrix(3, 2, seed) for seed in (0, 1))]
    diagonal, lower = (tf.constant(np.stack(part)) for part in zip(*pairs, strict=True))

    @tf.function(jit_compile=True)
    def run(diagonal, lower):
        with tf.GradientTape() as tape:
            tape.watch(lower)
            factor = cyclic_reduction(diagonal, lower)
            value = factor.log_determinant()
        return value, tape.gradient(value, lower), factor.inverse_blocks().lower

    value, gradient, inverse = run(diagonal, lower)
    assert_close(value, [np.linalg.slogdet(random_matrix(3, 2, seed)[0])[1] for seed in (0, 1)])
    assert_close(gradient, 2 * inverse)


def test_bad_matrices_are_named():
    matrix, blocks = random_matrix(4, 2)
    diagonal, lower = blocks(matrix)
    with pytest.raises(ValueError, match="`diagonal`"):
        cyclic_reduction(diagonal[0], lower)
    with pytest.raises(ValueError, match="`lower`"):
        cyclic_reduction(diagonal, diagonal)
    with pytest.raises(ValueError, match="`rhs`"):
        cyclic_reduction(diagonal, lower).solve(np.ones((3, 2)))
    with pytest.raises(tf.errors.InvalidArgumentError, match="not positive definite"):
        cyclic_reduction(diagonal, 50 * lower)


@pytest.mark.parametrize("count", [1, 5, 300])
@pytest.mark.parametrize("recurse", [recursion.in_turn, recursion.by_doubling])
def test_affine_recursions(recurse, count):
    random = np.random.default_rng(0)
    matrices, offsets = 0.5 * random.normal(size=(count, 2, 2)), random.normal(size=(count, 2, 3))
    states = [np.zeros((2, 3))]
    for matrix, offset in zip(matrices, offsets, strict=True):
        states.append(matrix @ states[-1] + offset)
    assert_close(recurse(tf.constant(matrices), tf.constant(offsets)), states[1:], 1e-12)
