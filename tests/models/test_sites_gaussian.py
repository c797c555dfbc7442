"""With Gaussian noise, one full step of any rule is exact."""

import gpflow
import numpy as np
import pytest
from gpflow.kernels import Matern12, Matern32, White
from gpflow.likelihoods import Gaussian
from support import (
    PlainGaussian,
    assert_close,
    assert_same_objective,
    queries,
    scattered,
    separable,
    series,
    stations,
    sum_separable,
)

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP, Unscented
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP

RULES = [
    CVI(),
    Laplace(),
    PowerEP(1.0),
    PowerEP(0.3),
    ExtendedEP(0.0),
    ExtendedEP(1.0),
    StatisticalEP(0.0),
    StatisticalEP(0.5, cubature=Unscented(3)),
]


def with_holes(X, Y):
    Y = Y.copy()
    Y[[0, 7]] = np.nan
    return X, Y


def linear_mean(X):
    return gpflow.mean_functions.Linear(np.full((X.shape[1], 1), 0.1), 0.3)


def assert_same_posterior(model, exact, tolerance=1e-8):
    assert_close(model.training_loss(), exact.training_loss(), tolerance)
    new = queries(exact.data[0].numpy())
    for ours, theirs in zip(model.predict_f(new), exact.predict_f(new), strict=True):
        assert_close(ours, theirs, tolerance)


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.parametrize("general", [False, True])
def test_a_series(rule, general):
    data, kernel = with_holes(*series()), Matern32(0.8, 1.5)
    likelihood = PlainGaussian(0.1) if general else Gaussian(0.1)
    model = MarkovVGP(data, kernel, likelihood, linear_mean(data[0]), inference=rule)
    # Cubature is exact for the moments of a tilted Gaussian only once its nodes sit on it.
    assert model.update_sites(4 if general and isinstance(rule, PowerEP) else 1).backoffs == 0
    exact = MarkovGPR(data, kernel, model.mean_function, 0.1)
    assert_same_posterior(model, exact)
    assert_close(model.elbo(), exact.log_marginal_likelihood())


@pytest.mark.thorough
@pytest.mark.parametrize("rule", [CVI(), PowerEP(1.0), StatisticalEP(0.5)], ids=repr)
def test_stations_with_a_nugget(rule):
    data, kernel = with_holes(*stations()), sum_separable() + White(0.05)
    model = MarkovVGP(data, kernel, Gaussian(0.1), linear_mean(data[0]), inference=rule)
    model.update_sites()
    assert_same_posterior(model, MarkovGPR(data, kernel, model.mean_function, 0.1))


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_pseudo_points_give_the_bound_and_fitc(rule):
    data, kernel = with_holes(*scattered()), separable()
    shared = {"mean_function": linear_mean(data[0])}
    exact = MarkovSGPR(data, kernel, 4, noise_variance=0.1, power=rule.power, **shared)
    model = MarkovSVGP(data, kernel, Gaussian(0.1), 4, inference=rule, **shared)
    model.update_sites()
    assert_same_posterior(model, exact)
    model.likelihood = PlainGaussian(0.1)
    model.reset_sites()
    model.update_sites(8)
    # With a leftover, cubature never sits exactly on the tilted density.
    assert_same_posterior(model, exact, 1e-4 if isinstance(rule, PowerEP) else 1e-8)


@pytest.mark.thorough
def test_the_gradient_of_fitc():
    data, kernel, likelihood = scattered(), separable(), Gaussian(0.1)
    exact = MarkovSGPR(data, kernel, 4, likelihood=likelihood, power=1)
    model = MarkovSVGP(data, kernel, likelihood, exact.inducing_variable, inference=PowerEP(1))
    model.update_sites()
    variables = model.trainable_variables
    assert len(variables) == 6
    assert_same_objective(model.training_loss, exact.training_loss, variables)
    frozen = lambda: -model.as_problem().training_reading(model.site_store.read().sites).objective  # noqa: E731
    assert_same_objective(frozen, exact.training_loss, variables)


@pytest.mark.thorough
@pytest.mark.parametrize("coupled", ["nothing", "kernel", "noise"])
def test_several_columns_with_missing_cells(coupled):
    X, Y = series()
    Y = np.hstack([Y, np.cos(X)])
    Y[[0, 3], 0], Y[[3, 5], 1] = np.nan, np.nan
    kernel, likelihood = Matern32(0.8, 1.5), Gaussian([0.1, 0.3])
    if coupled == "kernel":
        latents = [kernel, Matern12()]
        kernel = gpflow.kernels.LinearCoregionalization(latents, np.array([[1, 0.3], [-0.5, 1]]))
    if coupled == "noise":
        likelihood = stgp.likelihoods.MultivariateGaussian([[0.4, 0.0], [0.2, 0.3]])
    model = MarkovVGP((X, Y), kernel, likelihood, inference=PowerEP())
    model.update_sites()
    assert_same_posterior(model, MarkovGPR((X, Y), kernel, likelihood=likelihood))
