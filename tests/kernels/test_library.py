"""The dense covariances, against formulas that share no code with them."""

import gpflow
import numpy as np
import pytest
import scipy.special
from support import assert_close

from tfp_stgp import kernels

LAGS = np.linspace(0.01, 6, 25)


def at_lags(kernel):
    return kernel(LAGS[:, None], np.zeros((1, 1)))[:, 0]


def test_matern72_is_the_bessel_formula():
    x = np.sqrt(7) * LAGS / 1.3
    assert_close(
        at_lags(kernels.Matern72(2.0, 1.3)),
        2 * 2**-2.5 / scipy.special.gamma(3.5) * x**3.5 * scipy.special.kv(3.5, x),
    )


@pytest.mark.parametrize("quality", [0.2, 0.5 + 1e-9, 3.0])
def test_damped_oscillator_in_every_regime(quality):
    omega, eta = 2 * np.pi / 1.7, np.sqrt(1 - 1 / (4 * quality**2) + 0j)
    ringing = np.cos(eta * omega * LAGS) + np.sin(eta * omega * LAGS) / (2 * eta * quality)
    expected = 0.8 * np.exp(-omega * LAGS / (2 * quality)) * ringing.real
    assert_close(at_lags(kernels.DampedOscillator(0.8, 1.7, quality)), expected)


def test_celerite_keeps_its_coefficients():
    expected = np.exp(-0.4 * LAGS) * (0.7 * np.cos(2 * LAGS) - 0.1 * np.sin(2 * LAGS))
    assert_close(at_lags(kernels.Celerite(0.7, -0.1, 0.4, 2.0)), expected)


def test_integrated_wiener_is_the_double_integral_of_wiener():
    middles = 1 + (np.arange(600)[:, None] + 0.5) / 200
    sums = np.cumsum(np.cumsum(kernels.Wiener(0.7, 1.0)(middles), 0), 1) / 200**2
    assert_close(
        kernels.IntegratedWiener(0.7, 1.0)(np.array([[2.0], [4.0]])),
        sums[np.ix_([199, 599], [199, 599])],
        1e-5,
    )


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Celerite(),
        kernels.DampedOscillator(),
        kernels.CauchySpectralMixture([1.0, 2.0], [0.3, 1.0], [1.0, 4.0]),
        kernels.MultioutputSpectralMixture([[1.0], [2.0]], [0.3, 1.0], [1.0, 4.0]),
        kernels.IntegratedWiener(),
        kernels.LinearTrend(origin=1.0),
        kernels.Approximate(gpflow.kernels.SquaredExponential(), 4),
        kernels.LEG(np.eye(2), np.eye(2, k=1), np.ones((1, 2))),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_shapes_follow_gpflow(kernel):
    X = np.random.default_rng(0).uniform(size=(2, 3, 1))
    assert kernel(X).shape == (2, 3, 3) and kernel(X, X[0, :2]).shape == (2, 3, 2)
    assert_close(kernel(X, full_cov=False), np.diagonal(kernel(X), axis1=1, axis2=2))
    assert_close(kernel(X)[1], kernel(X[1], X[1]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Celerite(1.0, 2.0, 1.0, 1.0), r"\|b d\| <= a c"),
        (lambda: kernels.DampedOscillator(quality=0), "`quality` must be one positive"),
        (lambda: kernels.CauchySpectralMixture([1, 2], [1], [1, 2]), "`frequencies` must list"),
        (lambda: kernels.Approximate(gpflow.kernels.Matern32(), 4), "LEG.approximate"),
        (lambda: kernels.Approximate(gpflow.kernels.SquaredExponential(), 13), "`order`"),
        (lambda: kernels.Wiener()(np.ones((3, 2))), "active_dims"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
