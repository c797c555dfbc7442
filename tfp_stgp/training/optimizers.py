"""Using Keras optimisers inside our own graphs, and the default step sizes for minibatches."""

from collections.abc import Sequence
from typing import Any

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.networks import keras_is_on_tensorflow

_LEARNING_RATE, _DECAY_STEPS = 0.1, 100


def build(optimizer: Any, variables: Sequence[tf.Variable]) -> None:
    """Make an optimiser create its variables now, and not while a graph is being traced."""
    if variables and hasattr(optimizer, "build") and not getattr(optimizer, "built", False):
        optimizer.build(list(variables))


def descend(
    optimizer: Any, gradients: Sequence[tf.Tensor], variables: Sequence[tf.Variable]
) -> None:
    """Take one step of the optimiser, if there are any variables."""
    if variables:
        optimizer.apply_gradients(list(zip(gradients, variables, strict=True)))


def decaying_adam() -> Any:
    """Return Adam with a learning rate that decays as 1 / (1 + step / `_DECAY_STEPS`).

    Its low `beta_2` makes it forget the first, large gradients, which would slow it along a ridge.
    """
    optimizers = tf.keras.optimizers
    if not keras_is_on_tensorflow():
        optimizers = gpflow.keras.tf_keras.optimizers
    rate = optimizers.schedules.InverseTimeDecay(_LEARNING_RATE, _DECAY_STEPS, 1)
    return optimizers.Adam(rate, beta_2=0.95)


def site_step_size(share: float, step: tf.Tensor) -> tf.Tensor:
    """Return the sites' step size, for batches that hold this `share` of the rows.

    At first the sites average over about one pass through the rows, and later over more.
    """
    return share / (1 + step / _DECAY_STEPS)
