"""The quantiles in an export's graph, against those that NumPy and SciPy give."""

import types

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tfp_stgp.inference.averaging.mixture import StudentMixture
from tfp_stgp.inference.rules import predictive
from tfp_stgp.tables.families import family_named
from tfp_stgp.tables.families.bent_link import BentLink, likelihood_at
from tfp_stgp.tables.options import PLAIN_LIKELIHOODS
from tfp_stgp.tables.predict.graph import quantile_search
from tfp_stgp.tables.predict.graph.predictive import TracedMixture, normal_cdf
from tfp_stgp.tables.predict.graph.splines import GridSpline
from tfp_stgp.tables.predict.serving import TRACED_FAMILIES, ServedPlan

CASES = [
    ("poisson", {}),
    ("binomial", {}),
    ("tweedie", {"power": 1.3, "dispersion": 2.0}),
    ("negative-binomial", {"dispersion": 0.3}),
    ("gamma", {"shape": 3.0}),
    ("lognormal", {"variance": 0.3}),
    ("student-t", {"scale": 0.5}),
    ("bernoulli", {}),
    ("gaussian", {}),
    ("negative-binomial", {"dispersion": 1e-5}),
    ("negative-binomial", {"dispersion": 8.0}),
    ("gamma", {"shape": 0.1}),
    ("gamma", {"shape": 2000.0}),
    ("tweedie", {"power": 1.1, "dispersion": 0.3}),
    ("tweedie", {"power": 1.85, "dispersion": 5.0}),
]


def posterior_in_rows(likelihood):
    """Return a posterior whose f has the mean and the variance in the first two columns of X."""

    def predict_f(X):
        return X[:, :1], X[:, 1:2]

    def predict_f_and_y(X):
        return *predict_f(X), *predictive.moments(likelihood, X, X[:, :1], X[:, 1:2, None])

    return types.SimpleNamespace(predict_f=predict_f, predict_f_and_y=predict_f_and_y)


def test_every_family_has_a_graph():
    assert set(TRACED_FAMILIES) == set(PLAIN_LIKELIHOODS)


@pytest.mark.thorough(after=9)
@pytest.mark.parametrize(("name", "parameters"), CASES)
def test_intervals_are_those_of_the_family(name, parameters):
    family, random, count = family_named(name), np.random.default_rng(0), 400
    size = next((x for x in family.sizes if x != "noise"), None)
    likelihood = family.likelihood(size)
    for key, value in parameters.items():
        getattr(likelihood, key).assign(value)
    sizes = np.floor(np.exp(random.uniform(-0.2, 8 if size == "trials" else 2, count)))
    variances = np.exp(random.uniform(-9, 2.5, count))
    X = tf.constant(np.column_stack([random.uniform(-5, 7, count), variances, sizes]))
    link = BentLink(np.array([50.0]), None, family.variance_terms) if family.link == "log" else None
    belief = X, X[:, :1], X[:, 1:2]
    expected = family.predictive(likelihood_at(link, likelihood, *belief), *belief)
    served = ServedPlan(posterior_in_rows(likelihood), likelihood, link)
    for level in (0.95, 0.3):
        found = served.predictive(X).interval(level).numpy()
        ends = np.array(expected.interval(level))
        if family.is_discrete and name != "bernoulli":
            np.testing.assert_array_equal(found[ends < 1000], ends[ends < 1000])
            np.testing.assert_allclose(found, ends, rtol=1e-6, atol=1)
        else:
            np.testing.assert_allclose(found, ends, rtol=1e-5, atol=1e-7)


def test_an_unknown_likelihood_gets_a_gaussian_interval_and_a_warning():
    likelihood, X = gpflow.likelihoods.Exponential(), tf.constant([[0.5, 0.1]], tf.float64)
    with pytest.warns(RuntimeWarning, match="quantiles of Exponential are not known"):
        found = ServedPlan(posterior_in_rows(likelihood), likelihood, None).predictive(X)
    expected = scipy.stats.norm(found.mean, found.std).interval(0.9)
    np.testing.assert_allclose(found.interval(0.9), expected)


@pytest.mark.parametrize("share_logged", [0, 0.5, 1])
def test_mixtures_with_few_and_many_degrees_of_freedom(share_logged):
    random, shape = np.random.default_rng(1), (200, 6)
    mixture = StudentMixture(
        weights=random.dirichlet(np.ones(shape[1]), shape[0]),
        location=random.normal(1, 1, shape),
        latent=np.exp(random.uniform(-6, 1, shape)),
        noise=np.full(shape, 0.01),
        freedom=np.broadcast_to(random.integers(1, 30, (shape[0], 1)), shape).astype(float),
        logged=random.random(shape) < share_logged,
    )
    traced = TracedMixture(StudentMixture(*map(tf.constant, mixture)), 0, 1, share_logged == 1)
    for found, share in zip(traced.interval(0.95).numpy(), (0.025, 0.975), strict=True):
        np.testing.assert_allclose(found, mixture.quantile(share), rtol=1e-5, atol=1e-7)


@tf.function(input_signature=[tf.TensorSpec([3, 1], tf.float64)], autograph=False)
def searched(given):
    """Return a quantile of a Gaussian and of a Poisson, each from a start that ignores them."""
    (share, centre, width), ones = tf.unstack(given), tf.ones(1, tf.float64)
    gaussian = (
        lambda y, rows: normal_cdf((y - centre) / width),
        quantile_search.Scale(0 * ones, ones),
    )
    counts = quantile_search.CountScale(5 * ones, 3 * ones, np.inf * ones)
    poisson = lambda k, rows: tf.math.igammac(k + 1, width**2), counts
    return [quantile_search.find_quantiles(*x, share[None])[0, 0] for x in (gaussian, poisson)]


@given(st.floats(0.001, 0.999), st.floats(-30, 30), st.floats(0.01, 100))
def test_the_search_ends_at_the_quantile_however_poor_its_start(share, centre, width):
    value, count = searched([[share], [centre], [width]])
    assert scipy.stats.norm(centre, width).cdf(value) == pytest.approx(share, abs=1e-6)
    assert count == scipy.stats.poisson(width**2).ppf(share)


def test_a_spline_is_scipys():
    random = np.random.default_rng(2)
    values, places = random.normal(size=(7, 9)), random.uniform(0, 1, (2, 50)) * [[6], [8]]
    spline = GridSpline([np.arange(7.0), np.arange(9.0) / 2], values)
    found = spline(*tf.constant(np.sinh(places / [[1], [2]])))[:, 0]
    np.testing.assert_allclose(found, ndimage.map_coordinates(values, places, mode="mirror"))
