"""Chances, draws, residuals and updates, against dense models and really leaving rows out."""

import copy

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from small_tables import METHODS, ROLES, cells, dense, fitted, network
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning

pytestmark = pytest.mark.slow

RESULTS = ["mean", "std", "lower", "upper"]


def test_the_chance_above_a_limit():
    model, table = fitted(), cells()
    found = model.predict(table, above=55)
    assert_close(found.p_above, scipy.stats.norm.sf(55, found["mean"], found["std"]))
    assert model.predict(table[:1], above=found.upper[0]).p_above[0] == pytest.approx(0.025)
    ahead = model.forecast(2, places=table[:2], above=55)
    assert_close(ahead.p_above, model.predict(ahead[[*"tabx"]], above=55).p_above)
    assert model.grid(resolution=2, values={"x": 5}, above=-1e3).p_above.tolist() == [1] * 4
    for limit in (np.nan, "55", [1, 2]):
        with pytest.raises(ValueError, match="`above` must be one number"):
            model.predict(table, above=limit)


@pytest.mark.parametrize("method", ["neighbours", "exact"])
def test_draws_have_the_dense_mean_and_covariance(method):
    model, table = fitted(method), cells(2)
    mean, covariance = dense(model, network(), table)
    draws, sizes = model.sample(table, 6000, seed=0), np.sqrt(np.diag(covariance))
    assert draws.shape == (6000, 8)
    assert np.abs((draws.mean(0) - mean) / sizes).max() < 0.05
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sizes, sizes)).max() < 0.06
    assert np.array_equal(draws, model.sample(table, 6000, seed=0))


def test_draws_and_chances_of_counts():
    model, table = fitted("neighbours", "poisson"), cells(2)
    rates, found = model.sample(table, 20_000, seed=1), model.predict(table, above=4)
    np.testing.assert_allclose(rates.mean(0), found["mean"], 0.02)
    np.testing.assert_allclose(scipy.stats.poisson.sf(4, rates).mean(0), found.p_above, atol=0.01)
    with pytest.warns(TableWarning, match="row 0, column 'x'.*no draws"):
        draws = model.sample(table.assign(x=table.x.mask(table.index == 0)), 3)
    assert np.isnan(draws).any(0).tolist() == [True] + [False] * 7


@pytest.mark.parametrize("method", ["neighbours", "exact"])
def test_residuals_are_those_of_really_leaving_each_row_out(method):
    model, rows = fitted(method), network()
    found, noise = model.residuals(), model.scaling.spread**2 * model.model.likelihood.variance
    pd.testing.assert_frame_equal(found[list(rows)], rows)
    for i in range(0, len(rows), 7):
        (mean,), ((variance,),) = dense(model, rows.drop(i), rows.loc[[i]])
        std = np.sqrt(variance + noise)
        assert found["std"][i] == pytest.approx(std, rel=5e-3)
        assert found.z[i] == pytest.approx((rows.y[i] - mean) / std, abs=0.01)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("method", "likelihood"),
    [("neighbours", "poisson"), ("pseudo-points", "gaussian"), ("exact", "poisson")],
)
def test_residuals_are_near_a_model_without_the_row(method, likelihood):
    model = fitted(method, likelihood)
    found = model.residuals()
    for i in (4, 31):
        other = model._without(np.arange(len(found)) == i, refit=False, progress=False)
        expected = other.predict(model.data.loc[[i]]).iloc[0]
        assert abs(found["mean"][i] - expected["mean"]) < 0.1 * expected["std"]
        assert found["std"][i] == pytest.approx(expected["std"], rel=0.05)


def test_residuals_find_a_faulty_sensor():
    rows = network(60, 8)
    faulty = (rows.a == rows.a[2]) & (rows.t > 40)
    rows.loc[faulty, "y"] += np.random.default_rng(0).normal(0, 12, faulty.sum())
    model = stgp.fit_table(rows, **ROLES, method="neighbours")
    found = model.residuals()
    assert (found.z**2).groupby(found.a).mean().idxmax() == rows.a[2]
    assert faulty[found.z.abs().nlargest(3).index].all()
    quantiles, times, places = stgp.plotting.residuals(model, axes=Figure())
    assert_close(quantiles.lines[-1].get_ydata()[[0, -1]], [found.z.min(), found.z.max()])
    assert_close(times.lines[0].get_xydata(), found[["t", "z"]])
    assert places.collections[0].get_offsets()[-1, 0] == rows.a[2]


@pytest.mark.parametrize("method", METHODS)
def test_an_update_is_the_model_of_all_the_rows(method, tmp_path):
    model, rows, table = fitted(method), network(), cells(2, (20.0, 23.0))
    rows = pd.concat([rows, network(22)[-6:].assign(t=[20, 20, 20, 21, 3.5, -1])])
    before = model.predict(table)
    updated = model.update(rows[60:])
    pd.testing.assert_frame_equal(model.predict(table), before)
    assert_close(updated.parameters().estimate[:3], model.parameters().estimate[:3], 1e-6)
    parts, data = model.model, model.scaling.observations(updated.rows).data
    if method == "pseudo-points":
        whole = copy.deepcopy(parts)
        whole.data = data
    else:
        whole = gpflow.models.GPR(data, parts.kernel, parts.mean_function, None, parts.likelihood)
    mean = model.scaling.centre + model.scaling.spread * whole.predict_f(model.inputs(table))[0]
    found = updated.predict(table)
    assert np.abs((found["mean"] - np.ravel(mean)) / found["std"]).max() < 0.01
    assert len(updated.data) == len(rows) and "came after the fit" in updated.summary()
    stgp.save(updated, tmp_path / "model")
    loaded = stgp.load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.residuals(), updated.residuals())
    pd.testing.assert_frame_equal(loaded.parameters(), updated.parameters())


def test_a_new_station_and_a_new_group_get_their_levels():
    rows = network(30, 4).assign(kind=lambda x: np.where(x.t % 2, "odd", "even"))
    rows.loc[rows.t >= 27, "kind"] = "late"
    rows["y"] += 40 * (rows.kind == "late") + 30 * (rows.a == rows.a[3])
    rows["y"] += 15 * (rows.a == rows.a[0])
    old = (rows.t < 27) & (rows.a != rows.a[3])
    roles = ROLES | {"covariates": ["x", "kind"], "method": "neighbours"}
    updated = stgp.fit_table(rows[old], **roles).update(rows[~old][:-4])
    assert updated.evaluate(rows[-4:]).rmse < 7
    assert "kind late" in updated.parameters().index


def test_an_update_of_counts_learns_their_sites():
    model, new = fitted("neighbours", "poisson"), network(21, likelihood="poisson")[-3:]
    low, high = (model.update(new.assign(y=y)).predict(new)["mean"] for y in (0, 30))
    assert np.all(low < model.predict(new)["mean"]) and np.all(high > 2 * low)
    with pytest.raises(ValueError, match="row 60, column 'y'.*not a count"):
        model.update(new.assign(y=-1))


def test_a_job_may_run_twice():
    new = network(21)[-3:]
    once = fitted().update(new)
    with pytest.warns(TableWarning, match="already has 3 row"):
        twice = once.update(new)
    pd.testing.assert_frame_equal(twice.predict(new), once.predict(new))
    with pytest.warns(TableWarning, match="another value.*both are kept"):
        assert len(once.update(new.assign(y=50.0)).data) == 66
