"""Holidays, effects that vary, the trend and components: their arguments, days and round trips."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import tfp_stgp as stgp
from tfp_stgp.cli.arguments import parser
from tfp_stgp.tables.data.local_days import days_into_month, days_left_in_month
from tfp_stgp.tables.options import TableWarning

pytestmark = pytest.mark.slow

FAIRS = pd.DataFrame({"date": ["2022-03-10", "2022-03-29", "2022-04-06", "2030-07-04"]})
FAIRS["name"] = "fair"


def fit(table, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TableWarning)
        return stgp.fit_table(table, time="t", target="y", progress=False, **options)


def shop(start="2021-01-01", end="2022-12-31"):
    t, random = pd.date_range(start, end), np.random.default_rng(0)
    x = random.normal(size=len(t))
    y = 50 + (t - pd.Timestamp("2021")).days / 50 + 5 * (t.weekday > 4) + 8 * (t.day == 1)
    y = y + 30 * ((t.month == 12) & (t.day == 25)) + x * (1 + (t.weekday == 0))
    return pd.DataFrame({"t": t, "x": x, "y": y + random.normal(0, 0.5, len(t))})


@functools.cache
def with_everything():
    varying = {"x": ["1w", "time"], "holidays": "time"}
    options = {"period": ["1w", "1mo"], "holidays": "US", "trend": True, "varying": varying}
    return fit(shop(), smooth="x", **options)


def test_days_of_the_month_are_those_of_pandas():
    dates = pd.date_range("1890", "2110")
    days = tf.constant(dates.to_numpy("M8[D]").astype("int64"))
    np.testing.assert_array_equal(days_into_month(days), dates.day - 1)
    np.testing.assert_array_equal(days_left_in_month(days), dates.days_in_month - dates.day)


@pytest.mark.parametrize("options", [{}, {"period": "1d", "clock": "local"}])
@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Australia/Sydney"])
def test_a_holiday_lasts_from_local_midnight_to_midnight(zone, options):
    def hours(start, end):
        t = pd.date_range(start, end, freq="2h", tz=zone)
        return pd.DataFrame({"t": t, "y": 10.0 * t.strftime("%Y-%m-%d").isin(FAIRS.date)})

    past = hours("2022-03-05 05:00", "2022-04-10")
    past["y"] += np.random.default_rng(0).normal(0, 0.1, len(past))
    model = fit(past, holidays=FAIRS, **options)
    future = pd.concat([hours(f"2030-07-03 {x}", "2030-07-06") for x in ("00:00", "01:59")])
    np.testing.assert_allclose(model.predict(future)["mean"], future.y, atol=0.2)


def test_a_holiday_that_the_record_lacks_is_like_the_others_but_less_sure():
    table = pd.DataFrame({"t": pd.date_range("2022", periods=300)})
    listed = pd.DataFrame({"date": table.t[10::30], "name": list("abcdefghij")})
    table["y"] = np.random.default_rng(0).normal(0, 0.3, 300)
    table.loc[listed.index, "y"] += np.linspace(7, 13, 10)
    listed.loc[-1] = pd.Timestamp("2022-12-01"), "new"
    found = fit(table, holidays=listed).predict(pd.DataFrame({"t": ["2022-12-01"]})).iloc[0]
    assert found["mean"] == pytest.approx(10, abs=0.5) and 1.2 < found["std"] < 3


def test_components_add_up_to_the_prediction():
    model, future = with_everything(), shop("2023-12-01", "2023-12-31")
    parts = model.components(future)
    assert {"level", "trend", "season 1w", "season 1mo", "holidays", "x", "x by 1w"} < set(parts)
    np.testing.assert_allclose(parts.sum(axis=1), model.predict(future)["mean"], rtol=1e-9)
    assert parts.filter(like="holidays").sum(axis=1)["2023-12-25"] == pytest.approx(30, abs=1.5)
    np.testing.assert_allclose(parts["trend"].diff()[1:], 1 / 50, rtol=0.05)
    assert model.components().index.equals(pd.Index(shop().t))
    assert model.parameters().loc["holidays Christmas Day", "estimate"] == pytest.approx(
        30, abs=1.5
    )
    with pytest.warns(TableWarning, match="no components"):
        lacking = model.components(future.assign(x=future.x.mask(future.index == 0)))
    assert lacking.isna().all(axis=1).tolist() == [True] + [False] * 30


@pytest.mark.parametrize("likelihood", ["auto", "lognormal"])
@pytest.mark.parametrize("series", [None, "shop"])
def test_the_components_of_short_series_add_up_too(series, likelihood):
    table = shop(end="2021-03-20").assign(shop=lambda x: np.where(x.index < 40, "a", "b"))
    model = fit(table, series=series, covariates="x", period="1w", likelihood=likelihood)
    shares = list(np.arange(0.005, 1, 0.01))
    total, found = model.components().sum(axis=1), model.predict(table, quantiles=shares)
    if likelihood == "auto":
        np.testing.assert_allclose(total, found["mean"], rtol=1e-9)
    else:
        np.testing.assert_allclose(total, np.log(found.filter(like="q0.")).mean(axis=1), atol=2e-3)


def test_the_picture_holds_the_components():
    model = with_everything()
    ax = stgp.plotting.components(model)
    ax.figure.draw_without_rendering()
    drawn = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    for name, values in model.components().drop(columns="level").items():
        np.testing.assert_allclose(drawn[name].get_ydata(), values, atol=1e-9)


def test_the_effects_are_saved_and_exported(tmp_path):
    model, future = with_everything(), shop("2031-12-20", "2032-01-05")
    expected = model.predict(future)
    stgp.save(model, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.predict(future), expected)
    assert loaded.choices.varying == model.choices.varying
    assert loaded.evaluate(holdout="future", progress=False).rmse < 1
    stgp.export(model, tmp_path / "served")
    X = np.column_stack([future.t.to_numpy("M8[s]").astype(float), future.x])
    exported = tf.saved_model.load(tmp_path / "served")
    served = exported.predict(X)
    np.testing.assert_allclose(served["y_mean"][:, 0], expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(served["y_variance"][:, 0], expected["std"] ** 2, rtol=1e-6)


@pytest.mark.thorough
def test_counts_at_stations_take_holidays_from_a_file_into_the_export(tmp_path):
    t = pd.date_range("2022-03-01", "2022-04-15", freq="6h", tz="Europe/Berlin")
    table = pd.DataFrame({"t": t.repeat(2), "east": np.tile([0.0, 1.0], len(t))})
    is_fair = table.t.dt.strftime("%Y-%m-%d").isin(FAIRS.date)
    table["y"] = np.random.default_rng(0).poisson(20 + 60 * is_fair)
    FAIRS.to_csv(tmp_path / "fairs.csv", index=False)
    options = {"holidays": str(tmp_path / "fairs.csv"), "varying": {"holidays": "1d"}}
    model = fit(table, space="east", likelihood="poisson", method="neighbours", **options)
    future = pd.DataFrame({"t": pd.date_range("2030-07-04", periods=2, tz=t.tz), "east": 0.0})
    expected = model.predict(future)["mean"]
    np.testing.assert_allclose(expected, [80, 20], rtol=0.15)
    stgp.export(model, tmp_path / "served")
    exported = tf.saved_model.load(tmp_path / "served")
    X = np.column_stack([[x.timestamp() for x in future.t], future.east])
    np.testing.assert_allclose(exported.predict(X)["y_mean"][:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("trend", [True, False])
def test_the_trend_is_as_asked(trend):
    table = pd.DataFrame({"t": np.arange(600.0), "y": np.random.default_rng(0).normal(size=600)})
    model = fit(table.assign(y=table.y + (not trend) * table.t / 50), trend=trend)
    assert [x for x in model.components() if "trend" in x] == ["trend"] * trend


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trend": "local"}, "differs by place"),
        ({"trend": "yes"}, "True, False or"),
        ({"holidays": "XX"}, "no country 'XX'"),
        ({"holidays": "DE-XX"}, "no part 'XX' of DE.*BY"),
        ({"holidays": "Germany"}, "neither a file nor a code"),
        ({"holidays": ["US", "CA"]}, "one code"),
        ({"holidays": FAIRS[["date"]]}, "columns date and name"),
        ({"holidays": FAIRS[-1:]}, "None of the `holidays`"),
        ({"holidays": "US", "mean_function": lambda X: X[:, :1]}, "default mean"),
        ({"varying": "x"}, "must be a dict"),
        ({"varying": {"x": "1w"}}, "given in `covariates`"),
        ({"varying": {"holidays": "1w"}}, "Give `holidays`"),
        ({"varying": {"1y": "1w"}}, "shorter period as the key"),
        ({"varying": {"1w": "space"}}, "the rows have no places"),
        ({"varying": {"1w": "often"}}, "Give 'space', 'time' or a period"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_cure(options, words):
    with pytest.raises(ValueError, match=words):
        fit(shop(), **options)


def test_holidays_need_dates_that_are_near_enough():
    with pytest.raises(ValueError, match="needs dates"):
        fit(shop().assign(t=np.arange(730)), holidays="US")
    with pytest.raises(ValueError, match="30 days apart"):
        fit(shop()[lambda x: x.t.dt.day == 1], holidays="US")


def test_the_command_has_a_flag_for_each():
    words = "fit a.csv --time t --target y --out m --trend false --holidays DE-BY "
    options = parser().parse_args((words + "--varying x=1d,1d=1y --varying x=time").split())
    assert (options.trend, options.holidays) == (False, "DE-BY")
    assert options.varying == {"x": ["1d", "time"], "1d": ["1y"]}
