"""Several targets go in as columns, and come out as a row for each, in their own units."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning

pytestmark = pytest.mark.slow

ROLES = {"time": "day", "target": ["cd", "zn"], "space": ["x", "y"], "progress": False}


def survey(days=range(8), seed=0):
    random = np.random.default_rng(seed)
    day, station = (x.ravel() for x in np.meshgrid(days, range(6), indexing="ij"))
    table = pd.DataFrame({"day": day, "x": station % 3 * 1.0, "y": station // 3 * 1.0})
    field = np.sin(day / 2 + station / 3)
    table["cd"] = 1 + 0.1 * field + random.normal(0, 0.01, len(day))
    table["zn"] = 5000 - 800 * field + random.normal(0, 80, len(day))
    return table


@pytest.fixture(scope="module")
def fitted():
    table = survey()
    table.loc[::4, "cd"] = np.nan
    return stgp.fit_table(table, **ROLES)


def test_each_row_is_predicted_for_each_target_in_its_own_units(fitted):
    table = survey().iloc[::4]
    found = fitted.predict(table, quantiles=0.5)
    assert found["target"].tolist() == ["cd", "zn"] * len(table)
    assert found.index.tolist() == np.repeat(table.index, 2).tolist()
    for name, noise in (("cd", 0.01), ("zn", 80)):
        own = found[found["target"] == name]
        assert np.sqrt(np.mean((own["mean"] - table[name]) ** 2)) < 2 * noise
        assert own["std"].between(noise / 2, 2 * noise).all()
        assert_close(own["q0.5"], own["mean"])


def test_the_units_of_one_target_do_not_move_the_other(fitted):
    table = survey().assign(zn=lambda x: 7 + x["zn"] / 1000)
    table.loc[::4, "cd"] = np.nan
    other, expected = stgp.fit_table(table, **ROLES).forecast(2), fitted.forecast(2)
    is_zinc = expected["target"] == "zn"
    expected_mean = np.where(is_zinc, 7 + expected["mean"] / 1000, expected["mean"])
    np.testing.assert_allclose(other["mean"], expected_mean, rtol=1e-4)


def test_our_own_outputs_can_be_given_back(fitted):
    ahead = fitted.forecast(1)
    assert len(ahead) == 12 and list(ahead)[:4] == ["day", "x", "y", "target"]
    again = fitted.predict(ahead[["day", "x", "y", "target"]].iloc[[1, 2]])
    assert_close(again["mean"], ahead["mean"].iloc[[1, 2]])
    assert fitted.evaluate(fitted.data).rows == len(fitted.data) == 84
    with pytest.raises(ValueError, match="holds 'pb', but the model's targets are"):
        fitted.predict(ahead[["day", "x", "y"]].assign(target="pb"))


def test_totals_and_draws_never_mix_targets(fitted):
    cells = survey([3, 4])[["day", "x", "y"]]
    totals = fitted.aggregate(cells, by="day", weights=np.arange(12.0))
    assert totals[["day", "target"]].to_numpy().tolist() == [
        [day, name] for day in (3, 4) for name in ("cd", "zn")
    ]
    weighted = fitted.sample(cells, 4000, seed=0).reshape(-1, 2, 6, 2) * np.arange(12.0).reshape(
        2, 6, 1
    )
    np.testing.assert_allclose(totals["mean"], weighted.sum(2).mean(0).ravel(), rtol=1e-3)
    np.testing.assert_allclose(totals["std"], weighted.sum(2).std(0).ravel(), rtol=0.06)


def test_scores_and_baselines_are_of_each_target(fitted):
    later = survey([8], seed=1)
    scores = fitted.evaluate(later)
    last = survey().tail(6)["zn"].to_numpy()
    persistence = np.mean(np.abs(later["zn"].to_numpy() - last))
    assert scores.by_target.loc["zn", "persistence mae"] == pytest.approx(persistence)
    only = fitted.evaluate(later.drop(columns="zn"))
    assert only.rmse == pytest.approx(scores.by_target.loc["cd", "rmse"])
    assert "cd" in repr(scores) and "zn" in repr(scores)


def test_scoring_readings_that_were_fitted_draws_a_warning(fitted):
    with pytest.warns(TableWarning, match=r"fitted to 12 of these readings, of \['zn'\]"):
        fitted.evaluate(survey().iloc[::4])


def test_residuals_have_each_targets_size(fitted):
    residuals = fitted.residuals()
    assert_close(residuals["z"], (residuals["value"] - residuals["mean"]) / residuals["std"])
    assert residuals.groupby("target", observed=True)["z"].std().between(0.6, 1.4).all()


def test_a_reading_of_one_target_informs_the_other(fitted):
    later = survey([11], seed=1)
    updated = fitted.update(later.drop(columns="cd"))
    before, after = (x.evaluate(later.drop(columns="zn")).rmse for x in (fitted, updated))
    assert len(updated.data) == 90 and after < min(0.03, before)


def test_it_is_saved_and_exported(fitted, tmp_path):
    expected = fitted.forecast(1)
    stgp.save(fitted, tmp_path / "saved")
    pd.testing.assert_frame_equal(stgp.load(tmp_path / "saved").forecast(1), expected)
    stgp.export(fitted, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    X = np.column_stack([expected[["day", "x", "y"]], expected["target"].cat.codes]).astype(float)
    assert_close(served.predict(X)["y_mean"][:, 0], expected["mean"])
    densities = served.log_density(X, expected[["mean"]].to_numpy())["log_density"]
    assert_close(densities, -np.log(np.sqrt(2 * np.pi) * expected["std"]))
    with pytest.raises(tf.errors.InvalidArgumentError, match="code of a target"):
        served.predict(X + [0, 0, 0, 1])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (survey().assign(cd=np.nan), {}, "'cd' has no reading"),
        (survey().assign(value=1.0), {"covariates": "value"}, "need the name 'value'"),
        (survey().assign(sd=1.0), {"noise": "sd"}, "cannot serve several targets"),
        (survey().assign(zn=-1.0), {"likelihood": "lognormal"}, "column 'zn'"),
        (survey(), {"target": ["cd", "cd"]}, "given twice"),
    ],
)
def test_bad_targets_are_named(table, options, message):
    with pytest.raises(ValueError, match=message):
        stgp.fit_table(table, **ROLES | options)


def test_a_dead_sensor_among_the_targets_is_named():
    with pytest.warns(TableWarning, match="'zn' has the same value, 99"):
        stgp.fit_table(survey().assign(zn=99.0), **ROLES, max_steps=0)
