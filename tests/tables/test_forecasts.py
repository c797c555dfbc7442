"""Ordinary long records, each with the forecast that a careful person would make."""

import warnings

import holidays
import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp
from tfp_stgp.tables.options import TableWarning

pytestmark = pytest.mark.slow


def fit(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)
        return stgp.fit_table(table, time="t", target="y", progress=False, **options)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def noise(count, std, seed=0):
    return np.random.default_rng(seed).normal(0, std, count)


def weather(count, std, memory=0.7, seed=0):
    values = pd.Series(noise(count, 1, seed)).ewm(alpha=1 - memory).mean().to_numpy()
    return std * values / values.std()


def test_a_daily_cycle_whose_size_follows_the_year():
    t = pd.date_range("2021-01-01", "2022-12-31", freq="2h")
    days = np.arange(len(t)) / 12
    size = 3 + 2 * np.cos(2 * np.pi * days / 365.2425)
    table = pd.DataFrame({"t": t, "y": size * np.sin(2 * np.pi * days) + noise(len(t), 0.2)})
    past, future = table[t < "2022-07-01"], table[t >= "2022-07-01"]
    scores = fit(past, period=["1d", "1y"], varying={"1d": "1y"}).evaluate(future)
    assert scores.rmse < 0.21 and 0.93 < scores.coverage < 0.97


@pytest.mark.parametrize(("day", "period"), [(1, "1mo"), (15, ["1mo", "1y"]), ("last", "1mo")])
def test_a_spike_in_each_month_is_forecast_as_by_that_days_mean(day, period):
    t = pd.date_range("2019-01-01", "2022-12-31")
    truth = 100 + 40 * (t.is_month_end if day == "last" else t.day == day)
    truth = truth + ("1y" in period) * 10 * np.sin(2 * np.pi * np.arange(len(t)) / 365.2425)
    table, past = pd.DataFrame({"t": t, "y": truth + noise(len(t), 3.5)}), t.year < 2022
    # The means of 36 months would add a 36th to the variance of the noise.
    by_means = rms((table.y - truth)[~past]) * np.sqrt(1 + 1 / 36)
    allowed = 1.03 if "1y" in period else 1.02  # The yearly season must be learned too.
    assert fit(table[past], period=period).evaluate(table[~past]).rmse < allowed * by_means


@pytest.mark.parametrize("period", ["1w", ["1w", "1y"]])
def test_a_sharp_peak_each_christmas_is_forecast_at_its_size(period):
    t = pd.date_range("2019-01-01", "2023-12-31")
    peak = (t.month == 12) * (300 * (t.day == 25) + 80 * (t.day == 24))
    truth = 100 + 10 * (t.weekday > 4) + peak
    table, past = pd.DataFrame({"t": t, "y": truth + noise(len(t), 5)}), t.year < 2023
    found = fit(table[past], period=period, holidays="US").predict(table[~past])
    errors = found.set_index("t")["mean"] - np.array(truth)[~past]
    # Four Christmases give each of these days a standard error of 2.5.
    assert errors["2023-12-24":"2023-12-26"].abs().max() < 3 * 2.5 and rms(errors) < 1.2


@pytest.mark.parametrize("kind", [int, bool, str])
@pytest.mark.parametrize("period", [None, ["1w", "1y"]])
def test_a_holiday_that_a_covariate_marks_gets_its_size(kind, period):
    t = pd.date_range("2020-01-01", "2023-12-31")
    marked = (t.month == 12) & (t.day == 25)
    y = 100 + 60 * marked + weather(len(t), 3) + noise(len(t), 2, 1)
    table = pd.DataFrame({"t": t, "holiday": pd.Series(marked).astype(kind), "y": y})
    model = fit(table[t.year < 2023], covariates="holiday", period=period)
    found = model.predict(table[t.year == 2023]).set_index("t")["mean"]
    assert found["2023-12-25"] - found["2023-12-20"] == pytest.approx(60, abs=4)


@pytest.mark.parametrize("days", [90, 120, 160, 200, 240])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_slope_in_part_of_a_year_fades(days, seed):
    t = pd.date_range("2021-01-15", periods=days + 365)
    y = 58 - 26 * np.cos(2 * np.pi * np.arange(len(t)) / 365) + weather(len(t), 7, seed=seed)
    found = fit(pd.DataFrame({"t": t, "y": y})[:days]).forecast("365d")
    assert found["mean"].between(30, 105).all()
    assert np.mean((found.lower < y[days:]) & (y[days:] < found.upper)) > 0.75


def test_a_straight_trend_goes_on_in_part_of_a_year_too():
    table = pd.DataFrame({"t": pd.date_range("2021", periods=300), "y": np.arange(300) / 20})
    found = fit(table.assign(y=table.y + noise(300, 1))).forecast("300d")
    assert found["mean"].iloc[-1] == pytest.approx(30, abs=1)
    steep = fit(table.assign(y=1e4 * table.y + noise(300, 0.2))).forecast(5)
    np.testing.assert_allclose(steep["std"], 0.2, rtol=0.15)


def test_an_effect_that_changes_is_forecast_at_its_last_size():
    t, x = pd.date_range("2020", periods=900), noise(900, 1, 1)
    slope = np.interp(np.arange(900), [0, 300, 700], [1, 1, 4])
    table = pd.DataFrame({"t": t, "x": x, "y": slope * x + noise(900, 0.5)})
    model = fit(table[:800], covariates="x", varying={"x": "time"})
    assert model.evaluate(table[800:]).rmse < 0.56
    far = model.predict(pd.DataFrame({"t": [t[801], t[799] + pd.Timedelta(days=800)], "x": 3}))
    assert far["std"][1] > 2 * far["std"][0]


@pytest.mark.parametrize("labels", [(0, 1), ("rest", "work")])
def test_working_days_have_a_daily_shape_of_their_own(labels):
    t = pd.date_range("2022-03-01", periods=24 * 70, freq="h")
    works = np.repeat(np.random.default_rng(2).random(70) < 0.6, 24)
    truth = np.sin(2 * np.pi * t.hour / 24) + 3 * works * np.exp(-((t.hour - 9) ** 2) / 8)
    table = pd.DataFrame({"t": t, "day": np.array(labels)[1 * works], "y": truth})
    table["y"] += noise(len(t), 0.2)
    model = fit(table[:-240], covariates="day", varying={"day": "1d"})
    assert rms(model.predict(table[-240:])["mean"] - np.array(truth)[-240:]) < 0.05


@pytest.mark.parametrize("dated_by", ["left", "right"])
def test_a_moving_holiday_is_found_in_weekly_totals(dated_by):
    t = pd.date_range("2012-01-02", "2023-12-31")
    easter = [
        x
        for x, name in holidays.DE(years=t.year.unique(), language="en_US").items()
        if name == "Good Friday"
    ]
    daily = pd.Series(10.0 + 50 * t.isin(pd.to_datetime(easter)), t)
    truth = daily.resample(
        "W-MON" if dated_by == "left" else "W-SUN", closed=dated_by, label=dated_by
    ).sum()
    table = pd.DataFrame({"t": truth.index, "y": truth.to_numpy() + noise(len(truth), 2)})
    found = fit(table[:-104], holidays="DE").predict(table[-104:])["mean"]
    assert np.abs(found.to_numpy() - truth[-104:]).max() < 3
