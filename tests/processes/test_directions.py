"""Directional derivatives, against finite differences of the plain kernel."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52
from support import assert_close, assert_same_objective, dense_twin

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Programme

POINTS = np.random.default_rng(0).uniform(0, 2, (4, 2))


def swirl(X):
    return tf.stack([-X[:, 1], X[:, 0] ** 2], 1)


def height(X):
    return X[:, 0] * tf.sin(X[:, 1])


@pytest.mark.parametrize("direction", [[0.6, -2.0], swirl])
def test_equals_finite_differences(direction):
    kernel = Matern52(0.7, [1.0, 2.0])
    f = GP(kernel, height)
    programme = Programme(f=f, slope=f.derivative(direction=direction))
    X, step = programme.inputs(f=POINTS, slope=POINTS), 1e-4
    move = step * np.asarray(swirl(POINTS) if callable(direction) else direction)
    around = np.vstack([POINTS, POINTS + move, POINTS - move])
    difference = np.kron([[1, 0, 0], [0, 0.5 / step, -0.5 / step]], np.eye(len(POINTS)))
    assert_close(programme.kernel(X), difference @ kernel(around).numpy() @ difference.T, 1e-6)
    assert_close(programme.mean_function(X)[:, 0], difference @ height(around).numpy(), 1e-6)


def test_a_direction_trains_and_saves(tmp_path):
    f, direction = GP(Matern32(lengthscales=[1.0, 2.0])), gpflow.Parameter([0.6, -2.0])
    along = Programme(slope=f.derivative(direction=direction))
    by_axis = Programme(
        slope=f.derivative(0) * (lambda _: direction[0])
        + f.derivative(1) * (lambda _: direction[1])
    )
    X = along.inputs(slope=POINTS)
    assert len(along.trainable_variables) == 3
    assert_same_objective(
        lambda: along.kernel(X), lambda: by_axis.kernel(X), along.trainable_variables
    )
    stgp.save(along, tmp_path)
    assert_close(stgp.load(tmp_path).kernel(X), along.kernel(X))


@pytest.mark.thorough
def test_a_direction_in_time_is_markov():
    f = GP(stgp.kernels.Separable(Matern32(), Matern12()))
    programme = Programme(f=f, slope=f.derivative(direction=[-2.0, 0.0]))
    X = programme.inputs(f=POINTS, slope=POINTS)
    model = stgp.models.MarkovGPR((X, X[:, :1]), programme.kernel)
    assert_close(model.training_loss(), dense_twin(model).training_loss())


def test_mistakes_are_named():
    f = GP(Matern32())
    with pytest.raises(ValueError, match="not both"):
        f.derivative(1, direction=[1.0, 0.0])
    with pytest.raises(ValueError, match="one number for each column"):
        f.derivative(direction=1.0)
    with pytest.raises(ValueError, match="no derivatives"):
        GP(Matern12()).derivative(direction=[1.0, 1.0])
    programme = Programme(slope=f.derivative(direction=[1.0, 1.0]))
    with pytest.raises(ValueError, match="other than time"):
        stgp.models.MarkovGPR((programme.inputs(slope=POINTS), POINTS[:, :1]), programme.kernel)
    programme = Programme(slope=f.derivative(direction=height))
    with pytest.raises(ValueError, match="each of the 2 column"):
        programme.kernel(programme.inputs(slope=POINTS))
