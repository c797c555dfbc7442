"""A model behind Keras 3's `compile`, `fit`, `evaluate` and `predict`."""

import dataclasses
import math
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from .._conversion import as_array
from .._networks import keras_is_on_tensorflow, require_tensorflow_backend
from ..data import checks
from ..models.base import Model
from ..persistence import load, save
from .choice import learns_sites, require_batch_size
from .graphs import eagerly
from .keras_rows import (
    as_pair,
    collected,
    first_batches,
    one_batch,
    refuse_weights,
    require_no_rows,
)
from .keras_settings import CompileSettings
from .keras_steps import KerasSteps
from .weights import assign_all, read_weights, variables_of, write_weights

_NO_STRATEGY = (
    "KerasModel cannot run under this tf.distribute strategy, because a sweep needs all of the "
    "rows in one place. Build and fit the model outside the strategy's scope. To share a record "
    "between devices, use stgp.fit on ChunkedGPR(..., strategy=strategy)."
)


def _fingerprint(model: Any) -> list[Any]:
    """What a traced step holds on to. When it changes, the step must be traced again."""
    groups = getattr(model, "data", ()), variables_of(model), model.trainable_variables
    return [[x.ref() for x in group if tf.is_tensor(x)] for group in groups]


@dataclasses.dataclass
class _Wrapped:
    """The model, and what has been prepared for it."""

    model: Any
    fingerprint: list[Any] | None = None  # when Keras was last shown its variables
    trainable: Collection[Any] = ()  # references to those that were trainable then
    steps: KerasSteps | None = None
    batch_size: int | None = None  # while a `fit` has one


class KerasModel(keras.Model):
    """Trains and evaluates `model`, whose variables it shares.

    An epoch is one step on all of the data, or as many minibatches as would cover them. A step
    updates any sites. `loss` is the training loss divided by the number of observed rows, and
    `val_loss` is the mean negative log predictive density of the held-out ones.

    :param model: one from `stgp.models`.
    :param kwargs: those of any Keras model, such as `name`.
    """

    def __init__(self, model: Model | None, **kwargs: Any) -> None:
        self._require_usable(model)
        super().__init__(**{"dtype": "float64", **kwargs}, autocast=False)
        self.supports_jit = False  # The sweeps are compiled already, and XLA would drop our checks.
        # Keras saves any attribute that it can walk, so these stay out of its sight.
        wrapped = _Wrapped(model)
        self._wrapped = lambda: wrapped
        self.built = True
        if model is not None:
            self._adopt()

    def _require_usable(self, model: Any) -> None:
        require_tensorflow_backend("KerasModel")
        if model is not None and not isinstance(model, Model):
            raise TypeError(
                f"KerasModel takes a model from stgp.models, not {type(model).__name__}."
            )

    @property
    def model(self) -> Any:
        """The one that it trains."""
        return self._wrapped().model

    @property
    def _reads_in_python(self) -> bool:
        return getattr(self.model, "reads_in_python", False)

    def _adopt(self) -> None:
        """Show Keras the model's variables as they are now, sites included."""
        wrapped, trainable = self._wrapped(), {x.ref() for x in self.model.trainable_variables}
        if wrapped.fingerprint != _fingerprint(self.model):
            wrapped.steps = None
        wrapped.fingerprint, wrapped.trainable = _fingerprint(self.model), trainable
        if self._reads_in_python:
            self.run_eagerly = True
        self.test_function = self.predict_function = None
        if not keras_is_on_tensorflow():
            return  # Another backend would copy them.
        # Frozen ones go in this list too, or Keras would move them to the end of `weights`.
        self._trainable_variables.clear()
        for index, x in enumerate(variables_of(self.model)):
            name = f"{x.name.split(':')[0].replace('/', '_')}_{index}"
            self._trainable_variables.append(
                keras.Variable(x, dtype=x.dtype.name, trainable=x.ref() in trainable, name=name)
            )

    def _adopt_changes(self) -> None:
        if self._wrapped().fingerprint != _fingerprint(self.model):
            self._adopt()

    def compile(self, optimizer: Any = "adam", loss: Any = None, **kwargs: Any) -> None:
        """Keras's `compile`. Any metrics compare the predictive mean with Y.

        :param optimizer: a Keras optimiser, or its name.
        :param loss: must be None, because the model has its own.
        :param kwargs: Keras's other options.
        """
        if loss is not None:
            raise ValueError("The loss is the model's own objective, so leave `loss` out.")
        if self._reads_in_python:
            kwargs["run_eagerly"] = True
        super().compile(optimizer, **kwargs)
        self._start_afresh()

    def call(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance of y.

        :param X: [N, D].
        """
        return tuple(self.model.predict_y(X))

    def make_train_function(self, force: bool = False) -> None:
        """It runs in Python, which can catch a failure and back off. Steppers compile their own.

        :param force: whether to make it again.
        """
        asked, self.run_eagerly = self.run_eagerly, True
        try:
            super().make_train_function(force)
        finally:
            self.run_eagerly = asked

    def train_step(self, _: Any) -> dict[str, tf.Tensor]:
        """Called by Keras to take one step.

        :param _: is ignored, because the model holds its rows.
        """
        with eagerly(self.run_eagerly):
            steps = self._steps()
            loss = steps.step()
        self._loss_tracker.update_state(loss / steps.row_count)
        return {"loss": self._loss_tracker.result()}

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        """Called by Keras to score one batch.

        :param data: (X, Y).
        """
        X, Y = (tf.cast(part, tf.float64) for part in data[:2])
        posterior = self.model.current_posterior()
        seen = ~tf.math.is_nan(Y)
        weights = tf.cast(tf.reduce_any(seen, 1), tf.float32)
        self._loss_tracker.update_state(-posterior.predict_log_density((X, Y)), weights)
        if self._compile_metrics is None:
            return {"loss": self._loss_tracker.result()}
        whole = tf.reduce_all(seen, 1)
        return self.compute_metrics(X, Y[whole], posterior.predict_y(X)[0][whole])

    def get_metrics_result(self) -> dict[str, tf.Tensor]:
        """The metrics that have seen any rows."""
        # Metrics would cost a training step a second sweep, so they wait for an evaluation.
        if self._compile_metrics is not None and not self._compile_metrics.built:
            return {"loss": self._loss_tracker.result()}
        return dict(super().get_metrics_result())

    def _require_trainable(self, method: str) -> None:
        self._assert_compile_called(method)
        model, strategy = self.model, self.distribute_strategy
        if not model.trainable_variables and not learns_sites(model):
            raise ValueError("Nothing is trainable, so there is nothing to fit.")
        self._require_one_replica()
        in_scope = all(map(strategy.extended.variable_created_in_scope, model.variables))
        mirrored = isinstance(strategy, tf.distribute.MirroredStrategy)
        if mirrored and (learns_sites(model) or not in_scope):
            raise ValueError(_NO_STRATEGY)

    def _require_one_replica(self) -> None:
        if self.distribute_strategy.num_replicas_in_sync > 1:
            raise ValueError(_NO_STRATEGY)

    def _take_data(self, X: np.ndarray, Y: np.ndarray) -> bool:
        """Whether they are new. The same rows again keep their sites."""
        pairs = zip((X, Y), self.model.data, strict=True)
        if all(np.array_equal(a, b, equal_nan=True) for a, b in pairs):
            return False
        self.model.data = X, Y
        return True

    def _steps(self) -> KerasSteps:
        """Made at the first step, so that they start from any weights that a callback restores."""
        wrapped = self._wrapped()
        if wrapped.steps is None:
            wrapped.steps = KerasSteps(self.model, self.optimizer, wrapped.batch_size)
        return wrapped.steps

    def _start_afresh(self) -> None:
        self._wrapped().steps = None

    def _finish(self, _: Any) -> None:
        if (steps := self._wrapped().steps) is not None:
            steps.stepper.finish()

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
        """Keras's `fit`, on the model's own data. Any other `x` and `y` become its data.

        :param x: X [N, D], or a dataset of (X, Y) batches. A `repeat` in it is left out.
        :param y: Y [N, P].
        :param batch_size: rows to a batch. By default, all of them.
        :param epochs: how many.
        :param validation_split: the share of the rows, from the end, to hold out.
        :param validation_data: (X, Y), which gives `val_loss`.
        :param steps_per_epoch: by default, one, or enough batches to cover the rows.
        :param kwargs: Keras's other options.
        """
        self._require_trainable("fit")
        refuse_weights(kwargs.pop("class_weight", None))
        refuse_weights(kwargs.pop("sample_weight", None))
        validation_data = first_batches(validation_data, kwargs.pop("validation_steps", None))
        if validation_data is not None:
            validation_data = as_pair(
                self.model, *keras.utils.unpack_x_y_sample_weight(validation_data)
            )
            validation_split = 0.0
        if self._reads_in_python:
            require_no_rows(x, y, validation_split or None)
            if batch_size is not None:
                require_batch_size(self.model, batch_size)
        else:
            X, Y = as_pair(self.model, x, y)
            if batch_size is not None and batch_size >= len(X):
                batch_size = None
            if batch_size is not None:
                require_batch_size(self.model, batch_size)
            if validation_split:
                cut = int(len(X) * (1 - validation_split))
                X, Y, validation_data = X[:cut], Y[:cut], as_pair(self.model, X[cut:], Y[cut:])
            self._take_data(X, Y)
        self._adopt()
        batches = 1 if batch_size is None else math.ceil(self.model.row_count / batch_size)
        callbacks = kwargs.pop("callbacks", None)
        if isinstance(callbacks, keras.callbacks.CallbackList):
            callbacks.set_model(self)
            callbacks = callbacks.callbacks
        # First, so that the other callbacks end with the settled sites.
        finish = keras.callbacks.LambdaCallback(on_train_end=self._finish)
        self._start_afresh()
        self._wrapped().batch_size = batch_size
        try:
            return super().fit(
                tf.data.Dataset.range(steps_per_epoch or batches),
                epochs=epochs,
                validation_data=validation_data and one_batch(*validation_data),
                callbacks=[finish, callbacks or []],
                **kwargs | {"shuffle": False},
            )
        finally:
            self._start_afresh()
            self._wrapped().batch_size = None

    def train_on_batch(
        self,
        x: Any,
        y: Any = None,
        sample_weight: Any = None,
        class_weight: Any = None,
        return_dict: bool = False,
    ) -> Any:
        """One step of `fit`. As there, any other `x` and `y` become the model's data.

        :param x: X [N, D], or (X, Y).
        :param y: Y [N, P].
        :param sample_weight: is refused.
        :param class_weight: is refused.
        :param return_dict: whether to give the results by name.
        """
        self._require_trainable("train_on_batch")
        refuse_weights(class_weight)
        if self._reads_in_python:
            require_no_rows(x, y)
        if self._take_data(*as_pair(self.model, x, y, sample_weight)):
            warnings.warn(
                "The batch has replaced the model's data, so predictions now rest on it alone. "
                "For minibatches of one record, use a model with sites and fit(batch_size=...).",
                stacklevel=2,
            )
        self._adopt_changes()
        return super().train_on_batch(np.zeros(1), return_dict=return_dict)

    def evaluate(self, x: Any = None, y: Any = None, batch_size: Any = None, **kwargs: Any) -> Any:
        """The mean negative log predictive density, and any metrics of the predictive mean.

        :param x: X [N, D], or (X, Y).
        :param y: Y [N, P].
        :param batch_size: rows to a batch. By default, all of them.
        :param kwargs: Keras's other options.
        """
        if not kwargs.get("_use_cached_eval_dataset"):
            self._adopt()
            x = first_batches(x, kwargs.pop("steps", None))
            X, Y = as_pair(self.model, x, y, kwargs.pop("sample_weight", None))
            if len(X) % self.distribute_strategy.num_replicas_in_sync:
                raise ValueError(_NO_STRATEGY)  # Keras can share rows out only evenly.
            x = one_batch(X, Y)
        return super().evaluate(x, **kwargs)

    def test_on_batch(
        self, x: Any, y: Any = None, sample_weight: Any = None, return_dict: bool = False
    ) -> Any:
        """As `evaluate`.

        :param x: X [N, D], or (X, Y).
        :param y: Y [N, P].
        :param sample_weight: is refused.
        :param return_dict: whether to give the results by name.
        """
        self._require_one_replica()
        self._adopt_changes()
        return super().test_on_batch(
            *as_pair(self.model, x, y, sample_weight), return_dict=return_dict
        )

    def predict(
        self, x: Any, batch_size: Any = None, **kwargs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of y. All rows go as one batch, since each batch costs a sweep.

        :param x: X [N, D].
        :param batch_size: rows to a batch. By default, all of them.
        :param kwargs: Keras's other options.
        """
        self._adopt()
        x = first_batches(x, kwargs.pop("steps", None))
        if isinstance(x, tf.data.Dataset):
            x = keras.utils.unpack_x_y_sample_weight(collected(x))[0]
        X = as_array(x, "X")
        if not self._reads_in_python:  # A graph would bury the error in a traceback.
            X = checks.as_queries(X, self.model.data[0].shape[1])
        return super().predict(one_batch(X), **kwargs)

    def predict_on_batch(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """As `predict`.

        :param x: X [N, D].
        """
        self._require_one_replica()  # Each would return all of the rows.
        self._adopt_changes()
        return super().predict_on_batch(as_array(x, "X"))

    def get_weights(self) -> list[np.ndarray]:
        """Unconstrained values, and then any sites, in the same order whichever are frozen."""
        return [x.numpy() for x in variables_of(self.model)]

    def set_weights(self, weights: Any) -> None:
        """Assign all the parameters and sites, or none if a shape does not fit.

        :param weights: what `get_weights` gave.
        """
        assign_all(variables_of(self.model), weights)
        self._start_afresh()

    def __reduce__(self) -> tuple[Any, ...]:
        # Keras would go through a .keras file, which refuses the user's own classes.
        settings = CompileSettings.of(self) if self.compiled else None
        return _unpickled, (type(self), self.model, self.name, settings)

    def get_config(self) -> dict[str, Any]:
        """For a `.keras` file."""
        return {"model": None, "name": self.name}  # A .keras file holds the model as its assets.

    def save_assets(self, folder: str) -> None:
        """Called by Keras to write the model into a `.keras` file.

        :param folder: of the archive's assets.
        """
        save(self.model, Path(folder) / "model")

    def save_own_variables(self, store: Any) -> None:
        """Called by Keras to write the weights and sites.

        :param store: Keras's.
        """
        write_weights(self.model, store)

    def load_own_variables(self, store: Any) -> None:
        """Called by Keras to read the weights and sites.

        :param store: Keras's.
        """
        if self.model is not None:
            read_weights(self.model, store, self._wrapped().trainable)
            self._start_afresh()

    def load_assets(self, folder: str) -> None:
        """Called by Keras to read the model from a `.keras` file.

        :param folder: of the archive's assets.
        """
        if self.model is None:
            registered = keras.saving.get_custom_objects().values()
            self._wrapped().model = load(Path(folder) / "model", registered)
            self._adopt()


def _unpickled(
    cls: type[KerasModel], model: Model, name: str, settings: CompileSettings | None
) -> KerasModel:
    trainer = cls(model, name=name)
    if settings is not None:
        settings.apply_to(trainer, model.trainable_variables)
    return trainer


keras.saving.register_keras_serializable("tfp_stgp")(KerasModel)
