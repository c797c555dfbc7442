"""Regular records, and chains side by side, against the plain sweep and GPflow's dense model."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Constant, Cosine, Matern32, White
from support import assert_close, assert_same_objective, dense_twin, random_leg, series

import tfp_stgp as stgp
from tfp_stgp.distributions import LEG, MarkovGaussianProcess
from tfp_stgp.inference.engines import members
from tfp_stgp.inference.solvers.full import Full
from tfp_stgp.inference.solvers.regular import Regular
from tfp_stgp.models import MarkovGPR, MarkovVGP


@pytest.fixture
def short_records_count(monkeypatch):
    monkeypatch.setattr("tfp_stgp.inference.solvers.regular.LEAST_WORK", 100)
    monkeypatch.setattr("tfp_stgp.inference.solvers.regular.LEAST_STATE", 1)


def mostly_regular(count=1300):
    """Gaps of 0.1 to rounding, but for a pause, a repeated time and a missing value."""
    X = 0.1 * np.arange(count)[:, None]
    X[400:] += 3.0
    X[1000:] -= 0.1
    Y = np.sin(X) + 0.3 * np.random.default_rng(0).normal(size=X.shape)
    Y[410] = np.nan
    return X, Y


KERNELS = {
    "one term": Matern32,
    "never forgets": lambda: Matern32() + Cosine(0.3, 7.0) + Constant() + White(0.05),
    "learned emission": lambda: stgp.kernels.LEG(*random_leg(2, 1)[:3]) + stgp.kernels.Wiener(),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.thorough(after=1)
def test_a_regular_record_equals_the_dense_model(kernel, short_records_count):
    mean = gpflow.functions.Linear(0.01, 0.2)
    model = MarkovGPR(mostly_regular(), KERNELS[kernel](), mean, noise_variance=0.1)
    assert type(model.as_problem().solver) is Regular
    dense = dense_twin(model).log_marginal_likelihood
    assert_same_objective(model.log_marginal_likelihood, dense, model.trainable_variables)
    assert_close(model.log_marginal_likelihood(), dense())


@pytest.mark.thorough
def test_a_regular_record_has_second_derivatives(short_records_count):
    model = MarkovGPR(mostly_regular(), Matern32(), noise_variance=0.1)
    variable = model.likelihood.variance.unconstrained_variable

    def curvature(model):
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                value = model.log_marginal_likelihood()
            slope = inner.gradient(value, variable)
        return outer.gradient(slope, variable)

    assert_close(curvature(model), curvature(dense_twin(model)))


def test_uneven_noise_or_times_take_the_plain_sweep(short_records_count):
    X, Y = mostly_regular()
    varying = gpflow.likelihoods.Gaussian(scale=gpflow.functions.Linear(0.01, 0.3))
    for model in (
        MarkovGPR((X, Y), Matern32(), likelihood=varying),
        MarkovGPR((X + 1e-7 * Y.clip(0).astype(bool), Y), Matern32()),
        MarkovGPR((X, Y), Matern32(), engine="scan"),
    ):
        assert type(model.as_problem().solver) is Full


@pytest.mark.parametrize("kind", ["LEG", "GPflow"])
@pytest.mark.thorough(after=1)
def test_members_side_by_side_have_their_own_values_and_gradients(kind, monkeypatch):
    monkeypatch.setattr(members, "_MOST_LANES", 2)
    times, weights = np.linspace(0, 9, 7) ** 1.3, np.array([1.0, -2.0, 0.5])
    value = tf.Variable(np.random.default_rng(0).normal(size=(3, 7, 1)))
    if kind == "LEG":
        matrices = [tf.Variable(np.stack([x, 2 * x, -x])) for x in random_leg(2, 1)]
        process = LEG(times, *matrices)
    else:
        kernel = Matern32() * Cosine() + stgp.kernels.LinearTrend() + Constant()
        process = MarkovGaussianProcess(kernel, times, tf.Variable(weights**2))

    def together():
        return weights * process.log_prob(value)

    def in_turn():
        with monkeypatch.context() as patch:
            patch.setattr(members, "gain_from_lanes", lambda *_: False)
            return together()

    assert_same_objective(together, in_turn, (value, *process.trainable_variables))


def test_columns_share_one_sweep(monkeypatch):
    (X, Y), kernel = series(), Matern32()
    data = X, np.hstack([Y, -Y, Y**2])
    dense = gpflow.models.GPR(data, kernel)
    monkeypatch.setattr("tfp_stgp.inference.engines.engine.log_normaliser", None)
    monkeypatch.setattr("tfp_stgp.inference.solvers.full.sweep", None)
    exact = MarkovGPR(data, kernel).log_marginal_likelihood
    assert_same_objective(exact, dense.log_marginal_likelihood, kernel.trainable_variables)
    sites = MarkovVGP(data, kernel, dense.likelihood)
    sites.update_sites()
    assert_close(sites.elbo(), dense.log_marginal_likelihood())
