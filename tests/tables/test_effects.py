"""The mean's coefficients, and what their uncertainty adds, against one dense Gaussian process."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from dense_tables import dense_belief
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.tables.predict.latent_posterior import LatentPosterior

ROLES = {"time": "t", "target": "y", "space": ["a", "b"], "covariates": "x", "progress": False}


def network(months, stations=3, seed=0):
    random = np.random.default_rng(seed)
    month, station = (x.ravel() for x in np.indices((months, stations)))
    a, b, level, phase = random.uniform(0, [9, 9, 20, 6], (stations, 4))[station].T
    x, weather = random.normal(size=len(a)), random.normal(size=months)[month]
    y = level + 4 * np.sin(np.pi / 2 * month + phase) + 2 * x + weather
    t = month + random.uniform(0, 0.01, months)[month]
    return pd.DataFrame({"t": t, "a": a, "b": b, "x": x, "y": y + random.normal(0, 0.5, len(a))})


@pytest.fixture(scope="module")
def fitted():
    """With so few rows, every one is a neighbour of every query."""
    return stgp.fit_table(network(24), **ROLES, period=4, method="neighbours")


@pytest.fixture(scope="module")
def queries(fitted):
    later = network(27)[-9:]
    return fitted.inputs(pd.concat([later, later.assign(a=5.0, b=4.0, x=3.0)[::3]]))


def test_marginals_and_covariance(fitted, queries):
    assert {"station level", "station season"} <= {
        x.name for x in fitted.model.mean_function.effects
    }
    mean, covariance = dense_belief(fitted.model, *fitted.model.data, queries)
    # The dense answer takes the kernel as known, so the forecasts are not widened here.
    posterior = LatentPosterior(fitted.model, None, True).posterior
    sizes = np.sqrt(np.diag(covariance))
    found_mean, variance = map(np.ravel, posterior.predict_f(queries))
    # The coefficients come from sixty neighbours of each row.
    assert np.abs((found_mean - mean) / sizes).max() < 0.05
    np.testing.assert_allclose(variance, sizes**2, 0.02)
    joint = posterior.predict_f(queries, full_cov=True)[1][0]
    assert np.abs((joint - covariance) / np.outer(sizes, sizes)).max() < 0.02
    draws = posterior.predict_f_samples(queries, 4000, seed=0)[..., 0]
    assert np.abs((np.cov(draws, rowvar=False) - covariance) / np.outer(sizes, sizes)).max() < 0.08


def test_held_out_stations_do_not_keep_their_levels(fitted):
    found = fitted.evaluate(holdout="stations", refit=False).predictions
    rest = fitted.data[~fitted.data.a.isin(found.a)]
    centre, spread = fitted.scaling.centre, fitted.scaling.spread
    Y = (rest[["y"]].to_numpy() - centre) / spread
    mean = dense_belief(fitted.model, fitted.inputs(rest), Y, fitted.inputs(found))[0]
    assert np.abs((found["mean"] - centre - spread * mean) / found["std"]).max() < 0.05


def test_predictions_follow_a_model_that_is_changed(queries):
    model = stgp.fit_table(network(24), **ROLES, period=4, method="neighbours", max_steps=0)
    table = network(25)[-3:]
    before = model.predict(table)
    model.model.likelihood.variance.assign(4.0)
    assert np.all(model.predict(table)["std"] > before["std"] + model.scaling.spread)


@pytest.mark.thorough
def test_saving_and_export_keep_the_effects(fitted, tmp_path):
    table = network(26)[-6:].assign(a=[1.0, 2, 3, 4, 5, 6])
    expected = fitted.predict(table)
    stgp.save(fitted, tmp_path / "saved")
    loaded = stgp.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(loaded.predict(table), expected)
    assert loaded.summary() == fitted.summary()
    stgp.export(loaded, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    found = served.predict(table[["t", "a", "b", "x"]].to_numpy())
    assert_close(found["y_mean"][:, 0], expected["mean"])
    assert_close(found["y_variance"][:, 0], expected["std"] ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fast"}, "`method` must be one of"),
        ({"method": "exact", "neighbours": 10}, "ask for exact and neighbours at once"),
        ({"pseudo_points": 2, "neighbours": 10}, "neighbours and pseudo-points"),
        ({"neighbours": 0}, "whole number"),
        ({"clock": "local"}, "no zone"),
    ],
)
def test_bad_methods(options, message):
    with pytest.raises(ValueError, match=message):
        stgp.fit_table(network(5), **ROLES, **options)
