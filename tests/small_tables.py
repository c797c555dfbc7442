"""Models that the tests of analyses share. With so few rows, all are neighbours of every query."""

import functools

import numpy as np
import pandas as pd
from dense_tables import dense_belief

import tfp_stgp as stgp

ROLES = {"time": "t", "target": "y", "space": ["a", "b"], "covariates": "x", "progress": False}
METHODS = {
    "neighbours": {"method": "neighbours"},
    "exact": {"method": "exact"},
    "pseudo-points": {"pseudo_points": 2},
}


def network(times=20, stations=3, likelihood="gaussian"):
    """A longer or wider one has the same rows, and more."""
    random = np.random.default_rng(0)
    t, station = (x.ravel() for x in np.indices((times, stations)))
    a, b, level = random.uniform(0, [9, 9, 1], (9, 3))[station].T
    x, noise, chance = random.normal(size=(3, 99, 9))[:, t, station]
    f = level + np.sin(t / 2 + a / 5) + 0.3 * x
    counts = np.floor(np.maximum(np.exp(f + 1) + chance * np.exp((f + 1) / 2) + 0.5, 0))
    y = {
        "gaussian": 50 + 10 * f + 3 * noise,
        "student-t": 50 + 10 * f + 3 * noise,
        "poisson": counts,
        "negative-binomial": np.round(counts * np.exp(0.4 * noise)),
        "bernoulli": 1.0 * (f + noise > 0.5),
    }[likelihood]
    return pd.DataFrame({"t": 1.0 * t, "a": a, "b": b, "x": 5 + 2 * x, "y": y})


@functools.cache
def fitted(method="neighbours", likelihood="gaussian"):
    options = METHODS[method] | {"likelihood": likelihood, "max_steps": 8}
    return stgp.fit_table(network(likelihood=likelihood), **ROLES, **options)


def cells(side=3, times=(7.0, 8.0)):
    axis = np.linspace(0, 9, side)
    table = pd.DataFrame([(t, a, b) for t in times for a in axis for b in axis], columns=[*"tab"])
    return table.assign(x=4 + table.a / 3, area=1 + table.b)


def dense(model, rows, table):
    """The mean and covariance of f at a table, given some rows of a Gaussian model."""
    centre, spread = model.scaling.centre, model.scaling.spread
    data = model.inputs(rows), (rows[["y"]].to_numpy() - centre) / spread
    mean, covariance = dense_belief(model.model, *data, model.inputs(table))
    return centre + spread * mean, spread**2 * covariance
