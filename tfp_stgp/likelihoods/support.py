"""Refusing targets that a likelihood gives no probability."""

import numpy as np
from gpflow import likelihoods as known
from gpflow.likelihoods import Likelihood

from .._conversion import first_bad_cell
from .counts import Counts


def _support(likelihood: Likelihood, Y: np.ndarray) -> tuple[np.ndarray, str]:
    """Which cells are allowed, and those in words."""
    whole = (Y >= 0) & (np.round(Y) == Y)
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
    return np.ones(Y.shape, bool), "anything"


def require_exposures(likelihood: Likelihood, X: np.ndarray) -> None:
    if not isinstance(likelihood, Counts) or (column := likelihood.exposure_column) is None:
        return
    if not -X.shape[-1] < column < X.shape[-1]:
        raise ValueError(
            f"`exposure_column` is {column}, but X has only {X.shape[-1] - 1} column(s) after time."
        )
    negative = (X < 0) & (np.arange(X.shape[-1]) == column % X.shape[-1])
    if negative.any():
        raise ValueError(f"{first_bad_cell(X, negative, 'X')}. An exposure cannot be negative.")


def require_in_support(likelihood: Likelihood, X: np.ndarray, Y: np.ndarray) -> None:
    allowed, words = _support(likelihood, Y)
    if (bad := ~allowed & ~np.isnan(Y)).any():
        raise ValueError(
            f"{first_bad_cell(Y, bad, 'Y')}, so row {np.argwhere(bad)[0, -2]} is impossible. "
            f"{type(likelihood).__name__} takes {words}. Use NaN for a value that was not observed."
        )
    require_exposures(likelihood, X)
    if (
        isinstance(likelihood, Counts)
        and (bad := (Y > 0) & (likelihood.exposure_at(X) == 0).numpy()).any()
    ):
        raise ValueError(
            f"{first_bad_cell(Y, bad, 'Y')}, but the exposure of row {np.argwhere(bad)[0, -2]} is "
            "zero. Correct the exposure, or set the count to NaN."
        )
