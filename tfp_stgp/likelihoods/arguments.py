"""Checks of the arguments that several likelihoods share."""

import numbers
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array

_FLOOR = 1e-6


def positive_parameter(given: Any, name: str) -> gpflow.Parameter:
    """Return a parameter that stays above a small floor.

    Below the floor, the terms of a log density would cancel to rounding error.
    """
    value = as_array(given, f"`{name}`")
    if not np.all((value > 0) & np.isfinite(value)):
        raise ValueError(f"`{name}` must be positive and finite, but it is {given}.")
    floor = min(_FLOOR, value.min() / 2)
    return gpflow.Parameter(value, transform=gpflow.utilities.positive(floor))


def column_index(column: Any, name: str) -> int | None:
    """Return a checked index of a column of X other than time, or None."""
    if column is None:
        return None
    if not isinstance(column, numbers.Integral) or column == 0:
        raise ValueError(
            f"`{name}` must be the index of a column of X other than time, but it is {column!r}."
        )
    return int(column)


def scaled_by_column(number: float, X: tf.Tensor, column: int | None) -> tf.Tensor:
    """Return `number` times a column of X as [..., 1], or as [1] if `column` is None."""
    if column is None:
        return tf.constant([number], gpflow.default_float())
    X = tf.cast(tf.convert_to_tensor(X, dtype_hint=tf.float64), gpflow.default_float())
    return number * X[..., column, None]
