"""Tweedie, LogNormal, Binomial and GPflow's Gamma: their densities, and models with them."""

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern32
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, converge

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, PowerEP
from tfp_stgp.inference.rules import predictive
from tfp_stgp.likelihoods import Binomial, LogNormal, Tweedie, tweedie
from tfp_stgp.models import MarkovSVGP, MarkovVGP, VecchiaVGP

RANDOM = np.random.default_rng(0)
X = np.column_stack([np.sort(RANDOM.uniform(0, 10, 20)), RANDOM.integers(0, 9, 20)])
F = np.sin(X[:, :1])
CASES = {
    "tweedie": (lambda: Tweedie(1.4, 1.5), RANDOM.gamma(1.5 * RANDOM.poisson(np.exp(F)), 0.7)),
    "lognormal": (lambda: LogNormal(0.3), RANDOM.lognormal(F, 0.5)),
    "gamma": (lambda: gpflow.likelihoods.Gamma(shape=3.0), RANDOM.gamma(3, np.exp(F))),
    "binomial": (
        lambda: Binomial(trials_column=-1),
        1.0 * RANDOM.binomial(X[:, 1:].astype(int), scipy.special.expit(F)),
    ),
}


def poisson_gamma(y, mean, power, dispersion):
    """The log density, from every term that matters."""
    rate = mean ** (2 - power) / ((2 - power) * dispersion)
    if y == 0:
        return -rate
    peak = y ** (2 - power) / ((2 - power) * dispersion)
    n = np.arange(max(1, int(peak - 15 * peak**0.5)), int(peak + 15 * peak**0.5) + 200)
    shape, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    terms = scipy.stats.poisson.logpmf(n, rate) + scipy.stats.gamma.logpdf(y, n * shape, 0, scale)
    return scipy.special.logsumexp(terms)


@given(st.floats(1.005, 1.995), st.floats(-3, 2), st.floats(-3, 3))
def test_tweedie_against_the_poisson_gamma_sum(power, log_dispersion, f):
    y = np.array([0, 1e-200, 1e-8, 0.01, 0.3, 1, np.exp(f), 4, 9, 30, 1e3, 1e5])
    expected = [poisson_gamma(one, np.exp(f), power, 10**log_dispersion) for one in y]
    Y = y[:, None]
    found = Tweedie(power, 10**log_dispersion).log_prob(Y, f + 0 * Y, Y)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def test_tweedie_of_tiny_dispersion_is_gaussian():
    mean, std = 1e4, (1e-14 * 1e4**1.5) ** 0.5
    Y = mean + std * np.array([[-2.0], [0], [1]])
    found = Tweedie(1.5, 1e-14).log_prob(Y, np.log(mean) + 0 * Y, Y)
    np.testing.assert_allclose(found, scipy.stats.norm.logpdf(Y[:, 0], mean, std), atol=1e-5)


@pytest.mark.parametrize("point", [(0.2, 1.1, 2.0), (1.0, 1.6, 0.01), (-1.0, 1.95, 12.0)])
def test_tweedies_gradient_against_differences_of_the_sum(point):
    def summed(f, power, dispersion):
        return sum(poisson_gamma(y, np.exp(f), power, dispersion) for y in Y[:, 0])

    Y, values = np.array([[0], [1e-3], [2.0], [50.0]]), tf.constant(point, tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(values)
        total = tweedie._expected_log_density(Y, values[0], 0.0, values[1], values[2])
    steps = 1e-6 * np.diag(point)
    expected = [(summed(*point + h) - summed(*point - h)) / (2 * h.sum()) for h in steps]
    np.testing.assert_allclose(tape.gradient(total, values), expected, rtol=1e-6)


def test_tweedies_series_is_summed_once_for_each_distinct_value(monkeypatch):
    shapes, series = [], tweedie._log_series
    monkeypatch.setattr(tweedie, "_log_series", lambda *x: shapes.append(x[0].shape) or series(*x))
    inputs = X, F, 1 + 0 * F[..., None], CASES["tweedie"][1]
    predictive.log_density(Tweedie(), *map(tf.constant, inputs))
    assert {tuple(shape) for shape in shapes} == {(len(np.unique(inputs[-1])), 1)}


def test_tweedie_with_parameters_for_each_column_and_under_xla():
    Y, likelihood = np.array([[0, 2.0], [2, 0.5], [2, 2]]), Tweedie([1.2, 1.7], [0.5, 3])
    expected = [poisson_gamma(a, 1, 1.2, 0.5) + poisson_gamma(b, 1, 1.7, 3) for a, b in Y]
    assert_close(likelihood.log_prob(Y, 0 * Y, Y), expected)

    def gradient(Y):
        with tf.GradientTape() as tape:
            values = likelihood.log_prob(Y, 0 * Y, Y)
        return tape.gradient(values, likelihood.trainable_variables)

    assert_close(tf.function(gradient, jit_compile=True, autograph=False)(Y), gradient(Y))


def test_lognormal_and_binomial_against_scipy():
    binomial = scipy.stats.binom(2 * X[:, 1:], scipy.special.expit(F))
    for ours, theirs, Y in [
        (LogNormal(0.25), scipy.stats.lognorm(0.5, scale=np.exp(F)), CASES["lognormal"][1]),
        (Binomial(trials=2, trials_column=1), binomial, CASES["binomial"][1]),
    ]:
        log_density = theirs.logpmf if theirs is binomial else theirs.logpdf
        assert_close(ours.log_prob(X, F, Y), log_density(Y)[:, 0])
        assert_close(ours.conditional_mean(X, F), theirs.mean())
        assert_close(ours.conditional_variance(X, F), theirs.var())
    assert_close(Binomial(trials=3).log_prob(X, 800 + F, 2 + 0 * F), np.log(3) - 800 - F[:, 0])


@pytest.mark.parametrize("name", ["tweedie", "lognormal"])
def test_closed_forms_against_quadrature(name):
    likelihood, Y = CASES[name][0](), CASES[name][1]
    belief, general = (X, F, 0.05 + 0 * F), gpflow.likelihoods.QuadratureLikelihood
    for method, arguments in [
        ("variational_expectations", (*belief, Y)),
        ("predict_log_density", (*belief, Y)),
        ("predict_mean_and_var", belief),
    ]:
        expected = getattr(general, f"_{method}")(likelihood, *arguments)
        assert_close(getattr(likelihood, method)(*arguments), expected)


def kernel():
    return Matern32(active_dims=[0])


def with_gap(name):
    """The row with the fewest trials is not observed."""
    Y = CASES[name][1].copy()
    Y[X[:, 1].argmin()] = np.nan
    return X, Y


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", CASES)
def test_cvi_reaches_gpflows_vgp(name):
    data, likelihood = with_gap(name), CASES[name][0]()
    seen = tuple(x[~np.isnan(data[1][:, 0])] for x in data)
    dense = gpflow.models.VGP(seen, kernel(), likelihood)
    optimizer, q = gpflow.optimizers.NaturalGradient(0.5), [(dense.q_mu, dense.q_sqrt)]
    step = tf.function(lambda: optimizer.minimize(dense.training_loss, q), autograph=False)
    for _ in range(60):
        step()
    model = converge(MarkovVGP(data, kernel(), likelihood))
    assert_close(model.elbo(), dense.elbo(), 1e-4)
    assert_close(model.predict_y(X), dense.predict_y(X), 1e-4)
    assert_close(model.predict_log_density(seen), dense.predict_log_density(seen), 1e-3)


@pytest.mark.thorough(after=0)
@pytest.mark.parametrize(
    ("name", "rule"), [("tweedie", PowerEP(0.5)), ("binomial", CVI()), ("lognormal", CVI())]
)
def test_every_model_agrees_and_is_saved_and_exported(name, rule, tmp_path):
    data, build = with_gap(name), CASES[name][0]
    markov, *others = (
        converge(kind(data, kernel(), build(), inference=rule))
        for kind in (MarkovVGP, MarkovSVGP, VecchiaVGP)
    )
    moments, density = markov.predict_y(X), markov.predict_log_density(data)
    for model in others:
        stgp.save(model, tmp_path / "saved")
        loaded = stgp.load(tmp_path / "saved")
        assert_close(loaded.predict_y(X), moments, 1e-6)
        assert_close(loaded.predict_log_density(data), density, 1e-6)
    stgp.export(markov if rule.power else loaded, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert_close([served.predict(X)[key] for key in ("y_mean", "y_variance")], moments, 1e-6)
    assert_close(served.log_density(*data)["log_density"], density, 1e-6)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Y "):
        served.log_density(X, X[:, 1:] + 1 if name == "binomial" else -1 + 0 * F)


@pytest.mark.thorough(after=0)
def test_fit_learns_tweedies_power_and_dispersion():
    random = np.random.default_rng(1)
    times = random.uniform(0, 30, (3000, 1))
    mean, power, dispersion = np.exp(1 + np.sin(times)), 1.3, 3.0
    numbers = random.poisson(mean ** (2 - power) / ((2 - power) * dispersion))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    Y = random.gamma(numbers * (2 - power) / (power - 1), scale)
    model = MarkovVGP((times, Y), Matern32(), Tweedie(), gpflow.functions.Constant())
    stgp.fit(model)
    assert model.likelihood.power.numpy() == pytest.approx(power, abs=0.03)
    assert model.likelihood.dispersion.numpy() == pytest.approx(dispersion, rel=0.07)


@pytest.mark.parametrize(
    ("likelihood", "y", "trials", "message"),
    [
        (Tweedie(), -1, 5, "row 3 is impossible. Tweedie takes values from 0 up"),
        (LogNormal(), 0, 5, "row 3 is impossible.*above 0.*Tweedie"),
        (gpflow.likelihoods.Gamma(), 0, 5, "row 3 is impossible.*above 0"),
        (Binomial(), 0.5, 5, "row 3 is impossible.*multiply it by the trials"),
        (Binomial(), 2, 5, "more successes than row 3 has trials"),
        (Binomial(trials_column=1), 6, 5, "more successes than row 3 has trials"),
        (Binomial(trials_column=1), 1, 2.5, r"X\[3, 1\].*whole numbers"),
        (Binomial(trials_column=-1), 0, -1, r"X\[3, 1\].*from 0 up"),
        (Binomial(trials_column=2), 1, 5, "`trials_column` is 2, but X has only 1"),
    ],
)
def test_impossible_rows_are_named(likelihood, y, trials, message):
    inputs, Y = X + np.array([0, 1]), np.ones((20, 1))
    inputs[3, 1], Y[3] = trials, y
    with pytest.raises(ValueError, match=message):
        MarkovVGP((inputs, Y), kernel(), likelihood)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Tweedie(2), "above 1 and below 2"),
        (lambda: Tweedie(np.nan), "above 1 and below 2"),
        (lambda: Tweedie(1.5, 0), "`dispersion` must be positive"),
        (lambda: LogNormal(-1), "`variance` must be positive"),
        (lambda: Binomial(trials=np.ones(4)), "trials_column"),
        (lambda: Binomial(trials=2.5), "trials"),
        (lambda: Binomial(trials_column=0), "other than time"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
