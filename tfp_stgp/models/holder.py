"""What `fit`, `save` and `load` ask of any of our models."""

import abc
from typing import Any

import gpflow
import tensorflow as tf

from .._networks import layers_in


class DataModel(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    # The attributes that the constructor works out, so a saved model leaves them out.
    _INTERNAL: tuple[str, ...] = ()

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """GPflow's, and the weights of any Keras 3 network in the model."""
        found = {x.ref(): x for x in super().trainable_variables}
        for weight in (x for layer in layers_in(self) for x in layer.variables):
            if weight.trainable and weight.value.trainable:
                found.setdefault(weight.value.ref(), weight.value)
            else:
                found.pop(weight.value.ref(), None)
        # gpflow.set_trainable(model, True) marks every variable, the sites included.
        for site in self._learned().values():
            found.pop(site.ref(), None)
        return tuple(found.values())

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """What builds this model again."""

    def _learned(self) -> dict[str, tf.Variable]:
        """The variables, by name, that are not parameters."""
        return {}


def require_minibatches(model: Any) -> None:
    if not getattr(model, "_takes_minibatches", False):
        chosen = getattr(model, "approximation", None)
        name = type(model).__name__ + f" with {chosen!r}" * bool(chosen)
        raise ValueError(
            f"{name} cannot train on minibatches, because its loss is not a sum over rows. Leave "
            "`batch_size` out: a full step is already linear in the data."
        )
