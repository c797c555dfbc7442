"""Likelihoods of several latent values: predictive densities, and learning a noise."""

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Matern32
from support import assert_close, converge, finite_differences, frozen_loss, value_and_gradient

import tfp_stgp as stgp
from tfp_stgp.inference import StatisticalEP
from tfp_stgp.inference.rules import predictive
from tfp_stgp.likelihoods import Heteroscedastic, Product
from tfp_stgp.likelihoods.pointwise import has_noise_only_latent


def product_density(y, mean, covariance, noise):
    """Given the three amplitudes y is Gaussian, which leaves an integral over those."""
    nodes = np.linspace(-5, 5, 70)
    weights, index = scipy.stats.norm.pdf(nodes), np.indices([70] * 3).reshape(3, -1)
    moves = np.linalg.cholesky(covariance[3:, 3:]) @ nodes[index]
    gain = covariance[:3, 3:] @ np.linalg.inv(covariance[3:, 3:])
    amplitudes, carriers = np.logaddexp(0, mean[3:, None] + moves), mean[:3, None] + gain @ moves
    left = covariance[:3, :3] - gain @ covariance[3:, :3]
    spread = np.sqrt(noise + np.sum(amplitudes * (left @ amplitudes), 0))
    given = scipy.stats.norm.pdf(y, np.sum(amplitudes * carriers, 0), spread)
    return np.log(given @ np.prod(weights[index] / weights.sum(), 0))


@pytest.mark.parametrize("noise", [0.3, 1e-2, 1e-4])
def test_the_predictive_density_of_six_latents(noise):
    random = np.random.default_rng(0)
    mean, roots = random.normal(size=(20, 6)), 0.15 * random.normal(size=(20, 6, 6))
    covariance = roots @ roots.transpose(0, 2, 1)
    f = mean + (roots @ random.normal(size=(20, 6, 1)))[..., 0]
    Y = np.sum(f[:, :3] * np.logaddexp(0, f[:, 3:]), 1, keepdims=True)
    arguments = map(tf.constant, (0 * Y, mean, covariance, Y))
    ours = predictive.log_density(Product(3, noise), *arguments)
    expected = [product_density(*row, noise) for row in zip(Y, mean, covariance, strict=True)]
    np.testing.assert_allclose(ours, expected, atol=0.02)


def test_the_predictive_density_under_a_changing_noise():
    mean, covariance = np.array([0.3, -2.0]), np.array([[0.5, 0.2], [0.2, 1.5]])
    Y, f = np.array([[0.2], [1.5], [4.0]]), np.linspace(-12, 10, 4001)
    moved = mean[0] + 0.2 / 1.5 * (f - mean[1])
    spread = np.sqrt(0.5 - 0.2**2 / 1.5 + np.logaddexp(0, f - 0.5) ** 2)
    given = scipy.stats.norm.pdf(Y, moved, spread) * scipy.stats.norm.pdf(f, mean[1], 1.5**0.5)
    arguments = map(tf.constant, (0 * Y, np.tile(mean, (3, 1)), np.tile(covariance, (3, 1, 1)), Y))
    ours = predictive.log_density(Heteroscedastic(), *arguments)
    np.testing.assert_allclose(ours, np.log(np.trapz(given, f)), atol=1e-4)


def test_a_latent_that_only_sets_the_noise_is_recognised():
    known = gpflow.likelihoods
    silent = Heteroscedastic(), known.HeteroskedasticTFPConditional()
    assert all(has_noise_only_latent(x, 1) for x in silent)
    assert not any(
        has_noise_only_latent(x, 1) for x in (Product(), known.Softmax(3), known.Poisson())
    )


@pytest.mark.thorough
def test_statistical_linearisation_learns_how_large_the_noise_is():
    random, kernels = np.random.default_rng(0), [Matern32(3.0), Matern32(3.0)]
    X = random.uniform(0, 10, (80, 1))
    data = X, np.sin(X) + 0.45 * random.normal(size=X.shape)
    kernel = gpflow.kernels.SeparateIndependent(kernels)
    model = stgp.models.MarkovVGP(data, kernel, Heteroscedastic(), inference=StatisticalEP())
    gradient = value_and_gradient(frozen_loss(model), model.trainable_variables)[1]
    # The cubature's nodes move with the parameters, which differences see and a tape does not.
    assert_close(gradient, finite_differences(converge(model), model.training_loss), 0.03)
    stgp.fit(model, progress=False)
    noise = np.mean(model.predict_y(X)[1] - model.predict_f(X)[1][:, :1]) ** 0.5
    assert noise == pytest.approx(0.45, rel=0.15)
