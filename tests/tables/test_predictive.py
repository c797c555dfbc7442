"""Predictive distributions against SciPy, direct sums and simulation."""

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
from dense_tables import predictive_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, gammainc, gammaincc, ndtr, ndtri

from tfp_stgp import likelihoods
from tfp_stgp.tables.families import family_of
from tfp_stgp.tables.families.predictive import expected_value

# The mean and standard deviation of f, and the exposure or trials.
MEAN, STD, SIZE = np.array(
    [[-3.0, 1, 1, 6, 6, 0], [0.5, 0.01, 1.2, 0.001, 0.4, 0.8], [7, 1, 30, 2, 3, 900]]
)


def compound(random, f, power=1.4, dispersion=2.0):
    numbers = random.poisson(np.exp((2 - power) * f) / ((2 - power) * dispersion))
    scale = dispersion * (power - 1) * np.exp((power - 1) * f)
    return random.gamma(numbers * (2 - power) / (power - 1), scale)


FAMILIES = {
    "gaussian": (gpflow.likelihoods.Gaussian(0.25), lambda r, f: r.normal(f, 0.5)),
    "student-t": (
        gpflow.likelihoods.StudentT(0.5, 4.0),
        lambda r, f: f + 0.5 * r.standard_t(4, f.shape),
    ),
    "bernoulli": (
        gpflow.likelihoods.Bernoulli(tf.sigmoid),
        lambda r, f: 1.0 * r.binomial(1, expit(f)),
    ),
    "binomial": (
        likelihoods.Binomial(trials_column=-1),
        lambda r, f: 1.0 * r.binomial(SIZE.astype(int), expit(f)),
    ),
    "poisson": (
        likelihoods.Poisson(exposure_column=-1),
        lambda r, f: 1.0 * r.poisson(SIZE * np.exp(f)),
    ),
    "negative-binomial": (
        likelihoods.NegativeBinomial(0.2, exposure_column=-1),
        lambda r, f: 1.0 * r.negative_binomial(5, 5 / (5 + SIZE * np.exp(f))),
    ),
    "lognormal": (likelihoods.LogNormal(0.25), lambda r, f: r.lognormal(f, 0.5)),
    "gamma": (gpflow.likelihoods.Gamma(shape=2.0), lambda r, f: r.gamma(2, np.exp(f))),
    "tweedie": (likelihoods.Tweedie(1.4, 2.0), compound),
}


def predictive(likelihood, mean=MEAN, std=STD, size=SIZE):
    mean, std, size = (1.0 * x for x in np.broadcast_arrays(np.atleast_1d(mean), std, size))
    belief = np.column_stack([mean, size]), mean[:, None], std[:, None] ** 2
    return predictive_of(likelihood, *map(tf.constant, belief))


def simulated(name, count):
    random = np.random.default_rng(0)
    return FAMILIES[name][1](random, random.normal(MEAN, STD, (count, len(MEAN))))


@pytest.mark.parametrize("name", FAMILIES)
def test_quantiles_chances_and_crps_against_simulation(name):
    assert family_of(FAMILIES[name][0]).name == name
    found, draws = predictive(FAMILIES[name][0]), simulated(name, 100_000)
    for share in (0.025, 0.5, 0.975):
        y = found.quantile(share)
        assert np.all((draws < y).mean(0) < share + 0.005)
        assert np.all((draws <= y).mean(0) > share - 0.005)
        for x in (y, y + 0.3, -1.5) if share == 0.5 else [y]:
            np.testing.assert_allclose(found.cdf(x), (draws <= x).mean(0), atol=0.005)
            np.testing.assert_allclose(found.above(x), (draws > x).mean(0), atol=0.005)
            scores = abs(draws - x) - abs(draws - np.roll(draws, 1, 0)) / 2
            error = 5 * scores.std(0) / len(draws) ** 0.5
            assert np.all(abs(found.crps(x) - scores.mean(0)) < error)
    np.testing.assert_allclose(found.above(np.inf), 0, atol=1e-15)


@pytest.mark.parametrize("name", FAMILIES)
def test_scores_are_standard_normal_and_finite(name):
    likelihood, y = FAMILIES[name][0], simulated(name, 1000).ravel()
    found = predictive(likelihood, *(np.tile(x, 1000) for x in (MEAN, STD, SIZE)))
    assert scipy.stats.kstest(found.z(y), "norm").pvalue > 0.001
    np.testing.assert_allclose(ndtr(found.z(y)), found.rank(y), atol=1e-12)
    few = predictive(likelihood)
    assert np.isfinite([few.z(-1e12), few.z(0), few.z(1e12), few.crps(1e12)]).all()
    assert np.all(few.z(1e12) > 8)


@pytest.mark.parametrize("name", FAMILIES)
def test_expected_values_against_simulation(name):
    (likelihood, draw), F = FAMILIES[name], np.stack([MEAN / 3, 1 + STD])
    draws = draw(np.random.default_rng(0), np.tile(F, (20_000, 1, 1)))
    found = expected_value(likelihood, np.column_stack([MEAN, SIZE]), F)
    assert np.all(abs(found - draws.mean(0)) < 5 * draws.std(0) / len(draws) ** 0.5)


def test_gaussian_and_lognormal_are_exact_in_the_far_tails():
    z = np.array([-30.0, -9, 0, 9, 30])
    for likelihood, y in [
        (gpflow.likelihoods.Gaussian(0.09), 1 + z / 2),
        (likelihoods.LogNormal(0.09), np.exp(1 + z / 2)),
    ]:
        found = predictive(likelihood, np.ones(5), 0.4, 1)
        np.testing.assert_allclose(found.z(y), z, atol=1e-10)
        np.testing.assert_allclose(found.above(y), scipy.stats.norm.sf(z), rtol=1e-8)


@pytest.mark.parametrize("shape", [0.2, 1.0, 500.0])
def test_gamma_with_known_f_against_scipy(shape):
    found = predictive(gpflow.likelihoods.Gamma(shape=shape), 1.0, 0, 1)
    law = scipy.stats.gamma(shape, scale=np.e)
    for share in (1e-6, 0.3, 0.999):
        y = law.ppf(share)
        np.testing.assert_allclose(found.quantile(share), y, rtol=1e-7)
        # Scheuerer and Möller (2015).
        partial = law.mean() * (2 * gammainc(shape + 1, y / np.e) - 1)
        crps = y * (2 * share - 1) - partial - np.e / scipy.special.beta(0.5, shape)
        np.testing.assert_allclose(found.crps(y), crps, rtol=2e-3)


def tweedie_tails(y, f, power, dispersion):
    """P(Y ≤ y) and P(Y > y), from every term."""
    rate = np.exp((2 - power) * f) / ((2 - power) * dispersion)
    n = np.arange(1, int(rate + 15 * rate**0.5) + 100)
    weights, shapes = scipy.stats.poisson.pmf(n, rate), n * (2 - power) / (power - 1)
    x = y / (dispersion * (power - 1) * np.exp((power - 1) * f))
    return np.exp(-rate) + weights @ gammainc(shapes, x), weights @ gammaincc(shapes, x)


@settings(max_examples=8)
@given(st.floats(-4, 4), st.floats(-2, 1.5), st.sampled_from([1e-5, 0.025, 0.5, 0.975, 1 - 1e-6]))
def test_tweedie_with_known_f_against_the_poisson_gamma_sum(f, log_dispersion, share):
    found = predictive(likelihoods.Tweedie(1.4, 10**log_dispersion), f, 0, 1)
    y = found.quantile(share).item()
    below, _ = tweedie_tails(y, f, 1.4, 10**log_dispersion)
    assert y >= 0
    assert found.cdf(y) == pytest.approx(below, abs=1e-5)
    assert ndtri(below) == pytest.approx(ndtri(share), abs=2e-3) if y else below > share - 1e-5


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "binomial"])
def test_the_crps_of_counts_against_the_whole_sum(name):
    likelihood, k = FAMILIES[name][0], np.arange(3000.0)
    for mean, std, size in [(0.0, 0.3, 3), (0.0, 0.4, 200), (-1.0, 1.2, 20)]:
        cdf = predictive(likelihood, mean + 0 * k, std, size).cdf(k)
        y = np.array([0, 1, size // 2, size, 5 * size])
        expected = np.sum((cdf - (k >= y[:, None])) ** 2, 1)
        found = predictive(likelihood, mean + 0 * y, std, size).crps(y)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("name", ["poisson", "negative-binomial", "binomial"])
def test_no_exposure_or_trials_gives_zero(name):
    found = predictive(FAMILIES[name][0], size=0)
    assert not np.any([*found.interval(0.95), found.above(0), found.crps(0)])


def test_a_gamma_with_another_link_is_not_mistaken():
    with pytest.warns(RuntimeWarning, match="quantiles of Gamma are not known"):
        predictive(gpflow.likelihoods.Gamma(tf.nn.softplus))
