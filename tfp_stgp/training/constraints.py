"""Keras constraints under our own optimisers. Those of Keras apply them themselves."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

_TRIAL_STEP = 1e-3  # short beside a weight, and long beside its rounding in float32


def _is_non_negative(constraint: object) -> bool:
    kind = type(constraint)
    return kind.__name__ == "NonNeg" and kind.__module__.startswith(("keras.", "tf_keras."))


def _apply_constraint(value: tf.Tensor, constraint: Any) -> tf.Tensor:
    # tf_keras's own NonNeg fails in float64.
    return tf.maximum(value, 0) if _is_non_negative(constraint) else constraint(value)


def project(variables: Iterable[tf.Variable]) -> None:
    for variable in variables:
        if variable.constraint is not None:
            variable.assign(_apply_constraint(variable, variable.constraint))


def has_only_bounds(variables: Iterable[tf.Variable]) -> bool:
    """Whether lower bounds can express every constraint."""
    return all(x.constraint is None or _is_non_negative(x.constraint) for x in variables)


def lower_bounds(variables: Sequence[tf.Variable]) -> np.ndarray:
    """For every entry in turn, where the constraints `has_only_bounds`."""
    bounds = [-np.inf if x.constraint is None else 0.0 for x in variables]
    return np.repeat(bounds, [x.shape.num_elements() for x in variables])


def projected_gradient(gradient: tf.Tensor, variable: tf.Variable) -> tf.Tensor:
    """The part of the gradient that the constraint lets the variable follow."""
    if variable.constraint is None:
        return gradient
    rate = tf.math.divide_no_nan(
        tf.cast(_TRIAL_STEP, gradient.dtype), tf.reduce_max(tf.abs(gradient))
    )
    trial = variable - rate * gradient
    allowed = _apply_constraint(trial, variable.constraint)
    followed = gradient + tf.math.divide_no_nan(trial - allowed, rate)
    return tf.where((allowed == variable) & (allowed != trial), tf.zeros_like(gradient), followed)
