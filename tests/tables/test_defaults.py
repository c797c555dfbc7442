"""Ordinary tables, each with an answer that a plain method reaches."""

import warnings

import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::tfp_stgp.files.reading.options.TableWarning"),
]
RESULTS = ["mean", "std", "lower", "upper"]


def fit(table, **options):
    # Neighbours compile once for all these series, where each exact model compiles anew.
    options = {"method": "neighbours", "progress": False} | options
    return stgp.fit_table(table, time="t", target="y", **options)


def noise(size, std=1.0, seed=0):
    return np.random.default_rng(seed).normal(0, std, size)


def days(count):
    return pd.date_range("2023-01-01", periods=count)


def daily_shape(hours):
    return 5 * np.sin(2 * np.pi * hours / 24) + 2 * np.cos(6 * np.pi * hours / 24)


@pytest.mark.parametrize(
    ("follows", "start", "clock", "words"),
    [
        ("local", "2023-03-05", "auto", "no change of the clocks"),
        ("sun", "2023-03-15", "auto", "the sun's"),
        ("local", "2023-03-15", "auto", "local, which fits better"),
        ("sun", "2023-03-05", "sun", ""),
    ],
)
@pytest.mark.thorough(after=2)
def test_a_daily_shape_crosses_daylight_saving(follows, start, clock, words):
    t = pd.date_range(start, periods=24 * 27, freq="h", tz="Europe/Berlin")
    hours = (t if follows == "local" else t.tz_convert("UTC")).hour
    table = pd.DataFrame({"t": t, "y": daily_shape(hours) + noise(len(t), 0.1)})
    model = fit(table[: 24 * 20], period="1d", clock=clock)
    scores = model.evaluate(table[24 * 20 :])
    assert scores.rmse < 0.115 and scores.coverage > 0.9
    assert words in model.summary()


def test_rush_hours_and_weekends():
    t = pd.date_range("2024-01-01", periods=5 * 168, freq="h")

    def hump(hour, width):
        return np.exp(-0.5 * ((t.hour - hour) / width) ** 2)

    shape = np.where(t.dayofweek < 5, 10 * hump(8, 1) + 9 * hump(17, 1.3), 6 * hump(14, 3))
    table = pd.DataFrame({"t": t, "y": shape + noise(len(t), 0.33)})
    scores = fit(table[:-168], period=["1d", "1w"]).evaluate(table[-168:])
    last_week = np.sqrt(np.mean(table.y.diff(168)[-168:] ** 2))
    assert scores.rmse < 0.9 * last_week and 0.9 < scores.coverage < 0.995


@pytest.mark.parametrize("method", ["neighbours", "exact", "pseudo-points"])
@pytest.mark.thorough(after=1)
def test_each_station_keeps_its_own_level_and_season(method):
    random, dates = np.random.default_rng(0), pd.date_range("2010", periods=108, freq="MS")
    month, station = (x.ravel() for x in np.indices((108, 12)))
    east, north, level, size, phase = random.uniform(0, [9, 9, 9, 9, 6], (12, 5))[station].T
    y = level + size * np.sin(np.pi / 6 * month + phase) + noise(len(month), 0.33)
    table = pd.DataFrame({"t": dates[month], "east": east, "north": north, "y": y})
    past = month < 96
    count = {"pseudo_points": 4} if method == "pseudo-points" else {}
    model = fit(table[past], space=["east", "north"], period="1y", method=method, **count)
    means = table[past].groupby([station[past], month[past] % 12]).y.mean()
    baseline = np.sqrt(
        np.mean((means[zip(station, month % 12, strict=True)].to_numpy() - y)[~past] ** 2)
    )
    scores = model.evaluate(table[~past])
    assert scores.rmse < 1.02 * baseline and scores.coverage > 0.9
    assert method in model.summary()
    elsewhere = model.predict(table[:1].assign(east=50.0))
    assert elsewhere["std"][0] > 2  # Nothing is known of a new station's level and season.


def test_a_new_level_stays():
    table = pd.DataFrame({"t": days(365), "y": np.where(np.arange(365) < 335, 10, 60) + noise(365)})
    with pytest.warns(TableWarning, match="holds? most of the model's error"):
        model = fit(table)
    assert np.abs(model.forecast("60d")["mean"] - 60).max() < 3
    assert "random walk" in model.summary()


def test_a_trend_goes_on_and_noise_has_none():
    flat = pd.DataFrame({"t": days(400), "y": noise(400)})
    sloping = flat.assign(y=flat.y + np.arange(400) / 50)
    assert fit(sloping).forecast("400d")["mean"].iloc[-1] == pytest.approx(16, abs=0.7)
    assert fit(flat).forecast("400d")["mean"].abs().max() < 0.2


@pytest.mark.parametrize(
    ("values", "query"), [(5 + noise(300, 1e-4, 1), 6.0), ([0.3, 0.1 + 0.2] * 150, 0.31)]
)
def test_a_covariate_that_hardly_varies_gives_an_honest_interval(values, query):
    table = pd.DataFrame({"t": days(300), "x": values, "y": 20 + noise(300, 0.3)})
    found = fit(table, covariates="x").predict(table[-1:].assign(x=query)).iloc[0]
    assert found.lower < 20 < found.upper and abs(found["mean"] - 20) < 1e3


@pytest.mark.thorough
def test_one_spike_is_warned_of_and_does_not_move_student_t():
    table = pd.DataFrame({"t": days(300), "y": 20 + np.sin(np.arange(300) / 9) + noise(300, 0.5)})
    spiked = table.assign(y=table.y.mask(table.index == 100, 1e6))
    with pytest.warns(TableWarning, match="1e.06 at 2023-04-11.*student-t"):
        fit(spiked)
    widths = []
    for rows in (table, spiked):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(code|stands far)")
            found = fit(rows, likelihood="student-t", method="auto").predict(table)
        widths.append(np.mean(found.upper - found.lower))
    assert widths[1] == pytest.approx(widths[0], rel=0.1) and widths[0] < 2.6


def test_skewed_amounts_are_warned_of():
    table = pd.DataFrame({"t": days(600), "y": np.exp(noise(600, 1.2))})
    with pytest.warns(TableWarning, match="likelihood"):
        fit(table)


def test_stations_on_a_line_in_any_unit():
    day, station = (x.ravel() for x in np.indices((40, 8)))
    y = 30 * np.sin(day / 5 + station / 4) + noise(len(day), 0.4)
    found = []
    for unit in (1.0, 1000.0):
        table = pd.DataFrame({"t": days(40)[day], "a": unit * station, "b": 0.0, "y": y})
        model = fit(table, space=["a", "b"])
        found.append(model.predict(table.assign(b=0.005 * unit))[RESULTS])
    # While fitting, rounding may settle which of two equally near rows is a neighbour.
    assert np.abs(found[0] - found[1]).max(axis=None) < 0.1 * found[0]["std"].min()
    assert np.sqrt(np.mean((found[0]["mean"] - y) ** 2)) < 0.5


def test_a_track_gives_a_map_and_says_what_it_cannot_tell():
    minute = np.arange(3200)
    lon, lat = (minute * 3.37) % 360 - 180, 60 * np.sin(minute / 16)
    t = pd.Timestamp("2020") + pd.to_timedelta(minute, "min")

    def field(lon, lat):
        return 3 * np.sin(np.radians(2 * lon)) * np.cos(np.radians(lat)) + lat / 20

    table = pd.DataFrame({"t": t, "lon": lon, "lat": lat, "y": field(lon, lat) + noise(3200, 0.2)})
    model = fit(table, space=["lon", "lat"], method="auto")
    cells = model.grid(resolution=10, bounds=(-170, 170, -50, 50))
    assert np.sqrt(np.mean((cells["mean"] - field(cells.lon, cells.lat)) ** 2)) < 0.2
    assert "neighbours, since" in model.summary()
    assert (
        "range in time longer than the record" in model.summary()
        or "random walk" in model.summary()
    )


@pytest.mark.parametrize("y", [[3.0], [3.0, 4.0], [7.0] * 40])
def test_tiny_and_constant_tables(y):
    with pytest.warns(TableWarning, match="only . row|the same value"):
        found = fit(pd.DataFrame({"t": days(len(y)), "y": y})).forecast("2d")
    assert np.isfinite(found[RESULTS]).all(axis=None)
    assert found.lower[0] <= y[-1] <= found.upper[0]
