"""A table with places and no time is a map, on which everything else works."""

import json

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning

ROLES = {"target": "zinc", "space": ["x", "y"], "progress": False}


def soil(count=80, seed=0):
    random = np.random.default_rng(seed)
    x, y = random.uniform(0, 1000, (2, count))
    zinc = 300 + 100 * np.sin(x / 200) * np.cos(y / 300) + random.normal(0, 10, count)
    return pd.DataFrame({"x": x, "y": y, "zinc": zinc})


@pytest.fixture(scope="module")
def fitted():
    return stgp.fit_table(soil(), **ROLES)


def test_it_equals_the_model_with_an_invented_time(fitted):
    invented = stgp.fit_table(soil().assign(t=0.0), time="t", **ROLES)
    new = soil(10, seed=1)
    expected = invented.predict(new.assign(t=0.0)).drop(columns="t")
    pd.testing.assert_frame_equal(fitted.predict(new), expected)
    assert np.sqrt(np.mean((expected["mean"] - new["zinc"]) ** 2)) < 20


def test_no_output_speaks_of_time(fitted):
    new = soil(3, seed=1)
    assert list(fitted.data) == ["x", "y", "zinc"]
    assert list(fitted.grid(resolution=3)) == ["x", "y", "mean", "std", "lower", "upper"]
    assert list(fitted.residuals()) == ["x", "y", "zinc", "mean", "std", "z"]
    assert fitted.components(new).index.names == ["x", "y"]
    assert "time" not in fitted.summary() and "time" not in " ".join(fitted.parameters().index)
    assert len(fitted.update(new).data) == 83
    assert fitted.aggregate(new)["mean"].item() == pytest.approx(fitted.predict(new)["mean"].sum())


def test_the_scores_have_the_nearest_sample_beside_them(fitted):
    scores = fitted.evaluate(folds=4, refit=False, progress=False)
    assert list(scores.baselines.index) == ["nearest station", "overall mean"]
    assert scores.rows == 80 and scores.rmse < scores.baselines["rmse"].min()


def test_it_is_saved_and_exported_without_a_time(fitted, tmp_path):
    new = soil(4, seed=1)[["x", "y"]]
    stgp.save(fitted, tmp_path / "saved")
    pd.testing.assert_frame_equal(stgp.load(tmp_path / "saved").predict(new), fitted.predict(new))
    stgp.export(fitted, tmp_path / "served")
    described = json.loads((tmp_path / "served" / "assets.extra" / "inputs.json").read_text())
    assert [column["name"] for column in described] == ["x", "y"]
    served = tf.saved_model.load(tmp_path / "served")
    assert_close(served.predict(new.to_numpy())["y_mean"][:, 0], fitted.predict(new)["mean"])


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.forecast(3),
        lambda model: model.grid(5.0),
        lambda model: model.grid(horizon=2),
        lambda model: model.evaluate(holdout="future"),
        lambda _: stgp.fit_table(soil(), **ROLES, period=12),
        lambda _: stgp.fit_table(soil(), **ROLES, trend=True),
        lambda _: stgp.fit_table(soil(), **ROLES, holidays="US"),
        lambda _: stgp.fit_table(soil(), **ROLES, covariates="x", varying={"x": "time"}),
        lambda _: stgp.fit_table(soil(), **ROLES, covariates="x", varying={"x": 12}),
    ],
)
def test_what_needs_time_is_refused(fitted, ask):
    with pytest.raises(ValueError, match="is a map at one time"):
        ask(fitted)


def test_a_table_needs_time_or_space():
    with pytest.raises(ValueError, match="For a map at one time, give `space`"):
        stgp.fit_table(soil(), target="zinc")


@pytest.mark.parametrize(
    "column",
    [
        {"sampled": pd.date_range("2020-01-01", periods=20)},
        {"sampled": [f"2020-01-{day:02}" for day in range(1, 21)]},
        {"year": [2019, 2020] * 10},
        {"time": np.arange(20.0)},
    ],
)
def test_a_forgotten_time_is_named(column):
    with pytest.warns(TableWarning, match=f"one map, though they differ in '{min(column)}'"):
        stgp.fit_table(soil(20).assign(**column), **ROLES, max_steps=0)


@pytest.mark.filterwarnings("error::tfp_stgp.files.reading.options.TableWarning")
def test_columns_that_only_look_like_a_time_draw_no_warning():
    random = np.random.default_rng(0)
    days = {"day01": random.integers(1, 28, 40), "day02": random.normal(size=40)}
    table = soil(40).assign(**days, copper=random.integers(1900, 2020, 40), t=np.arange(40) // 20)
    stgp.fit_table(table.drop(columns="t"), **ROLES, max_steps=0)
    for covariates in ("day01", "day02", ["day01", "day02"]):
        stgp.fit_table(table, time="t", **ROLES, covariates=covariates, max_steps=0)
