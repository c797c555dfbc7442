import itertools

import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, GaussHermite, PowerEP, Unscented
from tfp_stgp.inference.rules import predictive
from tfp_stgp.inference.rules.gaussians import Gaussian, Site


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 6])
@pytest.mark.parametrize(
    ("rule", "degree"), [(Unscented(3), 3), (Unscented(5), 5), (GaussHermite(3), 5)]
)
def test_monomials_are_exact(rule, degree, dimension):
    points, weights = rule.nodes(dimension)
    for axes in itertools.combinations_with_replacement(range(dimension + 1), degree):
        powers = np.bincount(axes, minlength=dimension + 1)[:-1]
        expected = np.prod(np.array([1, 0, 1, 0, 3, 0])[powers])
        assert weights @ np.prod(points.T**powers, 1) == pytest.approx(expected, abs=1e-12)


def test_the_unscented_rule_has_the_papers_number_of_nodes():
    assert Unscented(5).nodes(6).weights.size == 2 * 6**2 + 1


@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from([0.01, 0.5, 1.0]))
def test_cavities_and_expectations_against_numpy(seed, size, power):
    random = np.random.default_rng(seed)
    A, B = random.normal(size=(2, size, size))
    C, J, (m, h) = A @ A.T + np.eye(size), B[:, :1] @ B[:, :1].T, random.normal(size=(2, size, 1))
    S = np.linalg.inv(np.linalg.inv(C) + power * J)
    mean = S @ (np.linalg.solve(C, m) + power * h)
    tensors = lambda *parts: [tf.constant(x[..., None]) for x in parts]  # noqa: E731
    site = Site(*tensors(h, J))
    cavity = Gaussian(*tensors(mean, S)).without(site, power)
    assert_close(cavity.mean[..., 0], m)
    assert_close(cavity.covariance[..., 0], C)
    normal = scipy.stats.multivariate_normal
    expected = normal(m[:, 0], C).logpdf(np.zeros(size)) - normal(mean[:, 0], S).logpdf(
        np.zeros(size)
    )
    assert_close(site.at(cavity.mean).expected(cavity, power), expected / power, 1e-7)


@given(st.sampled_from([0, 3, 40, 5000, 10**6]), st.floats(-2, 9), st.floats(0.1, 1.5))
def test_the_density_of_a_sharp_or_distant_likelihood(count, mean, deviation):
    f = np.linspace(-25, 20, 150_001)
    logs = scipy.stats.poisson.logpmf(count, np.exp(f)) + scipy.stats.norm.logpdf(
        f, mean, deviation
    )
    expected = scipy.special.logsumexp(logs) + np.log(f[1] - f[0])
    parts = (tf.constant(x, tf.float64) for x in ([[0]], [[mean]], [[[deviation**2]]], [[count]]))
    found = predictive.log_density(stgp.likelihoods.Poisson(), *parts)
    assert float(found[0]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CVI(0), "`step_size` must be above 0"),
        (lambda: PowerEP(power=2), "`power` must be from 0 to 1"),
        (lambda: CVI(cubature=20), "GaussHermite"),
        (lambda: Unscented(4), "3 or 5"),
        (lambda: GaussHermite(1), "from 2 up"),
        (lambda: GaussHermite(20).nodes(6), "Unscented"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
