"""Helpers that the kernels share, for columns, time lags and positive parameters."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array
from tfp_stgp.foundations.subclasses import library_class, overrides
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.exponential import exponential, taylor_table


def evaluate(
    kernel: gpflow.kernels.Kernel,
    X: tf.Tensor,
    X2: tf.Tensor | None,
    full_cov: bool,
    presliced: bool,
    **options: Any,
) -> tf.Tensor:
    """Do what GPflow's `Kernel.__call__` does, without its checks on the result's shape."""
    if not full_cov and X2 is not None:
        raise ValueError("`full_cov=False` gives the variances at X, so it takes no `X2`.")
    X, X2 = (X, X2) if presliced else kernel.slice(X, X2)
    return kernel.K(X, X2, **options) if full_cov else kernel.K_diag(X, **options)


def reads_every_column(kernel: gpflow.kernels.Kernel) -> bool:
    """Return whether the kernel's `active_dims` is the default, which selects all the columns."""
    return isinstance(kernel.active_dims, slice) and kernel.active_dims == slice(None)


def selects_own_columns(kernel: gpflow.kernels.Kernel) -> bool:
    """Return whether the kernel overrides `__call__` or `slice`, and so may ignore
    `active_dims`.
    """
    return bool(overrides(kernel, library_class(kernel)) & {"__call__", "slice"})


def column(kernel: gpflow.kernels.Kernel, X: tf.Tensor) -> tf.Tensor:
    """Return the only column [..., N] of X [..., N, 1], or raise an error if X has more."""
    X = tf.convert_to_tensor(X)
    if X.shape[-1] not in (1, None):
        raise ValueError(
            f"{type(kernel).__name__} acts on one column, but it is given {X.shape[-1]}. "
            "Choose one with active_dims."
        )
    return X[..., 0]


def time_pairs(
    kernel: gpflow.kernels.Kernel, X: tf.Tensor, X2: tf.Tensor | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the times in X and in X2, shaped to broadcast to the result of GPflow's `K`."""
    first = column(kernel, X)
    if X2 is None:
        return first[..., :, None], first[..., None, :]
    second = column(kernel, X2)
    return first[(..., *[None] * second.shape.rank)], second


def lags(kernel: gpflow.kernels.Kernel, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
    """Return t - t' for each time t in X and t' in X2, in the shape of GPflow's `K`."""
    return tf.subtract(*time_pairs(kernel, X, X2))


def lagged_covariance(feedback: tf.Tensor, emission: tf.Tensor, lag: tf.Tensor) -> tf.Tensor:
    """Return Cov(f(t + lag), f(t)) [..., P, P], for lags [...] of either sign.

    Here f = H x, where the state x follows dx = F x dt + noise and has identity covariance. So the
    result is H exp(lag F) H' for a positive lag, and its transpose for a negative one.

    :param feedback: F [d, d].
    :param emission: H [P, d].
    """
    rate, table = taylor_table(feedback)
    flat = tf.reshape(lag, [-1])
    forwards = exponential(table, rate * tf.abs(flat))
    forwards = lanes.sandwich(emission, forwards)
    either = lanes.lanes_first(tf.where(flat >= 0, forwards, lanes.transpose(forwards)))
    shaped = tf.reshape(either, tf.concat([tf.shape(lag), either.shape[1:]], 0))
    return tf.ensure_shape(shaped, lag.shape.concatenate(either.shape[1:]))


def positive(value: Any, name: str, rank: int = 0) -> gpflow.Parameter:
    """Return a positive parameter, after checking that it is a number or, at rank 1, a list."""
    array = as_array(value, f"`{name}`")
    array = np.atleast_1d(array) if rank else array
    if array.ndim != rank or not array.size or not np.all((array > 0) & np.isfinite(array)):
        what = "a list of positive numbers" if rank else "one positive number"
        raise ValueError(f"`{name}` must be {what}, but it is {value!r}.")
    return gpflow.Parameter(
        array.astype(gpflow.default_float()), transform=gpflow.utilities.positive()
    )
