"""Converged rules against GPflow and against dense NumPy versions of the textbook algorithms."""

import gpflow
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.kernels import Matern32
from support import (
    assert_close,
    assert_same_objective,
    converge,
    counts,
    finite_differences,
    frozen_loss,
    labels,
    natural_gradients,
    queries,
    scattered,
    separable,
    series,
    stations,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP, GaussHermite, Laplace, PowerEP, StatisticalEP
from tfp_stgp.models import MarkovSVGP, MarkovVGP

pytestmark = pytest.mark.slow

X = np.sort(series(25)[0], 0)
SIGNAL, RANDOM = np.sin(X), np.random.default_rng(1)
OUTLIERS = SIGNAL + 0.3 * RANDOM.normal(size=X.shape) + 2.0 * (np.arange(25)[:, None] % 8 == 0)
LIKELIHOODS = {
    "bernoulli": lambda: (known.Bernoulli(), labels(X)),
    "poisson": lambda: (known.Poisson(), counts(X)),
    "student": lambda: (known.StudentT(0.4), OUTLIERS),
    "exponential": lambda: (known.Exponential(), np.exp(OUTLIERS)),
    "gamma": lambda: (known.Gamma(shape=2.0), np.exp(OUTLIERS)),
    "beta": lambda: (known.Beta(scale=5.0), scipy.special.expit(OUTLIERS)),
    "ordinal": lambda: (known.Ordinal(np.array([-0.5, 0.5])), np.digitize(OUTLIERS, [-0.5, 0.5])),
    "negative binomial": lambda: (stgp.likelihoods.NegativeBinomial(0.3), counts(X)),
}


@pytest.fixture(autouse=True)
def little_jitter():
    with gpflow.config.as_context(gpflow.config.Config(jitter=1e-11)):
        yield


def assert_same_model(model, dense, loss, new):
    for ours in (model.training_loss, frozen_loss(model)):
        assert_same_objective(ours, loss, model.trainable_variables, 1e-6)
    posterior = model.posterior()
    for method in ("predict_f", "predict_y"):
        for pair in zip(getattr(posterior, method)(new), getattr(dense, method)(new), strict=True):
            assert_close(*pair, 1e-6)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_cvi_is_gpflows_vgp(name, monkeypatch):
    erf = tf.math.erf  # It is NaN at infinity, which breaks the reference's Ordinal.
    monkeypatch.setattr(tf.math, "erf", lambda x: erf(tf.clip_by_value(x, -30, 30)))
    likelihood, Y = LIKELIHOODS[name]()
    parts = Matern32(0.8, 1.5), likelihood, gpflow.mean_functions.Constant(0.2)
    Y = Y * 1.0
    hidden = np.vstack([X, X[:2] + 0.1]), np.vstack([Y, np.full((2, 1), np.nan)])
    model, dense = converge(MarkovVGP(hidden, *parts)), gpflow.models.VGP((X, Y), *parts)
    natural_gradients(dense, dense.training_loss)
    assert_same_model(model, dense, dense.training_loss, queries(X))
    assert_close(model.predict_log_density((X, Y)), dense.predict_log_density((X, Y)), 1e-4)


def test_sparse_cvi_is_gpflows_svgp():
    X = scattered()[0]
    Y, kernel = counts(X), separable()
    model = converge(MarkovSVGP((X, Y), kernel, known.Poisson(), 4))
    gpflow.set_trainable(model.inducing_variable, False)
    Z = [
        [time, *place] for time in np.unique(X[:, 0]) for place in model.inducing_variable.Z.numpy()
    ]
    dense = gpflow.models.SVGP(kernel, model.likelihood, np.array(Z))
    loss = dense.training_loss_closure((X, Y), compile=False)
    natural_gradients(dense, loss)
    assert_same_model(model, dense, loss, X[:9] + [0, 0.1, -0.2])


@pytest.mark.parametrize(
    "rule", [CVI(), PowerEP(), ExtendedEP(0.5), StatisticalEP(), Laplace()], ids=repr
)
def test_the_tape_gives_the_true_gradient_away_from_the_fixed_point(rule):
    likelihood, Y = LIKELIHOODS["negative binomial"]()
    mean = gpflow.mean_functions.Constant(0.2)
    model = MarkovVGP((X, Y), Matern32(0.8, 1.5), likelihood, mean, inference=rule)
    model.update_sites()
    model.kernel.lengthscales.assign(0.7)
    expected = finite_differences(model, model.training_loss)
    assert_close(
        value_and_gradient(model.training_loss, model.trainable_variables)[1], expected, 1e-6
    )


def dense_posterior(K, shift, precision):
    covariance = np.linalg.solve(np.eye(len(K)) + K * precision, K)
    return covariance @ shift, covariance


def dense_ep(K, log_likelihood, power):
    """Sequential power EP, with moments from a fine grid. The energy, means and variances."""
    shift, precision, logs = np.zeros((3, len(K)))
    grid = np.linspace(-12, 12, 6001)

    def partition(h, j):
        return 0.5 * (h * h / j - np.log(j))

    for _ in range(40):
        for i in range(len(K)):
            mean, covariance = dense_posterior(K, shift, precision)
            whole = np.array([mean[i], 1]) / covariance[i, i]
            h, j = whole - power * np.array([shift[i], precision[i]])
            weights = scipy.stats.norm.pdf(grid, h / j, j**-0.5) * np.exp(
                power * log_likelihood(i, grid)
            )
            centre = np.average(grid, weights=weights)
            variance = np.average((grid - centre) ** 2, weights=weights)
            shift[i], precision[i] = (centre / variance - h) / power, (1 / variance - j) / power
            logs[i] = np.log(np.trapz(weights, grid)) + partition(h, j) - partition(*whole)
    mean, covariance = dense_posterior(K, shift, precision)
    normaliser = 0.5 * (shift @ mean - np.linalg.slogdet(np.eye(len(K)) + K * precision)[1])
    return normaliser + logs.sum() / power, mean, np.diag(covariance)


@pytest.mark.parametrize(
    ("name", "power"), [("bernoulli", 1.0), ("poisson", 1.0), ("poisson", 0.5)]
)
@pytest.mark.thorough(after=1)
def test_ep_is_dense_ep(name, power):
    likelihood, Y = LIKELIHOODS[name]()
    model = converge(MarkovVGP((X, Y), Matern32(0.8, 1.5), likelihood, inference=PowerEP(power)))

    def log_likelihood(i, f):
        if name == "poisson":
            return scipy.stats.poisson.logpmf(Y[i], np.exp(f))
        return np.log(0.001 + 0.998 * scipy.stats.norm.cdf((2 * Y[i] - 1) * f))

    expected = dense_ep(model.kernel(X).numpy(), log_likelihood, power)
    found = -model.training_loss(), *(x[:, 0] for x in model.predict_f(X))
    for pair in zip(found, expected, strict=True):
        assert_close(*pair, 1e-6)
    slopes = finite_differences(model, lambda: converge(model).training_loss())
    assert_close(value_and_gradient(frozen_loss(model), model.trainable_variables)[1], slopes, 1e-5)


def test_laplace_is_dense_laplace_and_follows_its_whole_gradient():
    likelihood, Y = LIKELIHOODS["negative binomial"]()
    model = converge(MarkovVGP((X, Y), Matern32(0.8, 1.5), likelihood, inference=Laplace()))
    K, y, f = model.kernel(X).numpy(), Y[:, 0], np.zeros(len(X))
    for _ in range(50):
        mean = np.exp(f)
        W = mean * (1 + 0.3 * y) / (1 + 0.3 * mean) ** 2
        f, covariance = dense_posterior(K, (y - mean) / (1 + 0.3 * mean) + W * f, W)
    fit = scipy.stats.nbinom.logpmf(y, 1 / 0.3, 1 / (1 + 0.3 * mean)).sum()
    penalty = f @ np.linalg.solve(K, f) + np.linalg.slogdet(np.eye(len(K)) + K * W)[1]
    assert_close(-model.training_loss(), fit - penalty / 2)
    for pair in zip(model.predict_f(X), (f, np.diag(covariance)), strict=True):
        assert_close(pair[0][:, 0], pair[1])
    slopes = finite_differences(model, lambda: converge(model).training_loss())
    assert_close(value_and_gradient(frozen_loss(model), model.trainable_variables)[1], slopes, 1e-6)


def extended(mean, variance):
    return np.exp(mean), np.exp(mean), np.exp(mean)


def statistical(mean, variance):
    """The regression of a Poisson count on a Gaussian log rate, in closed form."""
    rate = np.exp(mean + variance / 2)
    return rate, rate, rate + rate**2 * (np.expm1(variance) - variance)


LINEARISED = [(ExtendedEP, extended), (StatisticalEP, statistical)]


@pytest.mark.parametrize(("rule", "linearise"), LINEARISED)
def test_the_first_pass_is_a_textbook_filter(rule, linearise):
    Y, rate = np.minimum(counts(X), 4), 3**0.5 / 1.5
    feedback, stationary = np.array([[0, 1], [-(rate**2), -2 * rate]]), 0.8 * np.diag([1, rate**2])
    m, P = np.zeros(2), stationary
    for gap, y in zip(np.diff(X[:, 0], prepend=X[0]), Y[:, 0], strict=True):
        A = scipy.linalg.expm(feedback * gap)
        m, P = A @ m, A @ (P - stationary) @ A.T + stationary
        predicted, slope, noise = linearise(m[0] + 0.5, P[0, 0])
        gain = P[0] * slope / (slope**2 * P[0, 0] + noise)
        m, P = m + gain * (y - predicted), P - np.outer(gain, slope * P[0])
    mean = gpflow.mean_functions.Constant(0.5)
    model = MarkovVGP((X, Y), Matern32(0.8, 1.5), known.Poisson(), mean, inference=rule(power=1))
    model.forward_pass()
    assert_close(np.ravel(model.predict_f(X[-1:])), [m[0] + 0.5, P[0, 0]])


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(("rule", "linearise"), LINEARISED)
@pytest.mark.parametrize("power", [0.0, 0.5])
def test_linearised_rules_reach_the_fixed_point_of_the_dense_iteration(rule, linearise, power):
    Y, kernel = counts(X), Matern32(0.8, 1.5)
    K, (shift, precision) = kernel(X).numpy(), np.zeros((2, len(X)))
    for _ in range(400):
        mean, covariance = dense_posterior(K, shift, precision)
        variance = 1 / (1 / np.diag(covariance) - power * precision)
        centre = variance * (mean / np.diag(covariance) - power * shift)
        predicted, slope, noise = linearise(centre, variance)
        pseudo = Y[:, 0] - predicted + slope * centre
        shift += 0.3 * (slope * pseudo / noise - shift)
        precision += 0.3 * (slope**2 / noise - precision)
    model = converge(MarkovVGP((X, Y), kernel, known.Poisson(), inference=rule(power)))
    assert_close(model.predict_f(X)[0][:, 0], mean)
    spread = slope[:, None] * K * slope + np.diag(noise)
    assert_close(-model.training_loss(), scipy.stats.multivariate_normal(cov=spread).logpdf(pseudo))


def test_the_first_pass_over_stations_is_exact_for_gaussian_noise():
    data, kernel = stations(), separable()
    model = MarkovVGP(data, kernel, known.Gaussian(0.1), inference=ExtendedEP())
    assert model.forward_pass().change < 1e-8
    assert_close(model.training_loss(), gpflow.models.GPR(data, kernel, None, 0.1).training_loss())


@pytest.mark.thorough
def test_sites_on_two_latents_keep_their_full_covariance():
    """The reference is GPflow's natural gradient on one dense Gaussian over both latents."""
    Y, kernel, likelihood = (
        SIGNAL + 0.5 * OUTLIERS,
        Matern32(0.8, 1.5),
        stgp.likelihoods.Product(1, 0.3),
    )
    model = converge(MarkovVGP((X, Y), kernel, likelihood, inference=CVI(cubature=GaussHermite(9))))
    root, size = np.linalg.cholesky(np.kron(kernel(X), np.eye(2))), 2 * len(X)
    dense = gpflow.models.VGP((np.zeros((size, 1)),) * 2, kernel, known.Gaussian())
    points, weights = np.polynomial.hermite_e.hermegauss(9)
    nodes = np.stack(np.meshgrid(points, points)).reshape(2, -1)
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)

    def marginals():
        rows = tf.reshape(root @ dense.q_sqrt[0], [-1, 2, size])
        return tf.reshape(root @ dense.q_mu, [-1, 2]), tf.matmul(rows, rows, transpose_b=True)

    def loss():
        mean, covariance = marginals()
        F = mean + tf.transpose(tf.linalg.cholesky(covariance) @ nodes, [2, 0, 1])
        fit = tf.reduce_sum(weights[:, None] * likelihood.log_prob(X, F, Y))
        return gpflow.kullback_leiblers.gauss_kl(dense.q_mu, dense.q_sqrt) - fit

    natural_gradients(dense, loss, size=0.1, steps=1500)  # Longer steps leave the cone.
    assert_close(model.training_loss(), loss(), 1e-7)
    found = model.predict_f(X, full_output_cov=True)
    for pair in zip(found, marginals(), strict=True):
        assert_close(*pair, 1e-5)
    assert np.min(found[1][:, 0, 1]) < -0.05
