"""Learned covariances among several targets, against finite differences and dense GPflow models."""

import functools
import pickle

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.inference.neighbours.rankings import rankings
from tfp_stgp.inference.neighbours.search import Search
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.reml import pairs, vecchia
from tfp_stgp.inference.reml.exact import ExactRows
from tfp_stgp.tables.fit.effects.estimation import prior_design
from tfp_stgp.tables.fit.effects.levels import Groups
from tfp_stgp.tables.fit.geometry import Geometry
from tfp_stgp.tables.fit.neighbour_lists import NeighbourLists
from tfp_stgp.tables.fit.settings import Sample
from tfp_stgp.tables.fit.target_effects import EachTarget
from tfp_stgp.tables.fit.term_sum import TermSum
from tfp_stgp.tables.fit.terms import TargetCovariance

pytestmark = pytest.mark.slow

MAP = {"target": ["u", "v"], "space": ["a", "b"], "progress": False}


def starting_sum(X, spreads):
    geometry = Geometry.of(X, 1.0, ((1,), (2,)))
    targets = TargetCovariance.independent(3, np.array(spreads))
    return TermSum.starting(geometry, [], 1.0).for_targets(geometry, targets)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("move", [0.0, 0.7])  # At the start, the loadings between targets are zero.
def test_the_likelihood_and_its_gradient(exact, move, monkeypatch):
    monkeypatch.setattr(pairs, "SINGLE_PRECISION_RATIO", 0)
    random, count = np.random.default_rng(0), 14
    X = random.integers(0, [2, 3, 2, 3], (count, 4)).astype(float)
    start = starting_sum(X, [1.0, 0.5, 2.0])
    start = start.with_terms(start.terms[:1] + start.terms[-1:])
    steps = move * random.normal(size=start.parameter_count)
    covariance = start.with_values(start.parameters.values + steps)
    y, known, design = random.normal(size=count), random.random(count), random.random((count, 2))
    earlier = np.where(np.tri(count, count - 1, -1), np.arange(count - 1), -1)
    members = np.column_stack([earlier, np.arange(count)])
    rows = ExactRows(X) if exact else vecchia.ConditionedRows(X, members)
    found = rows.evaluate(covariance, y, known, design)

    noise = known + covariance.noise_variances[X[:, 3].astype(int)]
    matrix = covariance.kernel()(X).numpy() + np.diag(noise) + design @ design.T
    assert_close(found.loss, -scipy.stats.multivariate_normal(cov=matrix).logpdf(y), 1e-6)

    def loss(change):
        moved = covariance.with_values(covariance.parameters.values + change)
        return rows.evaluate(moved, y, known, design).loss

    is_free = covariance.parameters.low < covariance.parameters.high
    slopes = [(loss(x) - loss(-x)) / 2e-5 for x in 1e-5 * np.eye(len(steps))[is_free]]
    assert_close(found.gradient[is_free], slopes, 1e-6)


def soil(seed=0, count=90):
    """Two targets with a correlation of -0.95, in very different units. u lacks the last rows."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 10, (count, 2))
    K = gpflow.kernels.Matern32(lengthscales=1.2)(places).numpy()
    fields = np.linalg.cholesky(K + 1e-9 * np.eye(count)) @ random.normal(size=(count, 2))
    f = fields @ np.linalg.cholesky([[1, -0.95], [-0.95, 1]]).T
    u, v = (f + random.normal(size=(count, 2)) * [0.3, 0.05]).T
    depth = random.normal(size=count)
    table = pd.DataFrame(places, columns=["a", "b"]).assign(depth=depth)
    truth = table.assign(u=5 + u + 2 * depth, v=100 * (v - depth))
    return truth, truth.assign(u=truth["u"].where(truth.index < count // 2))


@functools.cache
def fitted_soil():
    return stgp.fit_table(soil()[1], **MAP, covariates=["depth"])


def dense_prediction(fitted, Xnew):
    """The moments of y from GPflow's GPR, with the mean's coefficients in its kernel."""
    model, (X, Y) = fitted.model, (x.numpy() for x in fitted.model.data)
    mean, width = model.mean_function, X.shape[1]
    design = prior_design(mean.all_effects(), np.vstack([X, Xnew]))
    rows = np.hstack([np.vstack([X, Xnew]), design])
    linear = gpflow.kernels.Linear(active_dims=list(range(width, rows.shape[1])))
    likelihood = gpflow.likelihoods.Gaussian(model.likelihood.variance, variance_lower_bound=1e-30)
    data = rows[: len(X)], Y - mean.centre
    dense = gpflow.models.GPR(data, model.kernel + linear, likelihood=likelihood)
    centre, variance = map(np.ravel, dense.predict_y(rows[len(X) :]))
    return centre + mean.centre, variance


def test_predictions_are_those_of_a_dense_model_with_coregion():
    fitted, (truth, _) = fitted_soil(), soil()
    assert all(type(x.kernels[-1]) is gpflow.kernels.Coregion for x in fitted.model.kernel.kernels)
    table = truth[["a", "b", "depth"]].tail(20)
    X = fitted.inputs(table)
    predictive, (mean, variance) = fitted.predictive(X), dense_prediction(fitted, X)
    assert_close(predictive.mean, mean, 1e-5)
    assert_close(predictive.std**2, variance, 1e-5)


def test_another_target_fills_in_and_the_truth_is_reported():
    fitted, (truth, known) = fitted_soil(), soil()
    hidden = truth[known["u"].isna()]
    alone = stgp.fit_table(known.dropna(), **MAP | {"target": "u"}, covariates=["depth"])
    together = fitted.predict(hidden).query("target == 'u'")
    errors = [np.std(x["mean"] - x["u"]) for x in (together, alone.predict(hidden))]
    assert errors[0] < 0.7 * errors[1]

    found = fitted.parameters(0.999)
    for name, value in {"u depth": 2, "v depth": -100, "noise std of u": 0.3}.items():
        assert found.loc[name, "lower"] < value < found.loc[name, "upper"]
    sizes = found["estimate"].filter(like="range std of v")
    assert 60 < np.linalg.norm(sizes) < 150
    main = sizes.idxmax().removesuffix(" std of v")
    correlation = fitted.parameters().loc[f"{main} correlation of u and v"]
    assert -1 < correlation["lower"] < correlation["estimate"] < correlation["upper"] < -0.5
    assert "of u and v" in fitted.summary() and "Coregion" not in fitted.summary()
    parts = fitted.components(hidden).sum(axis=1)
    assert_close(parts, fitted.predict(hidden)["mean"], 1e-7)


def test_a_rare_target_has_neighbours_of_its_own_and_of_the_other():
    random = np.random.default_rng(0)
    X = np.column_stack([np.zeros(600), random.random((600, 2)), np.arange(600) % 20 == 0])
    covariance, rows = starting_sum(X, [1.0, 1.0]), tf.constant(X)
    in_search = NeighbourLists(X, 1.0).members(covariance, Sample(0, 600, 20, 0.5))
    search = Search(rankings(split(covariance.kernel(), 4)[0], rows), rows, 20, seed=0)
    for members in (in_search, search.around(np.arange(600))):
        of_rare = members[X[members[:, -1], 3] == 1, :-1]
        assert 0.25 < X[of_rare[of_rare >= 0], 3].mean() < 0.75


def test_each_target_has_an_independent_copy_of_some_levels():
    groups = Groups(0, np.array([0.0, 1.0, 2.0]), 0.5)
    levels = EachTarget(1, np.array([1.0, 3.0]), groups)
    X = np.array([[0.0, 0], [2, 1], [7, 1], [7, 1], [7, 0]])
    assert_close(levels.root, scipy.linalg.block_diag(groups.root, 3 * groups.root))
    assert list(levels.index(X[:2])) == [0, 5]
    values, (weights, left) = np.arange(12.0).reshape(6, 2), levels.explain(tf.constant(X))
    assert_close(levels.interpolate(tf.constant(X), values), [[0, 1], [10, 11], *[[0, 0]] * 3])
    assert_close(weights @ values, levels.interpolate(tf.constant(X), values))
    expected = scipy.linalg.block_diag(0, 0, np.full((2, 2), 4.5), 0.5)
    assert_close(levels.unexplained_covariance(tf.constant(X)), expected)
    assert_close(left, np.diag(expected))
    draws = levels.unexplained_draws(tf.constant(X), tf.ones([5, 1], tf.float64), 20_000, [0, 1])
    assert_close(np.cov(draws), expected, 0.03)


def two_series(count=240):
    """u has a season and v a trend. They share a smooth process, and are never read together."""
    random, t = np.random.default_rng(0), np.arange(float(count))
    K = gpflow.kernels.Matern32(lengthscales=6.0)(t[:, None]).numpy()
    shared = np.linalg.cholesky(K + 1e-9 * np.eye(count)) @ random.normal(size=count)
    u = 20 + shared + 3 * np.sin(2 * np.pi * t / 13) + 0.1 * random.normal(size=count)
    v = 50 + 2 * shared + 0.2 * t + 0.8 * random.normal(size=count)
    return pd.DataFrame({"t": t, "u": np.where(t % 2, u, np.nan), "v": np.where(t % 2, np.nan, v)})


@pytest.mark.parametrize("options", [{"engine": "kalman"}, {"neighbours": 60}])
def test_each_solver_takes_targets_with_their_own_season_trend_and_noise(options):
    roles = {"time": "t", "target": ["u", "v"], "period": 13, "trend": True, "progress": False}
    fitted = stgp.fit_table(two_series(), **roles, **options)
    found = fitted.parameters()["estimate"]
    assert (
        found["u season std"] == pytest.approx(3 / 2**0.5, rel=0.1) and found["v season std"] < 0.5
    )
    assert found["v trend"] == pytest.approx(0.2, abs=0.02) and abs(found["u trend"]) < 0.01
    assert found["noise std of v"] == pytest.approx(0.8, rel=0.25) and found["noise std of u"] < 0.3
    X = fitted.inputs(pd.DataFrame({"t": [10.5, 100, 101, 241]}))
    predictive, (mean, variance) = fitted.predictive(X), dense_prediction(fitted, X)
    inside = X[:, 0] < 240  # A forecast is widened.
    assert np.abs((predictive.mean - mean) / np.sqrt(variance)).max() < 0.1
    np.testing.assert_allclose(predictive.std[inside], np.sqrt(variance[inside]), 0.02)


def test_lognormal_targets_are_gaussian_on_the_logs_and_can_be_kept(tmp_path):
    truth, known = soil()
    logs = known.assign(u=known["u"] - 2 * known["depth"], v=known["v"] / 100 + known["depth"])
    amounts = logs.assign(u=np.exp(logs["u"]), v=np.exp(logs["v"]))
    fitted, table = stgp.fit_table(amounts, **MAP, likelihood="lognormal"), truth[["a", "b"]]
    predicted, plain = fitted.predict(table), stgp.fit_table(logs, **MAP).predict(table)
    for end in ("lower", "upper"):
        assert np.abs((np.log(predicted[end]) - plain[end]) / plain["std"]).mean() < 0.15
    stgp.save(fitted, tmp_path / "saved")
    for other in (stgp.load(tmp_path / "saved"), pickle.loads(pickle.dumps(fitted))):
        pd.testing.assert_frame_equal(other.predict(table), predicted)
