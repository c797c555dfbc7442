"""Approximate state-space forms for the periodic and squared exponential kernels."""

import functools
import math
import warnings

import gpflow
import numpy as np
import scipy.linalg
import scipy.optimize
import tensorflow as tf

from tfp_stgp.linalg.exponential import taylor_table

from . import forms
from .forms import StateSpace

DEFAULT_ORDER = 8
_PERIOD_POINTS = 4096
_TOLERABLE_LOSS = 0.01


def periodic(kernel: gpflow.kernels.Periodic, period: tf.Tensor, order: int) -> StateSpace:
    """Return the form of the kernel's cosine series up to `order` (Solin and Särkkä, 2014).

    The coefficients come from a discrete cosine transform over one period. The largest error is at
    lag zero, and is the variance of the harmonics left out.
    """
    phases, harmonics = np.arange(_PERIOD_POINTS) / _PERIOD_POINTS, np.arange(order + 1)
    values = kernel.K(period * phases[:, None], tf.zeros([1, 1], period.dtype))
    transform = np.cos(2 * np.pi * np.outer(harmonics, phases)) * np.where(harmonics, 2, 1)[:, None]
    variances = tf.nn.relu(tf.constant(transform / _PERIOD_POINTS, period.dtype) @ values)[:, 0]
    lost = 1 - float(tf.reduce_sum(variances) / values[0, 0]) if tf.executing_eagerly() else 0
    if lost > _TOLERABLE_LOSS:
        warnings.warn(
            f"{order} harmonics leave out {lost:.0%} of this Periodic kernel's variance. "
            "Raise the order with stgp.kernels.Approximate(kernel, order).",
            RuntimeWarning,
            stacklevel=2,
        )
    frequencies = 2 * math.pi / period * harmonics.astype(float)
    return forms.Rotations(variances, frequencies, tf.zeros_like(variances))


@functools.cache
def _unit_squared_exponential(order: int) -> np.ndarray:
    """Return the feedback matrix [order, order] of an approximate squared exponential kernel.

    The variance and the lengthscale are 1, and the state has identity covariance. The process is
    white noise filtered by 1 / p(s), for a polynomial p that is fitted by least squares to the
    Gaussian spectrum. The search starts from the Taylor series of the inverse spectrum (Hartikainen
    and Särkkä, 2010). The filter has no numerator, so samples have order - 1 derivatives.
    """
    roots = np.roots([1 / math.factorial(k) for k in range(order, -1, -1)])
    taylor = np.poly(-np.sqrt(-2 * roots.astype(complex))).real
    frequencies = np.linspace(0, 12, 241)
    basis = np.vander(1j * frequencies, order + 1) * taylor / taylor[-1]

    def errors(scales: np.ndarray) -> np.ndarray:
        return np.abs(basis @ scales) ** -2 - np.exp(-(frequencies**2) / 2)

    def jacobian(scales: np.ndarray) -> np.ndarray:
        value = (basis @ scales)[:, None]
        return -2 * (basis / value).real / np.abs(value) ** 2

    fit = scipy.optimize.least_squares(
        errors,
        np.ones(order + 1),
        jacobian,
        method="lm",
        max_nfev=20_000,
    )
    poles = np.roots(taylor * fit.x)
    companion = scipy.linalg.companion(np.poly(-np.abs(poles.real) + 1j * poles.imag).real)
    feedback = scipy.linalg.matrix_balance(companion[::-1, ::-1], permute=False)[0]
    forcing = np.diag(np.eye(order)[-1])
    # Whitening by a lower-triangular factor leaves the process in the first entry.
    root = np.linalg.cholesky(scipy.linalg.solve_continuous_lyapunov(feedback, -forcing))
    return np.linalg.solve(root, feedback @ root)


def squared_exponential(variance: tf.Tensor, lengthscale: tf.Tensor, order: int) -> StateSpace:
    """Return an approximate form of the squared exponential kernel, with a state of size
    `order`.
    """
    feedback = tf.constant(_unit_squared_exponential(order), variance.dtype)
    rate, table = taylor_table(feedback)
    return forms.Stationary(rate / lengthscale, table, variance * np.eye(order), None)
