import gpflow
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close

from tfp_stgp.likelihoods import Heteroscedastic, NegativeBinomial, Poisson, Product, bin_events

RANDOM = np.random.default_rng(0)
X, F, Y = (
    RANDOM.uniform(0.5, 3, (9, 2)),
    RANDOM.normal(size=(9, 1)),
    RANDOM.poisson(3, (9, 1)) * 1.0,
)


@pytest.mark.parametrize("dispersion", [None, 1e-4, 0.4])
def test_counts_against_scipy(dispersion):
    exposure, mean = {"exposure": 2.0, "exposure_column": 1}, 2 * X[:, 1:] * np.exp(F)
    if dispersion is None:
        ours, theirs = Poisson(**exposure), scipy.stats.poisson(mean)
    else:
        ours = NegativeBinomial(dispersion, **exposure)
        theirs = scipy.stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    assert_close(ours.log_prob(X, F, Y), theirs.logpmf(Y)[:, 0])
    assert_close(ours.conditional_mean(X, F), theirs.mean())
    assert_close(ours.conditional_variance(X, F), theirs.var())
    variance, general = 0.3 + 0 * F, gpflow.likelihoods.QuadratureLikelihood
    assert_close(
        ours.variational_expectations(X, F, variance, Y),
        general._variational_expectations(ours, X, F, variance, Y),
    )
    assert_close(
        ours.predict_mean_and_var(X, F, variance),
        general._predict_mean_and_var(ours, X, F, variance),
    )
    assert_close(ours.log_prob(0 * X, F, 0 * Y) + 1, np.ones(9))


def test_the_papers_models_against_scipy():
    F = RANDOM.normal(size=(9, 4))
    expected = scipy.stats.norm.logpdf(Y[:, 0], F[:, 0], np.logaddexp(0, F[:, 1] - 0.5))
    assert_close(Heteroscedastic().log_prob(X, F[:, :2], Y), expected)
    mean = np.sum(F[:, :2] * np.logaddexp(0, F[:, 2:]), 1)
    assert_close(Product(2, 0.25).log_prob(X, F, Y), scipy.stats.norm.logpdf(Y[:, 0], mean, 0.5))


@given(st.integers(0, 999), st.lists(st.integers(1, 5), min_size=1, max_size=3))
def test_binning_keeps_every_event_and_all_the_volume(seed, bins):
    events = np.random.default_rng(seed).normal(size=(30, len(bins)))
    binned = bin_events(events, bins)
    assert binned.Y.sum() == 30
    assert_close(binned.exposure.sum(), np.ptp(events, 0).prod())
    half = np.ptp(events, 0) / bins / 2 + 1e-12
    within = (np.abs(events - binned.X[:, None]) <= half).all(2)
    assert_close(binned.Y[:, 0], within.sum(1))


def test_uneven_edges_and_a_region():
    X, Y = bin_events([0.5, 1.0, 4.0], [0, 1, 2, 4]).data
    np.testing.assert_array_equal(np.hstack([X, Y]), [[0.5, 1, 1], [1.5, 1, 1], [3, 2, 1]])
    binned = bin_events([[0.5, 0.2]], [1, 3], [(0, 2), (0, 3)], inside=lambda x: x[:, 1] < 1.5)
    np.testing.assert_array_equal(np.hstack(binned.data), [[1, 0.5, 2, 1], [1, 1.5, 1, 0]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bin_events([1, 9], 3, (0, 5)), r"events\[1, 0\] is 9.0.*outside"),
        (lambda: bin_events([1, np.nan], 3), "finite"),
        (lambda: bin_events([], 3), "give `limits`"),
        (lambda: bin_events([1, 2], [3, 0]), "must increase"),
        (lambda: bin_events(np.eye(2), [3, 3, 3]), "each of the 2"),
        (lambda: Poisson(exposure=np.ones(4)), "exposure_column"),
        (lambda: NegativeBinomial(0), "positive"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
