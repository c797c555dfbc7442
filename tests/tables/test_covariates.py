"""Groups, curves and known noise, against a dense Gaussian process and against the truth."""

import functools
import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern32
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.files.reading.options import TableWarning
from tfp_stgp.files.reading.table import Table
from tfp_stgp.inference.neighbours.whitening import NeighbourWhitening
from tfp_stgp.plotting import effects
from tfp_stgp.tables.data.cells import read_inputs
from tfp_stgp.tables.data.roles import identify
from tfp_stgp.tables.fit.default_effects import curve, groups
from tfp_stgp.tables.fit.effects.bases import Spline
from tfp_stgp.tables.fit.effects.estimation import estimate
from tfp_stgp.tables.fit.effects.regression import Regression
from tfp_stgp.tables.report.covariates import covariate_effect

pytestmark = pytest.mark.slow

ROLES = {"time": "t", "target": "y", "space": ["a", "b"], "progress": False}
EFFECTS = {"covariates": ["crew", "soil"], "smooth": "depth", "noise": "error"}
SOILS = {"clay": 30.0, "none": 0.0, "sand": -30.0}
UNSEEN = "ignore:.*has not seen"


def survey(count=80, seed=0):
    random = np.random.default_rng(seed)
    t, place, crew = (random.integers(0, n, count) for n in (8, 9, 10))
    depth, error = random.uniform(100, 400, count), random.uniform(1, 6, count)
    soil = random.choice(list(SOILS), count)
    y = 500 + 8 * np.sin(t / 2 + place % 3) + 20 * np.sin(depth / 50) + 10 * np.cos(2 * crew)
    y += pd.Series(soil).map(SOILS) + random.normal(0, error)
    inputs = {"t": t, "a": place % 3, "b": place // 3, "depth": depth}
    return pd.DataFrame(inputs).assign(
        crew=[f"crew {x}" for x in crew], soil=soil, error=error, y=y
    )


@pytest.fixture(scope="module")
def fitted():
    """With so few rows, every one is a neighbour of every query."""
    return stgp.fit_table(survey(), **ROLES, **EFFECTS, method="neighbours")


@pytest.fixture(scope="module")
def queries():
    """Rows 1 and 2 share a new crew, row 3 has another, and row 4 a new soil."""
    table = survey(6, seed=1)
    table.loc[1:3, "crew"], table.loc[4, "soil"] = ["new", "new", "newer"], "peat"
    return table.assign(depth=[150, 200, 250, 300, 350, 480])


def dense_belief(model, Xnew):
    def prior(A, B):
        covariance = model.kernel(A, B).numpy()
        for effect in model.mean_function.all_effects():
            left, right = (effect.basis(tf.constant(x)).numpy() for x in (A, B))
            between = 1.0
            if (levels := effect.levels) is not None:
                a, b = A[:, levels.column, None], B[:, levels.column]
                seen = np.isin(a, levels.codes) & np.isin(b, levels.codes)
                between = np.where(seen, (a == b) - 1 / len(levels.codes), levels.unseen * (a == b))
            covariance += (left * effect.variances) @ right.T * between
        return covariance

    X, Y = (x.numpy() for x in model.data)
    noise = X[:, -1] ** 2 + model.likelihood.variance.variance.numpy()
    weights = np.linalg.solve(prior(X, X) + np.diag(noise), prior(X, Xnew))
    return weights.T @ Y[:, 0], prior(Xnew, Xnew) - weights.T @ prior(X, Xnew)


@pytest.mark.filterwarnings(UNSEEN)
def test_the_posterior_is_the_dense_one(fitted, queries):
    X, posterior = fitted.inputs(queries), fitted.latent.posterior
    mean, covariance = dense_belief(fitted.model, X)
    sizes = np.sqrt(np.diag(covariance))
    found_mean, variance = map(np.ravel, posterior.predict_f(X))
    assert np.abs((found_mean - mean) / sizes).max() < 0.05
    np.testing.assert_allclose(variance, sizes**2, 0.02)
    joint = posterior.predict_f(X, full_cov=True)[1][0]
    assert np.abs((joint - covariance) / np.outer(sizes, sizes)).max() < 0.02
    draws = posterior.predict_f_samples(X, 4000, seed=0)[..., 0]
    assert np.abs((np.cov(draws, rowvar=False) - covariance) / np.outer(sizes, sizes)).max() < 0.08


def test_effects_are_in_the_tables_units(fitted):
    def effect(name):
        X = fitted.model.data[0].numpy()
        return covariate_effect(fitted.model.mean_function, fitted.scaling, X, name, 50)

    soil, depth = effect("soil"), effect("depth")
    assert list(soil.values) == list(SOILS) and soil.std.max() < 2
    assert np.all(np.abs(soil.estimate - list(SOILS.values())) < 3 * soil.std)
    truth = 20 * (np.sin(depth.values / 50) - np.sin(fitted.data.depth / 50).mean())
    assert np.all(np.abs(depth.estimate - truth) < 3 * depth.std) and depth.std.mean() < 3


@pytest.mark.parametrize(("name", "spread"), [("soil", 30), ("crew", 7)])
def test_a_new_group_has_the_spread_of_the_others(fitted, queries, name, spread):
    known = fitted.predict(queries[:1])["std"][0]
    with pytest.warns(TableWarning, match=f"row 0, column '{name}': 'odd' is a group"):
        new = fitted.predict(queries[:1].assign(**{name: "odd"}))["std"][0]
    assert np.sqrt(new**2 - known**2) == pytest.approx(spread, rel=0.3)


def test_known_noise_adds_to_a_prediction_if_it_is_given(fitted, queries):
    row = queries[:1]
    exact = fitted.predict(row.drop(columns="error"))["std"][0]
    assert fitted.predict(row.assign(error=np.nan))["std"][0] == exact
    assert fitted.predict(row.assign(error=7))["std"][0] == pytest.approx(np.hypot(exact, 7))


def test_tables_that_the_model_makes_hold_labels(fitted, queries):
    assert list(fitted.data.soil) == list(survey().soil)
    values = {"depth": 200, "crew": "crew 1", "soil": "sand"}
    grid = fitted.grid(resolution=2, values=values)
    by_row = fitted.predict(grid[["t", "a", "b"]].assign(**values))
    assert set(grid.soil) == {"sand"} and set(grid.error) == {0}
    assert_close(grid[["mean", "std"]], by_row[["mean", "std"]])
    with pytest.warns(TableWarning, match="its mean or commonest group"):
        assert set(fitted.grid(resolution=2).soil) == set(survey().soil.mode())
    forecast = fitted.forecast(1, places=pd.DataFrame([{"a": 1, "b": 1, **values}]))
    assert_close(forecast["mean"], fitted.predict(forecast[["t", "a", "b", *values]])["mean"])
    scores = fitted.evaluate(holdout="rows", fraction=0.2, refit=False)
    assert scores.rmse < 0.3 * scores.baseline_rmse and set(scores.predictions.soil) <= set(SOILS)


@pytest.mark.filterwarnings(UNSEEN)
def test_saving_and_export_keep_the_coding(fitted, queries, tmp_path):
    expected = fitted.predict(queries)
    stgp.save(fitted, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.predict(queries), expected)
    stgp.export(loaded, tmp_path / "served")
    served, columns = tf.saved_model.load(tmp_path / "served"), []
    for x in json.loads((tmp_path / "served/assets.extra/inputs.json").read_text()):
        cells = queries[x["name"]]
        columns.append(cells.map(x["codes"]).fillna(-1) if x["role"] == "group" else cells)
    X = np.column_stack(columns)
    assert_close(served.predict(X)["y_mean"][:, 0], expected["mean"])
    assert_close(served.predict(X)["y_variance"][:, 0], expected["std"] ** 2)
    density = scipy.stats.norm.logpdf(queries.y, expected["mean"], expected["std"])
    assert_close(served.log_density(X, queries[["y"]].to_numpy())["log_density"], density)
    for column, message in ((4, "code of a group"), (6, "standard deviation")):
        with pytest.raises(tf.errors.InvalidArgumentError, match=message):
            served.predict(np.where(np.arange(7) == column, -0.5, X))


def test_the_picture_shows_each_effect(fitted):
    depth, crew, soil = effects(fitted, axes=Figure().subplots(3))
    assert [x.get_text() for x in soil.get_xticklabels()] == list(SOILS)
    np.testing.assert_allclose(soil.lines[0].get_ydata(), list(SOILS.values()), atol=4)
    assert depth.lines[0].get_xdata()[0] == pytest.approx(survey().depth.min())
    assert len(depth.collections) == 1 and crew.get_xlabel() == "crew"
    with pytest.raises(ValueError, match="no covariate 'y'"):
        effects(fitted, "y")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options",
    [{"method": "exact"}, {"pseudo_points": 6}, {"kernel": "own", "method": "neighbours"}],
    ids=str,
)
def test_every_method_finds_the_effects(options):
    if "kernel" in options:
        options = options | {"kernel": Matern32(lengthscales=[2.0] * 3, active_dims=[0, 1, 2])}
    model = stgp.fit_table(survey(150), **ROLES, **EFFECTS, **options)
    scores = model.evaluate(survey(300, seed=1))
    assert scores.rmse < 0.22 * scores.baseline_rmse and 0.88 < scores.coverage < 0.995


@given(st.integers(0, 1000), st.integers(3, 60))
def test_a_spline_is_natural_and_its_prior_is_its_roughness(seed, count):
    random = np.random.default_rng(seed)
    spline = Spline.through(random.normal(size=count), 0)
    knots, weights = spline.knots, random.normal(size=(len(spline.bands), 2))
    reference = scipy.interpolate.CubicSpline(
        knots, spline(tf.constant(knots[:, None])).numpy() @ weights, bc_type="natural"
    )
    x = np.linspace(knots[0] - 3, knots[-1] + 3, 200)
    within = x.clip(knots[0], knots[-1])
    expected = reference(within) + (x - within)[:, None] * reference(within, 1)
    np.testing.assert_allclose(spline(tf.constant(x[:, None])) @ weights, expected, atol=1e-6)
    a, b = reference(knots[:-1], 2), reference(knots[1:], 2)
    roughness = np.diff(knots) @ (a * a + a * b + b * b) / np.sum(weights**2, 0)
    assert roughness[0] == pytest.approx(roughness[1], rel=1e-4)


def estimated(X, y, effect):
    both = [*Regression(0.0, np.zeros(0), []).all_effects(), effect]
    white = NeighbourWhitening.independent(np.ones(len(y)))
    return estimate(both, X, y, white, retune=True).effects[1]


def test_many_groups_are_shrunk_as_in_the_analysis_of_variance():
    random, codes = np.random.default_rng(0), np.repeat(np.arange(60), 3)
    X, y = codes[:, None] * 1.0, random.normal(size=60)[codes] + random.normal(size=180)
    means = y.reshape(60, 3).mean(1) - y.mean()
    share = 1 - 1 / 3 / means.var(ddof=1)
    found = estimated(X, y, groups("g", X, 0, 1.0, 8))
    np.testing.assert_allclose(found.coefficients[:, 0], share * means, rtol=1e-4)


@pytest.mark.parametrize("make", [functools.partial(groups, many=8), curve])
def test_an_effect_that_does_nothing_is_kept(make):
    X, y = np.repeat(np.arange(20.0), 2)[:, None], np.tile([1.0, -1.0], 20)
    found = estimated(X, y, make("x", X, 0, 1.0))
    assert np.abs(found.coefficients).max() < 1e-9 and 0.01 < found.variances[0] < 0.2


def columns_with(cells, **reading):
    table = Table.of(pd.DataFrame({"t": range(len(cells)), "y": 1.0, "x": cells}), [], **reading)
    return table, identify(table, "t", "y", (), "x", None, None)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["b", "NA", " a", None, "none"], ("NA", "a", "b", "none")),
        (["18-24", "65+", "12"], ("12", "18-24", "65+")),
        (["yes", "no", "maybe"], ("maybe", "no", "yes")),
        (pd.Categorical([2003, 2001, 2003], [2003, 2002, 2001]), ("2003", "2001")),
        (["yes", "no", "no"], None),
        (["1.5", "2", "NA"], None),
        ([True, False], None),
    ],
)
def test_which_columns_hold_groups(cells, labels):
    assert dict(columns_with(cells)[1].groups).get("x") == labels


@pytest.mark.parametrize("cells", [["1.5", "2.5", "oops"], ["3 mm", "4 mm"], ["5%", "7%"]])
def test_spoilt_numbers_are_not_groups(cells):
    with pytest.raises(ValueError, match="is not a number"):
        read_inputs(*columns_with(cells))


def test_the_coding_grows_and_keeps_its_codes():
    columns = columns_with(["m", "z", "?"], missing="?")[1]
    later = columns.open(io.BytesIO(b"t,x\n1,z\n2,a\n3,?\n4,m\n"))
    grown = columns.with_groups_of(later)
    assert grown.groups == (("x", ("m", "z", "a")),)
    np.testing.assert_array_equal(read_inputs(later, grown)[:, 1], [1, 2, np.nan, 0])


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"error": [1, -1, 1]}, {}, "row 1, column 'error': '-1' is a negative standard dev"),
        ({"error": [1, 1, None]}, {}, "row 2, column 'error'.* is missing, but the row has"),
        ({}, {"likelihood": "gamma"}, "`noise` needs the likelihood gaussian"),
        ({"depth": [1, 2, 2]}, {}, "A curve needs three different values"),
        ({}, {"smooth": "soil"}, "column 'soil'.* is not a number"),
        ({}, {"mean_function": abs}, "`smooth` adds to the default mean"),
    ],
)
def test_bad_inputs(changes, options, message):
    with pytest.raises(ValueError, match=message):
        stgp.fit_table(survey(3).assign(**changes), **ROLES, **EFFECTS | options)


def test_too_many_groups_are_refused():
    with pytest.raises(ValueError, match="2,001 groups, 2,001 of them in 'x'.*Merge"):
        columns_with([f"house {i}" for i in range(2001)])
