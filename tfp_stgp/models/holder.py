"""What `fit`, `save` and `load` ask of any of our models."""

import abc
from typing import Any

import gpflow
import tensorflow as tf

from .._networks import (
    activity_penalties,
    is_trainable,
    layers_in,
    networks_in,
    variable_of,
    weight_penalties,
)
from .._tracing import call_users, unconverted


class DataModel(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    # The attributes that the constructor works out, so a saved model leaves them out.
    _INTERNAL: tuple[str, ...] = ()

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """GPflow's, and the weights of any Keras 3 network in the model."""
        found = {x.ref(): x for x in super().trainable_variables}
        for weight in (x for layer in layers_in(self) for x in layer.variables):
            if is_trainable(weight):
                found.setdefault(weight.value.ref(), variable_of(weight))
            else:
                found.pop(weight.value.ref(), None)
        # gpflow.set_trainable(model, True) marks every variable, the sites included.
        for site in self._learned().values():
            found.pop(site.ref(), None)
        return tuple(found.values())

    def log_prior_density(self) -> tf.Tensor:
        """That of the parameters' priors, less the penalties of any Keras network in the model."""
        density = call_users(super().log_prior_density)
        return density - self._penalty(density.dtype)

    @unconverted
    def _penalty(self, dtype: tf.DType) -> tf.Tensor | float:
        if not (networks := networks_in(self)):
            return 0.0
        penalties = *weight_penalties(self), *self._activity_penalties(networks)
        return sum(tf.reduce_sum(tf.cast(x, dtype)) for x in penalties)

    def _activity_penalties(self, networks: list[Any]) -> list[tf.Tensor]:
        """A penalty on a network's outputs needs rows, so here there must be none."""
        if activity_penalties(networks):
            raise ValueError(
                "A network has an activity regulariser or calls `add_loss`, but there is no one "
                "set of rows to charge it on. That works only in the mean function of a model "
                "that holds its rows. Use a `kernel_regularizer` instead."
            )
        return []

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
