"""`KerasModel.export`, which adds Keras's endpoint `serve` to what `stgp.export` writes."""

import os
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from tfp_stgp.persistence.exporting import write_saved_model

# Rounding to float32 may move an input by this share of the usual gap between its values.
_HARMLESS_SHARE_OF_GAP = 0.01
_FLOAT32_ROUNDING = 2.0**-24

_NEEDS_FLOAT64 = (
    "X came as float32, which may be too coarse for this model's inputs. Pass it as float64. A "
    'TFSMLayer rounds its input unless it is made with dtype="float64".'
)


def require_saved_model_format(format: str) -> None:
    if format != "tf_saved_model":
        raise ValueError(
            f"A KerasModel cannot be exported with format={format!r}, because its graph needs "
            'TensorFlow\'s own linear algebra in float64. Use format="tf_saved_model", which '
            "needs only TensorFlow to run, or keep the whole model with save('model.keras')."
        )


def _as_spec(input_signature: Any, width: int) -> tf.TensorSpec:
    """Return the one input that the user's signature describes."""
    given = tf.nest.flatten(input_signature)
    kinds = tf.TensorSpec, keras.InputSpec, keras.KerasTensor, tf.Tensor
    if len(given) == 1 and isinstance(given[0], kinds) and not isinstance(input_signature, dict):
        (X,) = given
        shape, dtype = tf.TensorShape(X.shape), tf.as_dtype(X.dtype or "float64")
        if shape.is_compatible_with([None, width]) and dtype in (tf.float32, tf.float64):
            name = getattr(X, "name", None) or "X"
            return tf.TensorSpec(shape.merge_with([None, width]), dtype, name)
    raise ValueError(
        "`input_signature` must describe X alone, in float64 or float32, as "
        f'[tf.TensorSpec([None, {width}], "float64")] does, but it is {input_signature!r}.'
    )


def _float32_limits(model: Any, width: int) -> np.ndarray:
    """Return the largest magnitude [D] at which each column of X is accurate enough in float32."""
    if not hasattr(model, "data"):
        return np.zeros(width)  # The model does not show its rows, so nothing is known to be safe.
    gaps = [np.diff(np.unique(column)) for column in np.asarray(model.data[0]).T]
    usual_gaps = np.array([np.median(x) if len(x) else np.inf for x in gaps])
    return _HARMLESS_SHARE_OF_GAP * usual_gaps / _FLOAT32_ROUNDING


def _serving_function(predict: Callable[..., Any], largest: np.ndarray) -> Any:
    """Return a function from X to the mean and variance of y, like `KerasModel.call`.

    It fails on float32 inputs whose magnitude exceeds `largest` [D].
    """

    def serve(X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        exact = tf.cast(X, tf.float64)
        checks = []
        if X.dtype == tf.float32:
            checks.append(tf.Assert(~tf.reduce_any(tf.abs(exact) > largest), [_NEEDS_FLOAT64]))
        with tf.control_dependencies(checks):
            moments = predict(tf.identity(exact))
        return moments["y_mean"], moments["y_variance"]

    return tf.function(serve, autograph=False)


def export_for_keras(model: Any, path: str | os.PathLike[str], input_signature: Any) -> list[Any]:
    """Write the model's export with the endpoint `serve`, and return the inputs that it takes."""
    specs: list[tf.TensorSpec] = []

    def add_serve(module: Any, signatures: dict[str, Any]) -> None:
        width = module.predict.input_signature[0].shape[1]
        if input_signature is None:
            # A TFSMLayer casts to float32 by default, which suits most inputs but not timestamps.
            specs.extend(tf.TensorSpec([None, width], x, "X") for x in (tf.float64, tf.float32))
            largest = _float32_limits(model, width)
        else:
            specs.append(_as_spec(input_signature, width))
            largest = np.full(width, np.inf)  # The user has chosen the precision.
        module.serve = _serving_function(module.predict, largest)
        traces = [module.serve.get_concrete_function(spec) for spec in specs]
        signatures["serve"] = traces[0]
        if input_signature is not None:
            by_name = tf.function(lambda X: module.predict(tf.cast(X, tf.float64)), autograph=False)
            signatures["serving_default"] = by_name.get_concrete_function(specs[0])

    write_saved_model(model, path, add_serve)
    return specs
