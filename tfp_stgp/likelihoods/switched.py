"""GPflow's `SwitchedLikelihood`, for which the last column of Y picks each row's likelihood.

Its parts are used one at a time, each with the rows of the others marked as not observed. So a part
keeps its own closed forms and checks, and no shape depends on the data.
"""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Likelihood, ScalarLikelihood, SwitchedLikelihood

from tfp_stgp.foundations.conversion import first_bad_cell
from tfp_stgp.foundations.subclasses import overrides


def is_switched(likelihood: Any) -> bool:
    return isinstance(likelihood, SwitchedLikelihood)


def parts_of(likelihood: Likelihood) -> list[Likelihood]:
    """Return the likelihoods that a row may have. An ordinary likelihood is its own only part."""
    return list(likelihood.likelihoods) if is_switched(likelihood) else [likelihood]


def count_targets(likelihood: Likelihood, columns: int) -> int:
    """Return how many of the columns of Y hold observations."""
    return columns - 1 if is_switched(likelihood) else columns


def targets_by_part(likelihood: Likelihood, Y: Any) -> list[tuple[Likelihood, Any]]:
    """Return each part with its observations, which are NaN in the rows of the other parts.

    :param Y: an array or a tensor, as the user gives it.
    """
    if not is_switched(likelihood):
        return [(likelihood, Y)]
    where = tf.where if tf.is_tensor(Y) else np.where
    return [
        (part, where(Y[..., -1:] == number, Y[..., :-1], np.nan))
        for number, part in enumerate(likelihood.likelihoods)
    ]


def require_usable_parts(likelihood: SwitchedLikelihood) -> None:
    name = type(likelihood).__name__
    if changed := overrides(likelihood, SwitchedLikelihood):
        raise TypeError(
            f"{name} overrides {', '.join(f'`{x}`' for x in sorted(changed))}, but inference calls "
            "only the likelihoods in its list. Make the change in a subclass of one of those."
        )
    if not likelihood.likelihoods:
        raise ValueError(f"{name} needs at least one likelihood in its list.")
    for part in likelihood.likelihoods:
        if not isinstance(part, ScalarLikelihood) or is_switched(part):
            raise TypeError(
                f"{name} takes a flat list of likelihoods with one latent value for each cell of "
                f"Y, such as Gaussian() and Poisson(), but it holds a {type(part).__name__}."
            )


def choice_rule(likelihood: SwitchedLikelihood) -> str:
    """Return the rule for the last column of Y, as text for an error message."""
    return (
        "The last column of Y picks each row's likelihood, so it must hold whole numbers from 0 to "
        f"{len(likelihood.likelihoods) - 1}"
    )


def has_valid_choice(likelihood: SwitchedLikelihood, Y: Any) -> tf.Tensor:
    """Return which rows [..., 1] pick a part, or have no observation and so need none."""
    picks = tf.reduce_any(Y[..., -1:] == np.arange(len(likelihood.likelihoods)), -1, keepdims=True)
    return picks | tf.reduce_all(tf.math.is_nan(Y[..., :-1]), -1, keepdims=True)


def require_valid_choices(likelihood: SwitchedLikelihood, Y: np.ndarray) -> None:
    if Y.shape[-1] < 2:
        raise ValueError(
            f"{choice_rule(likelihood)}, but Y has only one column. Give np.hstack([Y, index])."
        )
    with tf.init_scope():  # A graph may be being traced around these known values.
        valid = has_valid_choice(likelihood, Y).numpy()
    if not valid.all():
        bad = ~valid & (np.arange(Y.shape[-1]) == Y.shape[-1] - 1)
        raise ValueError(f"{first_bad_cell(Y, bad, 'Y')}. {choice_rule(likelihood)}.")
