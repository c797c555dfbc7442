"""Any target as values about as large as f, and about Gaussian, from which a fit starts."""

import numpy as np
from scipy.special import expit, logit

from .options import COUNTS
from .rows import Columns

_OUTLIER = 6.0  # robust standard deviations


def _sizes(X: np.ndarray, columns: Columns) -> np.ndarray:
    return X[:, -1] if columns.exposure or columns.trials else np.ones(len(X))


def events_in_a_row(y: np.ndarray) -> float:
    """The mean of a Poisson count that is zero as often as these amounts are."""
    return float(-np.log((np.sum(y == 0) + 0.5) / (len(y) + 1)))


def usual_level(X: np.ndarray, y: np.ndarray, columns: Columns, name: str) -> float:
    """Of f, if it were the same in every row."""
    size = _sizes(X, columns).sum()
    if name in COUNTS:
        return float(np.log((y.sum() + 0.5) / (size or 1)))
    if name in ("bernoulli", "binomial"):
        return float(logit((y.sum() + 0.5) / (size + 1)))
    if name == "lognormal":
        return float(np.log(y).mean())
    return float(np.log(y.mean())) if name in ("gamma", "tweedie") else 0.0


def working_values(X: np.ndarray, y: np.ndarray, columns: Columns, name: str) -> np.ndarray:
    """One more event or trial gives every row a finite value. A stretch undoes its pull."""
    level, sizes = usual_level(X, y, columns, name), _sizes(X, columns)
    if name in COUNTS:
        stretch = 1 + 1 / (y.mean() + 0.01)
        return np.asarray(level + stretch * np.log((y + 1) / (np.exp(level) * sizes + 1)))
    if name == "tweedie":
        event = min(y.mean() / events_in_a_row(y), np.median(y[y > 0]))
        return np.asarray(level + (1 + event / y.mean()) * np.log((y + event) / (y.mean() + event)))
    share = expit(level)
    if name == "bernoulli":
        return np.asarray(level + (y - share) / (share * (1 - share)))
    if name == "binomial":
        added = 0.5 / min(share, 1 - share)  # trials, which hold half of the rarer outcome
        change = logit((y + added * share) / (sizes + added)) - level
        return np.asarray(level + (1 + added / np.maximum(sizes, 1)) * change)
    if name in ("lognormal", "gamma"):
        return np.asarray(np.log(y))
    return y.clip(-_OUTLIER, _OUTLIER) if name == "student-t" else y
