"""`stgp.fit` on models with sites, and the hard cases that it must pass with default settings."""

import gc

import gpflow
import numpy as np
import pytest
import scipy.optimize
import tensorflow as tf
import tf_keras
from gpflow import likelihoods as known
from gpflow.kernels import Matern32
from support import assert_close, converge, counts, scattered, separable, series

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, Laplace, PowerEP, StatisticalEP
from tfp_stgp.models import MarkovSVGP, MarkovVGP
from tfp_stgp.training.site_schedule import advice

pytestmark = pytest.mark.slow

RULES = [CVI(), PowerEP(), ExtendedEP(), StatisticalEP(), Laplace()]
X = np.linspace(0, 10, 60)[:, None]


def fitted(data, likelihood, rule):
    model = MarkovVGP(data, Matern32(), likelihood, inference=rule)
    history = stgp.fit(model, progress=False)
    assert history.converged
    return model, history


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("end", [100, 10])
def test_a_long_step_converges(end):
    """Plain steps are still above a loss of 14 after 600, and then never settle."""
    times = np.linspace(0, end, 2000)[:, None]
    model, history = fitted((times, times > end / 2), known.Bernoulli(), CVI())
    assert history.steps < 700 and history.loss[-1] < 14
    assert_close(history.loss[-1], model.training_loss())
    np.testing.assert_array_equal(model.predict_y(times)[0] > 0.5, times > end / 2)


@pytest.mark.parametrize("rule", [*RULES, PowerEP(0), ExtendedEP(1)], ids=repr)
def test_the_advice_fits_the_rule(rule):
    assert ("`power`" in advice(rule)) == (rule.power > 0)
    assert ("CVI" in advice(rule)) == (rule not in (CVI(), PowerEP(0)))


def test_it_reaches_the_optimum_of_the_bound():
    model, history = fitted((X, counts(X)), known.Poisson(), CVI())
    assert history.steps < 150
    assert_close(history.loss[-1], model.training_loss())

    def loss(logs):
        for parameter, value in zip(model.trainable_parameters, np.exp(logs), strict=True):
            parameter.assign(value)
        update(30)
        return float(bound())

    update, bound = (
        tf.function(x, autograph=False) for x in (model.update_sites, model.training_loss)
    )
    best = scipy.optimize.minimize(loss, np.zeros(2), method="Nelder-Mead").fun
    assert best - 1e-4 < history.loss[-1] < best + 0.01


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_one_huge_count(rule):
    data = np.arange(4.0)[:, None], np.array([[0], [0], [5000], [0]])
    model, history = fitted(data, known.Poisson(), rule)
    rates = np.exp(model.predict_f(data[0])[0])[:, 0]
    assert rates[2] == pytest.approx(5000, rel=0.01) and np.all(rates[[0, 1, 3]] < 1)
    assert history.backoffs > 0 or isinstance(rule, PowerEP)


@pytest.mark.parametrize("rule", RULES, ids=repr)
@pytest.mark.thorough(after=2)
def test_all_zeros(rule):
    model, _ = fitted((X, 0 * X), known.Poisson(), rule)
    assert np.all(np.exp(model.predict_f(X)[0]) < 0.01)


@pytest.mark.parametrize(
    ("rule", "link"), [(CVI(), tf.sigmoid), *((x, known.utils.inv_probit) for x in RULES)]
)
@pytest.mark.thorough(after=2)
def test_separated_labels(rule, link):
    model, _ = fitted((X, X > 5), known.Bernoulli(link), rule)
    errors = np.abs(model.predict_y(X)[0] - (X > 5))
    assert np.all(errors < 0.5)
    # A Gaussian about the mode cannot follow the skew, so those rules stay underconfident.
    assert isinstance(rule, Laplace | ExtendedEP) or np.all(errors[np.abs(X - 5) > 1] < 0.1)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("rule", [CVI(), PowerEP(1), Laplace()], ids=repr)
def test_outliers_at_a_hundred_deviations(rule):
    Y = np.sin(X) + 0.1 * np.random.default_rng(0).normal(size=X.shape)
    Y[[5, 20, 21, 45], 0] += [10, -10, 10, 10]
    model, history = fitted((X, Y), known.StudentT(0.1), rule)
    assert np.abs(model.predict_f(X)[0] - np.sin(X)).max() < 0.2
    assert np.min(model.site_store.precision) < 0
    assert history.backoffs > 0 or isinstance(rule, PowerEP)


@pytest.mark.parametrize("optimizers", [tf.keras.optimizers, tf_keras.optimizers])
def test_keras_optimisers_and_callbacks(optimizers):
    model, seen = MarkovVGP((X, counts(X)), Matern32(), known.Poisson()), []

    def callback(step, loss):
        seen.append(float(model.training_loss()) - loss)
        return step == 3

    history = stgp.fit(model, optimizer=optimizers.Adam(0.1), callbacks=[callback], progress=False)
    assert history.steps == 3 and np.abs(seen).max() < 1e-8
    assert abs(model.kernel.lengthscales - 1) > 0.1


def test_a_wild_step_is_shortened():
    model = MarkovVGP((X, counts(X)), Matern32(), known.Poisson())
    history = stgp.fit(model, optimizer=tf.keras.optimizers.SGD(1e4), max_steps=5, progress=False)
    assert history.backoffs > 0 and np.isfinite(history.loss).all()
    assert_close(history.loss[-1], model.training_loss(), 1e-6)


def test_with_nothing_trainable_it_settles_the_sites():
    model = MarkovVGP((X, counts(X)), Matern32(), known.Poisson())
    gpflow.set_trainable(model, False)
    history = stgp.fit(model, progress=False)
    assert history.converged
    assert_close(history.loss[-1], converge(model).training_loss())
    gpflow.set_trainable(model, True)
    assert len(model.trainable_variables) == 2


@pytest.mark.thorough
def test_pseudo_points_are_trained():
    rows = scattered()[0]
    model = MarkovSVGP((rows, counts(rows)), separable(), known.Poisson(), 4)
    before, bound = model.inducing_variable.Z.numpy(), converge(model).elbo()
    gpflow.set_trainable(model.kernel, False)
    stgp.fit(model, max_steps=30, progress=False)
    assert np.abs(model.inducing_variable.Z - before).max() > 0.05
    assert model.elbo() > bound + 0.5


def test_a_start_that_overflows_is_refused():
    model = MarkovVGP(series()[:1] + (counts(series()[0]),), Matern32(1e4), known.Poisson())
    with pytest.raises(ValueError, match="cannot start.*lower the kernel's variance"):
        stgp.fit(model, progress=False)


@pytest.mark.thorough
def test_a_finished_fit_leaves_no_graph_behind():
    def graphs():
        stgp.fit(
            MarkovVGP((X, counts(X)), Matern32(), known.StudentT()), max_steps=1, progress=False
        )
        gc.collect()
        return sum(type(x).__name__.endswith("FuncGraph") for x in gc.get_objects())

    assert graphs() >= graphs()
