"""When a loss has stopped falling."""

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.linalg.factor import rounding

WINDOW, LONG_WINDOW = 12, 100
_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE = 2e-3, 1e-6


def default_rounding() -> float:
    return rounding(tf.as_dtype(gpflow.default_float()))


def tolerance(loss: float) -> float:
    """A change too small to matter: a few thousandths of a nat, or a tiny share of the loss."""
    return max(_ABSOLUTE_TOLERANCE, max(_RELATIVE_TOLERANCE, 30 * default_rounding()) * abs(loss))


def has_levelled_off(losses: list[float], nats: float = 0.0) -> bool:
    """Whether the latest losses lie within the tolerance, or within `nats` if that is more."""
    if len(losses) < WINDOW:
        return False
    return bool(np.ptp(losses[-WINDOW:]) < max(nats, tolerance(losses[-1])))


def has_stopped_drifting(losses: list[float]) -> bool:
    """However much the loss goes up and down."""
    if len(losses) < 2 * LONG_WINDOW or len(losses) % LONG_WINDOW:
        return False
    halves = np.reshape(losses[-LONG_WINDOW:], (2, -1))
    return bool(np.ptp(halves.mean(1)) < max(0.05 * np.ptp(halves), 10 * tolerance(losses[-1])))
