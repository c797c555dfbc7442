"""Checking that targets lie in a likelihood's support, and that its columns of X are valid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.conversion import first_bad_cell

from . import switched
from .binomial import Binomial
from .censored import Censored, uncensored
from .counts import CountLikelihood
from .exposure import ExposureLikelihood
from .gamma import GammaByMean
from .lognormal import LogNormal
from .tweedie import Tweedie


def _support(likelihood: Likelihood, Y: Any) -> tuple[Any, str]:
    """Return a mask of the valid cells of an array or tensor Y, and a description of the
    support.
    """
    whole = _is_count(Y)
    if isinstance(likelihood, known.Poisson | CountLikelihood):
        return whole, "counts: whole numbers from 0 up. For a rate, give the count and an exposure"
    if isinstance(likelihood, Binomial):
        return whole, "successes: whole numbers from 0 up. For a share, multiply it by the trials"
    if isinstance(likelihood, known.Bernoulli):
        return whole & (Y <= 1), "labels 0 and 1. Recode them, for example as Y > 0"
    if isinstance(likelihood, known.Ordinal | known.Softmax | known.MultiClass):
        count = getattr(likelihood, "num_bins", None) or likelihood.num_classes
        return whole & (count > Y), f"whole labels from 0 to {count - 1}"
    if isinstance(likelihood, known.Exponential | Tweedie):
        return Y >= 0, "values from 0 up"
    if isinstance(likelihood, known.Gamma | GammaByMean | LogNormal):
        return Y > 0, "values above 0. If there are zeros, use stgp.likelihoods.Tweedie"
    if isinstance(likelihood, known.Beta):
        return (Y >= 0) & (Y <= 1), "proportions from 0 to 1"
    return abs(Y) < np.inf, "finite values"


class _SizeColumn(NamedTuple):
    """The column of X that holds each row's exposure or trials."""

    argument: str
    position: int
    allows: Callable[[Any], Any]  # maps an array or a tensor to a mask of its valid entries
    rule: str


def _is_count(values: Any) -> Any:
    return (values >= 0) & (values // 1 == values)


def _size_column(likelihood: Likelihood) -> _SizeColumn | None:
    if isinstance(likelihood, ExposureLikelihood) and likelihood.exposure_column is not None:
        rule = "An exposure cannot be negative"
        return _SizeColumn("exposure_column", likelihood.exposure_column, lambda x: x >= 0, rule)
    if isinstance(likelihood, Binomial) and likelihood.trials_column is not None:
        rule = "Trials must be whole numbers from 0 up"
        return _SizeColumn("trials_column", likelihood.trials_column, _is_count, rule)
    return None


def _require_sizes(likelihood: Likelihood, X: np.ndarray) -> None:
    if (column := _size_column(likelihood)) is None:
        return
    width = X.shape[-1]
    if not -width < column.position < width:
        raise ValueError(
            f"`{column.argument}` is {column.position}, but X has only {width - 1} column(s) "
            "after time."
        )
    bad = ~column.allows(np.nan_to_num(X)) & (np.arange(width) == column.position % width)
    if bad.any():
        raise ValueError(f"{first_bad_cell(X, bad, 'X')}. {column.rule}.")


def _require_sides(likelihood: Censored, X: np.ndarray, outputs: int) -> None:
    columns, width = likelihood.side_columns, X.shape[-1]
    if np.abs(columns).max() >= width or len(columns) not in (1, outputs):
        raise ValueError(
            f"`side_column` is {columns.tolist()}, but it must name one of the {width - 1} "
            f"column(s) of X after time, or one for each of the {outputs} column(s) of Y."
        )
    bad = ~np.isin(X, (-1, 0, 1)) & np.isin(np.arange(width), columns % width)
    if bad.any():
        raise ValueError(
            f"{first_bad_cell(X, bad, 'X')}. A side must be -1 for a value below Y, 1 for one "
            "above it, or 0 for Y itself."
        )


def require_in_support(likelihood: Likelihood, X: np.ndarray, Y: np.ndarray) -> None:
    """Raise an error that names the first impossible cell of the arrays X [N, D] or Y [N, P]."""
    if switched.is_switched(likelihood):
        switched.require_valid_choices(likelihood, Y)
    for part, targets in switched.targets_by_part(likelihood, Y):
        _require_in_own_support(part, X, targets)


def _require_in_own_support(likelihood: Likelihood, X: np.ndarray, Y: np.ndarray) -> None:
    if isinstance(likelihood, Censored):
        _require_sides(likelihood, X, Y.shape[-1])
    likelihood = uncensored(likelihood)
    allowed, words = _support(likelihood, np.nan_to_num(Y))
    bad = ~allowed & ~np.isnan(Y)
    if bad.any():
        raise ValueError(
            f"{first_bad_cell(Y, bad, 'Y')}, so row {np.argwhere(bad)[0, -2]} is impossible. "
            f"{type(likelihood).__name__} takes {words}. Use NaN for a value that was not observed."
        )
    _require_sizes(likelihood, X)
    if isinstance(likelihood, ExposureLikelihood):
        with tf.init_scope():  # A graph may be being traced around these known values.
            bad = (Y > 0) & (likelihood.exposure_at(X) == 0).numpy()
        if bad.any():
            raise ValueError(
                f"{first_bad_cell(Y, bad, 'Y')}, but the exposure of row {np.argwhere(bad)[0, -2]} "
                "is zero. Correct the exposure, or set the value to NaN."
            )
    if isinstance(likelihood, Binomial):
        with tf.init_scope():
            bad = likelihood.trials_at(X).numpy() < Y
        if bad.any():
            raise ValueError(
                f"{first_bad_cell(Y, bad, 'Y')}, which is more successes than row "
                f"{np.argwhere(bad)[0, -2]} has trials. Give them as `trials` or `trials_column`, "
                "or set the successes to NaN."
            )


def _with_assertion(condition: tf.Tensor, message: str, value: tf.Tensor) -> tf.Tensor:
    """Return the value, in a graph that first asserts the condition."""
    with tf.control_dependencies([tf.Assert(tf.reduce_all(condition), [message])]):
        return tf.identity(value)


def checked_targets(likelihood: Likelihood, X: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """Return Y, which is checked now if its values are known and otherwise when the graph runs."""
    inputs, targets = tf.get_static_value(X), tf.get_static_value(Y)
    if inputs is not None and targets is not None:
        require_in_support(likelihood, inputs, targets)
        return Y
    if switched.is_switched(likelihood):
        Y = _with_assertion(
            switched.has_valid_choice(likelihood, Y), switched.choice_rule(likelihood), Y
        )
    for part, targets in switched.targets_by_part(likelihood, Y):
        if isinstance(part, Binomial):
            trials = tf.cast(part.trials_at(X), Y.dtype)
            Y = _with_assertion(
                ~(trials < targets), "Y cannot hold more successes than there are trials", Y
            )
        allowed, words = _support(uncensored(part), targets)
        Y = _with_assertion(allowed | tf.math.is_nan(targets), f"Y must hold NaN or {words}", Y)
    return Y


def checked_inputs(likelihood: Likelihood, X: tf.Tensor) -> tf.Tensor:
    """Return X, whose exposures or trials are checked now if known, or else when the graph runs."""
    inputs = tf.get_static_value(X)
    for part in map(uncensored, switched.parts_of(likelihood)):
        if inputs is not None:
            _require_sizes(part, inputs)
        elif (column := _size_column(part)) is not None:
            X = _with_assertion(column.allows(X[..., column.position]), column.rule, X)
    return X
