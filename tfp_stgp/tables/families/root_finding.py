"""Inverting a distribution function for many rows at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import elementwise

_FIRST_HALF_WIDTH = 0.5
_TOLERANCES = {"xatol": 1e-9, "fatol": 1e-9}
_FARTHEST_SCORE = 8.0  # Beyond this normal score, a probability cannot be told from 1.


def increasing_root(
    score: Callable[[np.ndarray, np.ndarray], np.ndarray], target: Any, rows: np.ndarray
) -> np.ndarray:
    """Return, for each of the rows [n], the x at which `score(x, rows)` equals its target.

    The score must increase with x, and the search is fastest if it is roughly x itself.
    """
    targets = np.full(len(rows), np.clip(target, -_FARTHEST_SCORE, _FARTHEST_SCORE))

    def excess(x: np.ndarray, rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return score(x, rows) - targets

    ends = elementwise.bracket_root(
        excess, targets - _FIRST_HALF_WIDTH, targets + _FIRST_HALF_WIDTH, args=(rows, targets)
    )
    root = elementwise.find_root(excess, ends.bracket, args=(rows, targets), tolerances=_TOLERANCES)
    if not root.success.all():
        raise FloatingPointError("A quantile is too far in the tail to find. Lower the level.")
    return np.asarray(root.x)
