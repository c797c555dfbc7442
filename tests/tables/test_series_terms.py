"""Terms that are drawn anew for each series, against dense computations."""

import numpy as np
import pandas as pd
import pytest

import tfp_stgp as stgp
from tfp_stgp.inference.reml.pairs import Pairs
from tfp_stgp.tables.fit.geometry import Geometry
from tfp_stgp.tables.fit.term_sum import TermSum
from tfp_stgp.tables.fit.terms import EachSeries

pytestmark = pytest.mark.slow

ROLES = {"time": "t", "target": "y", "series": "name", "progress": False}


def panel(count: int, length: int) -> pd.DataFrame:
    """Return series that share a season, each with its own level and wandering, as `f`."""
    rng, (name, t) = np.random.default_rng(0), np.indices((count, length))
    root = np.linalg.cholesky(np.exp(-np.abs(t[0, :, None] - t[0]) / 10))
    own = rng.normal(0, 1, (count, 1)) + 0.5 * rng.normal(size=t.shape) @ root.T
    f = 3 + 0.5 * np.sin(2 * np.pi * t / 12) + own
    table = pd.DataFrame({"name": name.ravel(), "t": t.ravel(), "f": f.ravel()})
    return table.assign(y=rng.normal(table.f, 0.1))


def test_the_search_and_the_kernel_agree_and_series_are_independent():
    X = np.column_stack([np.tile(np.arange(5.0), 3), np.repeat([0, 99_998, 99_999], 5)])
    geometry = Geometry.of(X, 1.0, ()).with_series(X, 1)
    terms = TermSum(tuple(EachSeries.starting(geometry, [4.0])), None, 1.0)
    pairs, dense = Pairs(X[:, None]), terms.kernel()(X).numpy()
    assert not dense[X[:, 1, None] != X[:, 1]].any()
    np.testing.assert_allclose(dense[10:, 10:], dense[:5, :5], atol=1e-12)
    slopes = np.zeros([terms.parameter_count, *pairs.shape])
    found = terms.at(pairs, np.float64, slopes)
    np.testing.assert_allclose(found[:, 0], dense[pairs.later, pairs.earlier], atol=1e-10)
    for slope, step in zip(slopes, 1e-6 * np.eye(len(slopes)), strict=True):
        moved = terms.with_values(terms.parameters.values + step).at(pairs, np.float64)
        np.testing.assert_allclose(slope, (moved - found) / 1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"method": "exact"}, 1e-6),
        ({"method": "exact", "engine": "kalman"}, 1e-5),
        ({"neighbours": 40}, 1e-6),
    ],
)
def test_each_method_predicts_as_a_dense_computation(options, tolerance):
    table = panel(3, 26)
    fitted = stgp.fit_table(table, **options, **ROLES)
    model, new = fitted.model, fitted.inputs(fitted.forecast(3))
    assert any(term.name.startswith("own") for term in model.kernel.kernels)
    X, Y = (x.numpy() for x in model.data)
    covariance = model.kernel(X).numpy() + model.likelihood.variance.numpy() * np.eye(len(X))
    weights = np.linalg.solve(covariance, model.kernel(X, new).numpy()).T
    expected = model.mean_function(new) + weights @ (Y - model.mean_function(X).numpy())
    variances = np.diag(model.kernel(new) - weights @ model.kernel(X, new).numpy())
    mean, variance = model.predict_f(new)
    np.testing.assert_allclose(mean, expected, atol=tolerance)
    np.testing.assert_allclose(variance[:, 0], variances, atol=tolerance)


@pytest.mark.thorough
def test_counts_keep_their_own_levels_and_share_a_season():
    table = panel(60, 40)
    table["y"] = np.random.default_rng(1).poisson(np.exp(table.f))
    past, future = table[table.t < 36], table[table.t >= 36]
    fitted = stgp.fit_table(past, likelihood="poisson", period=12, **ROLES)
    assert "in 60 series" in fitted.summary() and "series level" in fitted.summary()
    scores = fitted.evaluate(future)
    assert 0.9 < scores.coverage < 0.99
    # One step ahead, the wandering alone leaves an error of 0.21 on the log scale.
    first = future[future.t == 36]
    assert np.std(np.log(fitted.predict(first)["mean"]) - first.f) < 0.3
    with pytest.warns(UserWarning, match="not seen the series '60'"):
        new = fitted.predict(first.head(1).assign(name=60)).iloc[0]
    assert new.lower < np.exp(first.f).quantile(0.1) and np.exp(first.f).quantile(0.9) < new.upper


def test_pseudo_points_are_refused():
    with pytest.raises(ValueError, match="separate series have none"):
        stgp.fit_table(panel(3, 5), pseudo_points=2, **ROLES)
