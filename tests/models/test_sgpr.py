import gpflow
import numpy as np
import pytest
import support
import tensorflow as tf
from gpflow.kernels import Constant, Matern32, Matern52, White
from support import (
    Separable,
    assert_close,
    assert_same_objective,
    dense_twin,
    queries,
    scattered,
    stations,
)

from tfp_stgp.kernels import LinearTrend, Wiener
from tfp_stgp.models import MarkovSGPR

Z = np.random.default_rng(3).uniform(0, 3, (support.STATIONS, 2))


class Dense:
    """The pseudo-point model from its formulas. Its kernel is a list of Separable terms."""

    def __init__(self, model, terms, origin=0.0):
        self.model, self.terms, self.origin = model, terms, np.array([origin, 0, 0])
        self.X, self.Y = dense_twin(model, origin).data

    def explained(self, A, B):
        total, inducing = 0, self.model.inducing_variable
        for index, term in enumerate(self.terms):
            places = (inducing[index] if isinstance(inducing, list) else inducing).Z
            solved = tf.linalg.solve(term.space(places), term.space(places, B[:, 1:]))
            total += term.time(A[:, :1], B[:, :1]) * (term.space(A[:, 1:], places) @ solved)
        return total

    def parts(self):
        Q, noise = self.explained(self.X, self.X), self.model.likelihood.variance_at(self.X)[:, 0]
        leftover = self.model.kernel(self.X, full_cov=False) - tf.linalg.diag_part(Q)
        return Q + tf.linalg.diag(noise + self.model.power * leftover), leftover / noise

    def objective(self):
        (covariance, ratio), power = self.parts(), self.model.power
        penalty = (1 - power) / power * tf.math.log1p(power * ratio) if power else ratio
        density = gpflow.logdensities.multivariate_normal(
            self.Y, self.model.mean_function(self.X), tf.linalg.cholesky(covariance)
        )
        return tf.reduce_sum(density) - 0.5 * tf.reduce_sum(penalty)

    def predict(self, Xnew):
        Xnew = Xnew - self.origin
        cross = self.explained(self.X, Xnew)
        solved = tf.transpose(tf.linalg.solve(self.parts()[0], cross))
        mean = self.model.mean_function(Xnew) + solved @ (self.Y - self.model.mean_function(self.X))
        return mean, self.model.kernel(Xnew) - solved @ cross


def assert_equals_formulas(model, terms, origin=0.0):
    """To 1e-7, which is what a jitter of 1e-10 on these spatial covariances allows."""
    dense, Xnew = Dense(model, terms, origin), queries(model.data[0].numpy())
    assert_same_objective(model.elbo, dense.objective, model.trainable_variables, 1e-7)
    (mean, variance), (dense_mean, covariance) = model.predict_f(Xnew), dense.predict(Xnew)
    assert_close(mean, dense_mean, 1e-7)
    assert_close(variance[:, 0], np.diag(covariance), 1e-7)


def test_equals_gpflow_with_pseudo_points_at_every_time():
    X, Y = scattered()
    Y, Xnew = np.hstack([Y, Y**2]), queries(X)
    model = MarkovSGPR((X, Y), support.separable(), Z, noise_variance=0.1)
    grid = np.array([[time, *place] for time in np.unique(X[:, 0]) for place in Z])
    dense = gpflow.models.SGPR((X, Y), model.kernel, grid, likelihood=model.likelihood)
    shared = model.kernel.trainable_variables + model.likelihood.trainable_variables
    with gpflow.config.as_context(gpflow.config.Config(jitter=1e-12)):
        assert_same_objective(model.elbo, dense.elbo, shared, 1e-7)
        for full_cov in (False, True):
            for ours, theirs in zip(
                model.predict_f(Xnew, full_cov), dense.predict_f(Xnew, full_cov), strict=True
            ):
                assert_close(ours, theirs, 1e-7)


@pytest.mark.parametrize("power", [0.0, 0.4, 1.0])
@pytest.mark.parametrize("make_data", [stations, scattered])
def test_sum_separable_at_any_power(make_data, power):
    terms = [support.separable(), Separable(Matern32(0.4, 4.0), Matern52())]
    model = MarkovSGPR(
        make_data(),
        terms[0] + terms[1],
        [Z, 3],
        mean_function=gpflow.mean_functions.Linear(np.array([[0.1], [0.2], [-0.3]])),
        likelihood=gpflow.likelihoods.Gaussian(
            gpflow.functions.Linear(np.full((3, 1), 0.02), [0.1])
        ),
        power=power,
    )
    assert_equals_formulas(model, terms)


@pytest.mark.parametrize("case", support.AWKWARD)
def test_awkward_inputs(case):
    X, Y, noise, origin = support.awkward(*scattered())[case]
    model = MarkovSGPR((X, Y), support.separable(), Z, noise_variance=noise)
    assert_equals_formulas(model, [model.kernel], origin)


def test_one_row():
    model = MarkovSGPR(scattered(1), support.separable(), Z)
    assert_equals_formulas(model, [model.kernel])


@pytest.mark.parametrize("space", [gpflow.kernels.Matern12(), Matern52()])
def test_pseudo_points_on_the_stations_are_exact(space):
    X, Y = stations()
    X[:, 1:] = np.round(X[:, 1:] * 16) / 16  # At these, GPflow's squared distances are exact.
    model = MarkovSGPR((X, Y), Separable(Matern32(), space) + White(0.05), 99, noise_variance=0.1)
    assert model.inducing_variable.Z.shape == (support.STATIONS, 2)
    value, gradient = support.value_and_gradient(model.elbo, model.trainable_variables)
    assert_close(value, dense_twin(model).log_marginal_likelihood())
    assert np.isfinite(gradient).all()


def test_coincident_pseudo_points_add_nothing():
    data, kernel = scattered(), support.separable()
    model = MarkovSGPR(data, kernel, Z[[0, 1, 2, 3, 3]])
    value, gradient = support.value_and_gradient(model.elbo, model.trainable_variables)
    assert_close(value, Dense(MarkovSGPR(data, kernel, Z[:4]), [kernel]).objective())
    assert np.isfinite(gradient).all()


def test_a_term_in_time_alone_is_exact_and_needs_no_pseudo_points():
    data, kernel = stations(), Matern32(active_dims=[0]) + support.separable()
    for inducing in (99, [None, 99], [99]):
        model = MarkovSGPR(data, kernel, inducing)
        assert_close(model.elbo(), dense_twin(model).log_marginal_likelihood())


@pytest.mark.parametrize(
    "kernel", [Constant(0.7), Separable(Constant(0.7), Matern52())], ids=["everywhere", "in time"]
)
def test_constant_kernels_are_exact(kernel):
    model = MarkovSGPR(stations(), kernel, support.STATIONS)
    assert_same_objective(
        model.elbo, dense_twin(model).log_marginal_likelihood, kernel.trainable_variables
    )
    Xnew = queries(model.data[0].numpy())
    assert_close(model.predict_f(Xnew), dense_twin(model).predict_f(Xnew))


def test_k_means_is_seeded_and_finds_clusters_whatever_the_units():
    random, centres = np.random.default_rng(0), np.array([[0.0, 0], [0, 9000], [9, 0]])
    places = np.repeat(centres, 30, 0) + random.normal(size=(90, 2)) * [0.1, 100]
    data = np.column_stack([np.arange(90), places]), random.normal(size=(90, 1))
    first, second = (
        MarkovSGPR(data, support.separable(), 3).inducing_variable.Z.numpy() for _ in range(2)
    )
    np.testing.assert_array_equal(first, second)
    assert np.abs((first[:, None] - centres) / [0.1, 100]).max(-1).min(0).max() < 1


def test_given_inducing_points_are_used_as_they_are():
    points = gpflow.inducing_variables.InducingPoints(Z)
    assert MarkovSGPR(scattered(), support.separable(), points).inducing_variable is points
    nested = MarkovSGPR(scattered(), support.separable(), Z.tolist())
    assert_close(nested.inducing_variable.Z, Z)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("time", [Wiener(), LinearTrend(origin=2.0)], ids=["Wiener", "trend"])
def test_a_time_factor_that_is_zero_at_a_data_time(time):
    X, Y = scattered()
    X[:, 0] = np.arange(len(X)) % 5
    model = MarkovSGPR((X, Y), Separable(time, Matern52()), Z, noise_variance=0.1)
    dense = Dense(model, [model.kernel])
    assert_same_objective(model.elbo, dense.objective, model.trainable_variables, 1e-7)
    Xnew = np.abs(queries(X))
    assert_close(model.predict_f(Xnew)[0], dense.predict(Xnew)[0], 1e-7)
