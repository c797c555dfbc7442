"""Tests of whether the training loss has stopped falling."""

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.linalg.factor import rounding

# Each test looks at this many of the latest steps.
WINDOW, LONG_WINDOW = 12, 100
# The first is in nats, and the second is a fraction of the loss.
_ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE = 2e-3, 1e-6


def default_rounding() -> float:
    """Return the relative rounding error of GPflow's default float."""
    return rounding(tf.as_dtype(gpflow.default_float()))


def tolerance(loss: float) -> float:
    """Return the size, in nats, below which a change in this loss does not matter."""
    return max(_ABSOLUTE_TOLERANCE, max(_RELATIVE_TOLERANCE, 30 * default_rounding()) * abs(loss))


def has_levelled_off(losses: list[float], nats: float = 0.0) -> bool:
    """Return whether the last `WINDOW` losses lie within the tolerance, or `nats` if larger."""
    if len(losses) < WINDOW:
        return False
    return bool(np.ptp(losses[-WINDOW:]) < max(nats, tolerance(losses[-1])))


def has_stopped_drifting(losses: list[float]) -> bool:
    """Return whether a loss that may oscillate has stopped falling on average.

    The test compares the means of the two halves of the last `LONG_WINDOW` losses. It runs once
    every `LONG_WINDOW` steps, starting after two such windows.
    """
    if len(losses) < 2 * LONG_WINDOW or len(losses) % LONG_WINDOW:
        return False
    halves = np.reshape(losses[-LONG_WINDOW:], (2, -1))
    return bool(np.ptp(halves.mean(1)) < max(0.05 * np.ptp(halves), 10 * tolerance(losses[-1])))
