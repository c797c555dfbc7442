"""Checks that a likelihood suits the data and the way in which its sites are made."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from check_shapes.exceptions import ShapeMismatchError

from tfp_stgp.foundations.conversion import first_bad_cell
from tfp_stgp.likelihoods import pointwise, switched

from ..rules.site_rules import Rule
from ..rules.targets import Targets


def require_likelihood(likelihood: Any) -> None:
    if not isinstance(likelihood, gpflow.likelihoods.Likelihood):
        raise TypeError(
            "`likelihood` must be a GPflow likelihood object, such as "
            f"gpflow.likelihoods.Poisson(), but it is {likelihood!r}."
        )
    if switched.is_switched(likelihood):
        switched.require_usable_parts(likelihood)


def usable(rule: Any, likelihood: Any) -> Rule:
    """Return the rule, or raise an error if it is no rule or cannot take the likelihood."""
    if not isinstance(rule, Rule):
        raise TypeError(
            f"`inference` must be a rule such as stgp.inference.CVI(), but it is {rule!r}."
        )
    for part in switched.parts_of(likelihood):
        rule.require_usable(part)
    return rule


def require_rows_fit(rule: Rule, targets: Targets) -> None:
    """Raise a clear error if the likelihood cannot give the rule what it needs of the first row."""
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
    X, Y = targets.X[:1], targets.Y[:1]
    F = tf.zeros([2, 1, latents], X.dtype)
    try:
        if rule.linearised:
            values, variance = pointwise.moments(likelihood, X, F)
        else:
            values, variance = pointwise.log_density(likelihood, X, F, Y), 1.0
    except NotImplementedError as error:
        needs = "_conditional_mean and _conditional_variance" if rule.linearised else "log density"
        others = "CVI, PowerEP or Laplace" if rule.linearised else "ExtendedEP or StatisticalEP"
        raise ValueError(
            f"{type(rule).__name__} needs the {needs} of {name}. Define that, or use {others}."
        ) from error
    except ZeroDivisionError:
        values, variance = F, np.inf
    except (tf.errors.InvalidArgumentError, ValueError, ShapeMismatchError) as error:
        raise ValueError(
            f"{name} fails on these data. Its parameters must each be one number, one for each of "
            f"the {columns} column(s) of Y, or a function of X. It said: {error}"
        ) from error
    if values.shape[:2] != [2, 1] or (not targets.joint and values.shape[2] != columns):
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
    """Raise an error if a target has no finite log density at f = -3, 0.5 or 3.

    This check serves likelihoods whose support is not known.
    """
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
