"""Fitting LEG matrices to the covariance of another kernel, for `LEG.approximate`.

BFGS minimises the error at a fixed set of lags. Lags are measured in half-lives of the kernel, and
covariances relative to its variance, so the search is the same at any scale.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gpflow
import numpy as np
import scipy.optimize
import tensorflow as tf

from tfp_stgp.foundations.xla import Executable

from . import leg_initial_values
from .common import lagged_covariance, reads_every_column, selects_own_columns
from .leg_base import feedback
from .leg_initial_values import Matrices, Mode

_FITTED_LAGS = 384
_CHECKED_LAGS = 32 * _FITTED_LAGS
_DEFAULT_MAX_HALF_LIVES = 1000
_MAX_COLUMNS = 4096
# The p-norm of the errors is minimised for each p in turn. Least squares is easy to solve, and a
# high p approaches the largest error.
_NORM_ORDERS = (2.0, 8.0, 32.0)


class FittedLEG(NamedTuple):
    """The fitted matrices, and their largest error as a fraction of the variance."""

    matrices: Matrices
    error: float


def _parts(kernel: gpflow.kernels.Kernel) -> list[gpflow.kernels.Kernel]:
    return [x for x in (kernel, *kernel.submodules) if isinstance(x, gpflow.kernels.Kernel)]


def shared_column(kernel: gpflow.kernels.Kernel) -> Any:
    """Return the `active_dims` of the one column that the kernel reads, or None if unset."""
    if not isinstance(kernel, gpflow.kernels.Kernel):
        raise TypeError(f"`kernel` must be a GPflow kernel object, but it is {kernel!r}.")
    parts = _parts(kernel)
    if any(isinstance(part, gpflow.kernels.White) for part in parts):
        raise ValueError("`kernel` holds a White term. Leave it out, and add it to the result.")
    chosen = [part.active_dims for part in parts if not reads_every_column(part)]
    columns = {int(column) for dims in chosen for column in np.arange(_MAX_COLUMNS)[dims]}
    if len(columns) > 1 or any(
        part.lengthscales.shape.num_elements() > 1
        for part in parts
        if isinstance(part, gpflow.kernels.Stationary)
    ):
        raise ValueError(
            "`kernel` must act on one column, with one lengthscale. Approximate its factor over "
            "time alone, and multiply the result by the rest."
        )
    return sorted(columns) or None


def _covariance_function(kernel: gpflow.kernels.Kernel) -> Callable[..., np.ndarray]:
    """Return a function from lags [L] and a starting time to the kernel's covariances [L]."""
    # Slicing is skipped only where it does nothing but choose the column.
    presliced = not any(map(selects_own_columns, _parts(kernel)))
    width = 1 if presliced else 1 + max(shared_column(kernel) or [0])

    def covariance(lags: np.ndarray, start: float = 0.0) -> np.ndarray:
        later, earlier = (
            np.tile(x, width).astype(gpflow.default_float())
            for x in (start + lags[:, None], np.full((1, 1), start))
        )
        values = np.asarray(kernel(later, earlier, full_cov=True, presliced=presliced), float)
        if values.size != len(lags):
            raise ValueError(
                f"`kernel` must have one output, but {type(kernel).__name__} has several."
            )
        return values.ravel()

    return covariance


def _half_life(kernel: gpflow.kernels.Kernel, covariance: Callable[..., np.ndarray]) -> float:
    """Return the lag at which the kernel has fallen halfway, after checking that it is
    stationary.
    """
    lags = np.concatenate([[0], np.geomspace(1e-15, 1e15, 1201)])
    values = covariance(lags)
    halfway = (values[0] + max(np.nanmin(values), 0)) / 2
    unit = float(lags[np.argmax(values <= halfway)]) or 1.0
    lags = unit * np.linspace(0, 3, 7)
    shifted = (covariance(lags, start * unit) for start in (-0.7, 2.3))
    if not values[0] > 0 or any(
        np.abs(x - covariance(lags)).max() > 1e-3 * values[0] for x in shifted
    ):
        raise ValueError(
            f"`kernel` must be stationary with a positive variance, and {type(kernel).__name__} "
            "is not. Leave trend terms out, and add them to the result."
        )
    return unit


def _lags(count: int, reach: float) -> np.ndarray:
    """Return lags from 0 to `reach`, evenly spaced at first and then further and further apart."""
    return 0.5 * np.sinh(np.linspace(0, np.arcsinh(2 * reach), count))


def _unpack(flat: Any, rank: int) -> Matrices:
    rows = tf.reshape(flat, [2 * rank + 1, rank])
    return Matrices(rows[:rank], rows[rank:-1], rows[-1:])


def _errors(flat: Any, rank: int, lags: Any, target: Any) -> tf.Tensor:
    N, R, B = _unpack(flat, rank)
    return lagged_covariance(feedback(N, R), B, lags)[:, 0, 0] - target


@functools.cache
def _loss_and_gradient(rank: int) -> Callable[..., Any]:
    """Return a compiled function that gives the log p-norm of the errors, and then its gradient."""

    def function(
        flat: tf.Tensor, lags: tf.Tensor, target: tf.Tensor, power: tf.Tensor
    ) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(flat)
            squares = tf.square(_errors(flat, rank, lags, target)) + 1e-20
            loss = tf.reduce_logsumexp(power / 2 * tf.math.log(squares)) / power
        return tf.concat([[loss], tape.gradient(loss, flat)], 0)

    shapes: Any = [(2 * rank + 1) * rank], [_FITTED_LAGS], [_FITTED_LAGS], []
    signature = [tf.TensorSpec(shape, tf.float64) for shape in shapes]
    traceable = tf.function(function, jit_compile=True, autograph=False)
    return Executable(traceable.get_concrete_function(*signature), signature)


def fit_leg(
    kernel: gpflow.kernels.Kernel,
    rank: int,
    restarts: int,
    random: np.random.Generator,
    max_lag: float | None,
) -> FittedLEG:
    """Return the best fit from `restarts` random starts, judged on a finer set of lags."""
    if max_lag is not None and not 0 < max_lag < np.inf:
        raise ValueError(f"`max_lag` must be positive and finite, but it is {max_lag!r}.")
    covariance = _covariance_function(kernel)
    unit, variance = _half_life(kernel, covariance), covariance(np.zeros(1))[0]
    reach = _DEFAULT_MAX_HALF_LIVES if max_lag is None else max_lag / unit
    fitted, checked = (
        (tf.constant(lags), tf.constant(covariance(unit * lags) / variance))
        for lags in (_lags(_FITTED_LAGS, reach), _lags(_CHECKED_LAGS, reach))
    )

    def evaluate(flat: np.ndarray, power: tf.Tensor) -> tuple[float, np.ndarray]:
        result = _loss_and_gradient(rank)(tf.constant(flat), *fitted, power).numpy()
        return result[0], result[1:]

    def attempt() -> tuple[float, np.ndarray]:
        modes = [
            Mode(leg_initial_values.log_uniform(random, 0.3, 2), random.uniform(0, 2), 1)
            for _ in range(rank // 2)
        ]
        decay = leg_initial_values.log_uniform(random, 0.1, 2)
        if rank % 2:
            modes.append(Mode(decay, None, 1))
        flat = np.vstack(leg_initial_values.assemble(modes, np.ones(1), random)).ravel()
        for power in tf.constant(_NORM_ORDERS, tf.float64):
            flat = scipy.optimize.minimize(
                evaluate, flat, args=(power,), method="BFGS", jac=True, options={"maxiter": 200}
            ).x
        largest = np.abs(_errors(flat, rank, *checked)).max()
        return float(np.nan_to_num(largest, nan=np.inf)), flat

    error, flat = min((attempt() for _ in range(restarts)), key=lambda result: result[0])
    N, R, B = (np.asarray(matrix) for matrix in _unpack(flat, rank))
    return FittedLEG(Matrices(N / np.sqrt(unit), R / unit, B * np.sqrt(variance)), error)
