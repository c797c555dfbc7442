"""A subclass keeps an inherited form only if its covariance provably stays the same."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as known
from gpflow.kernels import Cosine, Matern32, SquaredExponential, Sum, White
from support import assert_close

import tfp_stgp as stgp
from tfp_stgp import kernels
from tfp_stgp.models import MarkovGPR
from tfp_stgp.processes import GP, Programme
from tfp_stgp.sde.terms import decompose

pytestmark = pytest.mark.slow

T = np.linspace(0, 3, 6)[:, None]
GRID = np.array([[t, x, x * x] for t in range(3) for x in np.linspace(0, 1, 8)])


def subclass(base, **members):
    return type("Own", (base,), members)


def warping(base, warp):
    def slice(self, X, X2=None):
        return tuple(None if x is None else warp(self, x) for x in base.slice(self, X, X2))

    return subclass(base, slice=slice)


def scaling(base, name, factor):
    def method(self, *args, **kwargs):
        return factor * getattr(base, name)(self, *args, **kwargs)

    return subclass(base, **{name: method})


def having(kernel, **attributes):
    for name, value in attributes.items():
        setattr(kernel, name, value)
    return kernel


def assert_same_as_dense(kernel, X=T):
    data = X, np.sin(X.sum(1, keepdims=True))
    expected = gpflow.models.GPR(data, kernel).log_marginal_likelihood()
    assert_close(MarkovGPR(data, kernel).log_marginal_likelihood(), expected)


class Doubling:
    def scale(self, X):
        return None if X is None else 2 * X / self.lengthscales


class Between(known.Stationary):
    """As a second base, it comes after Matern32 and before Stationary."""

    scale = Doubling.scale


def reducing(function):
    return subclass(Sum, _reduce=property(lambda _: function))


CHANGED = {
    "slice": lambda: warping(Matern32, lambda _, x: 2 * x)(),
    "late times only": lambda: warping(Matern32, lambda _, x: tf.minimum(x, 1e9))(),
    "once trained": lambda: having(
        warping(Matern32, lambda self, x: x + self.bend * x**2)(), bend=gpflow.Parameter(0.0)
    ),
    "gradient only": lambda: subclass(
        Matern32, K_r=lambda self, r: Matern32.K_r(self, tf.stop_gradient(r))
    )(),
    "differences": lambda: scaling(Cosine, "scaled_difference_matrix", 2)(),
    "diagonal": lambda: scaling(Matern32, "K_diag", 2)(),
    "mean of parts": lambda: reducing(lambda parts: sum(parts) / 2)([Matern32(), Cosine()]),
    "product": lambda: subclass(known.Product, _reduce=Sum._reduce)([Matern32(), Cosine()]),
    "mixin": lambda: type("Own", (Doubling, Matern32), {})(),
    "later mixin": lambda: type("Own", (Matern32, Between), {})(),
    "instance": lambda: having(Matern32(), K_r=lambda r: tf.exp(-r)),
    "inside": lambda: White() + Cosine() * scaling(Matern32, "K_r", 2)(),
    "approximate": lambda: kernels.Approximate(
        warping(SquaredExponential, lambda _, x: x * x)(), 4
    ),
    "leg": lambda: scaling(kernels.LEG, "_covariance_blocks", 2)(
        np.eye(2), np.eye(2), np.ones((1, 2))
    ),
    "outputs": lambda: scaling(known.LinearCoregionalization, "Kgg", 2)([Matern32()], [[1.0]]),
}


@pytest.mark.parametrize("name", CHANGED)
def test_a_changed_covariance_is_refused(name):
    with pytest.raises(ValueError, match=r"no state-space form.*state_space\.register"):
        MarkovGPR((T, T), CHANGED[name]())


class Tied(Matern32):
    def __init__(self):
        known.Kernel.__init__(self)
        self.lengthscales = gpflow.Parameter(0.7)

    @property
    def variance(self):
        return self.lengthscales**2

    def slice(self, X, X2=None):
        return super().slice(X, X2)

    def __repr__(self):
        return "tied"


UNCHANGED = {
    "tied": Tied,
    "times one": lambda: scaling(Matern32, "K", 1.0)(),
    "first column": lambda: warping(Matern32, lambda _, x: x[..., :1])(),
    "python's sum": lambda: reducing(sum)([Matern32(), White()]),
    "white": lambda: Matern32() + scaling(White, "K_diag", 1.0)(),
    "read by the form": lambda: subclass(kernels.Celerite, b=property(lambda self: self.a / 4))(),
    "leg": lambda: scaling(kernels.LEG, "_covariance_blocks", 1.0)(
        np.eye(2), np.eye(2), np.ones((1, 2))
    ),
    "unused origin": lambda: having(known.Linear(), origin=2.0),
}


@pytest.mark.parametrize("name", UNCHANGED)
def test_an_unchanged_covariance_keeps_its_form(name):
    assert_same_as_dense(UNCHANGED[name]())


def test_the_proof_runs_inside_a_graph_and_keeps_gradients():
    def slope(model):
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return tape.gradient(loss, model.trainable_variables)

    kernel = Tied()
    model = MarkovGPR((T, T), kernel)
    found = tf.function(lambda: slope(model), autograph=False)()
    assert_close(np.array(found), np.array(slope(gpflow.models.GPR((T, T), kernel))))


def test_a_registered_form_is_taken_on_trust():
    faster = warping(Matern32, lambda _, x: 2 * x)
    stgp.sde.state_space.register(faster)(
        lambda kernel: stgp.sde.state_space(Matern32(kernel.variance, kernel.lengthscales / 2))
    )
    assert_same_as_dense(subclass(faster)())


def test_a_kernel_over_space_may_override_anything():
    parts = [Matern32(active_dims=[1]), Cosine(active_dims=[2])]
    last = subclass(
        Matern32, slice=lambda _, X, X2=None: (X[..., -1:], None if X2 is None else X2[..., -1:])
    )
    for space in (reducing(lambda parts: sum(parts) / 2)(parts), last(active_dims=[1])):
        kernel = Matern32(active_dims=[0]) * space
        assert decompose(kernel, 3).space_columns == [1, 2]
    assert_same_as_dense(kernel, GRID)


def test_a_kernel_over_space_cannot_read_time_unseen():
    everything = subclass(Matern32, slice=lambda _, X, X2=None: (X, X2))
    with pytest.raises(ValueError, match="no state-space form"):
        decompose(Matern32(active_dims=[0]) * everything(active_dims=[1]), 2)


def test_uneven_noise_on_a_grid():
    X, space = GRID[:, :2], Matern32(active_dims=[1])
    uneven = subclass(
        Matern32,
        K=lambda self, X, X2=None: X * tf.transpose(X if X2 is None else X2),
        K_diag=lambda self, X: X[:, 0] ** 2,
    )
    stgp.sde.state_space.register(uneven)(lambda _: stgp.sde.state_space(known.Linear()))
    assert_same_as_dense(Matern32(active_dims=[0]) * space + White() * uneven(active_dims=[0]), X)


@pytest.mark.parametrize("name", ["slice", "mean of parts", "instance"])
def test_a_programme_calls_a_changed_kernel(name):
    kernel = CHANGED[name]()
    programme = Programme(f=GP(kernel))
    assert_close(programme.kernel(programme.inputs(f=T)), kernel(T))


def test_derivatives_go_through_a_warp():
    kernel = having(warping(SquaredExponential, lambda _, x: x**2)(), differentiable=True)
    programme = Programme(slope=GP(kernel).derivative())
    assert_close(programme.kernel(programme.inputs(slope=T), full_cov=False), 4 * T[:, 0] ** 2)


def test_an_atom_cannot_expand():
    programme = Programme(f=subclass(GP, expand=lambda self, X: None)(Matern32()))
    with pytest.raises(TypeError, match="Subclass Process"):
        programme.kernel(programme.inputs(f=T))


@pytest.mark.thorough
def test_leg_approximates_the_changed_kernel():
    kernel = CHANGED["slice"]()
    found = kernels.LEG.approximate(kernel, 2, restarts=1)
    np.testing.assert_allclose(found(T), kernel(T), atol=0.01)
