"""The constants, parameters and functions that act on a process."""

import inspect
import numbers
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.conversion import as_array, require_finite
from tfp_stgp.foundations.networks import wrapped

VARIABLE_TYPES = (tf.Variable, tfp.util.DeferredTensor)


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, VARIABLE_TYPES)


def operand(value: Any, name: str, functions: bool = False) -> Any:
    """Return a checked constant array, a parameter or, if `functions` is set, a function.

    A plain tensor is refused, because it would not follow the parameter that it was computed from.
    """
    if isinstance(value, VARIABLE_TYPES) or (functions and callable(value)):
        return wrapped(value)
    if tf.is_tensor(value):
        # TensorFlow's operators would replace a TypeError with one of their own.
        raise NotImplementedError(
            f"The {name} is a tensor, which would not follow any parameter that it came from. "
            "Give the parameter itself, a function of the inputs, or a plain number."
        )
    array = as_array(value, f"The {name}")
    require_finite(np.atleast_1d(array), name)
    if array.ndim > (0 if functions else 1):
        raise ValueError(
            f"The {name} cannot have shape {array.shape}. Use a function of the inputs."
        )
    return array


def positive(value: Any, name: str) -> Any:
    """Return an `operand`, after checking that it is positive."""
    value = operand(value, name)
    if not np.all(np.asarray(value) > 0):
        raise ValueError(f"The {name} must be positive, but it is {np.asarray(value)}.")
    return value


def left_operand(value: Any) -> Any:
    """Recover the parameter in `parameter * process`, which TensorFlow has turned into a tensor.

    The parameter is still in the calling frames. If it is not found, the tensor is refused.
    """
    frame = inspect.currentframe()
    frame = frame and frame.f_back and frame.f_back.f_back
    while tf.is_tensor(value) and frame and frame.f_globals["__name__"].startswith("tensorflow"):
        code = frame.f_code
        first = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
        if isinstance(first, VARIABLE_TYPES):
            value = first
        frame = frame.f_back
    return value


def evaluate_operand(value: Any, X: tf.Tensor) -> tf.Tensor:
    """Return an operand's value in X's float type. A function is called on X [N, d]."""
    if is_function(value):
        result = value(X)
        if not tf.is_tensor(result) and not isinstance(result, (numbers.Real, *VARIABLE_TYPES)):
            raise TypeError(
                f"{getattr(value, '__name__', value)} returned {type(result).__name__}. Write a "
                "process's functions with TensorFlow, such as tf.sin, so that they differentiate."
            )
        value = result
    return tf.cast(tf.convert_to_tensor(value, dtype_hint=X.dtype), X.dtype)
