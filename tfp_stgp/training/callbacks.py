"""Keras callbacks under `stgp.fit`, which presents each step to them as an epoch of one batch."""

import os
import time
from collections.abc import Sequence
from typing import Any

import gpflow
import keras
import numpy as np

from tfp_stgp.foundations.networks import keras_is_on_tensorflow
from tfp_stgp.models.base import Model
from tfp_stgp.persistence import save

from .keras_model import KerasModel
from .optimizers import build


class Checkpoint(keras.callbacks.Callback):
    """A callback that saves the model as a fit begins, at regular intervals, and as it ends.

    It saves with `stgp.save`. To resume, fit `stgp.load(path)`.

    :param path: the folder to save in.
    :param seconds: the least time between two saves.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float = 60.0) -> None:
        super().__init__()
        self.path, self.seconds, self._saved = path, seconds, 0.0

    def _save(self, logs: Any = None) -> None:
        """Save the model now.

        :param logs: the metrics that Keras passes. They are not used.
        """
        save(self.model.model, self.path)
        self._saved = time.monotonic()

    # Saving at the start makes a model that cannot be saved fail before a long fit.
    on_train_begin = on_train_end = _save

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        """Save the model if `seconds` have passed since the last save.

        :param epoch: the index of the step.
        :param logs: the metrics that Keras passes. They are not used.
        """
        if time.monotonic() - self._saved >= self.seconds:
            self._save()


class _CallbackModel(KerasModel):
    """The `model` that callbacks see when a `KerasModel` cannot be made.

    Keras never runs it, so it accepts GPflow's own models and any Keras backend.
    """

    def _require_usable(self, model: Any) -> None:
        pass


class KerasCallbacks:
    """Calls the hooks of Keras 3 or `tf_keras` callbacks in the order that Keras's `fit` does."""

    def __init__(self, callbacks: Sequence[Any], model: Any, optimizer: Any, steps: int) -> None:
        if any(isinstance(x, gpflow.keras.tf_keras.callbacks.BackupAndRestore) for x in callbacks):
            raise TypeError(
                "tf_keras's BackupAndRestore works only on its own models. Use "
                "keras.callbacks.BackupAndRestore, or stgp.training.Checkpoint."
            )
        self.callbacks, self.logs, self.first_epoch = callbacks, dict[str, float](), 0
        # A .keras file names its model's class, and must name one that can be loaded.
        ours = isinstance(model, Model) and keras_is_on_tensorflow()
        self.adapter = KerasModel(model) if ours else _CallbackModel(model)
        self.adapter.stop_training = False
        self.adapter.optimizer = optimizer
        if optimizer is not None and not hasattr(optimizer, "built"):
            build(optimizer, model.trainable_variables)
            # BackupAndRestore reads this flag, which tf_keras's optimisers lack.
            optimizer.built = True
        for callback in callbacks:
            callback.set_model(self.adapter)
            callback.set_params({"epochs": steps, "steps": 1, "verbose": 0})

    def _call_hook(self, hook: str, *arguments: Any) -> None:
        for callback in self.callbacks:
            getattr(callback, hook)(*arguments)

    def begin(self) -> int:
        """Call `on_train_begin`, and return how many steps a restored backup had already taken."""
        self._call_hook("on_train_begin", {})
        self.first_epoch = self.adapter._initial_epoch or 0  # noqa: SLF001
        return self.first_epoch

    def begin_step(self, step: int) -> None:
        """Call the hooks that start a step, whose index counts from 0 in this run."""
        self._call_hook("on_epoch_begin", self.first_epoch + step, {})
        self._call_hook("on_train_batch_begin", 0, {})

    def end_step(self, step: int, logs: dict[str, float], last: bool) -> bool:
        """Call the hooks that end a step and start the next. Return whether a callback asks to
        stop.

        :param step: how many steps this run has now taken.
        :param last: whether no step follows.
        """
        self.logs = logs
        self._call_hook("on_train_batch_end", 0, {"loss": np.float64(logs["loss"])})
        self._call_hook("on_epoch_end", self.first_epoch + step - 1, logs)
        if not (last or self.adapter.stop_training):
            self.begin_step(step)
        return bool(self.adapter.stop_training)

    def end(self, interrupted: bool) -> None:
        """Call `on_train_end`. After an interruption, any backup is kept."""
        for callback in self.callbacks:
            # BackupAndRestore treats the end of training as success, and deletes its backup.
            if not (interrupted and isinstance(callback, keras.callbacks.BackupAndRestore)):
                callback.on_train_end(self.logs)
