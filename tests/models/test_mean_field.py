import gpflow
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import tensorflow as tf
from gpflow.kernels import Matern12
from gpflow.likelihoods import Gaussian, Poisson
from support import (
    assert_close,
    converge,
    counts,
    finite_differences,
    frozen_loss,
    queries,
    scattered,
    separable,
    stations,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.inference.engines import sweeps
from tfp_stgp.models import MarkovSGPR, MarkovSVGP

pytestmark = pytest.mark.slow


def dense_parts(model, X):
    """For the rotated copies at all times: each row's weights, the prior precision, a mask of each
    copy's own block, and the covariance of the rows that the copies leave over."""
    kernel, (times, step) = model.kernel, np.unique(X[:, 0], return_inverse=True)
    Z, rotation = model.inducing_variable.Z.numpy(), model.site_store.rotations[0].numpy()
    weights = np.linalg.solve(np.linalg.cholesky(kernel.space(Z)), kernel.space(Z, X[:, 1:])).T
    rotated = weights @ rotation
    W = (rotated[:, :, None] * np.eye(len(times))[step][:, None]).reshape(len(X), -1)
    prior = np.kron(np.eye(len(Z)), np.linalg.inv(kernel.time(times[:, None])))
    own = np.kron(np.eye(len(Z)), np.ones((len(times),) * 2))
    leftover = kernel.time(X[:, :1]) * (kernel.space(X[:, 1:]) - weights @ weights.T)
    return W, prior, own, leftover.numpy()


def best_poisson_bound(model, X, y):
    """Newton's steps on the mean, in turn with the fixed point of the factorised covariance."""
    W, prior, own, leftover = dense_parts(model, X)
    mean, covariance = np.zeros(len(prior)), np.linalg.inv(prior)
    for _ in range(200):
        rate = np.exp(W @ mean + np.diag(W @ covariance @ W.T + leftover) / 2)
        precision = prior + W.T @ (rate[:, None] * W)
        mean += np.linalg.solve(precision, W.T @ (y - rate) - prior @ mean) / 2
        covariance = (covariance + np.linalg.inv(precision * own)) / 2
    ratio = prior @ covariance
    divergence = np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(mean) + mean @ prior @ mean
    return np.sum(y * (W @ mean) - rate - scipy.special.gammaln(y + 1)) - divergence / 2


def test_it_is_the_best_factorised_gaussian():
    """Densely: the same means, and the inverse of each copy's block of the posterior precision."""
    (X, Y), kernel = scattered(), separable()
    model = MarkovSVGP((X, Y), kernel, Gaussian(0.1), 4, mean_field=True)
    assert model.update_sites().change < 1e-6
    full = MarkovSGPR((X, Y), kernel, model.inducing_variable, noise_variance=0.1)
    W, prior, own, leftover = dense_parts(model, X)
    precision = prior + W.T @ W / 0.1
    blocks = precision * own
    lost = 0.5 * (np.linalg.slogdet(blocks)[1] - np.linalg.slogdet(precision)[1])
    assert lost > 0.5
    assert_close(model.elbo(), full.elbo() - lost)

    covariance = (W @ scipy.linalg.solve(blocks, W.T) + leftover)[:8, :8]
    posterior = model.posterior()
    mean, variance = posterior.predict_f(X[:8])
    assert_close(mean, full.predict_f(X[:8])[0], 1e-7)
    assert_close(variance[:, 0], np.diag(covariance))
    assert_close(posterior.predict_f(X[:8], full_cov=True)[1][0], covariance)
    draws = posterior.predict_f_samples(X[:8], 20_000, seed=0).numpy()[..., 0]
    assert_close(np.cov(draws.T), covariance, 0.04)
    assert_close(draws.mean(0), mean[:, 0], 0.02)


def test_it_loses_nothing_on_a_complete_grid():
    places = np.random.default_rng(0).uniform(0, 3, (4, 2))
    X = np.column_stack([np.repeat(np.arange(12.0), 4), np.tile(places, (12, 1))])
    data, kernel = (X, np.sin(X.sum(1, keepdims=True))), separable()
    model = MarkovSVGP(data, kernel, Gaussian(0.1), mean_field=True)
    model.update_sites()
    assert_close(model.elbo(), gpflow.models.GPR(data, kernel, None, 0.1).log_marginal_likelihood())


@pytest.mark.thorough
def test_counts_give_a_lower_bound_with_true_gradients():
    X = stations()[0]
    parts = (X, counts(X)), separable(), Poisson(), 4
    model = MarkovSVGP(*parts, mean_field=True)
    model.update_sites(60)
    assert_close(model.elbo(), best_poisson_bound(model, X, counts(X)[:, 0]))
    assert model.elbo() < converge(MarkovSVGP(*parts)).elbo()
    variables = model.trainable_variables
    gradient = value_and_gradient(model.training_loss, variables)[1]
    in_training = value_and_gradient(frozen_loss(model), variables)[1]
    assert_close(in_training, gradient, 5e-5)  # It solves for the means to 1e-4 deviations.
    model.kernel.time.lengthscales.assign(0.8)
    gpflow.set_trainable([model.inducing_variable, model.kernel.space.lengthscales], False)
    gradient = value_and_gradient(model.training_loss, model.trainable_variables)[1]
    loss = tf.function(model.training_loss, autograph=False)
    assert_close(gradient, finite_differences(model, loss, 1e-3), 1e-6)


@pytest.mark.thorough
def test_no_sweep_forms_the_full_state(monkeypatch):
    sizes, into_lanes = [], sweeps._into_lanes

    def watched(steps, count):
        sizes.append((steps.sites.shift.shape[1], count))
        return into_lanes(steps, count)

    monkeypatch.setattr(sweeps, "_into_lanes", watched)
    X = scattered(150)[0]
    kernel = separable() + Matern12(active_dims=[0])
    model = MarkovSVGP((X, counts(X)), kernel, Poisson(), 70, mean_field=True)
    history = stgp.fit(model, max_steps=5, progress=False)
    assert history.loss[-1] < history.loss[1]
    assert_close(model.training_loss(), history.loss[-1], 1e-7)
    assert np.isfinite(model.predict_y(queries(X))).all()
    assert (1, 70) in sizes
    assert {size for size, _ in sizes} == {1}


@pytest.mark.thorough
def test_a_parallel_engine_agrees():
    X = stations()[0]
    bounds = []
    for engine in ("kalman", "cyclic_reduction"):
        model = MarkovSVGP(
            (X, counts(X)), separable(), Poisson(), 4, mean_field=True, engine=engine
        )
        model.site_store.shift.assign(tf.ones_like(model.site_store.shift))
        model.site_store.precision.assign(tf.ones_like(model.site_store.precision))
        bounds.append(tf.function(model.elbo, autograph=False)())
    assert_close(*bounds)


def test_rules_with_cavities_are_refused():
    with pytest.raises(ValueError, match=r"no cavities.*PowerEP\(power=0\)"):
        MarkovSVGP(
            stations(),
            separable(),
            Gaussian(),
            4,
            mean_field=True,
            inference=stgp.inference.PowerEP(),
        )
