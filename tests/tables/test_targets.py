"""Positive and bounded targets from a table, against SciPy and against `stgp.fit`."""

import copy
import functools
import io

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from dense_tables import predictive_of
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.likelihoods.gamma import GammaByMean

pytestmark = pytest.mark.slow

TRUTHS = {  # of the likelihood's parameters
    "lognormal": {"variance": 0.09},
    "gamma": {"shape": 20},
    "tweedie": {"power": 1.5, "dispersion": 20},
    "binomial": {},
}


def record(name, count=800, seed=0):
    random, t = np.random.default_rng(seed), np.arange(count) * 400 / count
    wet, n = random.random(count) < 0.5, random.integers(0, 30, count)
    f = np.sin(t / 25) + 0.8 * wet
    mean = 400 * np.exp(f)
    y = {
        "lognormal": mean * random.lognormal(0, 0.3, count),
        "gamma": random.gamma(20, mean / 20),
        "tweedie": random.gamma(random.poisson(mean**0.5 / 10), 10 * mean**0.5),
        "binomial": random.binomial(n, scipy.special.expit(f)),
    }[name]
    return pd.DataFrame({"t": t, "ground": np.where(wet, "wet", "dry"), "n": n, "y": y})


def fit(table, name, **options):
    options = {"trials": "n" if name == "binomial" else None, "progress": False} | options
    return stgp.fit_table(table, time="t", target="y", likelihood=name, **options)


@functools.cache
def fitted(name):
    return fit(record(name), name, covariates="ground", method="neighbours")


@pytest.mark.parametrize("name", ["tweedie", "lognormal", "binomial", "gamma"])
@pytest.mark.thorough(after=3)
def test_the_truth_is_found_and_covered(name):
    model = fitted(name)
    assert model.history.converged and name in model.summary()
    likelihood, table = model.model.likelihood, record(name)
    mean = 400 * np.exp(np.sin(table.t / 25) + 0.8 * (table.ground == "wet"))
    # These estimates know the true mean of each row, so they share the sample's own luck.
    if name == "lognormal":
        assert likelihood.variance.numpy() == pytest.approx(np.log(table.y / mean).var(), rel=0.03)
    if name == "gamma":
        shape = scipy.stats.gamma.fit(table.y / mean, floc=0)[0]
        assert likelihood.shape.numpy() == pytest.approx(shape, rel=0.03)
    if name == "tweedie":
        power, dispersion = likelihood.power.numpy(), likelihood.dispersion.numpy()
        assert power == pytest.approx(TRUTHS[name]["power"], abs=0.04)
        # The chance of a zero and the variance each pin the dispersion, given the power.
        zeros = np.exp(-(mean ** (2 - power)) / (dispersion * (2 - power))).mean()
        assert zeros == pytest.approx(np.mean(table.y == 0), rel=0.1)
        assert dispersion == pytest.approx(np.mean((table.y - mean) ** 2 / mean**power), rel=0.1)
    dry, wet = model.model.mean_function.effects[0].coefficients[:, 0]
    assert wet - dry == pytest.approx(0.8, abs=0.2)
    scores = model.evaluate(record(name, 700, seed=1))
    assert scipy.stats.kstest(scores.predictions["rank"], "uniform").statistic < 0.07
    assert scores.predictions.lower.min() >= 0 and scores.rmse < scores.baseline_rmse


def test_no_term_takes_a_share_of_the_gamma_noise():
    model = fitted("gamma").model
    assert len(model.kernel.kernels) == 1
    # Two standard errors, for 800 rows.
    assert model.likelihood.shape.numpy() == pytest.approx(TRUTHS["gamma"]["shape"], rel=0.1)


def test_lognormal_is_gaussian_on_the_logs():
    model, later = fitted("lognormal"), record("lognormal", 9, seed=1)
    logs = record("lognormal").assign(y=lambda table: np.log(table.y))
    gaussian = fit(logs, "gaussian", covariates="ground", method="neighbours").predict(later)
    found, expected = (
        model.predict(later),
        scipy.stats.lognorm(gaussian["std"], 0, np.exp(gaussian["mean"])),
    )
    np.testing.assert_allclose(found[["lower", "upper"]].T, expected.interval(0.95), rtol=0.01)
    np.testing.assert_allclose(found["mean"], expected.mean(), rtol=0.01)
    assert model.model.update_sites(0).change < 1e-8


@pytest.mark.thorough
def test_alternation_ends_where_the_gradient_does():
    model = fitted("tweedie").model
    trained = copy.deepcopy(model)
    stgp.fit(trained, progress=False)
    assert trained.elbo() - model.elbo() < 1.5


def test_trials_are_read_as_they_are():
    model = fitted("binomial")
    found = model.predict(pd.DataFrame({"t": 40, "ground": "wet", "n": [0, 1, 1000]}))
    assert found.upper.tolist()[:2] == [0, 1] and found.upper[2] < 1000
    assert_close(found["mean"], found.n * found["mean"][1])


@pytest.mark.parametrize("name", ["tweedie", "binomial", "lognormal", "gamma"])
@pytest.mark.thorough(after=1)
def test_saving_and_export(name, tmp_path):
    table = record(name, 7, seed=1)
    scores = fitted(name).evaluate(table)
    stgp.save(fitted(name), tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.evaluate(table).predictions, scores.predictions)
    stgp.export(loaded, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    X = np.column_stack([table.t, table.ground == "wet", table.n])[:, : 2 + (name == "binomial")]
    assert_close(served.predict(X)["y_mean"][:, 0], scores.predictions["mean"])
    assert_close(served.predict(X)["y_variance"][:, 0], scores.predictions["std"] ** 2)
    density = served.log_density(X, table[["y"]].to_numpy(float))["log_density"]
    assert -np.mean(density) == pytest.approx(scores.nlpd)


@pytest.mark.parametrize("shape", [0.4, 30.0])
@pytest.mark.parametrize("variance", [1e-12, 0.01, 2.0])
def test_gamma_by_its_mean(shape, variance):
    """It is GPflow's, with f moved."""
    X, f, y = np.zeros([3, 1]), np.array([[-2.0], [0.0], [6.0]]), np.array([[0.1], [1.3], [380.0]])
    ours, theirs = GammaByMean(shape), gpflow.likelihoods.Gamma(shape=shape)
    density = scipy.stats.gamma.logpdf(y, shape, scale=np.exp(f) / shape)
    assert_close(ours.log_prob(X, f, y), density[:, 0])
    belief = tf.constant(f), tf.constant(variance + 0 * f)
    moved = belief[0] - np.log(shape), belief[1]
    expected = theirs.variational_expectations(X, *moved, y)
    assert_close(ours.variational_expectations(X, *belief, y), expected)
    a, b = predictive_of(ours, X, *belief), predictive_of(theirs, X, *moved)
    np.testing.assert_allclose(
        [a.mean, a.std, *a.interval(0.9)], [b.mean, b.std, *b.interval(0.9)], 1e-6
    )


@pytest.mark.parametrize(
    ("name", "row", "options", "message"),
    [
        ("tweedie", "-1,5", {}, "line 3, column 'y': '-1' is negative"),
        ("gamma", "-1,5", {}, "line 3, column 'y': '-1' is negative"),
        ("lognormal", "0,5", {}, "line 3, column 'y': '0' is zero.*tweedie"),
        ("binomial", "6,5", {}, "line 3, column 'y': '6' is more successes than 'n' has trials"),
        ("binomial", "0.5,5", {}, "line 3, column 'y': '0.5' is not a whole number of successes"),
        ("binomial", "1,2.5", {}, "line 3, column 'n': '2.5' is not a number of trials"),
        ("binomial", "1,2", {"trials": None}, "needs `trials`"),
        ("binomial", "1,2", {"trials": ["n", "t"]}, "takes one column"),
        ("poisson", "1,2", {"trials": "n"}, "needs the likelihood binomial"),
        (stgp.likelihoods.Binomial(), "1,2", {"trials": "n"}, "trials_column=-1"),
    ],
)
def test_bad_targets(name, row, options, message):
    with pytest.raises(ValueError, match=message):
        fit(io.BytesIO(f"t,y,n\n1,1,5\n2,{row}\n3,2,5\n".encode()), name, **options)


def test_amounts_that_are_all_zero():
    with pytest.raises(ValueError, match="Every value of 'y' is zero"):
        fit(record("tweedie").assign(y=0), "tweedie")
