"""Effects that differ by place, against dense Gaussian processes and against known truths."""

import dataclasses
import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.spatial.distance
import scipy.stats
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables import api
from tfp_stgp.tables.fit.effects.knots import FieldLikelihood, Knots
from tfp_stgp.tables.fit.geometry import Geometry

pytestmark = pytest.mark.slow

ROLES = {"target": "z", "space": ["x", "y"], "progress": False}
BY_DEPTH = {"covariates": "depth", "varying": {"depth": "space"}}
NEW = pd.DataFrame({"x": [1.0, 5.0, 8.5, 30.0], "y": [2.0, 5.5, 9.0, 5.0]})


def slope(table):
    return 0.2 + 0.1 * np.sin(table.x / 2) + 0.01 * table.y


def survey(places, times=1, seed=0):
    random = np.random.default_rng(seed)
    x, y = np.tile(random.uniform(0, 10, (2, places)), times)
    table = pd.DataFrame({"x": x, "y": y, "t": np.arange(1.0 * times).repeat(places)})
    table["depth"] = random.uniform(0, 20, len(table))
    table["f"] = np.cos(y / 2) + slope(table) * (table.depth - 10)
    return table.assign(z=table.f + random.normal(0, 0.2, len(table)))


@functools.cache
def fitted(layout, method="auto"):
    if layout == "stations":
        return stgp.fit_table(survey(12, 10), time="t", **ROLES, **BY_DEPTH)
    options = {"neighbours": 80} if method == "neighbours" else {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(api, "SETTINGS", dataclasses.replace(api.SETTINGS, knots=(25, 60)))
        return stgp.fit_table(survey(150), **ROLES, **BY_DEPTH, **options)


def correlation(knots, A, B):
    total = 0.0
    for share, order, lengths in knots.terms():
        r = scipy.spatial.distance.cdist(A[:, 1:3] / lengths, B[:, 1:3] / lengths)
        total += share * np.exp(-np.sqrt(2 * order) * r) * (1 + np.sqrt(3) * r * (order > 1))
    return total


def dense_posteriors(model, new, through_knots):
    """Return the means and the standard deviations of the slope and of a reading, at new rows."""
    (X, Y), new = (x.numpy() for x in model.model.data), model.inputs(new)
    plane, field = model.model.mean_function.all_effects()
    both, count, knots = np.vstack([X, new]), len(X), field.levels
    of_field = correlation(knots, both, both)
    if through_knots:  # The fitted rows see only what the knots explain of the field.
        across = correlation(knots, both, knots.places)
        explained = across @ np.linalg.solve(
            correlation(knots, knots.places, knots.places), across.T
        )
        of_field[:count], of_field[:, :count] = explained[:count], explained[:, :count]
    of_slope, depth = plane.variances[1] + field.variances[0] * of_field, both[:, 3]
    K = model.model.kernel(both).numpy() + plane.variances[0] + of_slope * np.outer(depth, depth)
    K += model.model.likelihood.variance.numpy() * np.eye(len(K))

    def posterior(prior, with_rows, unit):
        weights = np.linalg.solve(K[:count, :count], with_rows.T)
        variance = np.diag(prior)[count:] - np.sum(with_rows.T * weights, 0)
        return unit * weights.T @ Y[:, 0], unit * np.sqrt(variance)

    centre, spread = model.scaling.centre, model.scaling.spread
    mean, std = posterior(K, K[count:, :count], spread)
    with_rows = of_slope[count:, :count] * depth[:count]
    return posterior(of_slope, with_rows, spread / model.data.depth.std(ddof=0)), (
        centre + mean,
        std,
    )


@pytest.mark.parametrize(
    "case",
    [
        ("stations",),
        ("scattered",),
        pytest.param(("scattered", "neighbours"), marks=pytest.mark.slow),
    ],
)
def test_the_map_and_the_predictions_equal_a_dense_computation(case):
    model, new = fitted(*case), NEW.assign(t=4.0, depth=[0, 5, 18, 20])
    assert len(model.model.mean_function.effects[0].levels.places) == (
        12 if "stations" in case else 60
    )
    expected = dense_posteriors(model, new, through_knots="scattered" in case)
    for found, (mean, std) in zip(
        (model.effect("depth", NEW), model.predict(new)), expected, strict=True
    ):
        assert_close(found["mean"], mean, 1e-4)
        assert_close(found["std"], std, 1e-4)


def test_knots_stand_well_for_the_whole_field():
    model, new = fitted("scattered"), survey(50, seed=1)
    (mean, std), _ = dense_posteriors(model, new, through_knots=False)
    found = model.effect("depth", new)
    assert np.abs((found["mean"] - mean) / std).max() < 0.5
    np.testing.assert_allclose(found["std"], std, rtol=0.2)
    assert np.mean((found["lower"] < slope(new)) & (slope(new) < found["upper"])) > 0.85
    assert np.std(found["mean"] - slope(new)) < 0.3 * np.std(slope(new))


def test_the_fields_likelihood_is_scipys_and_has_its_slopes():
    random = np.random.default_rng(0)
    X = random.uniform(0, 5, (6, 3))
    knots = Knots.over(X, Geometry.of(X, 1.0, ((1,), (2,))), 6, 6, 1.0)
    design, y = random.normal(size=(30, 18)), random.normal(size=30)
    variances, bands = np.array([1.0, 0.5, 2.0]), np.array([0, 0, 1])
    likelihood = FieldLikelihood(knots, variances, bands, design.T @ design, design.T @ y)
    values = np.array([0.2, -0.3, 0.4, 0.6, -1.0])
    C = correlation(knots.with_values(values[2:]), knots.places, knots.places)
    K = design @ np.kron(C, np.diag(variances * np.exp(values[bands]))) @ design.T + np.eye(30)
    gain = scipy.stats.multivariate_normal(cov=K).logpdf(y) - scipy.stats.norm.logpdf(y).sum()
    assert_close(likelihood.evaluate(values).loss, -gain)
    losses = [[likelihood.evaluate(values + x).loss for x in s * np.eye(5)] for s in (1e-6, -1e-6)]
    assert_close(likelihood.evaluate(values).gradient, np.subtract(*losses) / 2e-6, 1e-6)


def test_by_default_the_map_is_on_the_models_grid():
    model = fitted("scattered")
    found = model.effect("depth", resolution=4, level=0.5)
    assert list(found) == ["x", "y", "mean", "std", "lower", "upper"]
    assert_close(found[["x", "y"]], model.grid(resolution=4, values={"depth": 0})[["x", "y"]])
    assert_close(found["upper"] - found["mean"], 0.67449 * found["std"], 1e-5)
    with pytest.warns(TableWarning, match="has no effect"):
        gappy = model.effect("depth", NEW.assign(x=[1, np.nan, 3, 4]))
    assert gappy["mean"].isna().tolist() == [False, True, False, False]


def test_an_effect_that_is_the_same_everywhere_gets_a_flat_map():
    table = survey(150).assign(z=lambda x: x.z - slope(x) * (x.depth - 10) + 0.2 * x.depth)
    found = stgp.fit_table(table, **ROLES, **BY_DEPTH).effect("depth", resolution=5)
    assert np.abs(found["mean"] - 0.2).max() < 0.015


def test_a_trend_a_season_and_holidays_differ_by_place():
    table, random = survey(6, 160), np.random.default_rng(1)
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(3 * table.t, "D")
    fairs = pd.DataFrame({"date": days.unique()[5::9], "name": "fair"})
    wave = np.cos(2 * np.pi * 3 * table.t / 30)
    table = table.assign(day=days, z=random.normal(0, 0.3, len(table)))
    table["z"] += (table.x - 5) * 3 * table.t / 365.2425 + table.y / 3 * wave
    table["z"] += table.x * days.isin(fairs.date)
    varying = {"30d": "space", "holidays": "space"}
    model = stgp.fit_table(
        table, time="day", **ROLES, trend="local", holidays=fairs, varying=varying
    )
    first = table[:6]
    for name, rows, truth in (
        ("trend", first[["x", "y"]], first.x - 5),
        ("holidays", first[["x", "y"]], first.x),
        ("30d", first, first.y / 3),
    ):
        found = model.effect(name, rows)
        assert (np.abs(found["mean"] - truth) < 4 * found["std"]).all() and found[
            "std"
        ].max() < 0.15
    assert {"trend by space", "season 30d by space"} <= set(model.components(first))


def test_a_groups_and_a_curves_effects_differ_by_place():
    table = survey(10, 25).assign(gear=np.random.default_rng(1).choice(["net", "line"], 250))
    table["z"] += np.where(table.gear == "net", 1, -1) * table.x / 5 + (table.depth - 10) ** 2 / 50
    varying = {"gear": "space", "depth": "space"}
    model = stgp.fit_table(
        table, time="t", **ROLES, covariates="gear", smooth="depth", varying=varying
    )
    rows = table[:10].assign(gear="net", depth=14.0)
    for name, truth in (("gear", rows.x / 5), ("depth", slope(rows) + 8 / 50)):
        found = model.effect(name, rows)
        assert (np.abs(found["mean"] - truth) < 4 * found["std"]).all() and found["std"].max() < 0.1


def test_each_of_several_targets_has_its_own_map():
    table = survey(100).assign(w=lambda x: np.random.default_rng(1).normal(-10 * x.f, 2))
    found = stgp.fit_table(table, **ROLES | {"target": ["z", "w"]}, **BY_DEPTH).effect(
        "depth", NEW[:3]
    )
    truth = np.outer(slope(NEW[:3]), [1, -10]).ravel()
    assert found["target"].tolist() == ["z", "w"] * 3
    assert (np.abs(found["mean"] - truth) < 4 * found["std"]).all()
    assert (found["std"] < 0.2 * np.abs(truth)).all()


def test_the_effect_on_counts_is_on_the_scale_of_the_link():
    table, new = survey(250), survey(50, seed=1)
    table["z"] = np.random.default_rng(1).poisson(np.exp(2 + table.f / 2))
    found = stgp.fit_table(table, **ROLES, **BY_DEPTH, likelihood="poisson").effect("depth", new)
    assert np.std(found["mean"] - slope(new) / 2) < 0.5 * np.std(slope(new) / 2)
    assert np.mean(np.abs(found["mean"] - slope(new) / 2) < 2 * found["std"]) > 0.85


def test_a_new_station_gets_its_own_effect():
    far = survey(1, 10, seed=2).assign(x=30.0, y=5.0)
    far["z"] = -0.1 * (far.depth - 10)
    before, after = (
        x.effect("depth", NEW[3:]) for x in (fitted("stations"), fitted("stations").update(far))
    )
    assert after["mean"].item() == pytest.approx(-0.1, abs=0.03)
    assert after["std"].item() < before["std"].item() / 3


@pytest.mark.parametrize("method", ["auto", pytest.param("neighbours", marks=pytest.mark.slow)])
def test_it_is_saved_pickled_and_exported(method, tmp_path):
    model, new = fitted("scattered", *[method] * (method != "auto")), NEW.assign(depth=3.0)
    stgp.save(model, tmp_path / "saved")
    stgp.export(model, tmp_path / "served")
    for other in (stgp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(other.predict(new), model.predict(new))
        pd.testing.assert_frame_equal(other.effect("depth", NEW), model.effect("depth", NEW))
    loaded = tf.saved_model.load(tmp_path / "served")
    served = loaded.predict(new.to_numpy())
    assert_close(served["y_mean"][:, 0], model.predict(new)["mean"])
    assert_close(served["y_variance"][:, 0], model.predict(new)["std"] ** 2, 1e-6)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: fitted("scattered").effect("height"), r"no effect named 'height'.*\['depth'\]"),
        (lambda: fitted("scattered").effect("trend"), "no effect named 'trend'"),
        (lambda: fitted("scattered").effect("depth", level=95), "between 0 and 1"),
        (lambda: stgp.fit_table(survey(1, 300), time="t", **ROLES, **BY_DEPTH), "one place"),
        (lambda: stgp.fit_table(survey(1, 30), time="t", **ROLES, trend="local"), "one place"),
        (lambda: stgp.fit_table(survey(9), time="t", **ROLES, trend="local"), "one time"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()
