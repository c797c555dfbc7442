"""Observations of a process, on which any process can be conditioned."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, require_finite
from tfp_stgp.inference.data.checks import require_no_infinite_targets

from .operands import VARIABLE_TYPES


def _parameter_or_array(value: Any, name: str) -> Any:
    """Keep a parameter, so that it trains, and copy anything else."""
    return value if isinstance(value, VARIABLE_TYPES) else as_array(value, f"`{name}`")


class Observed(gpflow.Module):
    """Values of a process with Gaussian noise, to be passed to `Process.given`.

        >>> f = stgp.processes.GP(gpflow.kernels.Matern52())
        >>> data = stgp.processes.Observed(f, [0.0, 1.0], [0.0, 2.0])
        >>> programme = stgp.processes.Programme(slope=f.given(data).derivative())
        >>> programme.mean_function(programme.inputs(slope=[0.5])).numpy().round(1)
        array([[2.4]])

    Each of the three arrays may be a `gpflow.Parameter`, which then trains with the model.

    :param process: the process that was observed.
    :param X: its inputs, [M] or [M, d].
    :param Y: the values, [M] or [M, 1]. NaN means not observed.
    :param noise_variance: the variance of the noise, as one number or one for each row. Zero makes
        the values exact.
    """

    def __init__(self, process: Any, X: Any, Y: Any, noise_variance: Any = 0.0) -> None:
        if not hasattr(process, "in_terms_of_atoms"):
            raise TypeError(f"`process` must be a process, such as GP(kernel), not {process!r}.")
        super().__init__()
        self.process, self.X, self.Y = (
            process,
            _parameter_or_array(X, "X"),
            _parameter_or_array(Y, "Y"),
        )
        self.noise_variance = _parameter_or_array(noise_variance, "noise_variance")
        X, Y, noise = map(np.asarray, (self.X, self.Y, self.noise_variance))
        if X.ndim not in (1, 2) or not X.size or Y.shape not in ((len(X),), (len(X), 1)):
            raise ValueError(
                "X must have shape [M] or [M, d] and Y must have shape [M] or [M, 1], with at "
                f"least one row, but they have shapes {X.shape} and {Y.shape}."
            )
        if noise.shape not in ((), (len(X),), (len(X), 1)) or not np.all(
            (noise >= 0) & (noise < np.inf)
        ):
            raise ValueError(
                "`noise_variance` must be a number from 0 up, or one such number for each of the "
                f"{len(X)} rows, but it is {noise}."
            )
        require_finite(X, "X")
        require_no_infinite_targets(Y)
        self.seen = np.flatnonzero(~np.isnan(Y))


def seen_rows(observed: Observed, dtype: tf.DType) -> tuple[tf.Tensor, ...]:
    """Return the inputs [M, d], values [M, 1] and noise variances [M, 1] that are not NaN."""
    X, Y, noise = (tf.cast(x, dtype) for x in (observed.X, observed.Y, observed.noise_variance))
    X, Y = tf.reshape(X, [X.shape[0], -1]), tf.reshape(Y, [-1, 1])
    noise = tf.reshape(noise, [-1, 1]) + tf.zeros_like(Y)
    return tuple(tf.gather(x, observed.seen) for x in (X, Y, noise))
