"""GPflow's `ChangePoints`, as independent processes that are each faded in and out in time.

    f(t) = Σ w_i(t) f_i(t),    w_i(t) = σ(s_{i-1} (t - t_{i-1})) σ(-s_i (t - t_i))

Here t_i are the sorted locations and s_i their steepnesses (Lloyd et al., 2014). The first regime
never fades in, and the last never fades out. Each f_i keeps its own state-space form.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf
from gpflow.kernels import ChangePoints


class Regime(NamedTuple):
    """The weight w_i of one of the kernels of a `ChangePoints` over time."""

    kernel: ChangePoints
    number: int

    def weights(self, X: tf.Tensor) -> tf.Tensor:
        """Return the weight [N, 1] at the times of the rows X."""
        locations = tf.sort(tf.reshape(self.kernel.locations, [-1]))
        logits = tf.reshape(self.kernel.steepness, [-1]) * (X[:, :1] - locations)
        ones = tf.ones_like(X[:, :1])
        started = tf.sigmoid(logits[:, self.number - 1, None]) if self.number else ones
        if self.number == len(self.kernel.kernels) - 1:
            return started
        return started * tf.sigmoid(-logits[:, self.number, None])

    def variance(self, X: tf.Tensor, *_: object) -> tf.Tensor:
        """Return the factor [N] by which the weight multiplies each row's variance."""
        return tf.square(self.weights(X)[:, 0])


def joint_weights(regimes: Sequence[Regime], X: tf.Tensor) -> tf.Tensor:
    """Return the weight [N, 1] of a process that is in all of these regimes at once."""
    return math.prod(regime.weights(X) for regime in regimes)
