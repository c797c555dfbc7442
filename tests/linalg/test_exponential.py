import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf
from support import assert_close, value_and_gradient

from tfp_stgp.linalg.exponential import exponential, taylor_table

GAPS = np.array([0, 1e-12, 1e-3, 0.4, 1.0, 7.0, 300.0])


@pytest.mark.parametrize(
    "matrix",
    [[[-1.0, 1], [0, -1]], [[0.0, 2], [-2, 0]], [[-30.0, 3], [1, -0.2]], [[0.0, 0], [0, 0]]],
    ids=["defective", "rotation", "stiff", "zero"],
)
def test_value_and_gradient_equal_scipy(matrix):
    matrix, weights = np.array(matrix), np.random.default_rng(0).normal(size=(2, 2, len(GAPS)))
    variable = tf.constant(matrix)

    def ours():
        rate, table = taylor_table(variable)
        return exponential(table, rate * GAPS)

    assert_close(ours(), np.stack([scipy.linalg.expm(gap * matrix) for gap in GAPS], -1), 1e-11)
    expected = sum(
        gap * scipy.linalg.expm_frechet(gap * matrix.T, weights[..., i])[1]
        for i, gap in enumerate(GAPS)
    )
    gradient = value_and_gradient(lambda: tf.reduce_sum(ours() * weights), [variable])[1]
    assert_close(gradient, expected.ravel(), 1e-10)
