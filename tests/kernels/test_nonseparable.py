import gpflow
import numpy as np
import pytest
import scipy.special
from gpflow.kernels import Matern32
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, scattered, separable

import tfp_stgp as stgp
from tfp_stgp.kernels import Advected, Gneiting

X, Y = scattered(40)


@given(st.sampled_from([0.5, 1.5, 2.5]), st.floats(0, 1), st.floats(0.2, 2), st.floats(0.01, 3))
def test_gneiting_is_his_formula_and_positive_definite(nu, beta, exponent, decay):
    kernel = Gneiting(1.3, 2.0, [0.7, 1.5], beta, decay, smoothness=nu, time_exponent=exponent)
    lags = (X[:, None] - X - 0.01) / [2.0, 0.7, 1.5]
    psi = 1 + np.abs(lags[..., 0]) ** exponent
    r = np.sqrt(2 * nu) * np.linalg.norm(lags[..., 1:], axis=2) / psi ** (beta / 2)
    matern = 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)
    assert_close(kernel(X, X + 0.01), 1.3 * matern / psi ** (decay + beta))
    assert np.linalg.eigvalsh(kernel(X)).min() > 0
    assert_close(np.diag(kernel(X)), kernel(X, full_cov=False))


def test_an_advected_field_carries_its_values_along():
    kernel = Advected(Matern32(active_dims=[1, 2]), [0.5, -2.0])
    assert_close(np.diag(kernel(X, X + 3 * np.array([1, 0.5, -2.0]))), np.ones(len(X)))
    assert_close(Advected(separable(), 0.0)(X), separable()(X))


@pytest.mark.parametrize("kernel", [Gneiting, lambda: Advected(separable(), [0.1, 0.1])])
def test_they_train_in_gpflows_own_models(kernel):
    history = stgp.fit(gpflow.models.GPR((X, Y), kernel()), max_steps=8, progress=False)
    assert history.loss[-1] < history.loss[0] - 5 and not history.backoffs


def test_bad_arguments():
    for build, message in (
        (lambda: Gneiting(interaction=1.2), "from 0 to 1"),
        (lambda: Gneiting(smoothness=1.0), "one of"),
        (lambda: Gneiting(time_exponent=3), "up to 2"),
        (lambda: Gneiting(space_lengthscales=[1, 2, 3])(X), "one lengthscale for each"),
        (lambda: Advected(separable(), [1, 2, 3])(X), "only 2 column"),
        (lambda: Advected(separable(), [np.nan]), "finite"),
    ):
        with pytest.raises(ValueError, match=message):
            build()
