"""Turning what users pass into tensors, and refusing results that are not numbers."""

import numbers
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp


def as_array(value: Any, name: str, copy: bool = True) -> np.ndarray:
    """Return the value as a float64 array, so that timestamps keep their digits under float32."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if tf.is_symbolic_tensor(value):
        raise TypeError(f"{name} must have its values now, so build this outside the tf.function.")
    try:
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "isna"):  # pandas' nullable columns
            array = np.where(value.isna(), np.nan, array)
        if array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=copy)
        cause = f"its type is {array.dtype}"
    except (TypeError, ValueError) as error:
        cause = str(error)
    raise TypeError(
        f"{name} must be an array of real numbers, but {cause}. Give dates as numbers, such as "
        "days since the first one, and missing targets as NaN."
    )


def is_live(value: Any) -> bool:
    """Return whether a value is a tensor, a variable or a parameter, and so may be on a tape."""
    return tf.is_tensor(value) or isinstance(value, tfp.util.DeferredTensor)


def as_tensor(value: Any, name: str, dtype: Any = tf.float64) -> tf.Tensor:
    """Return the value as a tensor of the given type, through which gradients still flow."""
    if is_live(value):
        return tf.cast(tf.convert_to_tensor(value), dtype)
    return tf.constant(as_array(value, name), dtype)


def aligned_tensor(array: np.ndarray, dtype: type) -> tf.Tensor:
    """Return an array as a tensor with one copy, where `tf.constant` would make two.

    An operation takes NumPy's memory as it is, provided that it is aligned to 64 bytes.
    """
    room: np.ndarray = np.empty(array.size + 16, dtype)
    aligned = room[-room.ctypes.data % 64 // room.itemsize :][: array.size].reshape(array.shape)
    aligned[...] = array
    return tf.raw_ops.Identity(input=aligned)


def float_type(*values: Any) -> tf.DType:
    """Return the first floating type that one of the values has, or else GPflow's default."""
    ranked = sorted(values, key=is_live, reverse=True)
    dtypes = (tf.as_dtype(v.dtype) for v in ranked if is_live(v) or isinstance(v, np.ndarray))
    return next(
        (dtype for dtype in dtypes if dtype.is_floating), tf.as_dtype(gpflow.default_float())
    )


def as_floats(**values: Any) -> list[tf.Tensor]:
    """Return the named values as tensors of one floating type."""
    dtype = float_type(*values.values())
    return [as_tensor(value, f"`{name}`", dtype) for name, value in values.items()]


def first_bad_cell(array: np.ndarray, bad: np.ndarray, name: str) -> str:
    """Return a phrase for an error message that names the first cell where `bad` is true."""
    cell = tuple(np.argwhere(bad)[0].tolist())
    return f"{name}{list(cell)} is {array[cell]} ({np.count_nonzero(bad)} such cell(s) in all)"


def require_finite(array: np.ndarray, name: str) -> None:
    if not np.isfinite(array).all():
        raise ValueError(
            f"{first_bad_cell(array, ~np.isfinite(array), name)}. Inputs must be finite: "
            "drop those rows or fill them in. Only targets may hold NaN, for a missing value."
        )


def require_count(value: Any, name: str, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number from {least} up, but it is {value!r}.")


def require_level(level: float) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but it is {level!r}.")


def parameter(value: Any, name: str) -> gpflow.Parameter:
    """Return the value as an unconstrained GPflow parameter, unless it is a parameter already."""
    if isinstance(value, gpflow.Parameter):
        return value
    array = as_array(value, f"`{name}`")
    require_finite(np.atleast_1d(array), name)
    return gpflow.Parameter(array.astype(gpflow.default_float()))


def lazily(value: Any, name: str, dtype: tf.DType) -> Any:
    """Return a constant as a tensor, but a variable as it is, so that later gradients reach it."""
    return value if is_live(value) else as_tensor(value, f"`{name}`", dtype)


def known_value(value: Any) -> np.ndarray | None:
    """Return a tensor's present value, or None if that is only known when a graph runs."""
    return tf.get_static_value(tf.convert_to_tensor(value))


def require_at_least(values: tf.Tensor, least: float, message: str) -> None:
    """Raise if any value is below `least`: now if they are known, or else when the graph runs."""
    known = tf.get_static_value(values)
    if known is None:
        tf.debugging.assert_greater_equal(values, np.float64(least), message)
    elif np.any(known < least):
        raise ValueError(message)


def finite(value: tf.Tensor, message: str) -> tf.Tensor:
    """Return the value, or raise `InvalidArgumentError` if it is not finite. XLA drops
    the check.
    """
    with tf.control_dependencies([tf.debugging.check_numerics(tf.stop_gradient(value), message)]):
        return tf.identity(value)


def as_seed(seed: Any) -> tf.Tensor:
    """Return a seed for TensorFlow's stateless random operations.

    An integer always gives the same seed, None follows `tf.random.set_seed`, and a
    `tfp.util.SeedStream` gives its next seed.
    """
    seed = seed() if callable(seed) else seed
    if isinstance(seed, int):
        seed %= 2**32  # A stream's have 512 bits.
    if seed is not None and tf.convert_to_tensor(seed).shape.rank == 0:
        seed = tf.stack([0, tf.cast(seed, tf.int32)])
    return tfp.random.sanitize_seed(seed)


def as_generator(seed: Any) -> np.random.Generator:
    """Return NumPy's generator for a NumPy seed, or for the next seed of a
    `tfp.util.SeedStream`.
    """
    return np.random.default_rng(seed() if callable(seed) else seed)
