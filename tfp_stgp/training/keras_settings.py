"""The arguments of a Keras model's `compile`, in a form that can be pickled."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from .optimizers import build


class CompileSettings(NamedTuple):
    """A compiled model's optimiser and metrics, with the optimiser's state."""

    config: dict[str, Any]
    custom_objects: dict[str, Any]  # the classes and functions that the config names
    optimizer_state: list[np.ndarray] | None  # None before the optimiser's first step

    @classmethod
    def of(cls, trainer: keras.Model) -> "CompileSettings":
        """Return the settings of a compiled model."""
        optimizer, given = trainer.optimizer, trainer._compile_config.config  # noqa: SLF001
        parts = tf.nest.flatten([given, getattr(optimizer, "_learning_rate", None)])
        named = [x if inspect.isfunction(x) else type(x) for x in parts]
        own = {
            x.__name__: x for x in named if x.__module__.split(".")[0] not in ("keras", "builtins")
        }
        state = [x.numpy() for x in optimizer.variables] if optimizer and optimizer.built else None
        config = trainer.get_compile_config()
        config["optimizer"] = keras.saving.serialize_keras_object(optimizer)
        return cls(config, own, state)

    def apply_to(self, trainer: keras.Model, variables: Sequence[tf.Variable]) -> None:
        """Compile `trainer` with these settings, and restore its optimiser's state for
        `variables`.
        """
        trainer.compile(**keras.saving.deserialize_keras_object(self.config, self.custom_objects))
        if self.optimizer_state is not None:
            build(trainer.optimizer, variables)
            trainer.optimizer.set_weights(self.optimizer_state)
