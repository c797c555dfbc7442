"""Applying Keras weight constraints under L-BFGS and Rprop. Keras's optimisers apply their own."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

# This step is small next to a weight, but large next to its rounding error in float32.
_TRIAL_STEP = 1e-3


def _is_non_negative(constraint: object) -> bool:
    """Return whether the constraint is `NonNeg`, of Keras 3 or of `tf_keras`."""
    kind = type(constraint)
    return kind.__name__ == "NonNeg" and kind.__module__.startswith(("keras.", "tf_keras."))


def _apply_constraint(value: tf.Tensor, constraint: Any) -> tf.Tensor:
    # tf_keras's own NonNeg fails in float64.
    return tf.maximum(value, 0) if _is_non_negative(constraint) else constraint(value)


def project(variables: Iterable[tf.Variable]) -> None:
    """Move each variable, in place, to a value that its constraint allows."""
    for variable in variables:
        if variable.constraint is not None:
            variable.assign(_apply_constraint(variable, variable.constraint))


def has_only_bounds(variables: Iterable[tf.Variable]) -> bool:
    """Return whether every constraint can be expressed as a lower bound."""
    return all(x.constraint is None or _is_non_negative(x.constraint) for x in variables)


def lower_bounds(variables: Sequence[tf.Variable]) -> np.ndarray:
    """Return the lower bound of each entry of the flattened variables, if `has_only_bounds`."""
    bounds = [-np.inf if x.constraint is None else 0.0 for x in variables]
    return np.repeat(bounds, [x.shape.num_elements() for x in variables])


def projected_gradient(gradient: tf.Tensor, variable: tf.Variable) -> tf.Tensor:
    """Return the part of the gradient that the variable can follow within its constraint.

    It is measured by taking a short trial step and applying the constraint to the result.
    """
    if variable.constraint is None:
        return gradient
    rate = tf.math.divide_no_nan(
        tf.cast(_TRIAL_STEP, gradient.dtype), tf.reduce_max(tf.abs(gradient))
    )
    trial = variable - rate * gradient
    allowed = _apply_constraint(trial, variable.constraint)
    followed = gradient + tf.math.divide_no_nan(trial - allowed, rate)
    return tf.where((allowed == variable) & (allowed != trial), tf.zeros_like(gradient), followed)
