"""`MarkovGaussianProcess` at stations, against the dense Gaussian."""

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern32, White
from support import assert_close, assert_same_objective, queries, separable, stations

from tfp_stgp.distributions import MarkovGaussianProcess

pytestmark = pytest.mark.slow

X = stations(24, places=3)[0]  # In no order, with gaps and repeats.


def one_output():
    return separable() + Matern32(0.3, active_dims=[0])


def two_outputs():
    return gpflow.kernels.LinearCoregionalization([separable() + White(0.1)], [[1.0], [-0.5]])


def dense(kernel, left, right=None):
    matrix = kernel(left, right, full_cov=True)
    return tf.reshape(matrix, [np.prod(matrix.shape[: len(matrix.shape) // 2]), -1])


@pytest.mark.parametrize("make", [one_output, two_outputs])
@pytest.mark.thorough(after=1)
def test_density_moments_and_draws_are_the_dense_gaussians(make):
    kernel, count = make(), 4096
    process = MarkovGaussianProcess(kernel, X, 0.1, lambda rows: rows[:, 1])
    mean, outputs = np.repeat(X[:, 1], process.event_shape[1]), process.event_shape[1]
    covariance = dense(kernel, X).numpy() + 0.1 * np.eye(len(mean))
    draws = process.sample(count, seed=0).numpy()
    assert draws.shape == (count, len(X), outputs)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(count, -1) - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(len(mean)), atol=6 / count**0.5)
    assert_close(process.variance(), np.diag(covariance).reshape(-1, outputs))
    draws[:2, 3, 0] = np.nan
    seen = ~np.isnan(draws[0]).ravel()
    law = scipy.stats.multivariate_normal(mean[seen], covariance[seen][:, seen])
    assert_close(process.log_prob(draws[:2]), law.logpdf(draws[:2].reshape(2, -1)[:, seen]))


def test_gradients_and_predictions_anywhere_are_gpflows():
    kernel, Y, new = one_output(), np.sin(X[:, :1]), queries(X)
    process = MarkovGaussianProcess(kernel, X, 0.1)
    model = gpflow.models.GPR((X, Y), kernel, noise_variance=0.1)
    variables = kernel.trainable_variables
    assert_same_objective(lambda: process.log_prob(Y), model.log_marginal_likelihood, variables)
    mean, covariance = process.posterior_marginals(Y, index_points=new)
    assert_close([mean, covariance[..., 0]], model.predict_f(new))


def test_tfps_own_model_has_the_same_density_on_a_set_of_stations():
    grid = np.column_stack([np.repeat([0.0, 0.4, 1.9, 2.0], 3), np.tile(X[:3, 1:], (4, 1))])
    for kernel, outputs in ((one_output(), 1), (two_outputs(), 2)):
        process = MarkovGaussianProcess(kernel, grid, 0.1, lambda rows: rows[:, 1])
        value = np.random.default_rng(0).normal(size=(12, outputs))
        covariance = dense(kernel, grid) + 0.1 * np.eye(value.size)
        law = scipy.stats.multivariate_normal(np.repeat(grid[:, 1], outputs), covariance)
        assert_close(process.to_lgssm().log_prob(value.reshape(4, -1)), law.logpdf(value.ravel()))


def test_bad_arguments_are_named():
    scattered, process = np.random.default_rng(0).random((9000, 3)), MarkovGaussianProcess
    tfps = tfp.math.psd_kernels.MaternOneHalf()
    for build, message in [
        (lambda: process(separable(), X).to_lgssm(), "the same stations in the same order"),
        (lambda: process(separable(), tf.Variable(X)), "must be constants"),
        (lambda: process(separable(), scattered), "9,000 distinct places"),
        (lambda: process(Matern32(), X), "not separable"),
        (lambda: process(tfps, X), "use stgp.kernels.Separable"),
        (lambda: process(separable(), X).posterior_marginals(X[:, :1], index_points=[0]), "N, 3"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()
