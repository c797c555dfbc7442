"""Learned pseudo-observations, against GPflow's dense models."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32, Matern52
from gpflow.likelihoods import Gaussian, Poisson
from support import assert_close, counts, series

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Programme, PseudoObservationVGP


@pytest.fixture(autouse=True)
def _no_jitter():
    with gpflow.config.as_context(gpflow.config.Config(jitter=0.0)):
        yield


def decoupled(likelihood, targets):
    """The pseudo-points are in the two parts, and the pseudo-observations are of their sum."""
    slow, fast = GP(Matern52(1.0, 4.0), 0.5), GP(Matern32(0.5))
    programme = Programme(slow=slow, fast=fast, total=slow + fast)
    X = programme.inputs(total=series()[0])
    Z = programme.inputs(slow=[1.0, 5.0, 9.0], fast=np.linspace(0, 10, 6))
    return PseudoObservationVGP(
        (X, targets(X)),
        programme.kernel,
        likelihood,
        Z,
        pseudo_inputs=programme.inputs(total=np.linspace(0, 10, 12)),
        mean_function=programme.mean_function,
    )


def test_equals_svgp_with_the_posterior_of_equation_4_17():
    model, random = decoupled(Poisson(), counts), np.random.default_rng(0)
    model.pseudo_targets.assign(random.normal(size=(12, 1)))
    model.pseudo_variances.assign(random.uniform(0.1, 1, (12, 1)))
    Z, W = model.inducing_variable.numpy(), model.pseudo_inputs.numpy()
    prior_precision = np.linalg.inv(model.kernel(Z))
    projection = model.kernel(W, Z).numpy() @ prior_precision
    weighted = (projection / model.pseudo_variances.numpy()).T
    covariance = np.linalg.inv(prior_precision + weighted @ projection)
    dense = gpflow.models.SVGP(
        model.kernel,
        model.likelihood,
        Z,
        mean_function=model.mean_function,
        q_mu=covariance @ weighted @ (model.pseudo_targets.numpy() - 0.5),
        q_sqrt=np.linalg.cholesky(covariance)[None],
        whiten=False,
    )
    assert_close(model.elbo(), dense.elbo(model.data))
    for full in (False, True):
        pairs = zip(model.predict_f(W, full), dense.predict_f(W, full), strict=True)
        for found, expected in pairs:
            assert_close(found, expected)
    draws = model.predict_f_samples(W, 20_000, seed=0).numpy()[..., 0]
    assert_close(np.cov(draws.T), expected[0], 0.04)


def test_the_data_as_pseudo_observations_give_the_exact_posterior():
    X, Y = series(15)
    Y, kernel = np.hstack([Y, -2 * Y]), Matern32() + Matern52(0.5, 3.0)
    model = PseudoObservationVGP((X, Y), kernel, Gaussian(0.1), X)
    model.pseudo_targets.assign(Y)
    model.pseudo_variances.assign(np.full_like(Y, 0.1))
    exact = gpflow.models.GPR((X, Y), kernel, noise_variance=0.1)
    assert_close(model.elbo(), exact.log_marginal_likelihood())
    assert_close(model.predict_y(X + 0.3), exact.predict_y(X + 0.3))
    (first, _), (second, _) = model.predict_components(X)
    assert_close(first + second, exact.predict_f(X)[0])


@pytest.mark.thorough
def test_training_reaches_the_collapsed_bound_and_survives_saving(tmp_path):
    model = decoupled(Gaussian(0.1), lambda X: np.sin(X[:, :1]))
    gpflow.set_trainable([model.kernel, model.likelihood], False)
    best = gpflow.models.SGPR(
        model.data,
        model.kernel,
        model.inducing_variable.numpy(),
        mean_function=model.mean_function,
        noise_variance=0.1,
    ).elbo()
    assert model.elbo() < best - 50
    stgp.fit(model, progress=False)
    # Twelve variances cannot make every covariance of nine pseudo-points, so a small gap remains.
    assert best - 0.5 < model.elbo() <= best
    stgp.save(model, tmp_path / "saved")
    loaded, X = stgp.load(tmp_path / "saved"), model.data[0]
    assert_close(loaded.elbo(), model.elbo())
    assert len(loaded.trainable_variables) == 2
    stgp.export(loaded, tmp_path / "served")
    served = tf.saved_model.load(tmp_path / "served")
    found = served.predict(X)
    assert_close([found["y_mean"], found["y_variance"]], model.predict_y(X))


def test_mistakes_are_named():
    X, Y = series(5)
    with pytest.raises(ValueError, match="rows like those of X"):
        PseudoObservationVGP((X, Y), Matern32(), Gaussian(), 3)
    with pytest.raises(ValueError, match="partly NaN"):
        PseudoObservationVGP((X, np.hstack([Y, Y * np.nan])), Matern32(), Gaussian(), X)
    Y[0] = np.nan
    assert PseudoObservationVGP((X, Y), Matern32(), Gaussian(), X).row_count == 4
