"""Dense references and small data sets. Kernels of one shape share their compiled code."""

from pathlib import Path

import gpflow
import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52, SquaredExponential

import tfp_stgp as stgp

Separable = stgp.kernels.Separable
STATIONS = 5


def shared_file(name):
    path = Path(__file__).parents[2] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is real data that is not in the repository")
    return path


def list_device(monkeypatch, kind):
    """Add a "GPU" or a "TPU" to the visible devices. The work itself still runs on the CPU."""
    real, device = tf.config.get_visible_devices, tf.config.PhysicalDevice(f"/{kind}:0", kind)
    monkeypatch.setattr(
        tf.config,
        "get_visible_devices",
        lambda asked=None: real(asked) + [device] * (asked in (None, kind)),
    )


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert np.isfinite(actual).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def value_and_gradient(function, variables):
    with tf.GradientTape() as tape:
        tape.watch(variables)
        value = function()
    gradients = [tf.convert_to_tensor(g) for g in tape.gradient(value, variables)]
    return value.numpy(), np.concatenate([np.ravel(g) for g in gradients])


def assert_same_objective(ours, reference, variables, tolerance=1e-8):
    for actual, expected in zip(
        value_and_gradient(ours, variables), value_and_gradient(reference, variables), strict=True
    ):
        assert_close(actual, expected, tolerance)


def dense_twin(model, origin=0.0):
    """GPflow's GPR on the observed rows of a one-column model, sharing its parameters."""
    X, Y = (part.numpy() for part in model.data)
    X[:, 0] -= origin  # GPflow's distances lose their digits at large times.
    seen = ~np.isnan(Y).any(1)
    return gpflow.models.GPR(
        (X[seen], Y[seen]), model.kernel, model.mean_function, likelihood=model.likelihood
    )


def assert_equals_dense(model, Xnew, origin=0.0):
    dense, shifted = dense_twin(model, origin), np.array(Xnew, float)
    shifted[:, 0] -= origin
    assert_same_objective(
        model.log_marginal_likelihood, dense.log_marginal_likelihood, model.trainable_variables
    )
    for actual, expected in zip(model.predict_f(Xnew), dense.predict_f(shifted), strict=True):
        assert_close(actual, expected)


def series(count=40, seed=0):
    random = np.random.default_rng(seed)
    X = random.uniform(0, 10, (count, 1))
    return X, np.sin(X) + 0.3 * random.normal(size=X.shape)


def stations(count=60, seed=0, places=STATIONS):
    """Rows at a few places and twelve uneven times, with gaps and repeats."""
    random = np.random.default_rng(seed)
    place = random.uniform(0, 3, (places, 2))[np.arange(count) % places]
    X = np.column_stack([random.choice(np.cumsum(random.uniform(0.3, 1.2, 12)), count), place])
    return X, np.sin(X.sum(1, keepdims=True)) + 0.3 * random.normal(size=(count, 1))


def scattered(count=60, seed=0):
    return stations(count, seed, places=count)


def lattice():
    """A square, whose spatial covariance has equal eigenvalues."""
    random = np.random.default_rng(0)
    axes = np.cumsum(random.uniform(0.2, 1, 7)), np.arange(3.0), np.arange(3.0)
    X = random.permutation(np.stack(np.meshgrid(*axes), -1).reshape(-1, 3))
    return X, np.sin(X.sum(1, keepdims=True)) + 0.3 * random.normal(size=(len(X), 1))


def queries(X, seed=1):
    """Before, between, at and after the data, at old and new places, unsorted and with a repeat."""
    random, low, high = np.random.default_rng(seed), X.min(0) - 1.0, X.max(0) + 1.0
    new = random.uniform(low, high, (6, X.shape[1]))
    new[:2, 0] = high[0], low[0]
    new[2, 0] = X[0, 0]
    return np.vstack([new, X[[X[:, 0].argmin(), X[:, 0].argmax(), 0, 0]]])


def separable():
    return Separable(Matern32(0.8, 1.5), SquaredExponential(1.2, [1.0, 1.4]))


def sum_separable():
    return separable() + Matern12(0.3, 2.0, active_dims=[0]) * Matern52(active_dims=[1, 2])


def random_leg(rank, outputs, seed=0):
    """N, R, B and Lambda."""
    random = np.random.default_rng(seed)
    N, R, B = (random.normal(size=(rows, rank)) for rows in (rank, rank, outputs))
    return 0.6 * N, R, B, 0.4 * np.eye(outputs) + 0.15 * random.normal(size=(outputs, outputs))


def matern_as_leg():
    """Matérn-3/2 at rank 2, from section 5.2 of Loper et al. (2020). Its generator is defective."""
    N, R = 3**0.25 * np.array([[1.0, -1], [-1, 1]]), 3**0.5 * np.array([[0.0, 1], [-1, 0]])
    return N, R, np.full((1, 2), 0.5**0.5)


def leg_covariance(times, N, R, B):
    """[T P, T P] by SciPy's expm."""

    def block(lag):
        forwards = B @ scipy.linalg.expm(-abs(lag) / 2 * (N @ N.T + R - R.T)) @ B.T
        return forwards if lag >= 0 else forwards.T

    return np.block([[block(s - t) for t in times] for s in times])


def awkward(X, Y):
    """Ordinary inputs that break naive filters: name -> (X, Y, noise variance, time origin)."""
    order = np.argsort(X[:, 0])
    X, Y, count = X[order], Y[order], len(X)

    def at(times):
        return np.column_stack([times, X[:, 1:]])

    holes = Y.copy()
    holes[[0, 1, count // 2, -1]] = np.nan
    gaps = np.resize([1e-12, 1e-9, 0.3, 1e-6, 0.0, 1e-3, 1.0], count)
    gaps[count // 2] = 4000.0
    crowded = X[:, 0].copy()
    crowded[: count // 2] = crowded[count // 2]
    return {
        "unsorted": (X[::-1], Y[::-1], 0.1, 0.0),
        "repeated rows": (np.vstack([X, X[:9], X[:2]]), np.vstack([Y, Y[:9], -Y[:2]]), 0.1, 0.0),
        "NaN targets": (X, holes, 0.1, 0.0),
        "tiny gaps": (at(np.cumsum(np.minimum(gaps, 1))), Y, 0.1, 0.0),
        "huge gap": (at(np.cumsum(gaps.clip(0.2))), Y, 0.1, 2000.0),
        "timestamps": (at(X[:, 0] + 1.7e9), Y, 0.1, 1.7e9),
        "little noise": (X, np.sin(X.sum(1, keepdims=True)), 1.5e-6, 0.0),
        "one crowded time": (at(crowded), Y, 0.1, 0.0),
        "float32": (X.astype("float32"), Y.astype("float32"), 0.1, 0.0),
        "integers": ((4 * X).astype(int), (4 * Y).astype(int), 0.1, 0.0),
    }


AWKWARD = list(awkward(*series()))


class PlainGaussian(gpflow.likelihoods.ScalarLikelihood):
    """Gaussian noise that the rules cannot recognise, so that they take their general path."""

    def __init__(self, variance):
        super().__init__()
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())

    def _scalar_log_prob(self, X, F, Y):
        return gpflow.logdensities.gaussian(Y, F, self.variance)

    def _conditional_mean(self, X, F):
        return F

    def _conditional_variance(self, X, F):
        return self.variance * tf.ones_like(F)


def counts(X, seed=0):
    return np.random.default_rng(seed).poisson(np.exp(1 + np.sin(X.sum(1, keepdims=True)))) * 1.0


def labels(X, seed=0):
    return 1.0 * (
        np.sin(X.sum(1, keepdims=True)) > np.random.default_rng(seed).normal(size=(len(X), 1))
    )


def converge(model, steps=300):
    assert model.update_sites(steps).change < 1e-8
    return model


def frozen_loss(model):
    """The loss whose gradient `stgp.fit` follows."""
    converge(model)
    return lambda: -model.as_problem().training_reading(model.site_store.read().sites).objective


def finite_differences(model, loss, step=1e-5):
    slopes = []
    for variable in model.trainable_variables:
        values = []
        for move in (step, -2 * step):
            variable.assign_add(move + tf.zeros_like(variable))
            values.append(loss())
        variable.assign_add(step + tf.zeros_like(variable))
        slopes.append((values[0] - values[1]) / (2 * step))
    return np.array(slopes)


def natural_gradients(model, loss, size=0.5, steps=150):
    optimizer = gpflow.optimizers.NaturalGradient(size)
    step = tf.function(
        lambda: optimizer.minimize(loss, [(model.q_mu, model.q_sqrt)]), autograph=False
    )
    for _ in range(steps):
        step()
