"""Keras callbacks in `stgp.fit`, where each step is an epoch of one batch."""

import os
import time
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from ..persistence import save
from .keras_model import KerasModel


class Checkpoint(keras.callbacks.Callback):
    """Saves the model with `stgp.save` as a fit begins, every so many `seconds`, and as it ends.

    To resume, fit `stgp.load(path)`.
    """

    def __init__(self, path: str | os.PathLike[str], seconds: float = 60.0) -> None:
        super().__init__()
        self.path, self.seconds, self._saved = path, seconds, 0.0

    def _save(self, logs: Any = None) -> None:
        save(self.model.model, self.path)
        self._saved = time.monotonic()

    # At the start too, so that a model that cannot be saved fails before the long wait.
    on_train_begin = on_train_end = _save

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if time.monotonic() - self._saved >= self.seconds:
            self._save()


class KerasCallbacks:
    """Calls those of Keras 3 or `tf_keras` as their own `fit` would."""

    def __init__(self, callbacks: Sequence[Any], model: Any, optimizer: Any, steps: int) -> None:
        self.callbacks, self.logs = callbacks, dict[str, float]()
        self.adapter = KerasModel(model)
        self.adapter.stop_training = False
        self.adapter.optimizer = optimizer
        for callback in callbacks:
            callback.set_model(self.adapter)
            callback.set_params({"epochs": steps, "steps": 1, "verbose": 0})

    def _tell(self, hook: str, *arguments: Any) -> None:
        for callback in self.callbacks:
            getattr(callback, hook)(*arguments)

    def begin(self) -> None:
        self._tell("on_train_begin", {})
        self._open(0)

    def _open(self, epoch: int) -> None:
        self._tell("on_epoch_begin", epoch, {})
        self._tell("on_train_batch_begin", 0, {})

    def step(self, step: int, logs: dict[str, float], last: bool) -> bool:
        """Whether to stop."""
        self.logs = logs
        self._tell("on_train_batch_end", 0, {"loss": np.float64(logs["loss"])})
        self._tell("on_epoch_end", step - 1, logs)
        if not (last or self.adapter.stop_training):
            self._open(step)
        return bool(self.adapter.stop_training)

    def end(self) -> None:
        self._tell("on_train_end", self.logs)
