"""Every kernel with a state-space form joins KERNELS."""

import gpflow
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import tensorflow as tf
from gpflow.kernels import (
    Constant,
    Cosine,
    Exponential,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    SquaredExponential,
)
from support import (
    assert_close,
    assert_equals_dense,
    assert_same_objective,
    dense_twin,
    matern_as_leg,
    queries,
    random_leg,
    series,
    value_and_gradient,
)

import tfp_stgp as stgp
from tfp_stgp import kernels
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
    "Matern72": lambda: kernels.Matern72(0.7, 1.3),
    "Cosine": lambda: Cosine(0.7, 1.3),
    "Periodic": lambda: Periodic(SquaredExponential(0.7, 1.3), 2.5),
    "quasi-periodic": lambda: (
        kernels.Approximate(Periodic(SquaredExponential(0.7, 0.6)), 11) * Matern32()
    ),
    "SquaredExponential": lambda: SquaredExponential(0.7, 1.3),
    "Celerite": lambda: kernels.Celerite(0.7, 0.1, 0.4, 2.0),
    "Celerite, at the edge": lambda: kernels.Celerite(1.0, -0.2, 0.4, 2.0),
    "Celerite, slow": lambda: kernels.Celerite(1.0, 30.0, 0.4, 0.01),
    "DampedOscillator": lambda: kernels.DampedOscillator(0.7, 1.3, 4.0),
    "CauchySpectralMixture": lambda: kernels.CauchySpectralMixture(
        [0.7, 0.2], [0.0, 1.1], [2.0, 5.0]
    ),
    "MultioutputSpectralMixture": lambda: kernels.MultioutputSpectralMixture(
        [[0.7, -0.4], [0.2, 0.5]], [0.3, 1.1], [2.0, 5.0], [[0.1, 1.0], [-2.0, 0.4]]
    ),
    "Wiener": lambda: kernels.Wiener(0.7, origin=-1.0),
    "IntegratedWiener": lambda: Constant(2.0) * kernels.IntegratedWiener(0.7, origin=-1.0),
    "LinearTrend": lambda: kernels.LinearTrend(0.7, origin=4.0) * Constant(2.0),
    "Linear": lambda: Linear(0.7),
    "LEG": lambda: kernels.LEG(*random_leg(3, 1)[:3]),
    "LEG, two outputs": lambda: kernels.LEG(*random_leg(3, 2)[:3]),
    "LEG, defective": lambda: kernels.LEG(*matern_as_leg()),
    "registered": lambda: Ringing(0.7, 1.3),
    "registered, combined": lambda: Ringing(0.7, 1.3) * Matern32() + Matern12(),
}


DOCUMENTED_ERROR = {"SquaredExponential": 3e-5}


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
        dense = np.squeeze(kernel(np.array([[start + lag]]), np.array([[start]]), full_cov=True))
        ours = emission @ matrix @ covariance(form, start) @ emission.T
        np.testing.assert_allclose(
            ours.squeeze(), dense, rtol=0, atol=DOCUMENTED_ERROR.get(name, 1e-11) * variance
        )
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


@pytest.mark.parametrize(
    ("order", "error"),
    [(1, 0.3), (2, 0.06), (4, 4e-3), (6, 3e-4), (8, 3e-5), (10, 3e-6), (12, 4e-7)],
)
def test_squared_exponential_is_within_its_documented_error(order, error):
    kernel, lags = kernels.Approximate(SquaredExponential(2.0, 1.5), order), np.linspace(0, 30, 600)
    form = stgp.sde.state_space(kernel)
    matrix, noise = form.transition(tf.constant(lags))
    ours = np.einsum("d,dek,e->k", form.emission[0], matrix, covariance(form, 0.0)[:, 0])
    assert (
        error / 3 < np.abs(ours - kernel(lags[:, None], np.zeros((1, 1)))[:, 0]).max() / 2 < error
    )
    assert np.linalg.eigvalsh(noise.numpy().T).min() > -1e-12


@pytest.mark.parametrize(("lengthscale", "order"), [(0.25, 8), (0.5, 4), (0.1, 16)])
def test_periodic_loses_exactly_the_tail_of_its_bessel_series(lengthscale, order):
    form = stgp.sde.state_space(
        kernels.Approximate(Periodic(SquaredExponential(1.0, lengthscale)), order)
    )
    tail = 2 * scipy.special.ive(np.arange(order + 1, 200), 0.25 / lengthscale**2).sum()
    assert_close(1 - np.sum(form.variances), tail, 1e-9)


def test_too_few_harmonics_warn():
    with pytest.warns(RuntimeWarning, match="leave out 9%.*Approximate"):
        stgp.sde.state_space(Periodic(SquaredExponential(1.0, 0.1)))


@pytest.mark.thorough
@pytest.mark.usefixtures("exact_distances")
@pytest.mark.parametrize(
    "make",
    [
        lambda: Periodic(SquaredExponential(0.7, 1.3), 2.5) + Cosine(0.3, 1.7) * Matern12(),
        lambda: kernels.Celerite(0.7, 0.1, 0.4, 2.0) + kernels.DampedOscillator(0.7, 1.3, 0.5),
        lambda: (
            kernels.IntegratedWiener(0.1, -2.0)
            + Linear(0.2)
            + kernels.Wiener(origin=-2.0)
            + Constant()
            + kernels.Matern72()
        ),
    ],
    ids=["periodic", "oscillators", "five terms from an origin"],
)
def test_the_library_equals_gpflow_in_a_model(make):
    X, Y = series()
    model = stgp.models.MarkovGPR((X, Y), make(), noise_variance=0.1)
    assert_equals_dense(model, queries(X))
    assert_close(
        model.predict_f(queries(X), True)[1], dense_twin(model).predict_f(queries(X), True)[1]
    )


def test_squared_exponential_trains_as_gpflows_does_up_to_its_error():
    model = stgp.models.MarkovGPR(
        series(), kernels.Approximate(SquaredExponential(), 12), noise_variance=0.1
    )
    assert_same_objective(
        model.training_loss, dense_twin(model).training_loss, model.trainable_variables, 1e-3
    )


def test_processes_from_an_origin_refuse_what_they_cannot_do():
    X, Y = series()
    with pytest.raises(ValueError, match="starts at origin=5.*Set its `origin`"):
        stgp.models.MarkovGPR((X, Y), kernels.Wiener(origin=5.0))
    with pytest.raises(ValueError, match="starts at origin=0"):
        stgp.models.MarkovGPR((X, Y), kernels.Wiener()).predict_f([[-1.0]])
    with pytest.raises(ValueError, match="in a product"):
        stgp.models.MarkovGPR((X, Y), Linear() * Matern32())
    with pytest.warns(RuntimeWarning, match="set `origin` near the data"):
        stgp.models.MarkovGPR((X + 1.7e9, Y), Linear())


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


@pytest.mark.thorough
def test_a_process_from_an_origin_has_gradients_in_float32():
    def gradient():
        model = stgp.models.MarkovGPR(series(), kernels.Wiener())
        return value_and_gradient(model.training_loss, model.trainable_variables)[1]

    expected = gradient()
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        assert_close(gradient(), expected, 1e-4)
