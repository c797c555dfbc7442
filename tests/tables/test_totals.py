"""Totals against the dense joint Gaussian, and against plain simulation from it."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from small_tables import METHODS, cells, dense, fitted, network
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.tables.predict import stratified_sample, totals


def joint(model, table):
    X = model.inputs(table)
    mean, covariance = model.latent.posterior.predict_f(X, full_cov=True)
    return np.ravel(mean), covariance[0].numpy()


@pytest.mark.parametrize("method", ["neighbours", "exact"])
def test_totals_are_those_of_the_dense_joint_gaussian(method):
    model, table = fitted(method), cells()
    mean, covariance = dense(model, network(), table)
    weights = np.array([table.area * (table.t == t) for t in (7, 8)])
    for how, W in (("sum", weights), ("mean", weights / weights.sum(1, keepdims=True))):
        found = model.aggregate(table[::-1], by="t", weights="area", how=how, level=0.8)
        expected = scipy.stats.norm(W @ mean, np.sqrt(np.diag(W @ covariance @ W.T)))
        assert found.columns.tolist() == ["t", "mean", "std", "lower", "upper"]
        assert found.t.tolist() == [7, 8]
        np.testing.assert_allclose(found["std"], expected.std(), 1e-3)
        errors = found[["lower", "upper"]].T - np.array(expected.interval(0.8))
        assert np.abs(errors / expected.std()).max(axis=None) < 1e-3
    change = np.where(table.t == 8, 1, -1)
    found = model.aggregate(table, weights=change)
    np.testing.assert_allclose(found["std"], np.sqrt(change @ covariance @ change), 1e-3)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("method", METHODS)
def test_totals_of_counts_are_skewed_as_simulation_says(method):
    model, table = fitted(method, "poisson"), cells()
    draws = np.random.default_rng(0).multivariate_normal(*joint(model, table), 400_000)
    for by, values in ((None, np.exp(draws).sum(1, keepdims=True)), ([*"tab"], np.exp(draws))):
        found = model.aggregate(table, by=by)
        np.testing.assert_allclose(found["std"], values.std(0), 0.02)
        bounds = np.quantile(values, [0.025, 0.975], axis=0)
        np.testing.assert_allclose(found[["lower", "upper"]].T, bounds, 0.02)
    assert_close(found["mean"], model.predict(table)["mean"])


@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_a_large_group_never_meets_a_large_matrix(likelihood, monkeypatch):
    model, table = fitted("neighbours", likelihood), cells(14)
    whole, sizes, correlation = (
        model.aggregate(table, weights="area"),
        [],
        model.latent.correlation,
    )
    for module in (stratified_sample, totals):
        monkeypatch.setattr(module, "MOST_CELLS", 100)
    monkeypatch.setattr(stratified_sample, "_CELLS_PER_SAMPLE", 100)
    monkeypatch.setattr(totals, "_CELLS_AT_ONCE", 150)
    monkeypatch.setattr(
        model.latent, "correlation", lambda X: sizes.append(len(X)) or correlation(X)
    )
    found = model.aggregate(table, weights="area")
    assert max(sizes) == 100
    assert_close(found["mean"], whole["mean"])
    assert (abs(found - whole) / whole["std"][0]).max(axis=None) < 0.1
    np.testing.assert_allclose(found["std"], whole["std"], 0.03)


@pytest.mark.parametrize("reach", [0.3, 3, 100])
def test_a_survey_of_pairs_is_unbiased(reach, monkeypatch):
    monkeypatch.setattr(stratified_sample, "MOST_CELLS", 40)
    monkeypatch.setattr(stratified_sample, "_CELLS_PER_SAMPLE", 1)
    monkeypatch.setattr(stratified_sample, "_MOST_SAMPLES", 200)
    random = np.random.default_rng(0)
    X, slopes = random.uniform(0, 9, (200, 2)), random.lognormal(size=200) - 0.3
    terms = np.outer(slopes, slopes) * np.exp(-np.linalg.norm(X[:, None] - X, axis=2) / reach)
    estimates = [
        x.over_pairs(terms[np.ix_(x.cells, x.cells)] * np.outer(x.factors, x.factors))
        for x in stratified_sample.sample_cells(np.arange(200), X, slopes)
    ]
    assert abs(np.mean(estimates) - terms.sum() + terms.trace()) < 3 * scipy.stats.sem(estimates)


def test_groups_and_weights_as_they_come():
    model, table = fitted(), cells()
    table["region"] = pd.Categorical(np.where(table.a < 5, "west", None), ["east", "west"])
    found = model.aggregate(table, by="Region", weights=4)
    assert found.region[0] == "west" and found.region.isna().tolist() == [False, True]
    assert_close(
        found[["mean", "std"]][:1], 4 * model.aggregate(table[table.a < 5]).iloc[:, :2], 1e-6
    )
    assert (model.aggregate(table, weights="0") == 0).all(axis=None)
    with pytest.warns(TableWarning, match="row 0, column 'x'.*left out of its sum"):
        found = model.aggregate(table.assign(x=table.x.mask(table.index == 0)))
    pd.testing.assert_frame_equal(found, model.aggregate(table[1:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"how": "median"}, "'sum' or 'mean'"),
        ({"by": "county"}, "no column 'county'"),
        ({"weights": "gap"}, "row 3, column 'gap'.*not a weight"),
        ({"weights": [1, 2]}, "one for each of the 18 rows"),
        ({"weights": np.inf}, "one finite number"),
        ({"weights": 0, "how": "mean", "by": "t"}, "'t': 7.0.* add up to 0"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_bad_totals(options, message):
    table = cells().assign(gap=lambda x: x.area.mask(x.index == 3))
    with pytest.raises(ValueError, match=message):
        fitted().aggregate(table, **options)


def test_under_a_link_a_curve_holds_its_last_value_and_vague_cells_are_named():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"t": np.arange(300), "depth": random.uniform(0, 3, 300)})
    table["x"] = random.normal(size=300)
    table["y"] = np.exp(1 - (table.depth - 1) ** 2 + random.normal(0, 0.3, 300))
    roles = {"time": "t", "target": "y", "covariates": "x", "smooth": "depth"}
    fitted = stgp.fit_table(table, **roles, likelihood="lognormal", progress=False)
    cells = pd.DataFrame({"t": 5, "x": 0.0, "depth": [table.depth.max(), 50.0]})
    at_edge, beyond = fitted.aggregate(cells, by="depth")["mean"]
    assert beyond == pytest.approx(at_edge) and at_edge == pytest.approx(np.exp(-3), rel=0.5)
    with pytest.warns(RuntimeWarning, match="1 row that the model hardly knows"):
        fitted.aggregate(cells.assign(x=[0.0, 400.0]))
