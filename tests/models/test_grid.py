import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32, SquaredExponential, White
from gpflow.likelihoods import Gaussian, Poisson
from support import (
    Separable,
    assert_close,
    assert_same_objective,
    dense_twin,
    frozen_loss,
    lattice,
    queries,
    separable,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.inference.solvers import choice, grid
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP

pytestmark = pytest.mark.slow


def takes_shortcut(model):
    return isinstance(model.as_problem().solver, grid.Grid)


@pytest.mark.parametrize(("scale", "noise"), [(1.0, 0.1), (300.0, 0.1), (3.0, 1e-4)])
def test_equals_dense(scale, noise, exact_distances):
    kernel = Separable(Matern32(0.8, 1.5), SquaredExponential(1.2, [scale, scale])) + White(noise)
    model = MarkovGPR(lattice(), kernel, gpflow.functions.Linear(np.ones((3, 1)) / 9), noise)
    assert takes_shortcut(model)
    dense = dense_twin(model)
    assert_same_objective(model.training_loss, dense.training_loss, model.trainable_variables)


@pytest.mark.thorough
def test_second_derivatives():
    model = MarkovGPR(lattice(), separable(), noise_variance=0.1)
    variables = model.trainable_variables

    def slopes(loss):
        with tf.GradientTape() as tape:
            value = loss()
        return sum(tf.reduce_sum(x**2) for x in tape.gradient(value, variables))

    dense = dense_twin(model)
    losses = (lambda: slopes(model.training_loss)), (lambda: slopes(dense.training_loss))
    assert_same_objective(*losses, variables, 1e-7)


def test_pseudo_points_agree_with_the_full_state(monkeypatch):
    sparse = MarkovSGPR(lattice(), separable(), 3, noise_variance=0.2)
    sites = MarkovSVGP(lattice(), sparse.kernel, sparse.likelihood, sparse.inducing_variable)
    assert takes_shortcut(sparse) and takes_shortcut(sites)
    variables = sparse.trainable_variables
    found = [value_and_gradient(x, variables) for x in (sparse.training_loss, frozen_loss(sites))]
    monkeypatch.setattr(choice, "LEAST_GRID_PLACES", 100)
    expected = value_and_gradient(sparse.training_loss, variables)
    for value, gradient in found:
        assert_close(value, expected[0])
        assert_close(gradient, expected[1])


@pytest.mark.thorough
def test_sites_left_by_another_likelihood():
    X, Y = lattice()
    model = MarkovSVGP((X, np.abs(Y).round()), separable(), Poisson(), 3)
    model.update_sites()
    model.likelihood = Gaussian(0.2)
    history = stgp.fit(model, max_steps=3, progress=False)
    assert_close(history.loss[-1], -model.elbo())


@pytest.mark.parametrize("columns", [1, 2])
def test_predictions_take_the_shortcut_and_equal_dense(columns, exact_distances):
    X, Y = lattice()
    Y, Xnew = np.hstack([Y, Y**2])[:, :columns], queries(X)
    model = MarkovGPR((X, Y), separable(), gpflow.functions.Constant(0.2), 0.1)
    assert isinstance(model.as_problem().condition(), grid.SmoothedGrid)
    dense, posterior = dense_twin(model), model.posterior()
    assert_close(posterior.predict_f(Xnew), dense.predict_f(Xnew))
    covariance = dense.predict_f(Xnew, full_cov=True)[1]
    assert_close(posterior.predict_f(Xnew, full_cov=True)[1], covariance)
    draws = posterior.predict_f_samples(Xnew, 4000, seed=0)[..., 0]
    assert_close(np.cov(np.transpose(draws)), covariance[0], 0.1)
    assert posterior.predict_f(Xnew[:0])[0].shape == (0, columns)


def test_a_prediction_on_a_tape_has_the_whole_gradient(exact_distances):
    model = MarkovGPR(lattice(), separable(), noise_variance=0.1)
    Xnew, dense = queries(lattice()[0]), dense_twin(model)
    totals = (lambda at=at: tf.reduce_sum(at.predict_f(Xnew)) for at in (model, dense))
    assert_same_objective(*totals, model.trainable_variables)


def test_later_rows_need_not_fill_the_grid(exact_distances):
    X, Y = lattice()
    later = X[:4] + [20, 0, 0], Y[:4]
    updated = MarkovGPR((X, Y), separable(), noise_variance=0.1).posterior().update(*later)
    whole = MarkovGPR((np.vstack([X, later[0]]), np.vstack([Y, later[1]])), separable(), None, 0.1)
    for Xnew in (later[0] + [9, 0.5, 0], queries(X)):
        assert_close(updated.predict_f(Xnew), dense_twin(whole).predict_f(Xnew))


def test_what_keeps_the_full_state():
    X, Y = lattice()
    noise = Gaussian(gpflow.functions.Linear(np.ones((3, 1)), np.ones(1)))
    moved = np.vstack([X[:-1], X[:1]])
    wiener = Separable(stgp.kernels.Wiener(), SquaredExponential())
    for model in (
        MarkovGPR((X[1:], Y[1:]), separable()),
        MarkovGPR((moved, Y), separable()),
        MarkovGPR((X, np.hstack([Y, np.where(Y > 1, np.nan, Y)])), separable()),
        MarkovGPR((X, Y), separable() + separable()),
        MarkovGPR((X, Y), separable(), likelihood=noise),
        MarkovGPR((X, Y), wiener),
    ):
        assert not takes_shortcut(model)
