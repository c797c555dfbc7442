"""Short series and panels get an average over kernels, on which every method works."""

import functools
import pickle

import gpflow
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import integrate

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning

pytestmark = pytest.mark.slow

RESULTS = ["mean", "std", "lower", "upper"]
KINDS = {
    "panel": (4, 40, {"series": "shop"}),
    "lognormal panel": (3, 30, {"series": "shop", "likelihood": "lognormal"}),
    "short": (1, 40, {}),
    "mixed with the plan": (1, 150, {}),
}


def shops(count, length, seed=0):
    """Return weekly sales of very different sizes, which share a season and a price's effect."""
    random, parts = np.random.default_rng(seed), []
    for shop in range(count):
        t = np.arange(float(shop % 3), length)
        price, day = random.normal(size=len(t)), random.choice(["dry", "wet"], len(t))
        logs = 0.3 * np.cos(np.pi * t / 2) - 0.2 * price + 0.1 * (day == "wet")
        logs += np.cumsum(random.normal(0, 0.02, len(t))) + random.normal(0, 0.05, len(t))
        y = 10.0 ** (1 + shop % 4) * np.exp(logs)
        parts.append(pd.DataFrame({"t": t, "shop": f"s{shop}", "price": price, "day": day, "y": y}))
    return pd.concat(parts, ignore_index=True)


def fit(table, **options):
    return stgp.fit_table(table, time="t", target="y", progress=False, **options)


@functools.cache
def case(kind):
    count, length, options = KINDS[kind]
    table = shops(count, length + 4)
    train, test = table[table.t < length], table[table.t >= length].reset_index(drop=True)
    return fit(train, period=4, covariates=["price", "day"], **options), train, test


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_draws_totals_and_residuals_agree(kind):
    fitted, _, test = case(kind)
    found = fitted.predict(test, quantiles=[0.025, 0.5], above=float(test.y[0]))
    assert np.sqrt(np.mean(np.log(found["q0.5"] / test.y) ** 2)) < 0.12
    np.testing.assert_allclose(found["q0.025"], found.lower)
    draws = fitted.sample(test, 4000, seed=0)
    np.testing.assert_allclose(draws.mean(0), found["mean"], 0.01)
    totals = fitted.aggregate(test, by="t")
    sums = pd.DataFrame(draws.T).groupby(test.t).sum()
    np.testing.assert_allclose(totals["mean"], found.groupby("t")["mean"].sum())
    np.testing.assert_allclose(totals["std"], sums.std(axis=1), 0.1)
    np.testing.assert_allclose(totals.upper, sums.quantile(0.975, axis=1), 0.02)
    assert 0.75 < fitted.residuals().z.std() < 1.25


@pytest.mark.parametrize("kind", KINDS)
def test_reports_and_pictures(kind):
    fitted, train, test = case(kind)
    assert isinstance(fitted.model, gpflow.models.BayesianModel)
    assert "an average of 256 kernels" in fitted.summary()
    size = 1 if "lognormal" in kind else train.y.mean()
    assert fitted.parameters().estimate["price"] == pytest.approx(-0.2 * size, rel=0.2)
    assert fitted.evaluate(test).coverage >= 0.75
    scores = fitted.evaluate(refit=False, progress=False)
    assert scores.rmse < scores.baselines.rmse.min()
    for draw in ("effects", "residuals", "kernel", "training"):
        getattr(stgp.plotting, draw)(fitted)
    plt.close("all")


@pytest.mark.parametrize("kind", ["panel", "mixed with the plan"])
def test_it_updates_saves_pickles_and_exports(kind, tmp_path):
    fitted, _, test = case(kind)
    before = fitted.predict(test)
    fitted = fitted.update(test[test.t < test.t.max()])
    expected = fitted.predict(test)[RESULTS]
    assert np.mean(expected["std"] / before["std"]) < 1
    stgp.save(fitted, tmp_path / "saved")
    for other in (stgp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(fitted))):
        np.testing.assert_allclose(other.predict(test)[RESULTS], expected, 1e-9)
    stgp.export(fitted, tmp_path / "served")
    shop = [test.shop.str[1].astype(float)] * (kind == "panel")
    X = np.column_stack([test.t, test.price, test.day == "wet", *shop])
    served = tf.saved_model.load(str(tmp_path / "served"))
    found = served.predict(X)
    np.testing.assert_allclose(found["y_mean"][:, 0], expected["mean"], 1e-6)
    np.testing.assert_allclose(found["y_variance"][:, 0], expected["std"] ** 2, 1e-5)


def test_the_order_of_the_rows_and_the_unit_do_not_matter():
    fitted, train, test = case("panel")
    other = train.sample(frac=1, random_state=0).assign(y=lambda x: 1e-6 * x.y)
    other = fit(other, series="shop", period=4, covariates=["price", "day"])
    np.testing.assert_allclose(
        1e6 * other.predict(test)[RESULTS], fitted.predict(test)[RESULTS], 1e-6
    )


def test_the_crps_is_the_integral():
    fitted, _, test = case("short")
    predictive = fitted.predictive(fitted.inputs(test[:1]))
    y = predictive.mean[0] + predictive.std[0]
    below = integrate.quad(lambda x: predictive.cdf(x)[0] ** 2, y - 20, y)[0]
    above = integrate.quad(lambda x: predictive.above(x)[0] ** 2, y, y + 20)[0]
    assert predictive.crps(y)[0] == pytest.approx(below + above, rel=1e-4)


def test_thin_series_are_named_and_spoil_nothing():
    table = shops(3, 30)[["t", "shop", "y"]]
    thin = pd.DataFrame({"t": [0, 1, 2, 3, 0, 1, 5], "y": [0, 0, 0, 0, 3, 4, 1e9]})
    thin["shop"] = ["flat"] * 4 + ["pair"] * 2 + ["single"]
    with pytest.warns(TableWarning) as caught:
        fitted = fit(pd.concat([table, thin]), series="shop", period=4)
    assert all(f"'{x}'" in " ".join(str(x.message) for x in caught) for x in thin.shop)
    found, alone = fitted.forecast(3), fit(table, series="shop", period=4).forecast(3)
    assert np.isfinite(found[RESULTS]).all(axis=None)
    assert np.isfinite(fitted.residuals().z).all()
    np.testing.assert_allclose(found[found.shop.isin(table.shop)][RESULTS], alone[RESULTS], 1e-6)
    with pytest.warns(TableWarning, match="new"):
        unseen = fitted.predict(pd.DataFrame({"t": [3.0], "shop": ["new"]}))
    assert unseen.lower[0] < table.y.min() < table.y.max() < unseen.upper[0]


def test_a_young_series_borrows_the_season():
    random, t = np.random.default_rng(0), np.arange(48.0)
    season = np.exp(0.5 * np.sin(np.pi * t / 6))
    parts = [
        pd.DataFrame({"t": t, "id": i, "y": (1 + i) * season * random.lognormal(0, 0.03, 48)})
        for i in range(12)
    ]
    young = parts.pop()
    fitted = fit(pd.concat([*parts, young[36:42]]), series="id", period=12)
    np.testing.assert_allclose(fitted.predict(young[42:])["mean"], 12 * season[42:], 0.1)


def test_the_trend_and_the_family_are_respected():
    t = np.arange(30.0)
    table = pd.DataFrame({"t": t, "y": 5 + t + np.random.default_rng(0).normal(0, 0.5, 30)})
    far = pd.DataFrame({"t": [500.0]})
    line = fit(table, trend=True, likelihood="gaussian")
    assert line.predict(far)["mean"][0] == pytest.approx(505, rel=0.1)
    assert line.parameters().estimate["trend"] == pytest.approx(1, rel=0.1)
    assert fit(table, trend=False, likelihood="gaussian").predict(far)["mean"][0] < 100
    lower = fit(table.assign(y=table.y - 99), trend=True, likelihood="gaussian").predict(far)
    np.testing.assert_allclose(lower["mean"] + 99, line.predict(far)["mean"], 1e-6)


def test_a_model_that_is_trained_further_answers_alone():
    table = shops(1, 30)
    fitted = fit(table, period=4)
    fitted.model.likelihood.variance.assign(50.0)
    assert fitted.predict(table)["std"].min() > 7 * table.y.std(ddof=0)
