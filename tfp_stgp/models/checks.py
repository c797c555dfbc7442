"""Checks on data and queries, with errors that say what to change."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .. import _conversion
from .._conversion import as_array, as_tensor, first_bad_cell, require_finite
from .._tracing import map_tensors
from ..inference.rules import Rule
from ..inference.targets import Targets
from ..likelihoods import pointwise


def require_no_infinite_targets(Y: np.ndarray) -> None:
    if np.isinf(Y).any():
        raise ValueError(
            f"{first_bad_cell(Y, np.isinf(Y), 'Y')}. Targets cannot be infinite: "
            "use NaN for a value that was not observed."
        )


def as_data(
    data: Any, may_be_empty: bool = False, copy: bool = True
) -> tuple[np.ndarray, np.ndarray]:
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
    require_finite(X, "X")
    require_no_infinite_targets(Y)
    if not may_be_empty and np.isnan(Y).all():
        raise ValueError("Nothing is observed: Y is empty or all NaN. Give at least one value.")
    return X, Y


def as_queries(Xnew: Any, width: int) -> tf.Tensor:
    """[..., N, width] in float64, and finite."""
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
    return _conversion.finite(
        value,
        f"{what} is not finite. Check that the mean function and the noise are finite at every "
        "row, and that no parameter is extreme; if so, rescale the data or raise the noise",
    )


def require_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, gpflow.likelihoods.Likelihood):
        raise TypeError(
            "`likelihood` must be a GPflow likelihood object, such as "
            f"gpflow.likelihoods.Poisson(), but it is {likelihood!r}."
        )
    if isinstance(likelihood, gpflow.likelihoods.SwitchedLikelihood):
        raise TypeError(
            "SwitchedLikelihood is not supported. Put the index in a column of X, and choose by it "
            "in the `_scalar_log_prob` of your own gpflow.likelihoods.ScalarLikelihood."
        )


def require_rows_fit(rule: Rule, targets: Targets) -> None:
    """Try on one row what the rule will ask of the likelihood."""
    likelihood, columns = targets.likelihood, targets.Y.shape[1]
    if pointwise.is_gaussian(likelihood):
        return
    name, latents = type(likelihood).__name__, pointwise.count_latents(likelihood, columns)
    if targets.joint and columns != (wanted := pointwise.count_columns(likelihood, columns)):
        raise ValueError(f"{name} takes {wanted} column(s) of Y, but Y has {columns}.")
    if targets.joint and not np.all(targets.observed):
        raise ValueError(
            f"{name} takes a row of Y as a whole, so a row must be all NaN or have no NaN."
        )
    _, X, Y, _ = map_tensors(lambda x: x[:1], targets)
    F = tf.zeros([2, 1, latents], X.dtype)
    try:
        if rule.linearised:
            found, variance = pointwise.moments(likelihood, X, F)
        else:
            found, variance = pointwise.log_density(likelihood, X, F, Y), 1.0
    except NotImplementedError as error:
        needs = "_conditional_mean and _conditional_variance" if rule.linearised else "log density"
        others = "CVI, PowerEP or Laplace" if rule.linearised else "ExtendedEP or StatisticalEP"
        raise ValueError(
            f"{type(rule).__name__} needs the {needs} of {name}. Define that, or use {others}."
        ) from error
    except ZeroDivisionError:
        found, variance = F, np.inf
    except (tf.errors.InvalidArgumentError, ValueError) as error:
        raise ValueError(
            f"{name} fails on these data. Its parameters must each be one number, one for each of "
            f"the {columns} column(s) of Y, or a function of X. It said: {error}"
        ) from error
    if found.shape[:2] != [2, 1] or (not targets.joint and found.shape[2] != columns):
        raise ValueError(
            f"{name} holds a value for each row, or for columns that Y lacks. Rows are sorted by "
            "time, so put such values in a column of X. For counts, use "
            "stgp.likelihoods.Poisson(exposure_column=...)."
        )
    if not np.all(np.isfinite(variance) & (np.asarray(variance) >= 0)):
        raise ValueError(
            f"{name} has no finite variance, which {type(rule).__name__} needs. Use CVI instead."
        )


def require_possible(rule: Rule, likelihood: Any, X: np.ndarray, Y: np.ndarray) -> None:
    """For likelihoods whose support is not known: a target that no f from -3 to 3 allows."""
    if rule.linearised or pointwise.is_gaussian(likelihood):
        return
    dtype, seen = gpflow.default_float(), ~np.isnan(Y)
    targets = Targets.of(likelihood, *(tf.constant(x, dtype) for x in (X, np.nan_to_num(Y), seen)))
    shape = [3, len(X), pointwise.count_latents(likelihood, Y.shape[1])]
    F = tf.broadcast_to(tf.constant([-3, 0.5, 3], dtype)[:, None, None], shape)
    pointwise.require_one_density(likelihood, targets.X, F, targets.Y)
    possible = np.isfinite(pointwise.log_density(likelihood, targets.X, F, targets.Y)).any(0)
    if (bad := seen & ~possible).any():
        raise ValueError(
            f"{first_bad_cell(Y, bad, 'Y')}, so row {np.argwhere(bad)[0, 0]} is impossible: its "
            f"log density under {type(likelihood).__name__} is not finite. Correct it, or use NaN."
        )
