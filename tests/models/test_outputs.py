"""Correlated outputs, against one dense Gaussian over all cells."""

import gpflow
import numpy as np
import pytest
import support
import tensorflow as tf
from gpflow.kernels import (
    LinearCoregionalization,
    Matern12,
    Matern32,
    Matern52,
    SeparateIndependent,
    SharedIndependent,
    White,
)
from support import (
    Separable,
    assert_close,
    assert_same_objective,
    queries,
    random_leg,
    series,
    stations,
)

import tfp_stgp as stgp
from tfp_stgp.kernels import LEG, MultioutputSpectralMixture
from tfp_stgp.models import MarkovGPR, MarkovSGPR

pytestmark = pytest.mark.slow

W = np.array([[1.0, 0.3], [-0.6, 0.8]])


def correlated_noise():
    return stgp.likelihoods.MultivariateGaussian(random_leg(1, 2)[3])


def with_gaps(X, Y):
    Y = np.hstack([Y, np.cos(3 * Y)])
    Y[::3, 0] = Y[1::4, 1] = np.nan
    return X, Y


def flat(covariance):
    if covariance.shape.rank == 2:
        covariance = covariance[:, None, :, None] * np.eye(2)[:, None]
    return tf.reshape(covariance, [2 * covariance.shape[0], -1])


def noise(model):
    if hasattr(model.likelihood, "Lambda"):
        return model.likelihood.Lambda @ tf.transpose(model.likelihood.Lambda)
    return model.likelihood.variance * np.eye(2)


class Dense:
    def __init__(self, model, explained=None):
        self.model, (self.X, Y) = model, (x.numpy() for x in model.data)
        self.seen, self.y = np.flatnonzero(~np.isnan(Y)), Y[~np.isnan(Y)][:, None]
        self.prior = lambda A, B=None: flat(model.kernel(A, B, full_cov=True))
        self.explained = explained or self.prior

    def observed(self, matrix):
        return tf.gather(tf.gather(matrix, self.seen), self.seen, axis=1)

    def parts(self):
        """The observations' covariance, and the noise's inverse times what is left out."""
        same_row, Q = np.kron(np.eye(len(self.X)), np.ones((2, 2))), self.explained(self.X)
        own, left = (
            self.observed(same_row * tf.tile(noise(self.model), [len(self.X)] * 2)),
            self.observed(same_row * (self.prior(self.X) - Q)),
        )
        return self.observed(Q) + own + getattr(self.model, "power", 0) * left, tf.linalg.solve(
            own, left
        )

    def objective(self):
        (covariance, ratio), power = self.parts(), getattr(self.model, "power", 0)
        penalty = (
            (1 - power) / power * tf.math.log(tf.linalg.det(np.eye(len(self.y)) + power * ratio))
            if power
            else tf.linalg.trace(ratio)
        )
        return (
            gpflow.logdensities.multivariate_normal(
                self.y, 0 * self.y, tf.linalg.cholesky(covariance)
            )[0]
            - penalty / 2
        )

    def predict(self, Xnew):
        cross = tf.gather(self.explained(self.X, Xnew), self.seen).numpy()
        solved = np.linalg.solve(self.parts()[0], cross).T
        return (solved @ self.y).reshape(-1, 2), (
            self.prior(Xnew).numpy() - solved @ cross
        ).reshape(len(Xnew), 2, -1, 2)


def assert_equals(model, dense, tolerance=1e-8):
    assert_same_objective(
        model.maximum_log_likelihood_objective,
        dense.objective,
        model.trainable_variables,
        tolerance,
    )
    Xnew, posterior = queries(dense.X), model.posterior()
    mean, covariance = dense.predict(Xnew)
    assert_close(posterior.predict_f(Xnew), (mean, np.einsum("ipip->ip", covariance)), tolerance)
    assert_close(
        posterior.predict_f(Xnew, False, True)[1], np.einsum("ipiq->ipq", covariance), tolerance
    )
    return posterior, Xnew, mean, covariance


def assert_joint_law(posterior, Xnew, mean, covariance):
    assert_close(posterior.predict_f(Xnew, True, True)[1], covariance, 1e-7)
    assert_close(posterior.predict_f(Xnew, True)[1], np.einsum("ipjp->pij", covariance), 1e-7)
    draws = posterior.predict_f_samples(Xnew, 8192, seed=0).numpy() - mean
    scale = np.sqrt(np.einsum("ipip->ip", covariance))
    errors = (np.einsum("sip,sjq->ipjq", draws, draws) / 8192 - covariance) / np.multiply.outer(
        scale, scale
    )
    assert np.abs(errors).max() < 6 / np.sqrt(8192)


@pytest.mark.parametrize("engine", ["kalman", "cyclic_reduction"])
@pytest.mark.thorough(after=1)
def test_leg_with_rotation_and_full_noise(engine):
    model = MarkovGPR(
        with_gaps(*series()),
        LEG(*random_leg(3, 2)[:3]),
        likelihood=correlated_noise(),
        engine=engine,
    )
    posterior, Xnew, mean, covariance = assert_equals(model, Dense(model))
    assert_joint_law(posterior, Xnew, mean, covariance)
    Y, blocks = (
        with_gaps(Xnew, np.sin(Xnew))[1],
        np.einsum("ipiq->ipq", covariance) + noise(model).numpy(),
    )
    expected = [
        gpflow.logdensities.multivariate_normal(
            y[seen, None], m[seen, None], np.linalg.cholesky(c[seen][:, seen])
        )[0]
        if seen.any()
        else 0
        for y, m, c, seen in zip(Y, mean, blocks, ~np.isnan(Y), strict=True)
    ]
    assert_close(posterior.predict_log_density((Xnew, Y)), expected)


@pytest.mark.thorough(after=1)
@pytest.mark.usefixtures("exact_distances")
@pytest.mark.parametrize(
    ("kernel", "likelihood"),
    [
        (SharedIndependent(Matern32(), 2), None),
        (Matern32(), correlated_noise()),
        (SeparateIndependent([Matern32() + White(0.2), Matern32(0.5, 3.0)]), None),
        (LinearCoregionalization([Matern32() + White(0.2), Matern32(0.5, 3.0)], W), None),
    ],
    ids=["shared", "correlated noise", "separate", "coregionalised"],
)
def test_gpflows_multi_output_kernels(kernel, likelihood):
    model = MarkovGPR(with_gaps(*series()), kernel, likelihood=likelihood)
    assert_equals(model, Dense(model))


@pytest.mark.usefixtures("exact_distances")
@pytest.mark.thorough
def test_coregionalised_stations():
    kernel = LinearCoregionalization([support.separable(), Separable(Matern12(), Matern52())], W)
    model = MarkovGPR(with_gaps(*stations()), kernel, noise_variance=0.1)
    assert_joint_law(*assert_equals(model, Dense(model)))


def spectral_mixture():
    return MultioutputSpectralMixture(W, [0.3, 1.1], [2.0, 5.0], [[0.1, 1.0], [-2.0, 0.4]])


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("engine", ["kalman", "scan", "cyclic_reduction"])
def test_a_spectral_mixture_with_full_noise(engine):
    data = with_gaps(*series())
    model = MarkovGPR(data, spectral_mixture(), likelihood=correlated_noise(), engine=engine)
    assert_equals(model, Dense(model))


@pytest.mark.thorough
@pytest.mark.usefixtures("exact_distances")
def test_a_spectral_mixture_times_space():
    kernel = Separable(spectral_mixture(), Matern52())
    model = MarkovGPR(with_gaps(*stations(places=3)), kernel, likelihood=correlated_noise())
    assert_joint_law(*assert_equals(model, Dense(model)))


@pytest.mark.thorough
def test_leg_times_space_at_stations_with_full_noise():
    kernel = Separable(LEG(*random_leg(2, 2)[:3]), Matern52())
    model = MarkovGPR(with_gaps(*stations(places=3)), kernel, likelihood=correlated_noise())
    assert_joint_law(*assert_equals(model, Dense(model)))


@pytest.mark.parametrize("power", [0.0, 0.5])
def test_leg_times_space_with_pseudo_points(power):
    kernel = Separable(LEG(*random_leg(2, 2)[:3]), Matern52())
    model = MarkovSGPR(
        with_gaps(*support.scattered()), kernel, 3, likelihood=correlated_noise(), power=power
    )

    def explained(A, B=None):
        B, Z = A if B is None else B, model.inducing_variable.Z
        spatial = kernel.space(A[:, 1:], Z) @ tf.linalg.solve(
            kernel.space(Z), kernel.space(Z, B[:, 1:])
        )
        return flat(kernel.time(A[:, :1], B[:, :1]) * spatial[:, None, :, None])

    assert_equals(model, Dense(model, explained), 1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": LEG(*random_leg(2, 3)[:3])}, "LEG has 3 output.*Y has 2"),
        ({"kernel": SharedIndependent(Matern32(), 1)}, "SharedIndependent has 1 output"),
        ({"kernel": LEG(*random_leg(2, 2)[:3]) * LEG(*random_leg(2, 2)[:3])}, "each have several"),
        (
            {"kernel": Matern32(), "likelihood": stgp.likelihoods.MultivariateGaussian(np.eye(3))},
            "`Lambda` must have shape",
        ),
    ],
)
def test_mismatched_outputs_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        MarkovGPR(with_gaps(*series()), **options)
