"""Reporting each step of a fit to the history, the progress bar and the callbacks."""

import functools
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.models.base import Model

from .graphs import FitGraph
from .history import History


def is_keras_callback(callback: Any) -> bool:
    return hasattr(callback, "on_epoch_end") and not isinstance(callback, type)


def _observed_rows(Y: Any) -> int:
    missing = np.isnan(np.asarray(Y, float))
    return int(np.count_nonzero(~missing.all(tuple(range(1, missing.ndim)))))


def row_count(model: Any) -> int:
    """Return how many rows are observed, or 1 if the model keeps them out of sight."""
    if isinstance(model, Model):
        return model.row_count
    data = getattr(model, "data", None)  # GPflow's models hold (X, Y), or Y alone.
    Y = data[-1] if isinstance(data, tuple | list) else data
    return max(_observed_rows(Y), 1) if tf.is_tensor(Y) or isinstance(Y, np.ndarray) else 1


class Run:
    """A context manager that records one fit and calls its callbacks.

    Enter it before reading the model, because a callback may restore weights as the fit begins.
    Then call `begin` once, and `accept` after each step for as long as `should_continue` holds.

    :param steps: the largest number of steps. Those that a restored backup has taken are deducted.
    :param held_out: validation data (X, Y), or None.
    :param bar: a tqdm progress bar.
    """

    def __init__(
        self,
        model: Any,
        optimizer: Any,
        steps: int,
        callbacks: Sequence[Any],
        held_out: Any,
        bar: Any,
    ) -> None:
        self.model, self.steps, self.bar, self.history = model, steps, bar, History()
        self.functions = [x for x in callbacks if not is_keras_callback(x)]
        self.keras, self.validation_loss = None, None
        if len(self.functions) < len(callbacks):
            from .callbacks import KerasCallbacks  # Keras 3 takes a second to import.

            of_keras = list(filter(is_keras_callback, callbacks))
            self.keras = KerasCallbacks(of_keras, model, optimizer, steps)
        if held_out is not None:
            rows = _observed_rows(held_out[1])
            self.validation_loss = FitGraph(
                model, lambda: -tf.reduce_sum(model.predict_log_density(held_out)) / rows
            )

    def __enter__(self) -> "Run":
        if self.keras:
            done = min(self.keras.begin(), self.steps)
            self.steps -= done
            self.bar.update(done)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: Any) -> None:
        if self.keras:
            self.keras.end(interrupted=error is not None)

    @property
    def should_continue(self) -> bool:
        return self.history.steps < self.steps and not self.history.message

    @functools.cached_property
    def _row_count(self) -> int:
        return row_count(self.model)  # A model that reads chunks knows it after its first pass.

    def _record(self, loss: float) -> None:
        self.history.loss.append(loss)
        self.history.mean_loss.append(loss / self._row_count)

    def begin(self, loss: float) -> None:
        """Record the loss at the starting point."""
        self._record(loss)
        if self.validation_loss:
            self.history.val_loss.append(float(self.validation_loss()))
        if self.keras:
            self.keras.begin_step(0)

    def accept(self, loss: float) -> None:
        """Record the loss after a step, and call the callbacks.

        If one of them asks to stop, the history gets a message, which ends the run.
        """
        self._record(loss)
        history = self.history
        logs, shown = {"loss": history.mean_loss[-1]}, f"loss={loss:.6g}"
        if self.validation_loss:
            logs["val_loss"] = float(self.validation_loss())
            history.val_loss.append(logs["val_loss"])
            shown = f"mean_loss={logs['loss']:.6g}, val_loss={logs['val_loss']:.6g}"
        self.bar.set_postfix_str(shown, refresh=False)
        self.bar.update()
        answers = [
            x(history.steps) if isinstance(x, gpflow.monitor.Monitor) else x(history.steps, loss)
            for x in self.functions
        ]
        if self.keras:
            answers.append(self.keras.end_step(history.steps, logs, history.steps == self.steps))
        if any(answers):
            history.message = "a callback asked to stop"
