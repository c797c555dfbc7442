"""Predictions under a bent log link, and randomised residuals, against simulation."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import tfp_stgp as stgp
from tfp_stgp.tables.families import family_named
from tfp_stgp.tables.families.bent_link import BentLink
from tfp_stgp.tables.families.predictive import row_uniforms

DRAWS = {  # Each has the likelihood's default parameters.
    "poisson": lambda r, m: r.poisson(m),
    "negative-binomial": lambda r, m: r.geometric(1 / (1 + m)) - 1,
    "gamma": lambda r, m: r.exponential(m),
    "lognormal": lambda r, m: r.lognormal(np.log(m)),
    "tweedie": lambda r, m: r.gamma(r.poisson(2 * m**0.5), m**0.5 / 2),
}


@pytest.mark.parametrize("name", DRAWS)
def test_the_distribution_is_that_of_simulation(name):
    family, random = family_named(name), np.random.default_rng(0)
    mean, std, exposure = np.array([[1.0, 9, 2], [5, 2.5, 0.5], [2, 0.5, 3]])
    X = tf.constant(np.column_stack([mean, exposure]))
    belief = X, tf.constant(mean[:, None]), tf.constant(std[:, None] ** 2)
    link = BentLink(np.array([100.0]), None, family.variance_terms)
    found = family.predictive(link.bend(family.likelihood("exposure"), *belief), *belief)
    f, knees = random.normal(mean, std, (400_000, 3)), np.array([np.log(200), 11, 99])
    y = DRAWS[name](random, exposure * np.exp(np.minimum(f, knees)) * (1 + (f - knees).clip(0)))
    np.testing.assert_allclose(found.mean, y.mean(0), rtol=0.02)
    np.testing.assert_allclose(found.std, y.std(0), rtol=0.05)
    for x in np.quantile(y, [0.5, 0.8, 0.975], 0):
        np.testing.assert_allclose(found.above(x), np.mean(y > x, 0), atol=0.004)


@pytest.mark.slow
def test_a_year_after_an_outbreak_is_believable(tmp_path):
    weeks = np.arange(160.0)
    cases = np.random.default_rng(0).poisson(0.1 + 3000 * np.exp(-(((weeks - 60) / 4) ** 2)))
    table = pd.DataFrame({"t": weeks, "y": cases})
    fitted = stgp.fit_table(table, time="t", target="y", likelihood="poisson", progress=False)
    ahead = fitted.forecast(52).iloc[[-1]]
    mean, std = ahead[["mean", "std"]].to_numpy()[0]
    assert 0.1 < mean < 3000
    total = fitted.aggregate(ahead[["t"]]).iloc[0]
    assert (total["mean"], total["std"] ** 2 + mean) == pytest.approx((mean, std**2))
    assert fitted.sample(ahead[["t"]], 100_000, seed=0).mean() == pytest.approx(mean, rel=0.1)
    served, X = fitted.for_export(), tf.constant([[211.0]], tf.float64)
    moments = tf.function(served.predict_f_and_y, autograph=False)(X)
    assert np.ravel(moments)[2:] == pytest.approx([mean, std**2])
    density = tf.function(served.predict_log_density, autograph=False)((X, 0 * X + 9000))
    assert -float(density[0]) == pytest.approx(fitted.evaluate({"t": [211.0], "y": [9000]}).nlpd)
    stgp.save(fitted, tmp_path / "model")
    assert stgp.load(tmp_path / "model").forecast(52)["mean"].iloc[-1] == pytest.approx(mean)


@pytest.mark.parametrize(
    "name", ["poisson", "negative-binomial", "bernoulli", "binomial", "tweedie"]
)
def test_residuals_are_normal_for_data_from_the_first_seed(name):
    family, count = family_named(name), 5000
    X = tf.constant(np.column_stack([np.arange(count), np.full(count, 2.0)]))
    found = family.predictive(family.likelihood(None), X, 0 * X[:, :1] - 2, 0 * X[:, :1] + 0.3)
    # A zero is drawn where a uniform number is small, as a user's simulation would do it.
    is_zero = np.random.default_rng(0).random(count) < found.cdf(0)
    z = found.z(np.where(is_zero, 0, 1))
    assert np.sum(z[is_zero] < -1.96) / count == pytest.approx(0.025, abs=0.007)
    ranks = found.rank(0)[is_zero] / found.cdf(0)[is_zero]
    assert ranks.mean() == pytest.approx(0.5, abs=0.02)


def test_a_rows_random_number_is_the_same_in_any_piece():
    X, y = np.arange(100.0)[:, None], np.zeros(100)
    np.testing.assert_array_equal(row_uniforms(X, y)[40:], row_uniforms(X[40:], y[40:]))
    assert len(np.unique(row_uniforms(0 * X, y))) == 100
