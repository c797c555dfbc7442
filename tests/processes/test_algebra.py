"""Covariances of transformed processes, against closed forms, finite differences and SciPy."""

import gpflow
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.integrate
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Matern12, Matern32, Matern52, SquaredExponential
from support import assert_close, finite_differences, value_and_gradient

import tfp_stgp as stgp
from tfp_stgp.processes import GP, Process, Programme

T = np.array([0.3, 1.1, 1.1, 2.0, 4.5])
PLACES = np.column_stack([T, T[::-1] ** 0.5])


def cross(a, b, x=T, y=T):
    both = Programme(a=a, b=b)
    X = both.inputs(a=x, b=y)
    return both.kernel(X[: len(x)], X[len(x) :]).numpy()


def mean(f, x=T):
    alone = Programme(f=f)
    return alone.mean_function(alone.inputs(f=x)).numpy()[:, 0]


def test_maps_scales_and_offsets():
    kernel, t = Matern52(0.7, 1.3), T[:, None]
    f = GP(kernel, tf.sin)
    for process, points in (
        (f.stretch(2.0), t / 2),
        (f.shift(0.4), t - 0.4),
        (f.transform(tf.square), t**2),
    ):
        assert_close(cross(process, f), kernel(points, t))
        assert_close(mean(process), np.sin(points[:, 0]))
    g = 1 - (f * tf.cos + tf.exp) / 4
    assert_close(cross(g, np.float64(3) * f), -0.75 * np.cos(t) * kernel(t))
    assert_close(mean(g), 1 - (np.sin(T) * np.cos(T) + np.exp(T)) / 4)
    assert_close(cross(f.select(1), f, PLACES), kernel(PLACES[:, 1:], t))
    cycle = GP(SquaredExponential(1.0, 2.0)).periodic(3.0)
    assert_close(cross(cycle, cycle), known.Periodic(SquaredExponential(), 3.0)(t))
    assert not cross(f, GP(kernel)).any()


@pytest.mark.parametrize(
    ("kernel", "order", "variance"),
    [
        (Matern32(2.0, 0.5), 1, 2 * 3 / 0.5**2),
        (Matern52(2.0, 0.5), 1, 2 * 5 / 3 / 0.5**2),
        (Matern52(2.0, 0.5), 2, 2 * 25 / 0.5**4),
        (stgp.kernels.Matern72(), 3, 343),
        (SquaredExponential(2.0, 0.5), 2, 2 * 3 / 0.5**4),
        (stgp.kernels.DampedOscillator(2.0, np.pi), 1, 2 * 2**2),
    ],
)
def test_derivative_variances_at_zero_distance(kernel, order, variance):
    f = GP(kernel)
    for _ in range(order):
        f = f.derivative()
    programme = Programme(f=f)
    X = programme.inputs(f=T)
    assert_close(programme.kernel(X, full_cov=False), np.full(5, variance), 1e-12)
    assert_close(programme.kernel(X)[1, 2], variance, 1e-12)


class Difference(Process):
    """A user's own transformation: the central difference."""

    def __init__(self, process, axis=0, step=1e-4):
        super().__init__()
        self.process, self.axis, self.step = process, axis, step

    def expand(self, X):
        move = self.step * np.eye(X.shape[1])[self.axis]
        return (self.process(X + move) - self.process(X - move)) * (0.5 / self.step)


def assert_derivative_is_the_limit(f, x=T, axis=0):
    exact, nearly = f.derivative(axis), Difference(f, axis)
    assert_close(cross(exact, f, x, x), cross(nearly, f, x, x), 1e-6)
    assert_close(cross(exact, exact, x, x + 0.05), cross(nearly, exact, x, x + 0.05), 1e-6)
    assert_close(1 + mean(exact, x), 1 + mean(nearly, x), 1e-6)
    both = Programme(f=f, slope=exact)
    X = both.inputs(slope=x, f=x)
    assert_close(both.kernel(X), both.kernel(X, X))


@pytest.mark.parametrize(
    "kernel",
    [
        Matern32() * known.Cosine(1.0, 3.0) + known.Linear() + known.Constant(),
        known.RationalQuadratic() * known.Periodic(SquaredExponential(), 2.0),
        stgp.kernels.IntegratedWiener() + stgp.kernels.DampedOscillator(1.0, 3.0),
    ],
)
def test_derivatives_of_other_kernels(kernel):
    assert_derivative_is_the_limit(GP(kernel, tf.sin))


def test_partial_derivatives_need_smoothness_only_along_their_axis():
    assert_derivative_is_the_limit(GP(Matern52(1.0, [1.0, 0.6])), PLACES, axis=1)
    f = GP(stgp.kernels.Separable(Matern32(), Matern12()), dimensions=2)
    assert_derivative_is_the_limit(f, PLACES)
    with pytest.raises(ValueError, match="Matern12 have no derivative"):
        f.derivative(1)


STEPS = {
    "stretch": lambda f: f.stretch(1.7),
    "shift": lambda f: f + f.shift(0.3),
    "scale": lambda f: f * tf.cos + tf.sin,
    "warp": lambda f: f.transform(lambda x: x + 0.3 * tf.sin(x)),
    "average": lambda f: f.average(0.8, nodes=3),
    "derivative": lambda f: f.derivative(),
}


@hypothesis.settings(max_examples=6)
@hypothesis.given(st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=3, unique=True))
def test_the_chain_rule_holds_through_any_transformations(names):
    f = GP(SquaredExponential(), tf.tanh)
    for name in names:
        f = STEPS[name](f)
    assert_derivative_is_the_limit(f)


def test_convolutions_and_averages():
    f, t = GP(SquaredExponential(1.0, 1.5), tf.square), T[:, None]

    def widened(*variances):
        scale = np.sqrt(1.5**2 + sum(variances))
        return SquaredExponential(1.5 / scale, scale)(t)

    g = f.convolve(0.7)
    assert_close(cross(g, f), widened(0.49))
    assert_close(cross(g, g), widened(0.49, 0.49))
    assert_close(mean(g), T**2 + 0.49)

    def integral(height, low, high):
        integrand = lambda y: height(y) * f.kernel(t - y, t).numpy()  # noqa: E731
        return scipy.integrate.quad_vec(integrand, low, high)[0]

    assert_close(cross(f.convolve(tf.exp, (0, 2)), f), integral(np.exp, 0, 2))
    assert_close(cross(f.average(2.0), f), integral(lambda y: 0.5, -1, 1))
    intervals = np.column_stack([T - 1, T + 1])
    assert_close(
        cross(f.average(), f.average(), intervals, intervals), cross(*[f.average(2.0)] * 2)
    )


def test_samples_keep_the_identities_between_components():
    f1, f2, noise = GP(Matern12(), 2.0), GP(SquaredExponential(1e-4)), GP(known.White(0.3))
    programme = Programme(
        f1=f1, f2=f2, total=f1 + f2, nothing=(f1 + noise) - f1 - noise, noisy=f2 + noise
    )
    X = programme.inputs(f1=T, f2=T, total=T, nothing=T, noisy=T)
    draws = programme.sample(X, 20_000, seed=0).numpy()[..., 0]
    a, b, total, nothing, _ = np.split(draws, 5, 1)
    assert_close(total, a + b, 1e-7)
    assert not nothing.any() and not programme.kernel(X, full_cov=False)[15:20].numpy().any()
    assert_close(np.cov(draws.T), programme.kernel(X), 0.04)
    assert_close(programme.kernel(X)[20:, 20:], f2.kernel(T[:, None]) + 0.3 * np.eye(5))


def test_a_shared_part_is_computed_once():
    calls = []

    class Counted(known.Linear):
        def K(self, X, X2=None):
            calls.append(X.shape)
            return super().K(X, X2)

    f = g = GP(Counted())
    for _ in range(40):
        g = g + g
    programme = Programme(f=f, g=g, h=2 * f)
    assert not calls
    X = programme.inputs(f=T, g=T, h=T)
    assert_close(programme.kernel(X, X)[5:10, :5], 2.0**40 * np.outer(T, T))
    assert len(calls) == 1


@pytest.mark.thorough
def test_parameters_train_on_either_side_of_an_operator():
    a, b, c = (gpflow.Parameter(x, transform=gpflow.utilities.positive()) for x in (0.7, 1.2, 2.0))
    d, f = tf.Variable(0.3, dtype="float64"), GP(Matern32())
    programme = Programme(y=(d - a * f.stretch(b)).derivative() / c + d * f, f=d + f)
    data = programme.inputs(y=T, f=T), np.cos(np.arange(10.0))[:, None]
    model = gpflow.models.GPR(
        data, programme.kernel, programme.mean_function, likelihood=programme.likelihood(y=0.2)
    )
    assert len(model.trainable_variables) == 8
    gradient = value_and_gradient(tf.function(model.training_loss), model.trainable_variables)[1]
    assert_close(gradient, finite_differences(model, model.training_loss), 1e-7)
    with pytest.raises(NotImplementedError, match="would not follow"):
        2 * a * f


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: GP(Matern12()).derivative(), "Matern12 have no derivative"),
        (lambda p: (2 * GP(Matern32())).derivative().derivative(), "have 1 derivative"),
        (lambda p: GP(known.ArcCosine()).derivative(), "differentiable = True"),
        (lambda p: (GP(Matern32()) * np.sin).derivative(), "with TensorFlow"),
        (lambda p: GP(Matern32()) * GP(Matern32()), "not Gaussian"),
        (lambda p: GP(Matern32()).stretch(0), "positive"),
        (lambda p: GP(Matern32()).convolve(tf.exp), "support"),
        (lambda p: p.inputs(g=T), "no component 'g'. There are: f"),
        (lambda p: p.likelihood(g=1), "no component 'g'"),
        (lambda p: p.inputs(f=T), r"shape \[N, 2\]"),
        (lambda p: p.kernel(np.ones((2, 3))), "programme.inputs"),
    ],
)
def test_errors(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake(Programme(f=GP(Matern32()).select(1)))
