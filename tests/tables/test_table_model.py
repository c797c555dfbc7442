import re
import warnings

import gpflow
import matplotlib.dates
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import tensorflow as tf
from dense_tables import dense_belief, predictive_of
from matplotlib.figure import Figure
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.tables.predict.uncertain_variance import Widening

RESULTS = ["mean", "std", "lower", "upper"]
ROLES = {"time": "date", "target": "y", "space": ["lon", "lat"], "progress": False}


def network(west=10.0, days=50):
    random = np.random.default_rng(0)
    day, station = (x.ravel() for x in np.indices((days, 5)))
    x, y = random.uniform(0, 4, (2, 5))[:, station]
    table = {
        "date": pd.Timestamp("2021-01-01") + pd.to_timedelta(day, "D"),
        "lon": (west + x + 180) % 360 - 180,
        "lat": 50 + y,
        "height": 100.0 * station,
        "y": 20 + 5 * np.sin(day / 5 + x / 3) + random.normal(0, 0.5, len(x)),
    }
    return pd.DataFrame(table)


def series():
    random, dates = np.random.default_rng(0), pd.date_range("2000", periods=180, freq="MS")
    price = random.uniform(0, 50, 180)
    y = 300 + np.arange(180) / 10 + 3 * np.sin(np.pi / 6 * dates.month) + random.normal(0, 0.2, 180)
    return pd.DataFrame({"date": dates, "price": price, "y": y})


@pytest.fixture(scope="module")
def fitted():
    return stgp.fit_table(network(), **ROLES, units="°C", max_steps=30)


def test_predictions_are_the_dense_models_in_the_tables_units(fitted):
    table, model = network(), fitted.model
    new = network(days=55).sample(20, random_state=0).drop(columns="y")
    dense = gpflow.models.GPR(model.data, model.kernel, model.mean_function, None, model.likelihood)
    mean, variance = (np.ravel(x) for x in dense.predict_y(fitted.inputs(new)))
    centre, spread = table.y.mean(), table.y.std(ddof=0)
    found = fitted.predict(new, level=0.8)
    pd.testing.assert_frame_equal(found.drop(columns=RESULTS), new)
    assert_close(found["mean"], centre + spread * mean, 1e-6)
    # What the mean's coefficients add comes through neighbours, and so is not exact.
    with_mean = np.diag(dense_belief(model, *model.data, fitted.inputs(new))[1])
    # A forecast also counts the uncertainty of the kernel, which the dense model takes as known.
    widening = Widening.of(fitted.plan.terms, model.data[0].numpy())
    factors = widening.at(Queries.of(tf.constant(fitted.inputs(new)))).numpy()
    assert np.array_equal(factors > 1, new.date > table.date.max())
    np.testing.assert_allclose(
        found["std"], spread * np.sqrt(factors * with_mean + model.likelihood.variance), 0.01
    )
    assert np.all(found["std"] > spread * np.sqrt(variance))
    expected = scipy.stats.norm(found["mean"], found["std"])
    assert_close(found[["lower", "upper"]].T, expected.interval(0.8), 1e-6)
    scores = fitted.evaluate(new.assign(y=21.0))
    assert_close(scores.nlpd, -expected.logpdf(21).mean(), 1e-5)
    assert_close(scores.predictions["rank"], expected.cdf(21), 1e-5)


def test_distances_are_true_and_the_date_line_is_nowhere_special(fitted):
    places = pd.DataFrame(
        {"date": "2021-01-01", "lon": [-0.1278, 2.3522], "lat": [51.5074, 48.8566]}
    )
    assert np.linalg.norm(np.diff(fitted.inputs(places), axis=0)) == pytest.approx(343.5, abs=0.2)
    here, there = (stgp.fit_table(network(x), **ROLES, max_steps=2) for x in (10, 178))
    assert_close(there.predict(network(178))[RESULTS], here.predict(network())[RESULTS], 1e-5)
    assert_close(there.grid(resolution=4)["mean"], here.grid(resolution=4)["mean"], 1e-5)
    assert np.ptp(there.grid(resolution=4)["lon"]) < 5


@pytest.mark.parametrize("holdout", ["rows", "stations", "future"])
def test_held_out_rows_are_not_seen(fitted, holdout):
    before = fitted.summary()
    scores = fitted.evaluate(holdout=holdout, fraction=0.2, refit=False)
    found, table = scores.predictions, network()
    rest = table[~table.y.isin(found.y)]
    assert (scores.rows, len(rest)) == (50, 200)
    assert holdout != "stations" or not rest.lon.isin(found.lon).any()
    assert holdout != "future" or rest.date.max() < found.date.min()
    model, (centre, spread) = fitted.model, (fitted.scaling.centre, fitted.scaling.spread)
    data = fitted.inputs(rest), (rest[["y"]].to_numpy() - centre) / spread
    # The stations' levels are estimated again, through neighbours, from the rows that are left.
    expected = centre + spread * dense_belief(model, *data, fitted.inputs(found))[0]
    assert np.abs((found["mean"] - expected) / found["std"]).max() < 0.05
    assert fitted.summary() == before


def test_the_default_is_calibrated_and_finds_the_noise(fitted):
    table = network()
    day, east = (table.date - table.date.min()).dt.days, table.lon - 10
    truth = 20 + 5 * np.sin(day / 5 + east / 3)
    noise = np.std(table.y - truth)
    assert fitted.parameters().estimate["noise std"] == pytest.approx(noise, rel=0.08)
    found = fitted.predict(table)
    assert np.sqrt(np.mean((found["mean"] - truth) ** 2)) < 0.6 * noise
    readings = scipy.stats.norm(truth, noise)
    assert 0.935 < np.mean(readings.cdf(found.upper) - readings.cdf(found.lower)) < 0.965
    assert all(words in fitted.summary() for words in (" days", "°C", "5 places"))
    assert re.search(r"km east-west|minor range [\d,.]+ km", fitted.summary())


@pytest.mark.thorough
def test_a_season_and_a_covariate_carry_into_the_future():
    table = series()
    table["y"] += 0.1 * table.price
    model = stgp.fit_table(
        table[:156].set_index("date"),
        time="date",
        target="y",
        covariates="price",
        period="1y",
        max_steps=40,
        progress=False,
    )
    assert model.evaluate(table[156:]).rmse < 0.35
    assert float(model.summary().split("price")[1].split()[0]) == pytest.approx(0.1, abs=0.005)
    with pytest.raises(ValueError, match="future values of .'price'"):
        model.forecast("2y")
    found = model.forecast("2y", places=pd.DataFrame({"price": [3.0]}))
    assert found.date.tolist() == table.date[156:].tolist()
    assert_close(found[RESULTS], model.predict(table[156:].assign(price=3.0))[RESULTS])


@pytest.mark.slow
def test_counts_with_an_exposure_through_pseudo_points():
    table = network().assign(people=lambda x: 10 + x.height)
    rate = 0.05 * np.exp((table.y - 20) / 10)
    table["y"] = np.random.default_rng(0).poisson(rate * table.people)
    model = stgp.fit_table(
        table, **ROLES, likelihood="poisson", exposure="people", pseudo_points=3, max_steps=25
    )
    found = model.predict(table)
    assert np.median(np.abs(found["mean"] / table.people / rate - 1)) < 0.12
    assert (found[["lower", "upper"]] % 1 == 0).all(axis=None)
    assert model.pseudo_points.lat.between(50, 54).all() and len(model.pseudo_points) == 3
    assert_close(model.forecast("1d").people.sort_values(), table.people[:5])
    with pytest.raises(ValueError, match="row 7, column 'y': '-1' is not a count"):
        stgp.fit_table(
            table.assign(y=table.y.mask(table.index == 7, -1)), **ROLES, likelihood="poisson"
        )


@pytest.mark.parametrize(
    ("likelihood", "draw"),
    [
        (stgp.likelihoods.Poisson(), lambda r, f: r.poisson(np.exp(f))),
        (
            stgp.likelihoods.NegativeBinomial(0.2),
            lambda r, f: r.negative_binomial(5, 5 / (5 + np.exp(f))),
        ),
        (gpflow.likelihoods.StudentT(0.5, 4.0), lambda r, f: f + 0.5 * r.standard_t(4, f.shape)),
        (
            gpflow.likelihoods.Bernoulli(tf.sigmoid),
            lambda r, f: 1.0 * (f > r.logistic(size=f.shape)),
        ),
    ],
)
def test_quantiles_against_simulation(likelihood, draw):
    mean, std = np.array([[-3.0, 1, 1, 8, 8], [0.5, 0.01, 1.5, 0.001, 0.4]])
    random = np.random.default_rng(0)
    draws = draw(random, random.normal(mean, std, (400_000, 5)))
    found = predictive_of(likelihood, *(tf.constant(x[:, None]) for x in (mean, mean, std**2)))
    for share in (0.025, 0.5, 0.975):
        quantile = found.quantile(share)
        assert np.all((draws < quantile).mean(0) < share + 0.002)
        assert np.all((draws <= quantile).mean(0) > share - 0.002)
        np.testing.assert_allclose(found.cdf(quantile), (draws <= quantile).mean(0), atol=0.003)


def test_a_forecast_at_other_places_needs_no_time_column(fitted):
    places = pd.DataFrame({"lon": [11.0, 12.0], "lat": [51.0, np.nan]})
    with pytest.warns(TableWarning, match="row 1, column 'lat'.*the place is left out"):
        forecast = fitted.forecast("1d", places=places)
    assert_close(forecast[RESULTS], fitted.predict(places[:1].assign(date="2021-02-20"))[RESULTS])


def test_zones_name_instants():
    table = network().assign(date=lambda x: x.date.dt.tz_localize("Asia/Tokyo"))
    model = stgp.fit_table(table, **ROLES, max_steps=0)
    elsewhere = table.assign(date=table.date.dt.tz_convert("America/Lima"))
    assert_close(model.inputs(elsewhere), model.inputs(table))
    assert model.forecast("1d").date[0] == pd.Timestamp("2021-02-20", tz="Asia/Tokyo")
    with pytest.raises(ValueError, match="no time zone.*Asia/Tokyo"):
        model.predict(network())


def test_no_row_or_column_is_lost_in_silence(fitted):
    table = network()[:3].assign(lat=[51, np.nan, 52], mean=7)
    with pytest.warns(TableWarning) as caught:
        found = fitted.predict(table)
    assert "row 1, column 'lat'" in str(caught[0].message) and len(caught) == 2
    assert found["mean"].isna().tolist() == [False, True, False]
    assert found["mean_input"].tolist() == [7] * 3
    assert fitted.predict(table[:0].drop(columns="mean")).shape == (0, 9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": ["lon", "height"], "geographic": True}, "'100.0'.*not a latitude"),
        ({"period": 365}, "with a unit"),
        ({"period": "1d"}, "cannot show it"),
        ({"likelihood": "normal"}, "one of"),
        ({"exposure": "height"}, "needs the likelihood poisson"),
        ({"covariates": "y"}, "given twice"),
        ({"pseudo_points": -1}, "whole number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        stgp.fit_table(network(), **ROLES | options)


def test_save_and_export_keep_the_scaling(fitted, tmp_path):
    table = network(days=52)[-15:]
    expected = fitted.predict(table)
    stgp.save(fitted, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.predict(table), expected)
    assert loaded.summary() == fitted.summary()
    stgp.export(loaded, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    X = np.column_stack([[x.timestamp() for x in table.date], table.lon, table.lat])
    found = served.predict(X)
    assert_close(found["y_mean"][:, 0], expected["mean"])
    assert_close(found["y_variance"][:, 0], expected["std"] ** 2)
    density = scipy.stats.norm.logpdf(table.y, expected["mean"], expected["std"])
    assert_close(served.log_density(X, table[["y"]].to_numpy())["log_density"], density)
    with pytest.raises(tf.errors.InvalidArgumentError, match="latitude"):
        served.predict(X[:, ::-1].copy())
    for wrong in (1e3, 1 / 86400):  # milliseconds and days
        with pytest.raises(tf.errors.InvalidArgumentError, match="Unix seconds, not absurdly far"):
            served.predict(X * [wrong, 1, 1])
    with pytest.warns(TableWarning, match="so far from the fitted times.*unit of 'date'"):
        fitted.predict(table.assign(date=pd.Timestamp("1970-01-01")))


def test_pictures_show_the_model_in_its_units(fitted):
    def drawn(function, *arguments, **options):
        ax = Figure().subplots()
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            assert function(*arguments, ax=ax, **options) is ax
            ax.figure.draw_without_rendering()
        assert ax.get_xlabel() and ax.get_ylabel()
        return ax

    plotting, place = stgp.plotting, network().loc[0, ["lon", "lat"]].to_dict()
    ax = drawn(plotting.series, fitted, place, horizon="5d")
    times, mean = ax.lines[0].get_data()
    assert matplotlib.dates.num2date(ax.lines[0].get_xydata()[-1, 0]).day == 24
    assert_close(mean, fitted.predict(pd.DataFrame({"date": times, **place}))["mean"])
    parts = drawn(plotting.components, fitted, place, horizon="5d").lines
    assert np.ptp(mean - sum(line.get_ydata() for line in parts)) < 1e-8
    for function, name in ((plotting.mean_map, "mean"), (plotting.uncertainty_map, "std")):
        mesh = drawn(function, fitted, "2021-01-09", resolution=5).collections[0]
        assert_close(mesh.get_array().ravel(), fitted.grid("2021-01-09", resolution=5)[name])
    assert "km" in drawn(plotting.kernel, fitted, "space").get_xlabel()
    assert drawn(plotting.training, fitted).lines[0].get_ydata().tolist() == fitted.history.loss
    scores = fitted.evaluate(network())
    assert drawn(plotting.calibration, scores).lines[1].get_ydata()[95] == pytest.approx(
        100 * scores.coverage
    )
    assert len(drawn(plotting.series, fitted.model).lines) == 2
