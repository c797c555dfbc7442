import numpy as np
import tensorflow as tf
from gpflow.kernels import Constant, Linear, Matern12, Matern32, SquaredExponential, White
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Separable, assert_close

from tfp_stgp.sde.terms import decompose

LEAVES = st.sampled_from(
    [
        lambda: Matern32(0.7, active_dims=[0]),
        lambda: Matern12(1.3, active_dims=slice(0, 1)),
        lambda: SquaredExponential(active_dims=[1, 2]),
        lambda: Linear(0.4, active_dims=[2]),
        lambda: Constant(0.6),
        lambda: White(0.2),
        lambda: Separable(Matern32() + Constant(), Matern32(active_dims=[1]) + White(0.1)),
    ]
).map(lambda make: make())
TREES = st.recursive(
    LEAVES,
    lambda inner: st.builds(lambda a, b, add: a + b if add else a * b, inner, inner, st.booleans()),
    max_leaves=5,
)


@settings(max_examples=40)
@given(TREES)
def test_terms_add_up_to_the_kernel(kernel):
    X = tf.constant(np.random.default_rng(0).normal(size=(4, 3)).round(1)[[0, 1, 2, 3, 3]])
    decomposition = decompose(kernel, 3)
    total = np.diag(decomposition.nugget_covariance(X)[:, 0, 0])
    lags = np.abs(X[:, :1] - tf.transpose(X[:, :1])).ravel()
    for term in decomposition.terms:
        form = term.state_space()
        matrices = np.broadcast_to(
            form.transition(tf.constant(lags)).matrix.numpy().T, (25, *form.emission.shape[1:] * 2)
        )
        h, covariance = form.emission[0], form.covariance(X[:1, 0]).numpy()[..., 0]
        temporal = (h @ covariance @ matrices @ h).reshape(5, 5)
        total = total + temporal * (term.spatial(X) if term.space else 1)
    assert_close(
        total, kernel(X), 1e-7
    )  # GPflow's Matérn-1/2 has half its digits at distance zero.


def test_separable_is_the_product_and_leaves_its_parts_alone():
    time, space = Matern32(), SquaredExponential(lengthscales=[1.0, 2.0])
    kernel = Separable(time, space)
    product = Matern32(active_dims=[0]) * SquaredExponential(
        lengthscales=[1.0, 2.0], active_dims=[1, 2]
    )
    X, X2 = np.random.default_rng(0).normal(size=(2, 4, 3))
    assert_close(kernel(X, X2), product(X, X2))
    assert_close(kernel(X, full_cov=False), product(X, full_cov=False))
    assert time.active_dims == space.active_dims == slice(None)
