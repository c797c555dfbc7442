"""Scoring a map maker on held-out places, in the same way for us and for the peers."""

import time
from collections.abc import Callable

import numpy as np

# From places [N, 2], their values [N] and other places [M, 2], to means and variances [M].
MapMaker = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def score(maker: MapMaker, X: np.ndarray, y: np.ndarray, folds: np.ndarray) -> dict[str, float]:
    """Predict each fold from all the other rows. Those of fold -1 are never held out."""
    began, mean, variance = time.process_time(), np.zeros(len(y)), np.ones(len(y))
    for fold in range(folds.max() + 1):
        held = folds == fold
        mean[held], variance[held] = maker(X[~held], y[~held], X[held])
    squares, variance = (mean - y)[folds >= 0] ** 2, variance[folds >= 0]
    return {
        "rmse": float(np.sqrt(squares.mean())),
        "coverage": float(np.mean(squares < 1.959964**2 * variance)),
        "nlpd": float(np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2),
        "seconds": time.process_time() - began,
    }
