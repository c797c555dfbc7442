"""The vectorised conditionals against dense solves, and against the dense model's gradient."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from support import assert_close, assert_same_objective, dense_twin, scattered, sum_separable

from tfp_stgp.inference.neighbours import vectorised
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.solvers import vecchia
from tfp_stgp.kernels import Advected
from tfp_stgp.models import VecchiaGPR

pytestmark = pytest.mark.usefixtures("exact_distances")
ROWS, BLOCKS = 120, 530  # More blocks than a tile holds.


def kernel():
    return Matern32(0.8, [2.0, 1.0, 1.5])


def problem(size):
    """Return rows, their values, `observed` and noise, and blocks that lack some neighbours."""
    random = np.random.default_rng(size)
    members = np.argsort(random.random((BLOCKS, ROWS)))[:, :size].astype(np.int32)
    members[:, :-1][random.random((BLOCKS, size - 1)) < 0.1] = -1
    rows = (
        random.normal(size=ROWS),
        1.0 * (random.random(ROWS) < 0.8),
        random.uniform(0.05, 1, ROWS),
    )
    return random.uniform(0, 3, (ROWS, 3)), rows, members


def by_dense_solves(kernel, X, rows, members, latent):
    exact = np.eye(members.shape[1])[-1] * latent
    values, observed, noise = (tf.gather(x, members.clip(0)) for x in rows)
    seen = np.maximum(observed * (members >= 0), exact)
    A = kernel(X[members]) * seen[:, None] * seen[..., None]
    A += tf.linalg.diag(noise * seen * (1 - exact) + 1 - seen)
    weights, y = (
        tf.linalg.solve(A[:, :-1, :-1], A[:, :-1, -1:])[..., 0],
        values * seen * (1 - exact),
    )
    error = y[:, -1] - tf.reduce_sum(weights * y[:, :-1], 1)
    return error, A[:, -1, -1] - tf.reduce_sum(weights * A[:, -1, :-1], 1)


def by_vectors(kernel, X, rows, members, latent):
    summands = split(kernel, 3)[0]
    return vectorised.conditionals(summands, tf.constant(X), rows, tf.constant(members), latent)


def moments_and_gradients(function, X, rows, members, latent):
    dtype, parameters = gpflow.default_float(), kernel()
    rows = tuple(tf.constant(x.astype(dtype)) for x in rows)
    with tf.GradientTape() as tape:
        tape.watch(rows)
        moments = function(parameters, X, rows, members, latent)
    cotangents = list(map(tf.constant, np.random.default_rng(0).random((2, BLOCKS)).astype(dtype)))
    gradients = tape.gradient(moments, [*parameters.trainable_variables, *rows[::2]], cotangents)
    return [*moments, *map(tf.convert_to_tensor, gradients)]


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize(
    ("size", "latent"), [(18, False), (18, True), (2, False), (7, True), (8, False), (96, False)]
)
def test_moments_and_gradients_equal_dense_solves(size, latent):
    given = *problem(size), latent
    ours, dense = (moments_and_gradients(f, *given) for f in (by_vectors, by_dense_solves))
    for x, expected in zip(ours, dense, strict=True):
        assert_close(x, expected, 1e-10)


@pytest.mark.thorough
def test_float32_keeps_the_digits_of_timestamps():
    X, rows, members = problem(18)
    dense = moments_and_gradients(by_dense_solves, X, rows, members, False)
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        ours = moments_and_gradients(by_vectors, X + [1.7e9, 0, 0], rows, members, False)
    for x, expected in zip(ours, dense, strict=True):
        assert x.dtype == tf.float32
        assert_close(x, expected, 1e-4)


def test_a_block_that_is_not_positive_definite_gives_nan_and_spoils_no_other():
    X, (values, observed, noise), members = problem(18)
    observed[5], noise[5] = 1, -2
    rows = tuple(map(tf.constant, (values, observed, noise)))
    _, variance = by_vectors(kernel(), X, rows, members, False)
    assert np.array_equal(np.isnan(variance), (members == 5).any(1))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    "make", [kernel, lambda: Advected(sum_separable(), [0.3, -0.2])], ids=["one term", "a sum"]
)
def test_with_every_row_the_objective_equals_dense_under_a_tape_outside_its_graph(
    make, monkeypatch
):
    monkeypatch.setattr(vectorised, "_FEWEST_BLOCKS", 1)
    monkeypatch.delattr(vecchia, "_given_neighbours")
    model = VecchiaGPR(scattered(18), make(), gpflow.functions.Constant(0.3), noise_variance=0.1)
    loss = tf.function(model.training_loss).get_concrete_function()
    assert_same_objective(loss, dense_twin(model).training_loss, model.trainable_variables)
