"""What our kernels have in common: columns, lags and positive parameters."""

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
    """GPflow's `__call__`, without its checks on the shape of the result."""
    if not full_cov and X2 is not None:
        raise ValueError("`full_cov=False` gives the variances at X, so it takes no `X2`.")
    X, X2 = (X, X2) if presliced else kernel.slice(X, X2)
    return kernel.K(X, X2, **options) if full_cov else kernel.K_diag(X, **options)


def reads_every_column(kernel: gpflow.kernels.Kernel) -> bool:
    """Whether its `active_dims` is the default."""
    return isinstance(kernel.active_dims, slice) and kernel.active_dims == slice(None)


def selects_own_columns(kernel: gpflow.kernels.Kernel) -> bool:
    """Whether it replaces either of the two methods that see X before `active_dims` applies."""
    return bool(overrides(kernel, library_class(kernel)) & {"__call__", "slice"})


def column(kernel: gpflow.kernels.Kernel, X: tf.Tensor) -> tf.Tensor:
    """[..., N, 1] -> [..., N]."""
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
    """The two times of every pair, which broadcast to the shape of GPflow's K."""
    first = column(kernel, X)
    if X2 is None:
        return first[..., :, None], first[..., None, :]
    second = column(kernel, X2)
    return first[(..., *[None] * second.shape.rank)], second


def lags(kernel: gpflow.kernels.Kernel, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
    return tf.subtract(*time_pairs(kernel, X, X2))


def lagged_covariance(feedback: tf.Tensor, emission: tf.Tensor, lag: tf.Tensor) -> tf.Tensor:
    """Cov(f(t + lag), f(t)) as [..., P, P], where f = emission x and x has unit covariance."""
    rate, table = taylor_table(feedback)
    flat = tf.reshape(lag, [-1])
    forwards = exponential(table, rate * tf.abs(flat))
    forwards = lanes.sandwich(emission, forwards)
    either = lanes.lanes_first(tf.where(flat >= 0, forwards, lanes.transpose(forwards)))
    shaped = tf.reshape(either, tf.concat([tf.shape(lag), either.shape[1:]], 0))
    return tf.ensure_shape(shaped, lag.shape.concatenate(either.shape[1:]))


def positive(value: Any, name: str, rank: int = 0) -> gpflow.Parameter:
    array = as_array(value, f"`{name}`")
    array = np.atleast_1d(array) if rank else array
    if array.ndim != rank or not array.size or not np.all((array > 0) & np.isfinite(array)):
        what = "a list of positive numbers" if rank else "one positive number"
        raise ValueError(f"`{name}` must be {what}, but it is {value!r}.")
    return gpflow.Parameter(
        array.astype(gpflow.default_float()), transform=gpflow.utilities.positive()
    )
