"""Intervals against generalised least squares, and against the dense Fisher information."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from small_tables import METHODS, fitted, network

import tfp_stgp as stgp

Z = scipy.stats.norm.ppf(0.975)


@pytest.mark.parametrize("method", ["neighbours", "exact"])
def test_a_coefficient_is_that_of_generalised_least_squares(method):
    model, rows = fitted(method), network()
    X, parts = model.inputs(rows), model.model
    covariance = parts.kernel(X).numpy() + parts.likelihood.variance.numpy() * np.eye(len(X))
    for effect in parts.mean_function.effects:
        design = effect.basis(X).numpy()
        root = 1 if effect.levels is None else effect.levels.root[effect.levels.index(X)]
        covariance += (design * effect.variances) @ design.T * np.inner(root, root)
    design = np.column_stack([np.ones(len(X)), rows.x])
    weighed = np.linalg.solve(covariance * model.scaling.spread**2, design)
    errors = np.linalg.inv(design.T @ weighed)
    slope, error = (errors @ weighed.T @ rows.y)[1], np.sqrt(errors[1, 1])
    found = model.parameters().loc["x"]
    expected = slope + Z * error * np.array([0, -1, 1])
    np.testing.assert_allclose(found[:3].astype(float), expected, atol=0.02 * error)
    assert f"({found.lower:.3g} to {found.upper:.3g})" in model.summary()


def test_a_given_kernels_intervals_are_fishers():
    random, t = np.random.default_rng(0), np.arange(300.0)[:, None]

    def covariance(logs):
        std, length, noise = np.exp(logs)
        return std**2 * np.exp(-np.abs(t - t.T) / length) + noise**2 * np.eye(300)

    y = random.multivariate_normal(np.zeros(300), covariance(np.log([3, 8, 1])))
    table, kernel = pd.DataFrame({"t": t[:, 0], "y": y}), gpflow.kernels.Matern12(active_dims=[0])
    options = {"kernel": kernel, "method": "neighbours", "progress": False}
    found = stgp.fit_table(table, time="t", target="y", **options).parameters()[:3]
    assert found.index.tolist() == ["matern12 std", "matern12 lengthscale in time", "noise std"]
    logs = np.log(found.estimate.to_numpy())
    slopes = [(covariance(logs + x) - covariance(logs - x)) / 2e-5 for x in 1e-5 * np.eye(3)]
    moves = np.linalg.solve(covariance(logs), slopes)
    errors = np.sqrt(np.diag(np.linalg.inv(np.einsum("aij,bji->ab", moves, moves) / 2)))
    np.testing.assert_allclose(np.log(found.upper / found.lower) / (2 * Z), errors, 0.1)


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize(
    ("method", "likelihood"),
    [
        ("neighbours", "gaussian"),
        ("neighbours", "poisson"),
        *((x, "negative-binomial") for x in METHODS),
        ("exact", "student-t"),
        ("exact", "bernoulli"),
    ],
)
def test_every_interval_holds_its_estimate(method, likelihood):
    model = fitted(method, likelihood)
    wide, narrow = model.parameters(), model.parameters(level=0.5)
    assert wide.columns.tolist() == ["estimate", "lower", "upper", "unit"] and wide.index.is_unique
    ordered = np.array([wide.lower, narrow.lower, wide.estimate, narrow.upper, wide.upper])
    assert np.all(ordered[:-1] <= ordered[1:])
    assert (wide.lower < wide.upper).sum() >= len(wide) - 1  # Student's freedom is fixed.

    # The slope's error is a little above that of a regression in which the rest of f is known.
    rows, noise = (
        network(likelihood=likelihood),
        3 if likelihood in ("gaussian", "student-t") else 1,
    )
    mean = model.predict(rows)["mean"]
    truth, information = {
        "gaussian": (1.5, 1 / noise**2),
        "student-t": (1.5, 1 / noise**2),
        "poisson": (0.15, mean),
        "negative-binomial": (0.15, 1 / (1 / mean + np.expm1(0.4**2))),
        "bernoulli": (0.15 * 1.7, mean * (1 - mean)),  # A probit is about a logit over 1.7.
    }[likelihood]
    least = np.sum(information * (rows.x - rows.x.mean()) ** 2) ** -0.5
    error = (wide.upper["x"] - wide.lower["x"]) / (2 * Z)
    assert 0.8 * least < error < 1.5 * least and abs(wide.estimate["x"] - truth) < 3 * error
    quartile = scipy.stats.norm.ppf(0.75)
    assert narrow.upper["x"] - narrow.lower["x"] == pytest.approx(2 * quartile * error)


def test_the_season_and_the_mean_hold_what_stations_share():
    month, station = (x.ravel() for x in np.indices((96, 6)))
    random = np.random.default_rng(0)
    a, b, level, size = random.uniform([0, 0, 40, 8], [9, 9, 60, 12], (6, 4))[station].T
    y = level + size * np.sin(np.pi / 6 * month) + random.normal(0, 0.3, len(a))
    table = pd.DataFrame({"t": month, "a": a, "b": b, "y": y})
    roles = {"time": "t", "target": "y", "space": ["a", "b"], "period": 12}
    found = stgp.fit_table(table, **roles, method="neighbours", progress=False).parameters()
    expected = {
        "mean": level.mean(),
        "station level std": level.std(),
        "season std": size.mean() / 2**0.5,
        "station season std": size.std() / 2**0.5,
    }
    np.testing.assert_allclose(found.estimate[list(expected)], list(expected.values()), 0.03)
