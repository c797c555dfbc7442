"""The overview of a long record shows it at scales that can be read, with its seasons."""

import functools

import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp

pytestmark = pytest.mark.slow


def daily_shape(hours):
    return 3 * np.cos(2 * np.pi * (hours - 15) / 24)


@functools.cache
def hourly(zone=None):
    """Return 50 days of readings, of which the eleventh is missing, and their model."""
    times = pd.date_range("2024-01-01", periods=50 * 24, freq="h", tz=zone)
    noise = np.random.default_rng(0).normal(0, 0.2, len(times))
    table = pd.DataFrame({"t": times, "y": 10 + daily_shape(times.hour) + noise})
    table = table[times.dayofyear != 11]
    roles = {"time": "t", "target": "y", "period": "1d"}
    return table, stgp.fit_table(table, **roles, max_steps=1, progress=False)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("zone", ["Asia/Tokyo", None])
def test_hourly_data_get_their_season_daily_averages_and_a_close_up(zone):
    table, fitted = hourly(zone)
    figure = stgp.plotting.overview(fitted, horizon="2d")
    figure.draw_without_rendering()
    season, whole, end, components = figure.axes

    assert season.get_title("left") == "Daily season"
    labels = [x.get_text() for x in season.get_xticklabels()]
    assert labels == ["00:00", "06:00", "12:00", "18:00", "00:00"]
    np.testing.assert_allclose(season.lines[0].get_ydata(), daily_shape(np.arange(25)), atol=0.1)

    assert whole.get_title("left") == "All the readings, in blocks of 1 day"
    days = table.resample("D", on="t").y.mean()
    assert days.isna().sum() == 1
    np.testing.assert_allclose(whole.lines[0].get_ydata(), days)

    np.testing.assert_allclose(end.lines[1].get_ydata(), table.y[-14 * 24 - 1 :])
    for ax in (end, components):
        assert np.ptp(ax.lines[-1].get_xydata()[:, 0]) == pytest.approx(14 if ax is end else 16)
    assert np.ptp(end.lines[0].get_xydata()[:, 0]) == pytest.approx(16)


@pytest.mark.thorough
def test_plain_times_get_whole_periods_and_separate_series_their_ends():
    t = np.arange(1000)
    noise = np.random.default_rng(0).normal(0, 0.2, len(t))
    table = pd.DataFrame({"t": t, "y": 2 * np.sin(np.pi * t / 5) + noise, "name": "a"})
    roles = {"time": "t", "target": "y", "period": 10, "progress": False}
    season, whole, *_ = stgp.plotting.overview(stgp.fit_table(table, **roles, max_steps=1)).axes
    x, y = season.lines[0].get_data()
    np.testing.assert_allclose(y, 2 * np.sin(np.pi * x / 5), atol=0.1)
    np.testing.assert_allclose(whole.lines[0].get_ydata(), table.y.groupby(t // 10).mean())

    both = pd.concat([table, table[:100].assign(name="b")])
    long, short = stgp.plotting.overview(stgp.fit_table(both, **roles, series="name")).axes
    np.testing.assert_array_equal(long.lines[1].get_xdata(), t[-141:])
    np.testing.assert_array_equal(short.lines[1].get_xdata(), t[:100])
    assert [x.get_title("right") for x in (long, short)] == ["the end of the record", ""]


@pytest.mark.thorough
def test_scattered_sales_get_the_averages_of_all_the_rows_and_whole_numbers():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        random.uniform(0, 9, (60, 3)), columns=["x", "y", "floor area in square feet"]
    )
    table["month"] = pd.date_range("2023-01-01", periods=12, freq="MS").repeat(5)
    table["price"] = 2e6 + 1e5 * (table.x + random.normal(size=60))
    roles = {
        "time": "month",
        "target": "price",
        "space": ["x", "y"],
        "covariates": table.columns[2],
    }
    fitted = stgp.fit_table(table, **roles, max_steps=1, progress=False)
    figure = stgp.plotting.overview(fitted, resolution=4, values={table.columns[2]: 4})
    figure.draw_without_rendering()
    mean, _, below = figure.axes
    np.testing.assert_allclose(below.lines[0].get_ydata(), table.groupby("month").price.mean())
    assert mean.get_title("left") == "Mean, 2023-12-01\nfloor area in square feet 4"
    assert mean.get_legend().get_texts()[0].get_text() == "samples"
    assert mean.collections[0].colorbar.ax.yaxis.get_offset_text().get_text() == ""


@pytest.mark.thorough
def test_one_station_with_coordinates_gets_no_maps():
    table = pd.DataFrame({"t": np.arange(12), "lon": -1.75, "lat": 54.25})
    table["y"] = np.random.default_rng(0).normal(size=12)
    fitted = stgp.fit_table(table, time="t", target="y", space=["lon", "lat"], progress=False)
    titles = [ax.get_title("left") for ax in stgp.plotting.overview(fitted).axes]
    assert titles == ["lon -1.75, lat 54.25"] * 2
