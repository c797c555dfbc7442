"""A programme over time and places in the Markov models, against the same kernel in GPflow's."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52, White
from support import Separable, assert_close, assert_equals_dense, dense_twin, queries, stations

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP
from tfp_stgp.processes import GP, Programme

pytestmark = pytest.mark.slow

ROWS, VALUES = stations(40, places=4)


def network():
    """Reference instruments, and cheap ones with a gain, a bias at each place and one drift."""
    field = GP(Separable(Matern32(0.8, 1.5), Matern52(1.0, [1.0, 1.4])))
    bias = GP(Matern12(0.3, 0.5) + White(0.02)).select(1, 2)
    drift = GP(Matern12(0.2, 4.0))
    cheap = gpflow.Parameter(0.9) * field + bias + drift.select(0)
    programme = Programme(field=field, cheap=cheap, drift=drift)
    X = programme.inputs(field=ROWS[:10], cheap=ROWS[6:33], drift=ROWS[:3, 0])
    noise = programme.likelihood(field=0.05, cheap=0.2, drift=0.1)
    new = programme.inputs(field=queries(ROWS), cheap=queries(ROWS, 2), drift=[1.0, 9.0])
    return MarkovGPR((X, VALUES), programme.kernel, likelihood=noise), new


def test_a_biased_network_equals_the_dense_model():
    assert_equals_dense(*network())


@pytest.mark.thorough
def test_derivatives_in_time_and_scales_that_vary():
    field = GP(Separable(Matern52(), Matern32()) + Matern32(active_dims=[0]), dimensions=3)
    faded = field * (lambda X: tf.cos(X[:, :1] + X[:, 1:2])) + 2.0
    programme = Programme(faded=faded, rate=faded.derivative())
    X = programme.inputs(faded=ROWS[:25], rate=ROWS[20:35])
    model = MarkovGPR((X, VALUES), programme.kernel, programme.mean_function, 0.1)
    new = programme.inputs(faded=queries(ROWS), rate=queries(ROWS))
    assert_equals_dense(model, new)
    assert_close(*(x.predict_f(new, full_cov=True)[1] for x in (model, dense_twin(model))))


@pytest.mark.thorough
def test_joint_predictions_sites_pseudo_points_and_the_export(tmp_path):
    model, new = network()
    mean, covariance = dense_twin(model).predict_f(new, full_cov=True)
    assert_close(model.predict_f(new, full_cov=True)[1], covariance)
    draws = model.predict_f_samples(new, 20_000, seed=0).numpy()[..., 0]
    assert_close(np.cov(draws.T), covariance[0], 0.04)
    sites = MarkovVGP(model.data, model.kernel, model.likelihood)
    sites.update_sites()
    assert_close(sites.predict_f(new)[0], mean)
    sparse = MarkovSGPR(model.data, model.kernel, 9, likelihood=model.likelihood)
    assert_close(sparse.elbo(), model.log_marginal_likelihood(), 1e-7)
    stgp.save(model, tmp_path / "saved")
    stgp.export(stgp.load(tmp_path / "saved"), tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    assert_close(served.predict(new)["f_mean"], mean)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda f: f.derivative(1), "`derivative` along a column other than time"),
        (lambda f: GP(f.kernel).stretch(2.0), "`stretch` moves the places"),
        (lambda f: f.select(0, 2, 1), "`select` gives one atom different columns"),
        (lambda f: GP(Matern32()), "reads time together with other columns"),
    ],
)
def test_what_is_not_markov_is_named(step, message):
    f = GP(Separable(Matern32(), Matern52(lengthscales=[1.0, 2.0])), dimensions=3)
    programme = Programme(f=f, g=step(f))
    with pytest.raises(ValueError, match=message):
        MarkovGPR((programme.inputs(f=ROWS[:20], g=ROWS[20:]), VALUES), programme.kernel)


def test_exact_observations_and_mean_field_are_refused():
    programme = Programme(f=GP(Separable(Matern32(), Matern32())))
    data = programme.inputs(f=ROWS), VALUES
    with pytest.raises(ValueError, match="Give every component some noise"):
        MarkovGPR(data, programme.kernel, likelihood=programme.likelihood(f=0))
    with pytest.raises(ValueError, match="Leave `mean_field` out"):
        MarkovSVGP(data, programme.kernel, programme.likelihood(), mean_field=True)
