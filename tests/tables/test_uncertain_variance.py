"""Forecasts of a long record count the uncertainty of their variance."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp.tables.predict.latent_posterior import LatentPosterior
from tfp_stgp.tables.predict.uncertain_variance import degrees_of_freedom


@pytest.fixture(scope="module")
def fitted():
    times = np.arange(240.0)
    covariance = np.exp(-np.abs(times[:, None] - times) / 30) + 0.01 * np.eye(len(times))
    values = np.linalg.cholesky(covariance) @ np.random.default_rng(3).normal(size=len(times))
    table = pd.DataFrame({"t": times, "y": values})
    return stgp.fit_table(table, time="t", target="y", trend=False, progress=False)


@pytest.mark.parametrize("horizon", [5.0, 40.0])
def test_the_degrees_of_freedom_are_those_of_simulated_squared_changes(fitted, horizon):
    """A mean of ν independent squares has the relative variance 2 / ν."""
    X, terms, count = fitted.inputs(fitted.data), fitted.plan.terms, len(fitted.data)
    K = terms.kernel()(np.vstack([X, X + horizon])).numpy()
    K += terms.unit * terms.noise_variance * np.eye(2 * count)
    paths = np.linalg.cholesky(K) @ np.random.default_rng(0).normal(size=[2 * count, 20_000])
    squares = np.mean((paths[count:] - K[0, count] / K[0, 0] * paths[:count]) ** 2, 0)
    found = degrees_of_freedom(terms, X, horizon, count=200_000)
    assert found == pytest.approx(2 * squares.mean() ** 2 / squares.var(), rel=0.06)


def test_only_forecasts_widen_and_no_mean_moves(fitted):
    X = fitted.inputs({"t": [-60.0, 100.5, 239.0, 240.0, 299.0]})
    known = LatentPosterior(fitted.model, None, True).posterior.predict_f(X)
    mean, variance = fitted.latent.posterior.predict_f(X)
    ratios = np.ravel(variance / known[1])
    assert_close(mean, known[0])
    assert_close(ratios[1:3], [1, 1])
    assert 1 < ratios[3] < 1.05 and 1.15 < ratios[4] <= 2
    assert ratios[0] == pytest.approx(ratios[4])


def test_draws_totals_and_the_export_widen_alike(fitted, tmp_path):
    ahead = pd.DataFrame({"t": [299.0]})
    variance = fitted.latent.posterior.predict_f(fitted.inputs(ahead))[1].numpy().item()
    std = fitted.scaling.spread * variance**0.5
    assert fitted.sample(ahead, 20_000, seed=0).std() == pytest.approx(std, rel=0.02)
    assert fitted.aggregate(ahead)["std"].item() == pytest.approx(std)
    stgp.export(fitted, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert served.predict(ahead.to_numpy())["f_variance"].numpy().item() == pytest.approx(std**2)


def test_a_model_from_an_earlier_format_forecasts_as_it_did(fitted):
    earlier = dataclasses.replace(fitted, plan=None, choices=None)
    assert (earlier.forecast(60)["std"] < fitted.forecast(60)["std"]).all()
