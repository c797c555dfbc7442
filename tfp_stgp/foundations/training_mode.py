"""Keras's training mode, in which `Dropout` drops and `BatchNormalization` uses its batch.

A user's own mean function calls its layers with no `training` argument. So the mode is supplied
where Keras works that argument out, and a layer that is given one explicitly keeps it.
"""

import contextlib
import contextvars
import inspect
from collections.abc import Iterator, Sequence
from typing import Any

from .context import setting

_training = contextvars.ContextVar("training", default=False)
_LIBRARIES = ("keras", "tf_keras")
_RATES = ("rate", "stddev", "dropout", "recurrent_dropout")


def _has_modes(layer: Any) -> bool:
    """Return whether a layer itself, apart from those inside it, acts differently in training."""
    if type(layer).call.__module__.split(".")[0] not in _LIBRARIES:
        return "training" in inspect.signature(layer.call).parameters
    if hasattr(layer, "moving_mean"):
        return bool(layer.trainable)
    rates = (getattr(layer, name, 0) for name in _RATES)
    return any(isinstance(rate, int | float) and rate > 0 for rate in rates)


def layers_with_modes(network: Any) -> list[Any]:
    """Return the layers of a network that act differently in training and in prediction."""
    return list(filter(_has_modes, network._flatten_layers()))  # noqa: SLF001


def _hook(network: Any) -> tuple[str, Any]:
    """Return the name of the method that finds the mode, and one to stand in for it."""

    def in_keras() -> Any:
        context = type(network)._get_call_context(network)  # noqa: SLF001
        if _training.get() and context.entry_layer is network:
            context.set_value("training", True)
        return context

    def in_tf_keras(arguments: Any, options: Any, context: Any, *rest: Any) -> Any:
        if _training.get() and not context.in_call and len(arguments) == 0:
            options = {"training": True} | options
        return getattr(type(network), name)(network, arguments, options, context, *rest)

    name = "_get_propagated_call_context_arguments"
    return (name, in_tf_keras) if hasattr(network, name) else ("_get_call_context", in_keras)


@contextlib.contextmanager
def in_training_mode(networks: Sequence[Any]) -> Iterator[None]:
    """Put these networks in training mode, for the present thread alone."""
    with contextlib.ExitStack() as stack:
        for network in networks:
            name, hook = _hook(network)
            if vars(network).setdefault(name, hook) is hook:
                stack.callback(vars(network).pop, name)
        stack.enter_context(setting(_training, True))
        yield


def in_prediction_mode() -> contextlib.AbstractContextManager[None]:
    return setting(_training, False)
