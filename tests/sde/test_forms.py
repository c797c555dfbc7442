"""Every kernel with a state-space form joins KERNELS."""

import gpflow
import numpy as np
import pytest
import scipy.linalg
import tensorflow as tf
from gpflow.kernels import Constant, Exponential, Matern12, Matern32, Matern52
from support import assert_close, assert_equals_dense, queries, series

import tfp_stgp as stgp
from tfp_stgp.linalg import lanes


class Ringing(gpflow.kernels.Stationary):
    """A user's own kernel."""

    def K(self, X, X2=None):
        lag = (X - tf.transpose(X if X2 is None else X2)) / self.lengthscales
        return self.variance * tf.exp(-tf.abs(lag)) * tf.cos(2 * lag)


@stgp.sde.state_space.register(Ringing)
def _(kernel):
    feedback = np.array([[-1.0, -2], [2, -1]]) / kernel.lengthscales
    return stgp.sde.stationary(feedback, np.eye(2), tf.sqrt(kernel.variance) * np.array([[1.0, 0]]))


KERNELS = {
    "Matern12": lambda: Matern12(0.7, 1.3),
    "Matern32": lambda: Matern32(0.7, [1.3]),
    "Matern52": lambda: Matern52(0.7, 1.3),
    "Exponential": lambda: Exponential(0.7, 1.3),
    "Constant": lambda: Constant(0.7),
    "sum": lambda: Matern32() + Constant(2.0) + Matern52(0.5, 3.0),
    "product": lambda: Matern32(2.0) * (Matern52(0.5, 3.0) + Constant(0.3)) * Constant(1.5),
    "registered": lambda: Ringing(0.7, 1.3),
    "registered, combined": lambda: Ringing(0.7, 1.3) * Matern32() + Matern12(),
}


def step(form, gap):
    return (x.numpy()[..., 0] for x in form.transition(tf.constant([gap], tf.float64)))


def covariance(form, time):
    return form.covariance(tf.constant([time], tf.float64)).numpy()[..., 0]


@pytest.mark.parametrize("name", KERNELS)
def test_form_reproduces_the_dense_covariance_and_expm(name):
    kernel, start = KERNELS[name](), 0.5
    form = stgp.sde.state_space(kernel)
    emission, gap = np.asarray(form.emission), tf.zeros([1], tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(gap)
        matrix = lanes.spread(form.transition(gap).matrix, gap)
    feedback = tape.jacobian(matrix, gap, unconnected_gradients="zero").numpy()[..., 0, 0]
    variance = np.abs(kernel(np.array([[start]]))).max()
    for lag in (0.0, 1e-3, 0.3, 2.0, 9.0):
        matrix, noise = step(form, lag)
        dense = np.squeeze(kernel(np.array([[start + lag]]), np.array([[start]])))
        ours = emission @ matrix @ covariance(form, start) @ emission.T
        np.testing.assert_allclose(ours.squeeze(), dense, rtol=0, atol=1e-11 * variance)
        assert_close(matrix, scipy.linalg.expm(lag * feedback), 1e-11)
        later = matrix @ covariance(form, start) @ matrix.T + noise
        assert_close(later, covariance(form, start + lag), 1e-12)
        assert np.linalg.eigvalsh(noise).min() > -1e-13


@pytest.mark.parametrize("lengthscale", [1e-9, 1e9])
def test_matern_states_are_of_order_one_at_any_lengthscale(lengthscale):
    form = stgp.sde.state_space(Matern52(lengthscales=lengthscale))
    assert_close(np.diag(covariance(form, 0.0)), [1, 1 / 3, 1])
    matrix, noise = step(form, 1e300)
    assert not matrix.any()
    assert_close(noise, covariance(form, 0.0))


def test_a_registered_kernel_works_in_a_model():
    X, Y = series()
    assert_equals_dense(
        stgp.models.MarkovGPR((X, Y), Ringing(0.7, 1.3), noise_variance=0.1), queries(X)
    )


def test_a_subclass_keeps_the_form_only_if_it_keeps_the_covariance():
    class Renamed(Matern32):
        pass

    class Changed(Matern32):
        def K_r(self, r):
            return 1 / (1 + r)

    assert stgp.sde.state_space(Renamed()).order == 2
    with pytest.raises(ValueError, match="Changed has no state-space form"):
        stgp.sde.state_space(Changed())
