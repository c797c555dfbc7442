"""Posteriors and samples of a batch whose members share a sweep."""

import threading

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Constant, Cosine, Matern12, Matern32, White
from support import assert_close, random_leg

from tfp_stgp.distributions import LEG, MarkovGaussianProcess
from tfp_stgp.distributions.batching import Batched, map_batch
from tfp_stgp.inference.engines import members
from tfp_stgp.kernels import Separable

psd = tfp.math.psd_kernels
RANDOM = np.random.default_rng(0)
TIMES = RANDOM.permutation(np.append(RANDOM.uniform(0, 30, 298), [4.0, 4.0]))  # two pieces
QUERIES = np.array([31.0, 4.0, -2.0, 12.3])
SCALES = np.linspace(0.5, 3, 35)  # two groups of lanes, the second mostly spare
thorough = pytest.mark.thorough


def matern(scales=SCALES, kind=psd.MaternThreeHalves):
    kernel = kind(np.float64(1.3), scales)
    return MarkovGaussianProcess(kernel, TIMES, 0.1 * scales, lambda X: 0.1 * X)


def values_for(distribution):
    random = np.random.default_rng(1)
    value = random.normal(size=distribution.event_shape)
    return np.where(random.random(value.shape) < 0.1, np.nan, value)


@pytest.fixture
def in_turn(monkeypatch):
    """Return a function that evaluates another with the members one after another."""

    def evaluate(function):
        with monkeypatch.context() as patch:
            patch.setattr(members, "lanes_for_queries", lambda *_: 1)
            return function()

    return evaluate


def test_posteriors_equal_tfps_dense_regression():
    batch = matern()
    value = values_for(batch)
    seen = ~np.isnan(value[:, 0])
    assert batch._lanes(True) == 32
    dense = tfp.distributions.GaussianProcessRegressionModel(
        batch.kernel,
        QUERIES[:, None],
        TIMES[seen, None],
        value[seen, 0],
        observation_noise_variance=0.1 * SCALES,
        predictive_noise_variance=np.float64(0),
        mean_fn=lambda X: 0.1 * X[..., 0],
        jitter=0,
    )
    mean, covariance = batch.posterior_marginals(value, index_points=QUERIES)
    assert_close(mean[..., 0], dense.mean())
    assert_close(covariance[..., 0, 0], dense.variance())


def test_samples_have_the_dense_covariance_even_at_repeated_and_very_close_times():
    times, scales = np.array([0.0, 1e-7, 0.5, 0.5, 0.5001, 2.0]), np.repeat([0.4, 3.0], 128)
    kernel = psd.MaternFiveHalves(length_scale=scales)
    batch = MarkovGaussianProcess(kernel, times)
    assert batch._lanes(True) == 32
    draws = batch.sample(64, seed=(0, 1)).numpy()[..., 0]
    np.testing.assert_array_equal(draws[..., 2], draws[..., 3])
    assert np.abs(draws[..., 0] - draws[..., 1]).max() < 1e-5
    for group in (slice(0, 128), slice(128, None)):
        expected = kernel.matrix(times[:, None], times[:, None])[group][0]
        np.testing.assert_allclose(np.cov(draws[:, group].reshape(-1, 6).T), expected, atol=0.05)


def test_a_graph_maps_over_a_large_constant_without_hanging():
    @tf.function(autograph=False)
    def scaled_sums(scales):
        parts = Batched(tf.constant(np.ones((400_000, 1))), 2), Batched(scales, 0)
        return map_batch(lambda member: tf.reduce_sum(member[0]) * member[1], parts)

    found, scales = [], tf.constant(SCALES[:2])
    worker = threading.Thread(target=lambda: found.append(scaled_sums(scales)), daemon=True)
    worker.start()
    worker.join(60)
    assert_close(found[0], 400_000 * SCALES[:2])


def leg():
    N, R, B, Lambda = random_leg(3, 2)
    return LEG(TIMES, np.stack([N, 2 * N, N / 2])[:, None], R, np.stack([B, -B, B**2]), Lambda)


def singular_sum():
    return MarkovGaussianProcess(Cosine(0.5, 1.3) + Constant(0.3) + White(0.1), TIMES, SCALES[:9])


def two_stations():
    rows = np.column_stack([np.round(TIMES), np.arange(300) % 2])
    return MarkovGaussianProcess(Separable(Matern12(), Matern32()), rows, SCALES[:9])


@thorough
@pytest.mark.parametrize("make", [matern, leg, singular_sum, two_stations])
def test_lanes_give_what_each_member_gives_alone(make, in_turn):
    batch = make()
    assert batch._lanes(True) > 1

    def answers():
        return *batch.posterior_marginals(values_for(batch)), batch.sample(3, seed=(2, 3))

    (mean, covariance, draws), expected = answers(), in_turn(answers)
    assert_close(mean, expected[0])
    assert_close(covariance, expected[1])
    # A singular process noise gets a jitter of the size of rounding, and a draw has its root.
    assert_close(draws, expected[2], 1e-5)


@thorough
def test_gradients_pass_through_the_lanes(in_turn):
    scales = tf.constant(SCALES[:9])

    def gradients():
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(scales)
            batch = matern(scales, psd.MaternOneHalf)
            mean, covariance = batch.posterior_marginals(values_for(batch), index_points=QUERIES)
            scores = [tf.sin(x) for x in (mean + covariance[..., 0], batch.sample(2, seed=(0, 1)))]
        return [tape.gradient(score, scales) for score in scores]

    for found, expected in zip(gradients(), in_turn(gradients), strict=True):
        assert_close(found, expected, 1e-6)


@thorough
def test_float32_in_a_graph_for_any_number_of_times():
    @tf.function(input_signature=[tf.TensorSpec([None], tf.float64)], autograph=False)
    def answers(times):
        kernel = psd.MaternThreeHalves(np.float32(1.3), np.float32(SCALES[:9]))
        batch = MarkovGaussianProcess(kernel, times, np.float32(0.1))
        value = tf.cast(tf.sin(times), tf.float32)[:, None]
        return batch.posterior_marginals(value).mean, batch.sample(seed=(0, 1))

    mean, draws = answers(TIMES)
    exact = MarkovGaussianProcess(psd.MaternThreeHalves(np.float64(1.3), SCALES[2]), TIMES, 0.1)
    assert_close(mean[2], exact.posterior_marginals(np.sin(TIMES)[:, None]).mean, 1e-4)
    assert draws.dtype == tf.float32 and draws.shape == (9, 300, 1) and 0.5 < np.std(draws) < 2.5
