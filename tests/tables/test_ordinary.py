"""Ordinary tables get the right answer or a warning, and one estimator serves every call."""

import re
import warnings

import gpflow
import keras
import numpy as np
import pandas as pd
import pytest
from scipy import spatial, stats

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning

pytestmark = pytest.mark.slow

SPACE = ["east", "north"]
RESULTS = ["mean", "std", "lower", "upper"]


def fit(table, **options):
    return stgp.fit_table(table, time="t", target="y", **({"progress": False} | options))


def fit_and_listen(table, **options):
    """Return the fitted model and the text of its warnings, one to a line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TableWarning)
        model = fit(table, **options)
    return model, "\n".join(str(x.message) for x in caught if issubclass(x.category, TableWarning))


def noise(size, std, seed=0):
    return np.random.default_rng(seed).normal(0, std, size)


def rms(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors))))


def matern32(points, lengthscale):
    r = np.sqrt(3) * spatial.distance.cdist(points, points) / lengthscale
    return (1 + r) * np.exp(-r)


def draw(random, covariance):
    root = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(covariance)))
    return root @ random.normal(size=len(covariance))


def sine(rows, std):
    t = np.arange(float(rows))
    return pd.DataFrame({"t": t, "y": np.sin(t / 20) + noise(rows, std)})


def waves_on_a_grid(steps, side):
    t, east, north = (x.ravel().astype(float) for x in np.indices((steps, side, side)))
    y = np.sin(t / 3 + east / 2) + np.cos(north / 2 - t / 5) + noise(len(t), 0.3)
    return pd.DataFrame({"t": t, "east": east, "north": north, "y": y})


def assert_same_predictions(found, expected):
    np.testing.assert_allclose(found[RESULTS], expected[RESULTS], rtol=0, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_noisy_surveys_at_new_places_give_a_map(seed):
    random = np.random.default_rng(seed)
    places = random.uniform(0, 100, (750 + 300, 2))
    covariance = matern32(places, 10)
    field = draw(random, covariance)
    y = field[:750] + random.normal(0, 1.8, 750)
    table = pd.DataFrame(places[:750], columns=SPACE).assign(t=2015 + np.arange(750) // 150, y=y)
    cells = pd.DataFrame(places[750:], columns=SPACE).assign(t=2019)
    found = fit(table, space=SPACE).predict(cells)["mean"]
    noisy = covariance[:750, :750] + 1.8**2 * np.eye(750)
    exact = y.mean() + covariance[750:, :750] @ np.linalg.solve(noisy, y - y.mean())
    assert found.std() > 0.5 * exact.std()
    assert rms(found - field[750:]) < 1.15 * rms(exact - field[750:])


def test_repeated_rows_do_not_hide_the_noise():
    table = sine(2000, 0.3)
    model, said = fit_and_listen(pd.concat([table, table[::100]], ignore_index=True))
    found, reading = model.predict(table), stats.norm(np.sin(table.t / 20), 0.3)
    coverage = np.mean(reading.cdf(found.upper) - reading.cdf(found.lower))
    assert coverage == pytest.approx(0.95, abs=0.015)
    assert "repeat" in said


def test_a_northing_that_lost_a_digit_is_named_and_does_no_harm():
    random = np.random.default_rng(0)
    places = random.uniform(0, 1000, (40 + 200, 2))
    field = draw(random, matern32(places, 300))
    places += [430_000, 5_600_000]
    t, station = (x.ravel() for x in np.indices((25, 40)))
    y = field[station] + random.normal(0, 0.2, len(t))
    table = pd.DataFrame(places[station], columns=SPACE).assign(t=t, y=y)
    elsewhere = pd.DataFrame(places[40:], columns=SPACE).assign(t=12)
    clean = fit(table, space=SPACE).predict(elsewhere)["mean"]
    table.loc[17, "north"] /= 10
    model, said = fit_and_listen(table, space=SPACE)
    assert rms(model.predict(elsewhere)["mean"] - field[40:]) < 1.05 * rms(clean - field[40:])
    assert re.search(r"row 17\b", said)


def test_a_model_of_one_station_refuses_a_second():
    first = sine(100, 0.1).assign(east=0.0, north=0.0)
    model = fit(first, space=SPACE)
    with pytest.raises(ValueError, match="(?is)fit.*again"):
        model.update(first.assign(east=500.0, north=800.0, y=first.y + 30))


@pytest.mark.parametrize(("steps", "stations"), [(10, 40), (60, 20)])
def test_residuals_see_small_weather_beside_large_station_levels(steps, stations):
    random = np.random.default_rng(0)
    t, station = (x.ravel() for x in np.indices((steps, stations)))
    east, north = random.uniform(0, 10, (2, stations))[:, station]
    weather = 0.02 * np.sqrt(2) * np.sin(t / 4 + east / 5)
    y = random.normal(300, 100, stations)[station] + weather + random.normal(0, 0.01, len(t))
    table = pd.DataFrame({"t": t, "east": east, "north": north, "y": y})
    model, said = fit_and_listen(table, space=SPACE)
    found = model.residuals()
    assert rms(found.y - found["mean"]) == pytest.approx(0.01, rel=0.25)
    assert found.z.std() == pytest.approx(1, abs=0.1)
    assert not said


def test_the_difference_of_two_close_covariates_is_found():
    random = np.random.default_rng(0)
    a = random.normal(0, 1000, 600)
    b = a + random.normal(0, 1, 600)
    y = b - a + random.normal(0, 0.3, 600)
    table = pd.DataFrame({"t": random.permutation(600), "a": a, "b": b, "y": y})
    found = fit(table[:400], covariates=["a", "b"]).predict(table[400:])
    assert rms(found["mean"] - (b - a)[400:]) < 0.1


def test_a_steep_trend_leaves_small_noise_small():
    t = np.arange(1000.0)
    found = fit(pd.DataFrame({"t": t, "y": 500 * t + noise(1000, 0.2)})).forecast(5)
    np.testing.assert_allclose(found["std"], 0.2, rtol=0.15)
    np.testing.assert_allclose(found["mean"], 500 * found.t, rtol=0, atol=0.1)


@pytest.mark.parametrize(("steps", "side"), [(12, 5), (50, 8)], ids=["300 rows", "3200 rows"])
def test_the_order_of_the_rows_does_not_matter(steps, side):
    table = waves_on_a_grid(steps, side)
    future = waves_on_a_grid(steps + 3, side)[len(table) :]
    shuffled = table.sample(frac=1, random_state=0).reset_index(drop=True)
    assert_same_predictions(*(fit(x, space=SPACE).predict(future) for x in (shuffled, table)))


def test_one_wild_reading_in_a_large_table_is_named():
    table = sine(20_000, 0.04)
    row = 12_347
    assert table.y[row] > 0.9
    table.loc[row, "y"] -= 40 * 0.04  # The trough of the sine is lower still.
    assert f"row {row}" in fit_and_listen(table)[1]


def test_a_single_row_gets_a_wide_interval_and_a_warning():
    model, said = fit_and_listen(pd.DataFrame({"t": [0.0], "y": [3.0]}))
    found = model.predict(pd.DataFrame({"t": [0.0, 1.0]}))
    assert (found.lower < 2).all() and (found.upper > 4).all()
    assert said


def test_a_constant_target_is_warned_of():
    with pytest.warns(TableWarning, match="same"):
        fit(pd.DataFrame({"t": np.arange(200), "y": 99.0}))


@pytest.fixture(scope="module")
def waves():
    """Return a small table with places, and its default fit."""
    table = waves_on_a_grid(12, 4)
    return table, fit(table, space=SPACE)


@pytest.mark.parametrize(
    "make_options",
    [
        pytest.param(lambda: {"callbacks": [lambda step, loss: None]}, id="function"),
        pytest.param(lambda: {"callbacks": [keras.callbacks.History()]}, id="Keras callback"),
        pytest.param(lambda: {"progress": True}, id="progress bar"),
        pytest.param(lambda: {"likelihood": gpflow.likelihoods.Gaussian()}, id="GPflow's Gaussian"),
    ],
)
def test_watching_a_fit_or_spelling_out_its_default_changes_nothing(waves, make_options):
    table, default = waves
    found = fit(table, space=SPACE, **make_options())
    assert_same_predictions(found.predict(table), default.predict(table))


@pytest.mark.parametrize("holdout", ["rows", "stations", "future"])
def test_evaluate_refits_as_fit_table_does(waves, holdout):
    table, model = waves
    found = model.evaluate(holdout=holdout, fraction=0.2, progress=False).predictions
    keys = ["t", *SPACE]
    held_out = table.set_index(keys).index.isin(found.set_index(keys).index)
    assert held_out.sum() == len(found) > 0
    assert_same_predictions(found, fit(table[~held_out], space=SPACE).predict(found[keys]))
