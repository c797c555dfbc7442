"""A hurdle's answers, against Monte Carlo from two dense GPflow models."""

import functools

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, special

import tfp_stgp as stgp
from tfp_stgp.cli import main
from tfp_stgp.tables.families import family_named
from tfp_stgp.tables.families.hurdle import HurdlePredictive

pytestmark = pytest.mark.slow

HURDLES = ["hurdle-lognormal", "hurdle-gamma"]
ROLES = {"time": "t", "target": "y", "progress": False}
DRAWS = 200_000


def hauls(count=60, seed=0):
    random = np.random.default_rng(seed)
    t, a, b, depth = random.uniform(0, [[20], [9], [9], [3]], (4, count))
    table = pd.DataFrame({"t": t, "a": a, "b": b, "depth": depth})
    table["hours"] = random.uniform(0.5, 3, count)
    is_present = random.random(count) < special.expit(1 + 1.5 * np.sin(t / 3) - depth / 2)
    sizes = np.exp(np.cos(t / 2) + np.sin(a / 2)) * random.gamma(4, 1 / 4, count)
    return table.assign(y=is_present * table.hours * sizes)


def kernel():
    return gpflow.kernels.Matern32(0.8, 4.0, active_dims=[0])


@functools.cache
def with_known_kernel(name):
    parts = {"kernel": kernel(), "mean_function": gpflow.functions.Zero(), "max_steps": 0}
    return stgp.fit_table(hauls(), **ROLES, **parts, exposure="hours", likelihood=name)


@functools.cache
def with_defaults():
    table = hauls(150)
    table.loc[table.index[table.y == 0][:2], "hours"] = 0
    roles = {"space": ["a", "b"], "smooth": "depth", "exposure": "hours"}
    return stgp.fit_table(table, **ROLES, **roles, likelihood="hurdle-gamma", max_steps=3)


def dense_draws(random, times, values, likelihood, asked, level=0.0):
    """Return draws [DRAWS, asked] of f from GPflow's variational model."""
    data = times.to_numpy()[:, None], values.to_numpy(float)[:, None]
    model = gpflow.models.VGP(data, kernel(), likelihood, gpflow.functions.Constant(level))
    natural = gpflow.optimizers.NaturalGradient(0.5)
    step = tf.function(lambda: natural.minimize(model.training_loss, [(model.q_mu, model.q_sqrt)]))
    for _ in range(40):
        step()
    mean, covariance = model.predict_f(asked.to_numpy()[:, None], full_cov=True)
    return random.multivariate_normal(np.ravel(mean), covariance[0], DRAWS)


def dense_hurdle(fitted, table, asked):
    """Return draws of the chance of presence, and SciPy's distribution of the size in each."""
    random, caught = np.random.default_rng(0), table[table.y > 0]
    labels = gpflow.likelihoods.Bernoulli(tf.sigmoid)
    chances = special.expit(dense_draws(random, table.t, table.y > 0, labels, asked.t))
    rates, own, hours = caught.y / caught.hours, fitted.model.likelihood, asked.hours.to_numpy()
    if fitted.family.name == "hurdle-gamma":
        shape = own.shape.numpy()
        gamma = gpflow.likelihoods.Gamma(shape=shape)
        f = dense_draws(random, caught.t, rates, gamma, asked.t, -np.log(shape))
        return chances, scipy.stats.gamma(shape, scale=hours * np.exp(f))
    noise = own.variance.numpy()
    f = dense_draws(random, caught.t, np.log(rates), gpflow.likelihoods.Gaussian(noise), asked.t)
    return chances, scipy.stats.lognorm(noise**0.5, scale=hours * np.exp(f))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", HURDLES)
def test_answers_are_those_of_two_dense_models(name):
    fitted, asked, random = with_known_kernel(name), hauls(8, seed=1), np.random.default_rng(1)
    chances, size = dense_hurdle(fitted, hauls(), asked)
    y = (random.random(chances.shape) < chances) * size.rvs(random_state=random)

    found = fitted.predict(asked, above=1.5, quantiles=[0.05, 0.8])
    np.testing.assert_allclose(found["mean"], y.mean(0), rtol=0.015)
    np.testing.assert_allclose(found["std"], y.std(0), rtol=0.03)
    np.testing.assert_allclose(found["p_above"], np.mean(y > 1.5, 0), atol=0.004)
    for column, share in {"q0.05": 0.05, "q0.8": 0.8, "upper": 0.975}.items():
        np.testing.assert_allclose(found[column], np.quantile(y, share, 0), rtol=0.03)

    seen, scores = asked.y.to_numpy(), fitted.evaluate(asked)
    assert 0 < np.count_nonzero(seen) < len(seen)
    densities = np.where(seen > 0, chances * size.pdf(seen), 1 - chances).mean(0)
    assert scores.nlpd == pytest.approx(-np.log(densities).mean(), abs=0.003)
    crps = np.abs(y - seen).mean() - np.abs(y[1:] - y[:-1]).mean() / 2
    assert scores.crps == pytest.approx(crps, rel=0.01)

    weights = 1 + asked.a.to_numpy()
    totals = (chances * size.mean()) @ weights
    total = fitted.aggregate(asked, weights=weights).iloc[0]
    np.testing.assert_allclose(total[["mean", "std"]], [totals.mean(), totals.std()], rtol=0.007)
    ends = np.quantile(totals, [0.025, 0.975])
    np.testing.assert_allclose(total[["lower", "upper"]], ends, rtol=0.03)
    drawn = fitted.sample(asked, 20_000, seed=0) @ weights
    np.testing.assert_allclose([drawn.mean(), drawn.std()], total[["mean", "std"]], rtol=0.02)


def one_row(name, logit, log_size):
    """Return the predictive distribution of one row, whose fields have these means."""
    X, variance, parts = np.zeros([1, 1]), tf.constant([[0.3]], tf.float64), []
    for family, mean in ((family_named("bernoulli"), logit), (family_named(name).size, log_size)):
        mean = tf.constant([[mean]], tf.float64)
        parts.append(family.predictive(family.likelihood(None), X, mean, variance))
    return HurdlePredictive(X, *parts, is_exposed=True)


@given(st.sampled_from(HURDLES), st.floats(-5, 5), st.floats(-8, 8), st.floats(0.01, 0.999))
def test_a_quantile_is_the_least_value_that_reaches_its_share(name, logit, log_size, share):
    row = one_row(name, logit, log_size)
    quantile = row.quantile(share)
    assert row.cdf(quantile) == pytest.approx(max(share, row.cdf(0)), abs=1e-6)
    assert (quantile == 0) == (row.cdf(0) >= share)
    assert row.cdf(-1) == 0


@pytest.mark.parametrize("name", HURDLES)
@pytest.mark.parametrize("y", [0.0, 2.0])
def test_the_crps_is_the_integral_of_the_squared_miss(name, y):
    row = one_row(name, 0.4, 0.2)
    below = integrate.quad(lambda x: row.cdf(x).item() ** 2, 0, y)[0]
    above = integrate.quad(lambda x: row.above(x).item() ** 2, y, np.inf, epsabs=1e-6)[0]
    assert row.crps(y) == pytest.approx(below + above, rel=1e-3)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([1, 2, 3, 4, 5, 6, 7], r"No value of 'y' is zero.*gamma"),
        ([0] * 7, r"Every value of 'y' is zero.*bernoulli"),
        ([0, 0, 3, 0, 5, 0, 0], r"Only 2 of the 7 .*tweedie.*See row 2, row 4"),
        ([0, 1, -3, 4, 5, 6, 7], r"row 2.*negative.*gaussian"),
        (["0", "1", "<3", "4", "5", "6", "7"], r"is a limit.*hurdle-gamma cannot take"),
    ],
)
def test_a_table_without_both_parts_is_refused(values, words):
    table = pd.DataFrame({"t": np.arange(7.0), "y": values})
    with pytest.raises(ValueError, match=words):
        stgp.fit_table(table, **ROLES, likelihood="hurdle-gamma")


def test_an_exposure_multiplies_the_size_alone():
    fitted, asked = with_known_kernel(HURDLES[0]), hauls(5, seed=1)
    none, once, thrice = (fitted.predict(asked.assign(hours=x), above=0) for x in (0, 1, 3))
    np.testing.assert_allclose(thrice[["mean", "upper"]], 3 * once[["mean", "upper"]])
    np.testing.assert_allclose(thrice["p_above"], fitted.presence.predict(asked)["mean"])
    assert not none[["mean", "std", "lower", "upper", "p_above"]].any(axis=None)
    assert fitted.evaluate(asked.assign(hours=0, y=0)).nlpd == 0


def test_a_hurdle_is_saved(tmp_path):
    fitted, asked = with_known_kernel(HURDLES[0]), hauls(5, seed=1)
    stgp.save(fitted, tmp_path / "model")
    loaded = stgp.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict(asked), fitted.predict(asked))
    assert loaded.model is loaded.size.model


@pytest.mark.thorough
@pytest.mark.parametrize("name", HURDLES)
def test_updates_and_residuals_agree_with_a_fit_to_those_rows(name):
    fitted, table = with_known_kernel(name), hauls()
    residuals = fitted.residuals()
    for row in (np.argmax(table.y > 0), np.argmax(table.y == 0)):
        without = fitted.keeping_parameters_without(table.index == row)
        expected = without.predict(table.iloc[[row]])[["mean", "std"]]
        np.testing.assert_allclose(residuals.loc[[row], ["mean", "std"]], expected, rtol=0.03)
        again = without.update(table.iloc[[row]])
        np.testing.assert_allclose(
            again.predict(table)["mean"], fitted.predict(table)["mean"], 5e-3
        )
        assert "1 came after the fit" in again.summary()


@pytest.mark.thorough
@pytest.mark.parametrize("name", HURDLES)
def test_residuals_are_standard_normal_at_the_zeros_too(name):
    roles = {"space": "a", "covariates": "depth", "exposure": "hours"}
    fitted = stgp.fit_table(hauls(1000), **ROLES, **roles, likelihood=name)
    residuals = fitted.residuals()
    assert scipy.stats.kstest(residuals["z"], "norm").pvalue > 0.01
    assert residuals["z"][residuals["y"] == 0].is_unique
    slope = fitted.parameters().loc["presence depth"]
    assert slope["lower"] < -0.5 < slope["upper"] < 0


@pytest.mark.thorough
def test_a_large_total_is_that_of_the_draws():
    fitted, cells = with_defaults(), hauls(1500, seed=2)
    total, draws = fitted.aggregate(cells).iloc[0], fitted.sample(cells, 4000, seed=0).sum(1)
    expected = draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])
    np.testing.assert_allclose(total, expected, rtol=0.05)


@pytest.mark.thorough
def test_the_parts_predict_as_the_whole_does_beyond_a_curve():
    fitted, asked = with_defaults(), hauls(6, seed=1).assign(depth=np.linspace(-2, 5, 6))
    chance, size = (x.predict(asked)["mean"] for x in (fitted.presence, fitted.size))
    np.testing.assert_allclose(fitted.predict(asked)["mean"], chance * size)
    assert len(fitted.presence.data) == 148  # Two rows have no exposure.
    parts = fitted.components(asked).filter(regex="^size ")
    np.testing.assert_allclose(parts, fitted.size.components(asked))
    with pytest.raises(ValueError, match=r"presence\.effect"):
        fitted.effect("depth")
    axes = stgp.plotting.effects(fitted, axes=Figure())
    labels = ["effect on presence of y, logit scale", "effect on size of y, log scale"]
    assert [ax.get_ylabel() for ax in axes] == labels


@pytest.mark.thorough
def test_the_export_answers_as_the_model_does(tmp_path):
    fitted = with_defaults()
    stgp.export(fitted, tmp_path / "served")
    served, (X, y, _) = tf.saved_model.load(str(tmp_path / "served")), fitted.rows
    found, expected = served.predict(X), fitted.predictive(fitted.scaling.inputs(X))
    np.testing.assert_allclose(found["y_mean"][:, 0], expected.mean, rtol=1e-6)
    np.testing.assert_allclose(found["y_variance"][:, 0], expected.std**2, rtol=1e-6)
    densities = served.log_density(X, y[:, None])["log_density"]
    np.testing.assert_allclose(densities, expected.log_density(y), atol=1e-6)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Y must hold"):
        served.log_density(X, -y[:, None])


@pytest.mark.thorough
def test_the_command_fits_and_draws_a_hurdle(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    hauls().to_csv("hauls.csv", index=False)
    for line in (
        "fit hauls.csv --time t --target y --likelihood hurdle-lognormal --out model --quiet",
        "forecast model --horizon 3 --step 1 --out ahead.csv",
        "plot model --kind kernel --part presence --out kernel.png",
    ):
        assert not main(line.split())
    assert "size noise" in capsys.readouterr().out
    assert pd.read_csv("ahead.csv").eval("lower == 0 and 0 < mean < upper").all()
