import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52
from gpflow.likelihoods import Gaussian, Poisson
from support import (
    assert_close,
    assert_same_objective,
    converge,
    counts,
    frozen_loss,
    queries,
    scattered,
    separable,
    series,
    stations,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, PowerEP
from tfp_stgp.inference.solvers import inducing_times
from tfp_stgp.models import MarkovSVGP

pytestmark = pytest.mark.slow

KNOTS = np.array([1.0, 2.5, 3.0, 6.0, 8.5])


@pytest.mark.thorough
def test_matern12_equals_gpflows_sgpr():
    """Its state is its value, so inducing states are GPflow's inducing points."""
    data, kernel = series(), Matern12(0.8, 2.0)
    dense = gpflow.models.SGPR(data, kernel, KNOTS[:, None], noise_variance=0.1)
    model = converge(MarkovSVGP(data, kernel, dense.likelihood, inducing_times=KNOTS))
    Xnew = np.vstack([queries(data[0]), [[2.5], [0.2], [0.7], [4.0], [5.0], [9.0], [9.5]]])
    with gpflow.config.as_context(gpflow.config.Config(jitter=0.0)):
        assert_same_objective(model.elbo, dense.elbo, model.trainable_variables)
        for full in (False, True):
            for found in zip(model.predict_f(Xnew, full), dense.predict_f(Xnew, full), strict=True):
                assert_close(*found)
        mean, covariance = dense.predict_f(Xnew, True)
    draws = model.predict_f_samples(Xnew, 4000, seed=0).numpy()[..., 0]
    assert_close(draws.mean(0), mean[:, 0], 0.06)
    assert_close(np.cov(draws.T), covariance[0], 0.08)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("data", "kernel", "points", "rule"),
    [
        (scattered(), separable, 3, CVI()),
        (stations(), separable, None, PowerEP()),
        (
            series(),
            lambda: Matern52() + gpflow.kernels.Cosine() + gpflow.kernels.White(0.1),
            None,
            CVI(),
        ),
        (series(), lambda: stgp.kernels.IntegratedWiener(0.05, origin=-2.0), None, CVI()),
    ],
)
def test_every_time_changes_nothing_and_fewer_lower_the_bound(data, kernel, points, rule):
    X, kernel = data[0], kernel()
    plain = converge(MarkovSVGP((X, counts(X)), kernel, Poisson(), points, inference=rule))
    parts = plain.data, kernel, plain.likelihood, plain.inducing_variable
    every = converge(MarkovSVGP(*parts, inducing_times=X[:, 0], inference=rule))
    assert_same_objective(frozen_loss(every), frozen_loss(plain), plain.trainable_variables, 1e-7)
    Xnew = queries(X)
    assert_close(every.predict_f(Xnew), plain.predict_f(Xnew), 1e-7)
    assert_close(every.predict_f(Xnew, True)[1], plain.predict_f(Xnew, True)[1], 1e-7)
    few, fewer = (converge(MarkovSVGP(*parts, inducing_times=n, inference=rule)) for n in (5, 3))
    assert fewer.elbo() < few.elbo() < plain.elbo()


@pytest.mark.thorough
def test_blocks_of_rows_change_nothing(monkeypatch):
    model = converge(MarkovSVGP(scattered(), separable(), Gaussian(), 3, inducing_times=4))

    def found():
        return value_and_gradient(frozen, model.trainable_variables)

    frozen = frozen_loss(model)
    expected = found()
    monkeypatch.setattr(inducing_times, "BLOCK_ENTRIES", 300)
    for actual, wanted in zip(found(), expected, strict=True):
        assert_close(actual, wanted)
    history = stgp.fit(model, max_steps=3, progress=False)
    assert history.loss[-1] < history.loss[0]


def test_save_and_export(tmp_path):
    model = converge(MarkovSVGP(series(), Matern12(), Gaussian(), inducing_times=5))
    stgp.save(model, tmp_path / "saved")
    stgp.export(stgp.load(tmp_path / "saved"), tmp_path / "served")
    Xnew = queries(series()[0])
    served = tf.saved_model.load(tmp_path / "served")
    assert_close(served.predict(Xnew)["y_variance"], model.predict_y(Xnew)[1])
    with pytest.raises(ValueError, match="inducing times"):
        model.posterior().update([[20.0]], [[0.0]])


@pytest.mark.parametrize("times", [0, [], [np.nan], np.ones((3, 2)), 2.5])
def test_bad_times(times):
    with pytest.raises(ValueError, match="inducing_times"):
        MarkovSVGP(series(), Matern32(), Gaussian(), inducing_times=times)


@pytest.mark.parametrize("noise", [0.1, 1e-5])
def test_inducing_times_that_nearly_coincide(noise, exact_distances):
    X = np.cumsum(np.resize([1e-12, 0.4, 1e-7, 1e-4, 0.9], 30))[:, None]
    model = MarkovSVGP((X, np.sin(X)), Matern52(), Gaussian(noise), inducing_times=X)
    model.update_sites()
    dense = gpflow.models.GPR(model.data, model.kernel, likelihood=model.likelihood)
    assert_close(model.predict_f(queries(X)), dense.predict_f(queries(X)), 1e-7)
    assert_same_objective(model.training_loss, dense.training_loss, model.trainable_variables, 1e-6)
