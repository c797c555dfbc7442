"""Choosing which of a model's Keras networks go into training mode, and warning of the rest.

Training mode matters to layers such as `Dropout` and `BatchNormalization`.
"""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.networks import networks_in
from tfp_stgp.foundations.training_mode import in_training_mode, layers_with_modes

_IN_A_KERNEL = (
    "a kernel must be the same function in each of its calls, or its values are no covariance. "
    "In a kernel, use LayerNormalization and a `kernel_regularizer` instead"
)
_IN_CHUNKS = (
    "a ChunkedGPR needs a fixed objective for its two passes over the chunks. Use "
    "LayerNormalization and a `kernel_regularizer` instead, or a model that holds its rows"
)
_FIXED_OBJECTIVE = (
    "the default optimiser (L-BFGS or Rprop) needs a fixed objective. To train them as Keras "
    "does, pass an optimiser such as `optimizer=keras.optimizers.Adam(0.05)`"
)


def _warn(networks: list[Any], reason: str) -> None:
    names = sorted({type(x).__name__ for network in networks for x in layers_with_modes(network)})
    if names:
        warnings.warn(
            f"The {' and '.join(names)} layers stay as they are for predictions during this fit, "
            f"because {reason}.",
            stacklevel=4,
        )


def networks_to_switch(model: Any, needs_fixed_objective: bool = False) -> list[Any]:
    """Return the networks to put in training mode, and warn of any that must do without it."""
    networks = [x for x in networks_in(model) if layers_with_modes(x)]
    if not networks:
        return []
    kernels = (x for x in model.submodules if isinstance(x, gpflow.kernels.Kernel))
    in_kernels = {id(x) for kernel in kernels for x in networks_in(kernel)}
    _warn([x for x in networks if id(x) in in_kernels], _IN_A_KERNEL)
    networks = [x for x in networks if id(x) not in in_kernels]
    in_chunks = getattr(model, "reads_in_python", False)
    if in_chunks or needs_fixed_objective:
        _warn(networks, _IN_CHUNKS if in_chunks else _FIXED_OBJECTIVE)
        return []
    return networks


def moving_statistics(networks: Sequence[Any]) -> list[tf.Variable]:
    """Return the variables that a call in training mode may change."""
    return [x for network in networks for x in network.non_trainable_weights]


def training_mode(model: Any) -> contextlib.AbstractContextManager[None]:
    """Put the model's Keras networks in training mode for the length of a `with` block.

    `stgp.fit` and `KerasModel` do this themselves. In your own loop, compute the loss inside the
    block, and predict outside it. A network in a kernel stays as it is, with a warning.

    :param model: a model from `stgp.models`, or a GPflow model.
    """
    return in_training_mode(networks_to_switch(model))
