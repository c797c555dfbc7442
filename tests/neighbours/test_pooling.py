import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52
from hypothesis import given
from hypothesis import strategies as st

import tfp_stgp as stgp
from tfp_stgp.inference.neighbours.pooling import Pools, have_moved, pool
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.neighbours.whitening import DenseWhitening, PooledWhitening
from tfp_stgp.tables.fit import sites


def pools_of(kernel, X, precision, fewest=1):
    return pool(split(kernel, X.shape[1])[0], X, precision, fewest)


@given(st.integers(0, 10**6), st.floats(0.3, 3), st.floats(0.002, 0.2))
def test_no_pool_loses_much_and_the_order_of_the_rows_does_not_matter(seed, scale, strength):
    random, kernel = np.random.default_rng(seed), Matern32(1.5, scale)
    X, precision = random.uniform(0, 1, (300, 2)), strength * random.exponential(size=300)
    pools = pools_of(kernel, X, precision)
    centres = pools.centres.numpy()[pools.labels]
    semivariances = 1.5 - np.diag(kernel(X, centres))
    assert np.bincount(pools.labels, precision * semivariances).max() <= 0.1 + 1e-6

    order = random.permutation(300)
    shuffled = pools_of(kernel, X[order], precision[order])
    np.testing.assert_allclose(shuffled.centres.numpy()[shuffled.labels], centres[order])


def test_strong_sites_stay_alone():
    X = np.random.default_rng(0).uniform(0, 10, (200, 2))
    assert pools_of(Matern12(), X, np.full(200, 1e3)) is None


def test_a_term_that_lasts_at_each_station_keeps_the_stations_apart():
    X = np.array([(t, x) for t in range(200) for x in range(5)], float)
    kernel = Matern32(lengthscales=[50.0, 100.0]) + Matern12(lengthscales=[1e4, 0.01])
    pools = pools_of(kernel, X, np.full(len(X), 0.01))
    assert len(pools) < 200
    np.testing.assert_array_equal(pools.centres.numpy()[pools.labels, 1], X[:, 1])


def test_whitening_pools_of_equal_rows_is_exact():
    random = np.random.default_rng(0)
    places, labels = random.normal(size=(8, 2)), np.append(np.arange(8), random.integers(0, 6, 30))
    X, precision, kernel = places[labels], random.uniform(0.1, 2, 38), Matern32()
    root = np.linalg.cholesky(kernel(places) + np.diag(1 / np.bincount(labels, precision)))
    of_means = DenseWhitening(lambda x: np.linalg.solve(root, x), 8, 1.0)
    whitening = PooledWhitening(of_means, Pools(X, labels, precision), precision)

    columns = random.normal(size=(38, 3))
    white = np.vstack([whiten(columns[used]) for used, whiten in whitening.parts(X[:, 0])])
    expected = columns.T @ np.linalg.solve(kernel(X) + np.diag(1 / precision), columns)
    np.testing.assert_allclose(white.T @ white, expected, rtol=1e-6)


def dense_ep(K, level, log_likelihood):
    """Return the marginals of damped parallel EP (Rasmussen and Williams, 2006, section 3.6)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    shift, precision = np.zeros([2, len(K)])
    for _ in range(15):
        root = np.sqrt(precision)
        half = np.linalg.solve(
            np.linalg.cholesky(np.eye(len(K)) + root * K * root[:, None]), root[:, None] * K
        )
        variance, mean = np.diag(K) - np.sum(half**2, 0), K @ shift - half.T @ (half @ shift)
        cavity_precision, cavity_shift = 1 / variance - precision, mean / variance - shift
        f = cavity_shift / cavity_precision + nodes[:, None] / np.sqrt(cavity_precision)
        tilted = scipy.special.softmax(np.log(weights)[:, None] + log_likelihood(f + level), 0)
        first = np.sum(tilted * f, 0)
        spread = np.sum(tilted * (f - first) ** 2, 0)
        precision += 0.7 * ((1 / spread - cavity_precision).clip(0) - precision)
        shift += 0.7 * (first / spread - cavity_shift - shift)
    return mean + level, variance


def settled(family, kernel, level, columns, rows=1200):
    """Return a model of rows that are drawn from its own prior, and their log-likelihood."""
    random = np.random.default_rng(1)
    X = random.uniform(0, 10, (rows, columns))
    f = level + np.linalg.cholesky(kernel(X) + 1e-8 * np.eye(rows)) @ random.normal(size=rows)
    if family == "labels":
        law, link = scipy.stats.bernoulli, scipy.special.expit
        likelihood = gpflow.likelihoods.Bernoulli(tf.sigmoid)
    else:
        law, link, likelihood = scipy.stats.poisson, np.exp, gpflow.likelihoods.Poisson()
    y, mean = law.rvs(link(f), random_state=random), gpflow.functions.Constant(level)
    model = stgp.models.VecchiaVGP((X, y[:, None] * 1.0), kernel, likelihood, mean)
    model.update_sites(12)
    return model, lambda f: law.logpmf(y, link(f.clip(-30, 30)))


CASES = {
    "rare events": ("counts", Matern32(1.0, 4.0), -2.5, 2),
    "labels": ("labels", Matern32(2.0, 4.0), 0.0, 2),
    "rare events in a series": ("counts", Matern52(1.0, 2.0), -2.5, 1),
    "rare labels, two terms": ("labels", Matern52(1.0, 6.0) + Matern12(0.3, 1.5), -2.5, 3),
    "common events": ("counts", Matern32(1.0, 3.0), 0.0, 3),
}


@pytest.mark.slow
@pytest.mark.thorough(after=2)
@pytest.mark.parametrize("case", CASES)
def test_marginals_are_close_to_those_of_dense_ep(case):
    _, kernel, level, _ = CASES[case]
    model, log_likelihood = settled(*CASES[case])
    X = model.data[0].numpy()
    mean, variance = dense_ep(kernel(X).numpy(), level, log_likelihood)
    found_mean, found_variance = (x.numpy()[:, 0] for x in model.predict_f(X))
    errors = (found_mean - mean) / np.sqrt(variance)
    assert len(model.as_problem().solver.X) < len(X)
    assert np.sqrt(np.mean(errors**2)) < 0.25
    assert abs(errors.mean()) < 0.05
    np.testing.assert_allclose(np.sqrt(found_variance / variance), 1, atol=0.1)
    found_total = np.exp(found_mean + found_variance / 2).sum()
    np.testing.assert_allclose(found_total, np.exp(mean + variance / 2).sum(), rtol=0.015)


@pytest.mark.slow
def test_a_pooled_model_is_saved_exported_and_updated(tmp_path):
    model, _ = settled(*CASES["rare events"], rows=400)
    assert len(model.as_problem().solver.X) < 200
    X = np.random.default_rng(2).uniform(0, 10, (5, 2))
    mean, variance = model.predict_f(X)

    stgp.save(model, tmp_path / "saved")
    np.testing.assert_allclose(stgp.load(tmp_path / "saved").predict_f(X), (mean, variance))
    stgp.export(model, tmp_path / "exported")
    served = tf.saved_model.load(str(tmp_path / "exported"))
    answer = served.signatures["serving_default"](X=tf.constant(X))
    np.testing.assert_allclose(answer["f_mean"], mean, rtol=1e-8)

    # One more row moves f there as it would move that one Gaussian marginal.
    f = mean[0, 0].numpy() + np.sqrt(variance[0, 0]) * np.linspace(-6, 6, 400)
    prior = scipy.stats.norm.pdf(np.linspace(-6, 6, 400))
    expected = np.average(f, weights=prior * scipy.stats.poisson.pmf(3, np.exp(f)))
    later = model.posterior().update(X[:1], [[3.0]]).predict_f(X[:1])[0]
    np.testing.assert_allclose(later, [[expected]], atol=0.02)


def test_rows_that_had_no_site_call_for_new_pools():
    before = np.append(np.ones(1000), 0)
    assert not have_moved(1.1 * before, before)
    assert have_moved(np.append(np.ones(1000), 0.5), before)


@pytest.mark.slow
def test_added_rows_with_strong_sites_leave_the_pools_that_they_first_joined():
    model, _ = settled(*CASES["rare events in a series"], rows=1200)
    X, Y = (x.numpy() for x in model.data)
    X, Y = np.vstack([X, [[10.3], [10.6], [10.9]]]), np.vstack([Y, [[1.0], [4.0], [12.0]]])
    sites.change_rows(model, (X, Y), np.append(np.arange(1200), [-1] * 3))
    model.update_sites(20)
    exact = stgp.models.MarkovVGP((X, Y), model.kernel, model.likelihood, model.mean_function)
    exact.update_sites(20)
    ahead = np.array([[10.9], [11.2]])
    np.testing.assert_allclose(model.predict_f(ahead)[0], exact.predict_f(ahead)[0], atol=0.1)


@given(st.integers(0, 10**6), st.integers(50, 400), st.floats(0.01, 0.3))
def test_a_balanced_sample_has_its_share_of_rare_values(seed, size, share):
    values = np.random.default_rng(seed).random(2000) < share
    search = Search((), tf.zeros([2000, 1]), 5, seed)
    sample = search.sample(size, 1.0 * values)
    early = search.order()[: size // 5]
    assert len(np.unique(sample)) == size and np.isin(early, sample).all()
    wanted = max(values.mean() * size, values[early].sum())
    assert abs(values[sample].sum() - wanted) <= 4
