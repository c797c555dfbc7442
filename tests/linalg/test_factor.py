import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from tfp_stgp.foundations.tracing import compiled
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.grouped import grouped_matmul, tile


def in_lanes(x):
    return lanes.lanes_last(tf.constant(x))


@pytest.mark.parametrize(("size", "count"), [(1, 3), (3, 2), (7, 1), (30, 1), (51, 1), (30, 2)])
def test_cholesky_equals_numpy(size, count):
    root = np.random.default_rng(0).normal(size=(count, size, size + 2))
    matrix = root @ root.transpose(0, 2, 1)
    found = factor.cholesky(in_lanes(matrix))
    assert_close(lanes.lanes_first(found.factor), np.linalg.cholesky(matrix), 1e-12)
    assert_close(lanes.lanes_first(found.inverse), np.linalg.inv(np.linalg.cholesky(matrix)), 1e-11)
    assert_close(found.log_determinant, np.linalg.slogdet(matrix)[1], 1e-12)


def test_cholesky_by_rows_has_the_right_gradient_and_flags_indefinite_matrices_under_xla():
    root = np.random.default_rng(0).normal(size=(14, 20))
    matrix, weights = tf.constant(root @ root.T), np.cos(np.arange(196.0)).reshape(14, 14)

    @compiled
    def ours(matrix):
        found = factor.cholesky(lanes.symmetrise(matrix[..., None]))
        both = (found.factor + found.inverse)[..., 0]
        return tf.reduce_sum(weights * both) + found.log_determinant[0]

    def reference(matrix):
        lower = tf.linalg.cholesky(matrix)
        return tf.reduce_sum(weights * (lower + tf.linalg.inv(lower))) + tf.linalg.logdet(matrix)

    with tf.GradientTape(persistent=True) as tape:
        tape.watch(matrix)
        found, expected = ours(matrix), reference(matrix)
    assert_close(found, expected, 1e-12)
    assert_close(tape.gradient(found, matrix), tape.gradient(expected, matrix), 1e-11)
    assert np.isnan(ours(matrix - np.linalg.eigvalsh(matrix)[:2].mean() * np.eye(14)))


@pytest.mark.parametrize("size", [2, 3, 6])
def test_solve_pivots_and_flags_negative_determinants(size):
    random = np.random.default_rng(0)
    matrix, side = random.normal(size=(20, size, size)), random.normal(size=(20, size, 2))
    matrix[:, 0, 0] = 0
    (solution,), log_determinant = factor.solve(in_lanes(matrix), in_lanes(side))
    assert_close(lanes.lanes_first(solution), np.linalg.solve(matrix, side), 1e-11)
    sign, expected = np.linalg.slogdet(matrix)
    np.testing.assert_allclose(log_determinant, np.where(sign > 0, expected, np.nan))


def test_semidefinite_cholesky_adds_only_what_it_must():
    good = np.array([[2.0, 1], [1, 2]])
    np.testing.assert_array_equal(
        factor.semidefinite_cholesky(tf.constant(good)), tf.linalg.cholesky(good)
    )
    for matrix, tolerance in ((np.ones((4, 4)), 1e-13), (np.ones((4, 4)) - 1e-9 * np.eye(4), 3e-9)):
        root = factor.semidefinite_cholesky(tf.constant(matrix)).numpy()
        assert_close(root @ root.T, matrix, tolerance)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 6), st.integers(1, 2))
def test_apply_and_kron_are_kronecker_products(outer, inner, copies, count):
    random = np.random.default_rng(0)
    a, x = random.normal(size=(count, outer, inner)), random.normal(size=(count, inner * copies, 3))
    full = np.stack([np.kron(each, np.eye(copies)) for each in a])
    assert_close(lanes.kron(in_lanes(a), lanes.eye(copies, tf.float64)), in_lanes(full))
    assert_close(lanes.apply(in_lanes(a), in_lanes(x)), in_lanes(full @ x))
    from_right = lanes.apply(in_lanes(a), lanes.transpose(in_lanes(x)), axis=1)
    assert_close(lanes.transpose(from_right), in_lanes(full @ x))


@given(st.lists(st.sampled_from([0, 1, 2, 5, 200]), min_size=1, max_size=12).filter(any))
def test_grouped_matmul_on_uneven_groups_at_most_doubles_the_rows(counts):
    random, groups = (
        np.random.default_rng(0),
        np.repeat(np.arange(len(counts)), counts).astype("int32"),
    )
    rows, matrices = random.normal(size=(len(groups), 3)), random.normal(size=(len(counts), 3, 2))
    assert_close(
        grouped_matmul(rows, groups, matrices), np.einsum("nf,nfr->nr", rows, matrices[groups])
    )
    assert tf.size(tile(groups).rows) <= 2 * len(groups)
