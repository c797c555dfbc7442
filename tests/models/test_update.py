"""`posterior.update` against the posterior of all the rows at once."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, converge, counts, queries, scattered, separable, series, stations

from tfp_stgp.inference.engines import engine
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP

Z = np.random.default_rng(0).uniform(0, 3, (4, 2))
MEAN = gpflow.mean_functions.Constant(0.3)


def settled(model):
    model.update_sites()
    return model


CASES = {
    "series": (series, lambda data: MarkovGPR(data, Matern32(), MEAN, 0.1)),
    "stations": (stations, lambda data: MarkovGPR(data, separable(), MEAN, 0.1)),
    "scattered": (scattered, lambda data: MarkovSGPR(data, separable(), Z, mean_function=MEAN)),
    "sites": (
        scattered,
        lambda data: settled(MarkovSVGP(data, separable(), gpflow.likelihoods.Gaussian(), Z)),
    ),
}


def in_order(X, Y):
    order = np.argsort(X[:, 0])
    return X[order], Y[order]


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=3)
@given(st.lists(st.integers(25, 39), min_size=1, max_size=3).map(sorted), st.integers(1, 2))
def test_it_equals_the_batch_answer_before_and_after_the_new_rows(name, cuts, columns):
    data, build = CASES[name]
    X, Y = in_order(*data())
    Y = np.hstack([Y, -Y])[:, :columns]
    Y[[3, 30, 36], 0] = np.nan
    first, *later = zip(np.split(X, cuts), np.split(Y, cuts), strict=True)
    posterior = start = build(first).posterior()
    before = start.predict_f(X)
    for rows, values in later:
        posterior = posterior.update(rows[::-1], values[::-1])
    whole = build((X, Y)).posterior()
    for new in (X[-3:] + np.eye(X.shape[1])[0] * 5, queries(X)):
        assert_close(posterior.predict_y(new), whole.predict_y(new))
    assert_close(start.predict_f(X), before)


def test_forecasts_never_go_back_through_the_history(monkeypatch):
    X, Y = in_order(*series())
    whole, posterior = (MarkovGPR((X[:n], Y[:n]), Matern32()).posterior() for n in (40, 30))
    future = X[-1] + np.arange(3.0)[:, None]
    with monkeypatch.context() as patch:
        patch.setattr("tfp_stgp.inference.engines.engine.smooth", None)
        for row in range(30, 40):
            posterior = posterior.update(X[[row]], Y[[row]])
        found = posterior.predict_f(future, full_cov=True)[1]
    assert_close(found, whole.predict_f(future, full_cov=True)[1])
    graph = tf.function(
        posterior.predict_f, [tf.TensorSpec([None, 1], tf.float64)], autograph=False
    )
    assert_close(graph(X), whole.predict_f(X))


def test_it_continues_a_record_that_is_kept_as_checkpoints(monkeypatch):
    monkeypatch.setattr(engine, "STORED_MESSAGE_BYTES", 0)
    X, Y = in_order(*series(600))
    whole, start = (MarkovGPR((X[:n], Y[:n]), Matern32()).posterior() for n in (600, 512))
    assert_close(start.update(X[512:], Y[512:]).predict_f(X[-1:]), whole.predict_f(X[-1:]))


def test_counts_come_close_to_the_batch_answer():
    X = np.sort(series()[0], 0)
    Y = counts(X)
    whole, start = (
        converge(MarkovVGP((X[:n], Y[:n]), Matern32(), gpflow.likelihoods.Poisson())).posterior()
        for n in (40, 34)
    )
    expected = np.array(whole.predict_f(X[30:]))
    assert np.abs(start.update(X[34:], Y[34:]).predict_f(X[30:]) - expected).max() < 0.02
    assert np.abs(start.predict_f(X[30:]) - expected).max() > 0.3
    with pytest.raises(ValueError, match="row 0 is impossible"):
        start.update([[20.0]], [[-1.0]])


def test_what_is_refused():
    posterior = MarkovGPR(stations(), separable()).posterior()
    place = stations()[0][0, 1:]
    with pytest.raises(ValueError, match="Row 1 is at time 0.5, before the last"):
        posterior.update([[50, *place], [0.5, *place]], [[1], [1]])
    with pytest.raises(ValueError, match="new place"):
        posterior.update([[50, 9, 9]], [[1]])
    with pytest.raises(ValueError, match="3 and 1 column"):
        posterior.update([[50]], [[1]])
    assert posterior.update(np.zeros((0, 3)), np.zeros((0, 1))) is posterior
