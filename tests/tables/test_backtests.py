"""Rolling origins, MASE and the naive forecasts, against computations by hand."""

import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp
from tfp_stgp.files.reading.table import Table
from tfp_stgp.tables.data.cells import read_inputs
from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.data.scaling import Scaling
from tfp_stgp.tables.data.schema import Rows
from tfp_stgp.tables.report.baselines import predict_baselines
from tfp_stgp.tables.report.holdouts import split_rows

pytestmark = pytest.mark.slow

ENDS, PERIOD = {"a": 30, "b": 22, "c": 41}, 4


def panel() -> pd.DataFrame:
    rng, parts = np.random.default_rng(0), []
    for size, (name, end) in enumerate(ENDS.items(), 1):
        t = np.arange(end + 1)
        y = rng.normal(100 * size + 3 * np.sin(2 * np.pi * t / PERIOD), size / 2)
        parts.append(pd.DataFrame({"name": name, "t": t, "y": y}))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def fitted():
    roles = {"time": "t", "target": "y", "series": "name"}
    return stgp.fit_table(panel(), **roles, period=PERIOD, method="exact", progress=False)


@pytest.fixture(scope="module")
def scores(fitted):
    return fitted.evaluate(horizon=6, folds=2, refit=False, progress=False)


@pytest.fixture(scope="module")
def by_hand(scores):
    values, rows = {name: x.y.to_numpy() for name, x in panel().groupby("name")}, []
    for row in scores.predictions.itertuples():
        origin = ENDS[row.name] - 6 * (2 - row.fold)
        past, ahead = values[row.name][: origin + 1], int(row.t) - origin
        rows.append(
            {
                "name": row.name,
                "horizon": ahead,
                "scale": np.abs(past[PERIOD:] - past[:-PERIOD]).mean(),
                "model": abs(row.mean - row.y),
                "persistence": abs(past[-1] - row.y),
                "seasonal naive": abs(past[origin - (-ahead % PERIOD)] - row.y),
                "overall mean": abs(past.mean() - row.y),
                "inside": row.lower <= row.y <= row.upper,
            }
        )
    return pd.DataFrame(rows)


def test_origins_are_counted_from_each_series_own_end(scores):
    for (name, fold), rows in scores.predictions.groupby(["name", "fold"]):
        first = ENDS[name] - 11 + 6 * fold
        assert rows.t.tolist() == list(range(first, first + 6))


def test_the_baselines_and_mase_keep_to_each_series(scores, by_hand):
    for name in ("persistence", "seasonal naive", "overall mean"):
        assert scores.baselines.mae[name] == pytest.approx(by_hand[name].mean())
        assert scores.baselines.mase[name] == pytest.approx((by_hand[name] / by_hand.scale).mean())
    assert scores.mase == pytest.approx((by_hand.model / by_hand.scale).mean())
    assert scores.baseline_rmse == pytest.approx(scores.baselines.rmse["overall mean"])
    assert "nearest station" not in scores.baselines.index and "MASE" in repr(scores)


@pytest.mark.parametrize(("member", "key"), [("by_horizon", "horizon"), ("by_series", "name")])
def test_scores_by_group(scores, by_hand, member, key):
    each = {
        "mae": by_hand.model,
        "mase": by_hand.model / by_hand.scale,
        "coverage": by_hand.inside,
        "persistence mae": by_hand.persistence,
        "seasonal naive mase": by_hand["seasonal naive"] / by_hand.scale,
    }
    found = getattr(scores, member)
    pd.testing.assert_frame_equal(
        found[list(each)], pd.DataFrame(each).groupby(by_hand[key]).mean()
    )
    assert np.average(found.crps, weights=found.rows) == pytest.approx(scores.crps)
    assert np.average(found.rmse**2, weights=found.rows) == pytest.approx(scores.rmse**2)


def test_a_baseline_is_lent_errors_of_each_series_own_size(scores, by_hand):
    sizes = by_hand.scale.to_numpy()
    scaled = by_hand.persistence.to_numpy() / sizes
    draws = np.append(scaled, -scaled)
    crps = np.abs(scaled[:, None] - draws).mean(1) - np.abs(draws[:, None] - draws).mean() / 2
    assert scores.baselines.crps["persistence"] == pytest.approx(np.mean(sizes * crps))


def test_a_short_series_is_named_and_scored_where_it_can_be(fitted):
    with pytest.warns(UserWarning, match="'b' began after an origin"):
        scores = fitted.evaluate(horizon=12, folds=2, refit=False, progress=False)
    assert scores.by_series.rows.to_dict() == {"a": 24, "b": 12, "c": 24}


def test_whole_series_can_be_held_out(fitted):
    scores = fitted.evaluate(holdout="stations", refit=False, progress=False)
    assert len(scores.by_series) == 1 and scores.by_horizon is None
    assert scores.unscaled_rows == scores.rows and "MASE" not in repr(scores)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 21, "folds": 2}, "leave nothing to fit"),
        ({"horizon": 2, "holdout": "rows"}, "needs the holdout 'future'"),
        ({"horizon": 2, "table": panel()}, "not both"),
    ],
)
def test_a_horizon_that_cannot_be_used_is_refused(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        fitted.evaluate(**options)


@pytest.mark.parametrize(("frequency", "horizon"), [("MS", "5mo"), ("B", "1w"), ("B", 5), ("h", 5)])
def test_a_horizon_keeps_to_the_calendar_across_gaps(frequency, horizon):
    times = pd.date_range("2024-01-01", periods=60, freq=frequency)
    table = Table.of(pd.DataFrame({"t": times.delete([52, 57]), "y": 0.0}), [])
    columns = identify(table, "t", "y", (), (), None, None)
    design = Design(columns, read_inputs(table, columns))
    for (train, test), origin in zip(
        split_rows(design, "future", 0.1, 2, 0, horizon), (49, 54), strict=True
    ):
        assert columns.frame(design.inputs[train]).t.max() == times[origin]
        last, later = design.inputs[train][-1:, 0], design.inputs[test, 0]
        assert design.steps_between(last, later).tolist() == [1, 2, 4, 5]


def seasonal_naive(times, values, held_out: int, periods: list[float]) -> list[float]:
    table = Table.of(pd.DataFrame({"t": times, "y": values}), [])
    columns = identify(table, "t", "y", (), (), None, None)
    rows = Rows(read_inputs(table, columns), np.asarray(values, float))
    test = np.arange(len(values)) >= len(values) - held_out
    scaling = Scaling.of(columns, rows, standardise=True)
    found = predict_baselines(scaling, rows.where(~test), rows.where(test), periods)
    return found.predictions["seasonal naive"].tolist()


def test_the_seasonal_naive_forecast_steps_back_over_gaps():
    t = np.setdiff1d(np.arange(20), [3, 7, 9, 11, 13, 15])
    # Time 19 has no earlier value at its phase, so it takes the last one.
    assert seasonal_naive(t, t, 4, [4]) == [12, 5, 14, 14]


def test_the_seasonal_naive_forecast_follows_the_calendar():
    days = pd.date_range("2023-01-01", "2023-03-31", tz="Europe/Berlin")
    found = seasonal_naive(days, 100 * days.month + days.day, 4, [365.2425 / 12])
    assert found == [228, 129, 130, 131]


def test_of_several_periods_the_best_in_the_past_is_taken():
    t = np.arange(60)
    assert seasonal_naive(t, t % 6 + t / 100, 1, [2, 6, 18]) == [5.53]
