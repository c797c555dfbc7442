"""Checks on data and queries, with errors that say what to change."""

import warnings
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations import conversion
from tfp_stgp.foundations.conversion import as_array, as_tensor, first_bad_cell, require_finite


def require_no_infinite_targets(Y: np.ndarray) -> None:
    if np.isinf(Y).any():
        raise ValueError(
            f"{first_bad_cell(Y, np.isinf(Y), 'Y')}. Targets cannot be infinite: "
            "use NaN for a value that was not observed."
        )


def _warn_of_other_order(X: Any, Y: Any) -> None:
    """Rows are paired by position, so warn where pandas would pair them otherwise."""
    first: Any = getattr(X, "index", None)
    second = getattr(Y, "index", None)
    if not (hasattr(first, "isin") and hasattr(second, "isin")) or first.equals(second):
        return
    if first.isin(second).all():
        warnings.warn(
            "The indexes of X and Y hold the same labels in different orders, but their rows are "
            "paired by position. To pair them by label, give Y.reindex(X.index). Otherwise pass "
            "Y.to_numpy().",
            stacklevel=3,
        )


def as_data(
    data: Any, may_be_empty: bool = False, copy: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Check a pair (X [N, D], Y [N, P]), and return it as arrays. NaN in Y is not observed."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError("`data` must be a pair (X, Y) of arrays shaped [N, D] and [N, P].")
    if any(
        isinstance(part, tf.Variable) or hasattr(part, "unconstrained_variable") for part in data
    ):
        raise TypeError(
            "X and Y are sorted once, so a variable's later values would be missed. Pass arrays, "
            "and set `model.data = (X, Y)` to change them."
        )
    X, Y = as_array(data[0], "X", copy), as_array(data[1], "Y", copy)
    for name, array, shape in (("X", X, "[N, D], with time in column 0"), ("Y", Y, "[N, P]")):
        if array.ndim != 2 or array.shape[1] == 0:
            hint = f" Use np.asarray({name})[:, None] for one column." if array.ndim == 1 else ""
            raise ValueError(
                f"{name} must have shape {shape}, but it has shape {array.shape}.{hint}"
            )
    if len(X) != len(Y):
        raise ValueError(
            f"X has {len(X)} rows and Y has {len(Y)}. They need one row each per observation."
        )
    _warn_of_other_order(*data)
    require_finite(X, "X")
    require_no_infinite_targets(Y)
    if not may_be_empty:
        require_observed(Y)
    return X, Y


def require_observed(Y: np.ndarray) -> None:
    if np.isnan(Y).all():
        raise ValueError("Nothing is observed: Y is empty or all NaN. Give at least one value.")


def as_queries(Xnew: Any, width: int) -> tf.Tensor:
    """Check the rows to predict, and return them as a float64 tensor [..., N, width]."""
    X = as_tensor(Xnew, "Xnew")
    if X.shape.rank is None:
        X = tf.ensure_shape(X, [None, width])
    if X.shape.rank < 2 or X.shape[-1] not in (width, None):
        raise ValueError(
            f"Xnew must have shape [N, {width}], with the columns of the training X, "
            f"but it has shape {X.shape}."
        )
    values = tf.get_static_value(X)
    if values is not None:
        require_finite(values, "Xnew")
        return X
    X = tf.ensure_shape(X, [*X.shape[:-1], width])
    return tf.debugging.check_numerics(X, "Xnew must be finite")


def finite(value: tf.Tensor, what: str) -> tf.Tensor:
    """Return the value, or raise an error that calls it `what` if it is not finite."""
    return conversion.finite(
        value,
        f"{what} is not finite. Check that the mean function and the noise are finite at every "
        "row, and that no parameter is extreme; if so, rescale the data or raise the noise",
    )
