"""Joint samples at many places, where the residual is drawn by neighbours."""

import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, SquaredExponential
from support import Separable, assert_close, separable, stations

from tfp_stgp.inference.spaces import residual
from tfp_stgp.models import MarkovGPR, MarkovSGPR, VecchiaGPR

pytestmark = pytest.mark.slow


def square(side):
    cells = np.stack(np.meshgrid(*[np.linspace(0, 3, side)] * 2), -1).reshape(-1, 2)
    return np.column_stack([np.full(len(cells), 2.0), cells])


def errors(root, covariance):
    """The largest in a covariance, and the root mean square, as shares of the largest variance."""
    error = (root @ root.T - covariance) / np.max(covariance)
    return np.abs(error).max(), np.sqrt(np.mean(error**2))


@pytest.mark.parametrize("kernel", [Matern12, Matern32, SquaredExponential])
def test_the_error_of_the_residuals_covariance(kernel):
    model = MarkovSGPR(stations(), Separable(Matern32(), kernel(1.0, 0.8)), 5)
    (space,), X = model.as_problem().placement.spaces, tf.constant(square(35))
    every = tf.range(len(X))
    mix = residual._mixer_by_neighbours(space, X, every, 0 * every)
    root = mix(tf.eye(len(X), batch_shape=[1], dtype=X.dtype)).numpy()
    assert np.all(
        np.less(errors(root, space.residual_covariance(X, space.weights(X))), (0.006, 0.0005))
    )


@pytest.mark.parametrize("kernel", [Matern12, Matern32, SquaredExponential])
def test_the_error_of_a_vecchia_models_samples(kernel, monkeypatch):
    parts = stations(60, places=20), Separable(Matern32(), kernel(1.0, 0.8)), None, 0.1
    model, X = VecchiaGPR(*parts), square(35)
    mean, covariance = MarkovGPR(*parts).predict_f(X, full_cov=True)
    monkeypatch.setattr(tf.random, "stateless_normal", lambda *_, dtype: tf.eye(1225, dtype=dtype))
    root = np.transpose((model.predict_f_samples(X, 1225) - mean)[..., 0])
    assert np.all(np.less(errors(root, covariance[0].numpy()), (0.05, 0.005)))


def test_samples_by_neighbours_have_the_covariance_in_time_too(monkeypatch):
    monkeypatch.setattr(residual, "MOST_EXACT_PLACES", 10)
    X, _ = stations()
    rows = np.vstack([square(4), square(4)[::-2] + [0.4, 0, 0], X[:2]])
    model = MarkovGPR(stations(), separable())
    mean, covariance = model.predict_f(rows, full_cov=True)
    draws = model.predict_f_samples(rows, 20_000, seed=0)[..., 0]
    assert_close(np.mean(draws, 0), mean[:, 0], 0.05)
    assert_close(np.cov(np.transpose(draws)), covariance[0], 0.04)
