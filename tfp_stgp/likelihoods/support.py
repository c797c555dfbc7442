"""Refusing targets that a likelihood gives no probability."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.likelihoods import Likelihood

from .._conversion import first_bad_cell
from .counts import Counts


def _support(likelihood: Likelihood, Y: Any) -> tuple[Any, str]:
    """Which cells are allowed, and those in words. Y is an array or a tensor."""
    whole = (Y >= 0) & (Y // 1 == Y)
    if isinstance(likelihood, known.Poisson | Counts):
        return whole, "counts: whole numbers from 0 up. For a rate, give the count and an exposure"
    if isinstance(likelihood, known.Bernoulli):
        return whole & (Y <= 1), "labels 0 and 1. Recode them, for example as Y > 0"
    if isinstance(likelihood, known.Ordinal | known.Softmax | known.MultiClass):
        count = getattr(likelihood, "num_bins", None) or likelihood.num_classes
        return whole & (count > Y), f"whole labels from 0 to {count - 1}"
    if isinstance(likelihood, known.Exponential):
        return Y >= 0, "values from 0 up"
    if isinstance(likelihood, known.Gamma):
        return Y > 0, "values above 0"
    if isinstance(likelihood, known.Beta):
        return (Y >= 0) & (Y <= 1), "proportions from 0 to 1"
    return abs(Y) < np.inf, "finite values"


def _require_exposures(likelihood: Likelihood, X: np.ndarray) -> None:
    if not isinstance(likelihood, Counts) or likelihood.exposure_column is None:
        return
    column = likelihood.exposure_column
    if not -X.shape[-1] < column < X.shape[-1]:
        raise ValueError(
            f"`exposure_column` is {column}, but X has only {X.shape[-1] - 1} column(s) after time."
        )
    negative = (X < 0) & (np.arange(X.shape[-1]) == column % X.shape[-1])
    if negative.any():
        raise ValueError(f"{first_bad_cell(X, negative, 'X')}. An exposure cannot be negative.")


def require_in_support(likelihood: Likelihood, X: np.ndarray, Y: np.ndarray) -> None:
    allowed, words = _support(likelihood, np.nan_to_num(Y))
    bad = ~allowed & ~np.isnan(Y)
    if bad.any():
        raise ValueError(
            f"{first_bad_cell(Y, bad, 'Y')}, so row {np.argwhere(bad)[0, -2]} is impossible. "
            f"{type(likelihood).__name__} takes {words}. Use NaN for a value that was not observed."
        )
    _require_exposures(likelihood, X)
    if not isinstance(likelihood, Counts):
        return
    bad = (Y > 0) & (likelihood.exposure_at(X) == 0).numpy()
    if bad.any():
        raise ValueError(
            f"{first_bad_cell(Y, bad, 'Y')}, but the exposure of row {np.argwhere(bad)[0, -2]} is "
            "zero. Correct the exposure, or set the count to NaN."
        )


def _after(condition: tf.Tensor, message: str, value: tf.Tensor) -> tf.Tensor:
    with tf.control_dependencies([tf.Assert(tf.reduce_all(condition), [message])]):
        return tf.identity(value)


def in_support(likelihood: Likelihood, X: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """Y, checked now if its values are known and otherwise when the graph runs."""
    inputs, targets = tf.get_static_value(X), tf.get_static_value(Y)
    if inputs is not None and targets is not None:
        require_in_support(likelihood, inputs, targets)
        return Y
    allowed, words = _support(likelihood, Y)
    return _after(allowed | tf.math.is_nan(Y), f"Y must hold NaN or {words}", Y)


def with_exposures(likelihood: Likelihood, X: tf.Tensor) -> tf.Tensor:
    """X, checked in the same way."""
    if (inputs := tf.get_static_value(X)) is not None:
        _require_exposures(likelihood, inputs)
    elif isinstance(likelihood, Counts) and likelihood.exposure_column is not None:
        return _after(X[..., likelihood.exposure_column] >= 0, "An exposure cannot be negative", X)
    return X
