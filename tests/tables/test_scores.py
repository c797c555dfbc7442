"""Folds, scores and baselines, against their definitions."""

import hypothesis
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import strategies
from small_tables import fitted, network
from support import assert_close

from tfp_stgp.tables.data.design import Design
from tfp_stgp.tables.data.scaling import Scaling
from tfp_stgp.tables.data.schema import Rows, Schema
from tfp_stgp.tables.report.baselines import predict_baselines
from tfp_stgp.tables.report.holdouts import split_rows

COLUMNS = Schema("t", "y", ("a",))


@hypothesis.given(strategies.integers(0, 99), strategies.integers(2, 5))
def test_folds_hold_out_each_unit_once_and_never_the_past(seed, folds):
    inputs = np.random.default_rng(seed).integers(0, [30, 8], (150, 2)).astype(float)
    for holdout in ("rows", "stations"):
        found = split_rows(Design(COLUMNS, inputs), holdout, 0.1, folds, seed)
        assert np.all(sum(test for _, test in found) == 1) and len(found) == folds
        assert all(np.all(train != test) for train, test in found)
    assert not any({*inputs[train, 1]} & {*inputs[test, 1]} for train, test in found)
    found = split_rows(Design(COLUMNS, inputs), "future", 0.1, folds, seed)
    assert all(inputs[train, 0].max() < inputs[test, 0].min() for train, test in found)
    assert np.all(found[0].train + sum(test for _, test in found) == 1)


def test_scores_are_their_definitions():
    scores = fitted().evaluate(holdout="future", folds=3, refit=False, level=0.8, progress=False)
    found = scores.predictions
    assert found.groupby("fold").t.min().tolist() == [14, 16, 18]
    x = np.linspace(0, 120, 60_001)[:, None]
    gaps = scipy.stats.norm.cdf(x, found["mean"], found["std"]) - (x >= found.y.to_numpy())
    assert_close(scores.crps, scipy.integrate.trapezoid(gaps**2, x, axis=0).mean(), 1e-3)
    outside = (found.lower - found.y).clip(0) + (found.y - found.upper).clip(0)
    assert_close(scores.interval_score, np.mean(found.upper - found.lower + 10 * outside))
    rows = network().set_index(["t", "a"]).y
    last = rows[zip(13.0 + 2 * found.fold, found.a, strict=True)].to_numpy()
    assert_close(scores.baselines.mae["persistence"], np.abs(last - found.y).mean())
    assert all(x in repr(scores) for x in ("CRPS", "persistence", "nearest station"))


def test_baselines():
    t, a = (x.ravel() for x in np.meshgrid(np.arange(12.0), [0.0, 1, 5]))
    rows = Rows(np.column_stack([t, a]), 100 * a + t)
    test = (t == 9) & (a == 1)
    scaling = Scaling.of(COLUMNS, rows, standardise=True)
    found = predict_baselines(scaling, rows.where(~test), rows.where(test), [4]).predictions
    expected = {"nearest station": 9, "persistence": 108, "seasonal naive": 105}
    expected |= {"seasonal mean": 103}
    expected["overall mean"] = rows.values[~test].mean()
    pd.testing.assert_frame_equal(found, pd.DataFrame([expected], dtype=float))
    found = predict_baselines(scaling, rows.where(a != 5), rows.where(a == 5), []).predictions
    assert found.columns.tolist() == ["nearest station", "overall mean"]
    assert_close(found["nearest station"], 100 + np.arange(12))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_cross_validation_with_refits_beats_the_mean(likelihood):
    scores = fitted("neighbours", likelihood).evaluate(folds=2, progress=False)
    assert scores.rows == 60 and scores.crps < scores.baselines.crps["overall mean"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"folds": 4, "holdout": "stations"}, "3 places, which make at most 3"),
        ({"folds": 2, "table": network()}, "not both"),
    ],
)
def test_bad_folds(options, message):
    with pytest.raises(ValueError, match=message):
        fitted().evaluate(**options)
