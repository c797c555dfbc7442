import gpflow
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import tensorflow as tf
from gpflow.kernels import Matern32, RationalQuadratic
from support import (
    assert_close,
    dense_twin,
    leg_covariance,
    matern_as_leg,
    random_leg,
    series,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp.kernels import KLEG, LEG
from tfp_stgp.likelihoods import MultivariateGaussian


def test_covariance_equals_expm_and_is_not_symmetric_in_the_lag():
    (N, R, B, _), times = random_leg(3, 2), np.array([0.3, 0.0, 1.7, 0.3])
    kernel = LEG(N, R, B)
    covariance = kernel(times[:, None], full_cov=True).numpy()
    assert_close(covariance.reshape(8, 8), leg_covariance(times, N, R, B), 1e-12)
    assert np.abs(covariance[0, :, 1] - covariance[1, :, 0]).max() > 0.05
    assert_close(
        kernel(times[:, None], full_cov=True, full_output_cov=False),
        np.einsum("ipjp->pij", covariance),
    )
    assert_close(kernel(times[:, None]), np.einsum("ipiq->ipq", covariance))


def test_the_defective_matern_form_has_the_right_value_and_gradient():
    data, (N, R, B) = series(12), matern_as_leg()
    model = stgp.models.MarkovGPR(data, LEG(N, R, B), noise_variance=0.1)
    variables = [
        matrix.unconstrained_variable for matrix in (model.kernel.N, model.kernel.R, model.kernel.B)
    ]
    value, gradient = value_and_gradient(model.log_marginal_likelihood, variables)
    assert_close(
        value, gpflow.models.GPR(data, Matern32(), noise_variance=0.1).log_marginal_likelihood()
    )

    def dense(flat):
        rows = flat.reshape(5, 2)
        covariance = leg_covariance(data[0][:, 0], rows[:2], rows[2:4], rows[4:]) + 0.1 * np.eye(12)
        return -0.5 * (
            np.linalg.slogdet(covariance)[1]
            + data[1][:, 0] @ np.linalg.solve(covariance, data[1][:, 0])
        )

    flat = np.vstack([N, R, B]).ravel()
    assert_close(
        gradient,
        [(dense(flat + step) - dense(flat - step)) / 2e-5 for step in 1e-5 * np.eye(10)],
        1e-7,
    )
    assert_close(value, dense_twin(model).log_marginal_likelihood())


def test_approximation_reports_its_true_largest_error():
    target = RationalQuadratic(2.0, 40.0, active_dims=[0]) + Matern32(1.0, 30.0, active_dims=[0])
    kernel = LEG.approximate(target, 4, restarts=2)
    lags, zero = np.linspace(0, 4000, 20_001)[:, None], np.zeros((1, 1))
    error = np.abs(kernel(lags, zero) - target(lags, zero)).max() / 3
    assert error < 0.01
    assert_close(kernel.approximation_error, error, 0.01)
    assert list(kernel.active_dims) == [0]


@pytest.mark.thorough
def test_learning_finds_a_cycle_that_it_was_not_told_of():
    random = np.random.default_rng(0)
    X = random.uniform(0, 2000, (600, 1))
    Y = 5 * np.sin(X * 2 * np.pi / 37) + random.normal(size=X.shape)
    np.testing.assert_array_equal(*(LEG.from_data((X, Y), 2, seed=3).R for _ in range(2)))
    model, history, losses = stgp.training.fit_best(
        lambda seed: stgp.models.MarkovGPR((X, Y), LEG.from_data((X, Y), 2, seed=seed)),
        2,
        max_steps=60,
        progress=False,
    )
    assert history.loss[-1] == min(losses) and losses[0] != losses[1]
    future = np.linspace(2000, 2100, 50)[:, None]
    assert np.abs(model.predict_f(future)[0] - 5 * np.sin(future * 2 * np.pi / 37)).max() < 0.7


@pytest.mark.parametrize("seed", range(5))
def test_a_start_takes_a_cycle_but_no_chance_peak(seed):
    X, random = np.arange(50_000.0)[:, None], np.random.default_rng(seed)
    Y = scipy.signal.lfilter([1], [1, -0.9], random.normal(size=X.shape), axis=0)

    def correlation(Y, lag):
        kernel = LEG.from_data((X, Y), 2, seed=seed)
        return float(kernel(X[:1], X[lag, None])[0, 0] / kernel(X[:1])[0, 0])

    # The series forgets in ten steps, whereas a line would ring for thousands.
    assert abs(correlation(Y, 500)) < 0.01
    assert correlation(Y + np.sin(2 * np.pi * X / 500), 500) > 0.5


@pytest.mark.parametrize("rank", [1, 2, 5])
@pytest.mark.parametrize("Y", [[[1.0, np.nan]], [[2.0], [2.0], [2.0]], [[1e6], [np.nan], [-3e6]]])
def test_any_data_give_a_finite_start(Y, rank):
    kernel = LEG.from_data((np.arange(len(Y))[:, None] * 1e5, Y), rank)
    assert kernel.B.shape == (len(Y[0]), rank)
    assert all(np.isfinite(matrix.numpy()).all() for matrix in kernel.parameters)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LEG(np.ones((2, 3)), np.eye(3), np.ones((1, 3))), "`N` must have shape"),
        (lambda: LEG(np.eye(3), np.eye(2), np.ones((1, 3))), r"`R` must have shape \[3, 3\]"),
        (lambda: LEG(np.eye(3), np.eye(3), np.ones(3)), r"`B` must have shape \[outputs, 3\]"),
        (lambda: LEG(np.eye(1), [[np.nan]], np.eye(1)), r"R\[0, 0\] is nan"),
        (lambda: LEG.approximate(Matern32(lengthscales=[1, 2]), 2), "one column"),
        (
            lambda: LEG.approximate(Matern32(active_dims=[0]) * Matern32(active_dims=[1]), 2),
            "one column",
        ),
        (lambda: LEG.approximate(Matern32() + gpflow.kernels.White(), 2), "holds a White"),
        (lambda: LEG.approximate(Matern32(), 0), "`rank`"),
        (lambda: LEG.approximate(gpflow.kernels.Linear(), 2), "must be stationary"),
        (
            lambda: KLEG(np.ones((1, 2, 2, 2)), np.ones((1, 3, 2, 2)), np.ones((1, 2))),
            "`R` must have the 1 term",
        ),
        (
            lambda: stgp.likelihoods.MultivariateGaussian(np.ones((2, 3))),
            "`Lambda` must have shape",
        ),
        (
            lambda: stgp.likelihoods.MultivariateGaussian(np.ones((2, 2))),
            "`Lambda` must be invertible",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


GRID = [np.array([0.0, 1.1, 0.4, 2.0]), np.array([0.0, 0.5, 3.0])]
CELLS = np.stack(np.meshgrid(*GRID, indexing="ij"), -1).reshape(-1, 2)


def kleg_and_its_covariance(outputs):
    parts = [
        [random_leg(2, outputs, seed=2 * term + axis)[:3] for axis in (0, 1)] for term in (0, 1)
    ]
    covariance = sum(
        leg_covariance(CELLS[:, 0], *first) * leg_covariance(CELLS[:, 1], *second)
        for first, second in parts
    )
    return KLEG(*([[part[k] for part in term] for term in parts] for k in range(3))), covariance


@pytest.mark.parametrize("outputs", [1, 2])
def test_kleg_and_its_operator_equal_the_dense_covariance(outputs):
    kernel, covariance = kleg_and_its_covariance(outputs)
    assert_close(tf.reshape(kernel(CELLS, full_cov=True), covariance.shape), covariance)
    operator, x = (
        kernel.operator(GRID),
        np.random.default_rng(0).normal(size=(2, len(covariance), 3)),
    )
    assert isinstance(operator, tf.linalg.LinearOperator)
    assert_close(operator.matmul(x), covariance @ x)
    assert_close(operator.diag_part(), np.diag(covariance))


LAMBDA = np.array([[0.6, 0.1], [-0.7, 0.3]])  # The noises have a correlation of -0.84.


def gappy_grid(outputs, noise=None):
    """A kernel, values with gaps, and the dense posterior's mean and covariance."""
    kernel, prior = kleg_and_its_covariance(outputs)
    Y = np.random.default_rng(0).normal(size=(4, 3, outputs))
    Y[1] = Y[0, 2, 0] = np.nan
    seen = ~np.isnan(Y).ravel()
    noisy = prior + (0.1 * np.eye(Y.size) if noise is None else noise)
    gain = np.linalg.solve(noisy[seen][:, seen], prior[seen]).T
    return kernel, Y, gain @ Y.ravel()[seen], prior - gain @ prior[seen]


@pytest.mark.parametrize(("outputs", "tabulated"), [(1, 3), (2, 1024)])
def test_kleg_draws_and_variances_are_the_dense_posteriors(outputs, tabulated, monkeypatch):
    monkeypatch.setattr("tfp_stgp.kernels.grids._MAX_DENSE_AXIS", tabulated)
    (kernel, Y, mean, covariance), count = gappy_grid(outputs), 4000
    draws = kernel.posterior_samples(GRID, Y, 0.1, count, seed=0).numpy()
    assert draws.shape == (count, *Y.shape)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(count, -1) - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(Y.size), atol=6 / count**0.5)
    variance = kernel.posterior_variance(GRID, Y, 0.1, num_samples=count)
    expected = np.diag(covariance).reshape(Y.shape)
    np.testing.assert_allclose(variance, expected, rtol=4 * (2 / count) ** 0.5)


def test_klegs_likelihood_and_its_gradient_are_the_dense_ones_on_average():
    (kernel, Y, *_), noise = gappy_grid(1), gpflow.Parameter(0.1)
    seen, variables = ~np.isnan(Y).ravel(), (*kernel.trainable_variables, *noise.variables)

    def dense():
        root = tf.linalg.cholesky(kernel(CELLS[seen]) + noise * np.eye(seen.sum()))
        y = Y.reshape(-1, 1)[seen]
        return gpflow.logdensities.multivariate_normal(y, 0 * y, root)[0]

    def estimate():
        return kernel.log_marginal_likelihood(GRID, Y, noise, num_probes=10_000, tolerance=1e-8)

    ours, theirs = (value_and_gradient(x, variables) for x in (estimate, dense))
    assert abs(ours[0] - theirs[0]) < 0.05
    assert_close(ours[1], theirs[1], 0.03)
    with pytest.raises(ValueError, match="Every cell"):
        kernel.log_marginal_likelihood(GRID, np.nan * Y, 0.1)
    with pytest.raises(ValueError, match="`noise_variance` must be positive"):
        kernel.posterior_variance(GRID, Y, 0.0)


def test_kleg_posterior_mean_fills_the_gaps():
    (kernel, covariance), Y = (
        kleg_and_its_covariance(1),
        np.random.default_rng(0).normal(size=(4, 3)),
    )
    Y[1] = Y[0, 2] = np.nan
    seen = ~np.isnan(Y).ravel()
    expected = covariance[:, seen] @ np.linalg.solve(
        covariance[seen][:, seen] + 0.1 * np.eye(8), Y.ravel()[seen]
    )
    assert_close(kernel.posterior_mean(GRID, Y, 0.1, tolerance=1e-11), expected.reshape(4, 3))
    with pytest.raises(ArithmeticError, match="Raise `max_steps`"):
        kernel.posterior_mean(GRID, Y, 0.1, max_steps=2)


@pytest.mark.slow
def test_kleg_with_correlated_noise_has_the_dense_posterior():
    kernel, Y, mean, covariance = gappy_grid(2, np.kron(np.eye(12), LAMBDA @ LAMBDA.T))
    noise, count = MultivariateGaussian(LAMBDA), 4000
    assert_close(kernel.posterior_mean(GRID, Y, noise, tolerance=1e-11), mean.reshape(Y.shape))
    draws = kernel.posterior_samples(GRID, Y, noise, count, seed=0).numpy()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(count, -1) - mean).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(Y.size), atol=6 / count**0.5)


@pytest.mark.thorough
def test_kleg_with_correlated_noise_has_the_dense_likelihood_and_gradient_on_average():
    (kernel, Y, *_), noise = gappy_grid(2), MultivariateGaussian(LAMBDA)
    seen = np.flatnonzero(~np.isnan(Y))
    variables = (*kernel.trainable_variables, *noise.trainable_variables)

    def observed():
        same_cell = np.eye(12)[:, None, :, None]
        noisy = kernel(CELLS, full_cov=True) + same_cell * noise.covariance[:, None]
        return tf.gather(tf.gather(tf.reshape(noisy, [24, 24]), seen), seen, axis=1)

    def dense():
        y = Y.reshape(-1, 1)[seen]
        return gpflow.logdensities.multivariate_normal(y, 0 * y, tf.linalg.cholesky(observed()))[0]

    def estimate():
        return kernel.log_marginal_likelihood(GRID, Y, noise, num_probes=10_000, tolerance=1e-8)

    ours, theirs = (value_and_gradient(x, variables) for x in (estimate, dense))
    # The error of Hutchinson's estimate comes from the entries of log K off the diagonal.
    logarithm = scipy.linalg.logm(observed().numpy())
    standard_error = np.sqrt(np.sum(np.triu(logarithm, 1) ** 2) / 10_000)
    assert abs(ours[0] - theirs[0]) < 4 * standard_error
    assert_close(ours[1], theirs[1], 0.03)
    assert_close(ours[1][-4:], theirs[1][-4:], 0.03)  # These are Lambda's.


@pytest.mark.thorough
def test_kleg_takes_a_variance_for_each_cell_and_output():
    variances = np.random.default_rng(1).uniform(0.1, 1, (4, 3, 2))
    kernel, Y, mean, _ = gappy_grid(2, np.diag(variances.ravel()))
    assert_close(kernel.posterior_mean(GRID, Y, variances, tolerance=1e-11), mean.reshape(Y.shape))


def test_kleg_names_noise_that_it_cannot_use():
    (kernel, Y, *_), collapsed = gappy_grid(2), MultivariateGaussian(LAMBDA)
    collapsed.Lambda.assign(np.ones((2, 2)))
    for noise, error, message in (
        (LAMBDA @ LAMBDA.T, ValueError, "does not broadcast.*MultivariateGaussian"),
        (MultivariateGaussian(np.eye(3)), ValueError, "kernel has 2 output"),
        (collapsed, ValueError, "invertible"),
        (gpflow.likelihoods.Gaussian(), TypeError, "pass its `variance`"),
    ):
        with pytest.raises(error, match=message):
            kernel.posterior_mean(GRID, Y, noise)
