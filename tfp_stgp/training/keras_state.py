"""The state of a `KerasModel`, and how the variables of the model inside it are shown to Keras."""

import dataclasses
from collections.abc import Collection
from typing import Any

import keras
import tensorflow as tf

from tfp_stgp.foundations.networks import keras_is_on_tensorflow, require_tensorflow_backend
from tfp_stgp.models.base import Model

from .keras_steps import KerasSteps
from .weights import variables_of

NO_STRATEGY = (
    "KerasModel cannot run under this tf.distribute strategy, because the model needs all of its "
    "rows in one place. Build and fit the model outside the strategy's scope. To share a record "
    "between devices, use stgp.fit on ChunkedGPR(..., strategy=strategy)."
)


def _variable_references(model: Any) -> list[Any]:
    """Return references to the data and variables that a traced step captures.

    When they change, the step must be traced again.
    """
    groups = getattr(model, "data", ()), variables_of(model), model.trainable_variables
    return [[x.ref() for x in group if tf.is_tensor(x)] for group in groups]


@dataclasses.dataclass
class _Wrapped:
    """The wrapped model, and the training state that has been prepared for it."""

    model: Any
    references: list[Any] | None = None  # as they were at the last `_sync_variables`
    trainable: Collection[Any] = ()  # references to the variables that were trainable then
    steps: KerasSteps | None = None
    batch_size: int | None = None  # set only during a `fit` on minibatches


class KerasState(keras.Model):
    """A Keras model that shares the variables of one of our models, and follows changes to them."""

    def __init__(self, model: Model | None, **kwargs: Any) -> None:
        self._require_usable(model)
        super().__init__(**{"dtype": "float64", **kwargs}, autocast=False)
        # The filter is compiled already, and XLA would drop our assertions.
        self.supports_jit = False
        # Keras saves any attribute that it can walk, so these stay out of its sight.
        wrapped = _Wrapped(model)
        self._wrapped = lambda: wrapped
        self.built = True
        if model is not None:
            self._sync_variables()

    def _require_usable(self, model: Any) -> None:
        require_tensorflow_backend("KerasModel")
        if model is not None and not isinstance(model, Model):
            raise TypeError(
                f"KerasModel takes a model from stgp.models, not {type(model).__name__}."
            )

    def _require_one_replica(self) -> None:
        if self.distribute_strategy.num_replicas_in_sync > 1:
            raise ValueError(NO_STRATEGY)

    @property
    def model(self) -> Any:
        """The model that this Keras model trains."""
        return self._wrapped().model

    @property
    def _reads_in_python(self) -> bool:
        return getattr(self.model, "reads_in_python", False)

    def _sync_variables(self) -> None:
        """Fill Keras's list of weights with the model's present variables, sites included."""
        wrapped, trainable = self._wrapped(), {x.ref() for x in self.model.trainable_variables}
        if wrapped.references != _variable_references(self.model):
            wrapped.steps = None
        wrapped.references, wrapped.trainable = _variable_references(self.model), trainable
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

    def _sync_variables_if_changed(self) -> None:
        if self._wrapped().references != _variable_references(self.model):
            self._sync_variables()

    def _discard_stepper(self) -> None:
        """Make the next training step build a new stepper from the model as it then is."""
        self._wrapped().steps = None
