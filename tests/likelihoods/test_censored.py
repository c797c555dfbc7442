"""Censored likelihoods and exposures of amounts, against SciPy and a dense model."""

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf

import tfp_stgp as stgp
from tfp_stgp.likelihoods import Censored, LogNormal, Tweedie
from tfp_stgp.likelihoods.gamma import GammaByMean

KINDS = {
    "gaussian": (gpflow.likelihoods.Gaussian(0.25), lambda f, e: scipy.stats.norm(f, 0.5)),
    "student": (gpflow.likelihoods.StudentT(0.5, 4.0), lambda f, e: scipy.stats.t(4, f, 0.5)),
    "lognormal": (
        LogNormal(0.25, exposure_column=1),
        lambda f, e: scipy.stats.lognorm(0.5, scale=e * np.exp(f)),
    ),
    "gamma": (
        GammaByMean(3.0, exposure_column=1),
        lambda f, e: scipy.stats.gamma(3, scale=e * np.exp(f) / 3),
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_limit_has_the_chance_of_its_side(name):
    (plain, distribution), random = KINDS[name], np.random.default_rng(0)
    exposure, y = random.uniform(0.5, 2, (2, 60, 1))
    f, side = random.uniform(-3, 3, (60, 1)), random.integers(-1, 2, (60, 1))
    f[:6] = y[:6]
    X, F, Y = map(tf.constant, (np.hstack([y, exposure, side]), f, y))
    with tf.GradientTape() as tape:
        tape.watch(F)
        found = Censored(plain).log_prob(X, F, Y)

    def expected(f):
        truth = distribution(f, exposure)
        return np.select([side < 0, side > 0], [truth.logcdf(y), truth.logsf(y)], truth.logpdf(y))

    np.testing.assert_allclose(found, expected(f)[:, 0], rtol=1e-4, atol=1e-8)
    slopes = (expected(f + 1e-5) - expected(f - 1e-5)) / 2e-5
    np.testing.assert_allclose(tape.gradient(found, F), slopes, rtol=1e-3, atol=1e-6)


def test_tweedies_exposure_is_an_offset():
    exposure, f, y = np.array([[2.0, 0.3, 0], [0.1, -1, 2], [1.5, 0, 0]])[..., None]
    X, with_offset = np.hstack([f, exposure]), f[:2] + np.log(exposure[:2])
    exposed, plain = Tweedie(exposure_column=1), Tweedie()
    found = exposed.variational_expectations(X, f, f**2, y)
    expected = plain.variational_expectations(X[:2], with_offset, f[:2] ** 2, y[:2])
    np.testing.assert_allclose(found, [*expected, 0])
    moments = plain.predict_mean_and_var(X[:2], with_offset, f[:2] ** 2)
    np.testing.assert_allclose(np.array(exposed.predict_mean_and_var(X, f, f**2))[:, :2], moments)


def censored_rows():
    random = np.random.default_rng(0)
    t = np.arange(8.0)
    y, limits = np.sin(t) + random.normal(0, 0.5, 8), random.uniform(-0.3, 0.5, 8)
    return np.column_stack([t, -1.0 * (y < limits)]), np.maximum(y, limits)[:, None]


@pytest.mark.slow
def test_the_posterior_is_that_of_dense_importance_sampling():
    (X, Y), kernel = censored_rows(), gpflow.kernels.Matern32(1.0, 2.0, active_dims=[0])
    model = stgp.models.MarkovVGP((X, Y), kernel, Censored(KINDS["gaussian"][0]), engine="dense")
    model.update_sites(30)
    f = np.random.default_rng(1).multivariate_normal(np.zeros(8), kernel(X), 400_000)
    noise = scipy.stats.norm(f, 0.5)
    weights = np.where(X[:, 1], noise.cdf(Y.T), noise.pdf(Y.T)).prod(1)
    mean, variance = map(np.ravel, model.predict_f(X))
    np.testing.assert_allclose(mean, np.average(f, 0, weights), atol=0.02)
    np.testing.assert_allclose(variance, np.average((f - mean) ** 2, 0, weights), rtol=0.1)
    assert float(model.elbo()) == pytest.approx(np.log(weights.mean()), abs=0.06)


def test_what_would_ignore_the_limits_is_refused():
    (X, Y), kernel = censored_rows(), gpflow.kernels.Matern32(active_dims=[0])
    likelihood = Censored(gpflow.likelihoods.Gaussian())
    with pytest.raises(ValueError, match="each limit for a value"):
        stgp.models.MarkovVGP((X, Y), kernel, likelihood, inference=stgp.inference.ExtendedEP())
    with pytest.raises(ValueError, match="A side must be"):
        stgp.models.MarkovVGP((2 * X, Y), kernel, likelihood)
    with pytest.raises(TypeError, match="distribution function"):
        Censored(Tweedie())
