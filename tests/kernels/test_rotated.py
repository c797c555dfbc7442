"""`Rotated`, against the metric that defines it and in every kind of model."""

import pickle

import gpflow
import numpy as np
import pytest
import scipy.spatial.distance
import tensorflow as tf
from gpflow.kernels import Linear, Matern12, Matern32
from support import assert_close, assert_equals_dense, queries, scattered, stations

import tfp_stgp as stgp
from tfp_stgp.inference.neighbours.rankings import rankings
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.kernels import Rotated, Separable
from tfp_stgp.models import MarkovGPR, VecchiaGPR

RANGES, ANGLE = [3.0, 0.3], 0.6
X = np.random.default_rng(0).uniform(0, 3, (60, 3))


def distances():
    along, across = np.array([[np.cos(ANGLE), np.sin(ANGLE)], [-np.sin(ANGLE), np.cos(ANGLE)]])
    metric = np.outer(along, along) / RANGES[0] ** 2 + np.outer(across, across) / RANGES[1] ** 2
    return scipy.spatial.distance.cdist(X[:, 1:], X[:, 1:], "mahalanobis", VI=metric)


def in_space_time():
    return Separable(Matern32(), Rotated(Matern32(0.8, RANGES), ANGLE))


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: Rotated(Matern12(2.0, RANGES), ANGLE, active_dims=[1, 2]),
        lambda: Rotated(Matern12(2.0, RANGES, active_dims=[1, 2]), ANGLE),
        lambda: Rotated(Matern12(2.0, RANGES[::-1], active_dims=[2, 1]), -ANGLE),
        lambda: Rotated(Matern12(2.0, [1e9, *RANGES]), ANGLE, plane=(1, 2)),
    ],
)
def test_the_first_lengthscale_lies_along_the_angle(kernel):
    assert_close(kernel()(X), 2 * np.exp(-distances()), 1e-6)
    assert_close(kernel()(X[:5], X), 2 * np.exp(-distances()[:5]), 1e-6)
    assert_close(kernel()(X, full_cov=False), np.full(len(X), 2.0))


KERNELS = {
    "separable": in_space_time,
    "inner columns": lambda: (
        Matern12(active_dims=[0]) * Rotated(Matern32(1.0, RANGES, active_dims=[1, 2]), ANGLE)
    ),
    "not stationary": lambda: Separable(Matern32(), Rotated(Linear([1.0, 0.1]) + Matern32(), 0.4)),
}


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("engine", ["dense", "sequential", "neighbours"])
def test_each_solver_has_gpflows_value_gradient_and_predictions(name, engine):
    data, kernel = stations(20), KERNELS[name]()
    if engine == "neighbours":
        model = VecchiaGPR(data, kernel, noise_variance=0.1, neighbours=99)
    else:
        model = MarkovGPR(data, kernel, noise_variance=0.1, engine=engine)
    assert_equals_dense(model, queries(data[0]))


def test_neighbours_are_nearest_along_the_direction():
    summands = split(Rotated(Matern32(1.0, RANGES), ANGLE, active_dims=[1, 2]), 3)[0]
    assert not summands[0].called
    search = Search(rankings(summands, tf.constant(X)), tf.constant(X), 5, seed=0)
    found = search.around(np.arange(len(X)))[:, :-1]
    np.testing.assert_array_equal(found, np.argsort(distances())[:, 1:6])


def test_gpflow_learns_the_angle():
    K = Rotated(Matern32(1.0, RANGES), ANGLE)(X[:, 1:]).numpy() + 1e-3 * np.eye(len(X))
    Y = np.linalg.cholesky(K) @ np.random.default_rng(1).normal(size=(len(X), 1))
    model = gpflow.models.GPR((X[:, 1:], Y), Rotated(Matern32(1.0, [2.0, 1.0])), noise_variance=0.1)
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert model.kernel.angle.numpy() == pytest.approx(ANGLE, abs=0.05)


def test_it_is_saved_pickled_and_exported(tmp_path):
    data = scattered(20)
    model, new = MarkovGPR(data, in_space_time(), engine="dense"), queries(data[0])
    stgp.save(model, tmp_path / "saved")
    stgp.export(model, tmp_path / "served")
    for other in (stgp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(model))):
        assert_close(other.predict_f(new), model.predict_f(new))
    loaded = tf.saved_model.load(tmp_path / "served")
    served = loaded.predict(new)
    assert_close(served["y_mean"], model.predict_y(new)[0])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Rotated(Matern32())(X), "its kernel reads 3"),
        (lambda: Rotated(Matern32())(X[:, :1]), "its kernel reads 1"),
        (lambda: Rotated(Matern32(active_dims=[1, 2]), active_dims=[1, 2])(X), "not on both"),
        (lambda: Rotated(Matern32(), plane=(1, 3))(X), "only 3 column"),
        (lambda: Rotated(Matern32(), plane=(1, 1)), "two different columns"),
        (lambda: Rotated(Matern32(), [0.1, 0.2]), "one number"),
        (lambda: Rotated(Matern32(), np.nan), "finite"),
        (lambda: MarkovGPR((X, X[:, :1]), Rotated(Matern32(), plane=(1, 2))), "VecchiaGPR"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(mistake, words):
    with pytest.raises((ValueError, NotImplementedError, TypeError), match=words):
        mistake()
