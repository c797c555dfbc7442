"""Kernels in which time and space interact. They suit the Vecchia models and GPflow's own."""

import math
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_array, parameter
from tfp_stgp.linalg.lanes import total

from .common import positive

SMOOTHNESSES = (0.5, 1.5, 2.5, math.inf)
TINY = 1e-36  # A floor that keeps the derivative of a square root finite at zero.


def matern(smoothness: float, distance: tf.Tensor) -> tf.Tensor:
    """Return the Matérn correlation at a distance in lengthscales.

    The smoothness is 3.5 or one of `SMOOTHNESSES`. Infinity gives the squared exponential.
    """
    if smoothness == math.inf:
        return tf.exp(-0.5 * distance * distance)
    x = math.sqrt(2 * smoothness) * distance
    if smoothness == 0.5:
        return tf.exp(-x)
    if smoothness == 1.5:
        return (1 + x) * tf.exp(-x)
    if smoothness == 2.5:
        return (1 + x * (1 + x / 3)) * tf.exp(-x)
    if smoothness == 3.5:
        return (1 + x * (1 + x * (2 / 5 + x / 15))) * tf.exp(-x)
    raise ValueError(f"There is no formula here for a Matérn kernel of smoothness {smoothness}.")


def scaled_distance(lags: Sequence[tf.Tensor], lengthscales: tf.Tensor) -> tf.Tensor:
    """Return the distance in lengthscales, from a list of the lags in each column.

    There is one lengthscale for each column, or one for all.
    """
    rates = tf.unstack(tf.reshape(1 / lengthscales, [-1]))
    # With one lengthscale, the unscaled distance needs no gradient, and summands can share it.
    if len(rates) == 1:
        squares = total(map(tf.square, lags))
        return rates[0] * (
            tf.abs(lags[0]) if len(lags) == 1 else tf.sqrt(tf.maximum(squares, TINY))
        )
    squares = total(tf.square(lag) * tf.square(x) for lag, x in zip(lags, rates, strict=True))
    return tf.sqrt(tf.maximum(squares, TINY))


def gneiting(
    lags: Sequence[tf.Tensor],
    time_lengthscale: tf.Tensor,
    space_lengthscales: tf.Tensor,
    interaction: tf.Tensor,
    decay: tf.Tensor,
    smoothness: float,
    time_exponent: float,
) -> tf.Tensor:
    """Return the correlation of `Gneiting`, from the lags in time and in each column of space."""
    elapsed = tf.abs(lags[0]) / time_lengthscale
    power = tf.where(elapsed > 0, tf.maximum(elapsed, TINY) ** time_exponent, 0)
    log_stretch = tf.math.log1p(power)
    distance = scaled_distance(lags[1:], space_lengthscales)
    spatial = matern(smoothness, distance * tf.exp(-0.5 * interaction * log_stretch))
    return spatial * tf.exp(-(decay + 0.5 * interaction * (len(lags) - 1)) * log_stretch)


class Advected(gpflow.kernels.Kernel):
    """A field that drifts at a constant velocity, so that `kernel` sees (t, x - velocity × t).

    :param kernel: the kernel over time and space, as seen by someone who moves with the field.
    :param velocity: the trainable velocity, in each column's units per unit of time. It is for the
        columns straight after time, and any further ones stay still.
    """

    def __init__(self, kernel: gpflow.kernels.Kernel, velocity: Any) -> None:
        if not isinstance(kernel, gpflow.kernels.Kernel):
            raise TypeError(f"`kernel` must be a GPflow kernel object, but it is {kernel!r}.")
        super().__init__()
        self.kernel = kernel
        self.velocity = parameter([velocity] if np.isscalar(velocity) else velocity, "velocity")
        if self.velocity.shape.rank != 1:
            raise ValueError(
                "`velocity` must have one number for each column of space, but it has shape "
                f"{self.velocity.shape}."
            )

    def drift(self, width: int) -> tf.Tensor:
        """Return the velocity [width] of each column of X, with zero for time."""
        still = width - 1 - self.velocity.shape[0]
        if still < 0:
            raise ValueError(
                f"`velocity` has {self.velocity.shape[0]} numbers, but X has only {width - 1} "
                "column(s) after time."
            )
        return tf.pad(tf.convert_to_tensor(self.velocity), [(1, still)])

    def _in_moving_frame(self, X: tf.Tensor) -> tf.Tensor:
        return X - X[..., :1] * self.drift(X.shape[-1])

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        return self.kernel(
            self._in_moving_frame(X), None if X2 is None else self._in_moving_frame(X2)
        )

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        return self.kernel(self._in_moving_frame(X), full_cov=False)


class Gneiting(gpflow.kernels.Kernel):
    """Gneiting's (2002) family, in which the correlation reaches further in space at longer lags.

    With ψ = 1 + |Δt / time_lengthscale| ^ time_exponent, β the interaction and d columns of space,
    it is variance × ψ ^ -(decay + β d / 2) × Matérn(|Δx / space_lengthscales| / ψ ^ (β / 2)).

    :param variance: the variance of the process.
    :param time_lengthscale: the lengthscale in time, in the units of column 0.
    :param space_lengthscales: a lengthscale for each column after time, or one for all.
    :param interaction: β, from 0, which is separable, to 1. At either end it is not trainable.
    :param decay: how fast the correlation falls in time, beyond what the interaction brings.
    :param smoothness: the smoothness of the Matérn kernel over space: 0.5, 1.5, 2.5 or infinity. It
        is fixed.
    :param time_exponent: a number above 0 and up to 2, where the field is smooth in time. It is
        fixed.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(
        self,
        variance: float = 1.0,
        time_lengthscale: float = 1.0,
        space_lengthscales: Any = 1.0,
        interaction: float = 0.5,
        decay: float = 1.0,
        *,
        smoothness: float = 0.5,
        time_exponent: float = 1.0,
        **kwargs: Any,
    ) -> None:
        if smoothness not in SMOOTHNESSES:
            raise ValueError(f"`smoothness` must be one of {SMOOTHNESSES}, not {smoothness!r}.")
        if not 0 < time_exponent <= 2:
            raise ValueError(f"`time_exponent` must be above 0 and up to 2, not {time_exponent!r}.")
        share = as_array(interaction, "`interaction`").astype(gpflow.default_float())
        if share.ndim or not 0 <= share <= 1:
            raise ValueError(f"`interaction` must be from 0 to 1, but it is {interaction!r}.")
        super().__init__(**kwargs)
        self.variance, self.decay = positive(variance, "variance"), positive(decay, "decay")
        self.time_lengthscale = positive(time_lengthscale, "time_lengthscale")
        rank = min(np.ndim(space_lengthscales), 1)
        self.space_lengthscales = positive(space_lengthscales, "space_lengthscales", rank)
        inside = 1e-12 < share < 1 - 1e-12
        transform = tfp.bijectors.Sigmoid() if inside else None
        self.interaction = gpflow.Parameter(share, transform=transform, trainable=bool(inside))
        self.smoothness, self.time_exponent = float(smoothness), float(time_exponent)

    def shape_parameters(self, width: int) -> tuple[Any, ...]:
        """Return the arguments of `gneiting` that follow the lags, for X of `width` columns."""
        if width < 2 or self.space_lengthscales.shape not in ([], [1], [width - 1]):
            raise ValueError(
                "Gneiting needs time and at least one column of space, with one lengthscale for "
                f"each or one for all. It is given {width} column(s), and `space_lengthscales` "
                f"has shape {self.space_lengthscales.shape}."
            )
        trained = self.time_lengthscale, self.space_lengthscales, self.interaction, self.decay
        return *map(tf.convert_to_tensor, trained), self.smoothness, self.time_exponent

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        lags = tf.unstack(gpflow.utilities.ops.difference_matrix(X, X2), X.shape[-1], axis=-1)
        return self.variance * gneiting(lags, *self.shape_parameters(len(lags)))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        return self.variance * tf.ones_like(X[..., 0])
