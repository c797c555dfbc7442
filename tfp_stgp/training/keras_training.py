"""The methods of `KerasModel` that train."""

import math
import warnings
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .choice import learns_sites, require_batch_size
from .graphs import eagerly
from .keras_rows import (
    as_single_batch,
    checked_rows,
    first_batches,
    refuse_weights,
    require_no_rows,
)
from .keras_state import NO_STRATEGY, KerasState
from .keras_steps import KerasSteps


class KerasTraining(KerasState):
    """Keras's loop runs the epochs and the callbacks, and one of our steppers takes each step."""

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        """Set the optimiser and any metrics, which compare the predictive mean with Y.

        :param optimizer: a Keras optimiser, or its name.
        :param loss: must be None, because the model has its own.
        :param kwargs: Keras's other options.
        """
        if loss is not None:
            raise ValueError("The loss is the model's own objective, so leave `loss` out.")
        if self._reads_in_python:
            kwargs["run_eagerly"] = True
        super().compile(optimizer, **kwargs)
        self._discard_stepper()

    def fit(
        self,
        x: Any = None,
        y: Any = None,
        batch_size: int | None = None,
        epochs: int = 1,
        *,
        validation_split: float = 0.0,
        validation_data: Any = None,
        steps_per_epoch: int | None = None,
        **kwargs: Any,
    ) -> keras.callbacks.History:
        """Train on the model's own data. If other `x` and `y` are given, they become its data.

        :param x: X [N, D], or a dataset of (X, Y) batches. A `repeat` in it is left out.
        :param y: Y [N, P], or [N] for one output.
        :param batch_size: the number of rows in a batch. By default, all of them.
        :param epochs: the number of epochs.
        :param validation_split: the share of the rows, from the end, to hold out.
        :param validation_data: held-out (X, Y), from which `val_loss` is computed.
        :param steps_per_epoch: the number of steps in an epoch. The default is one, or enough
            batches to cover the rows.
        :param kwargs: Keras's other options.
        """
        self._require_trainable("fit")
        refuse_weights(kwargs.pop("class_weight", None))
        refuse_weights(kwargs.pop("sample_weight", None))
        validation_data = first_batches(validation_data, kwargs.pop("validation_steps", None))
        if validation_data is not None:
            validation_data = checked_rows(
                self.model, *keras.utils.unpack_x_y_sample_weight(validation_data)
            )
            validation_split = 0.0
        if self._reads_in_python:
            require_no_rows(x, y, validation_split or None)
            if batch_size is not None:
                require_batch_size(self.model, batch_size)
        else:
            X, Y = checked_rows(self.model, x, y)
            if batch_size is not None and batch_size >= len(X):
                batch_size = None
            if batch_size is not None:
                require_batch_size(self.model, batch_size)
            if validation_split:
                cut = int(len(X) * (1 - validation_split))
                X, Y, validation_data = X[:cut], Y[:cut], checked_rows(self.model, X[cut:], Y[cut:])
            self._replace_data(X, Y)
        self._sync_variables()
        batches = 1 if batch_size is None else math.ceil(self.model.row_count / batch_size)
        callbacks = kwargs.pop("callbacks", None)
        if isinstance(callbacks, keras.callbacks.CallbackList):
            callbacks.set_model(self)
            callbacks = callbacks.callbacks
        # This callback goes first, so that the others see the final sites when training ends.
        finish = keras.callbacks.LambdaCallback(on_train_end=self._finish)
        self._discard_stepper()
        self._wrapped().batch_size = batch_size
        try:
            return super().fit(
                tf.data.Dataset.range(steps_per_epoch or batches),
                epochs=epochs,
                validation_data=validation_data and as_single_batch(*validation_data),
                callbacks=[finish, callbacks or []],
                **kwargs | {"shuffle": False},
            )
        finally:
            self._discard_stepper()
            self._wrapped().batch_size = None

    def train_on_batch(
        self,
        x: Any,
        y: Any = None,
        sample_weight: Any = None,
        class_weight: Any = None,
        return_dict: bool = False,
    ) -> Any:
        """Take one step of `fit`. If `x` and `y` are not the model's data, they replace it.

        :param x: X [N, D], or a dataset of (X, Y) batches.
        :param y: Y [N, P], or [N] for one output.
        :param sample_weight: must be None, because rows cannot be weighted.
        :param class_weight: must be None, because rows cannot be weighted.
        :param return_dict: whether to give the results by name.
        """
        self._require_trainable("train_on_batch")
        refuse_weights(class_weight)
        if self._reads_in_python:
            require_no_rows(x, y)
        if self._replace_data(*checked_rows(self.model, x, y, sample_weight)):
            warnings.warn(
                "The batch has replaced the model's data, so predictions now rest on it alone. "
                "For minibatches of one record, use a model with sites and fit(batch_size=...).",
                stacklevel=2,
            )
        self._sync_variables_if_changed()
        return super().train_on_batch(np.zeros(1), return_dict=return_dict)

    def make_train_function(self, force: bool = False) -> None:
        """Build a training function that runs in Python, where a failed step can be shortened.

        The steppers compile their own graphs.

        :param force: whether to rebuild a function that already exists.
        """
        asked, self.run_eagerly = self.run_eagerly, True
        try:
            super().make_train_function(force)
        finally:
            self.run_eagerly = asked

    def train_step(self, _: Any) -> dict[str, tf.Tensor]:
        """Take one training step. Keras calls this method.

        :param _: is ignored, because the model holds its rows.
        """
        with eagerly(self.run_eagerly):
            steps = self._steps()
            loss = steps.step()
        self._loss_tracker.update_state(loss / steps.row_count)
        return {"loss": self._loss_tracker.result()}

    def _require_trainable(self, method: str) -> None:
        self._assert_compile_called(method)
        model, strategy = self.model, self.distribute_strategy
        if not model.trainable_variables and not learns_sites(model):
            raise ValueError("Nothing is trainable, so there is nothing to fit.")
        self._require_one_replica()
        in_scope = all(map(strategy.extended.variable_created_in_scope, model.variables))
        mirrored = isinstance(strategy, tf.distribute.MirroredStrategy)
        if mirrored and (learns_sites(model) or not in_scope):
            raise ValueError(NO_STRATEGY)

    def _replace_data(self, X: np.ndarray, Y: np.ndarray) -> bool:
        """Make (X, Y) the model's data, and return whether they differ from what it had.

        If they do not, the model keeps its sites.
        """
        pairs = zip((X, Y), self.model.data, strict=True)
        if all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            return False
        self.model.data = X, Y
        return True

    def _steps(self) -> KerasSteps:
        """Return the stepper. It is built at the first step, after callbacks have
        restored weights.
        """
        wrapped = self._wrapped()
        if wrapped.steps is None:
            wrapped.steps = KerasSteps(self.model, self.optimizer, wrapped.batch_size)
        return wrapped.steps

    def _finish(self, _: Any) -> None:
        if (steps := self._wrapped().steps) is not None:
            steps.stepper.finish()
