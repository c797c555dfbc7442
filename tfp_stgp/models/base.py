"""The base class of all models, with the methods that `fit`, `save`, `load` and `export` need."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.bijector_cache import freeze
from tfp_stgp.foundations.networks import (
    activity_penalties,
    is_trainable,
    layers_in,
    networks_in,
    variable_of,
    weight_penalties,
)
from tfp_stgp.foundations.tracing import call_users, unconverted
from tfp_stgp.inference.posterior.posterior import Posterior

from .counterparts import refuse_gpflow_arguments, refuse_gpflow_attribute


def _noting_attributes(constructor: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor so that it records the attributes it sets, which need not be saved."""

    @functools.wraps(constructor)
    def construct(self: Any, *arguments: Any, **options: Any) -> None:
        refuse_gpflow_arguments(type(self).__name__, arguments, options)
        given = set(vars(self))
        constructor(self, *arguments, **options)
        self._constructed = frozenset({"_constructed", *vars(self)} - given)

    return construct


class Model(gpflow.models.BayesianModel, gpflow.models.InternalDataTrainingLossMixin):
    """A saved model holds its constructor's arguments, its sites, and `_SAVED_ATTRIBUTES`.

    Whatever else one of our constructors sets is worked out again when the model is loaded.
    """

    _SAVED_ATTRIBUTES: tuple[str, ...] = ()
    _constructed: frozenset[str] = frozenset()
    reads_in_python = False  # If it does, a graph around it gains nothing.

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(f"{__package__}.") and "__init__" in vars(cls):
            cls.__init__ = _noting_attributes(cls.__init__)  # type: ignore[method-assign]

    if not TYPE_CHECKING:  # A type checker would otherwise accept any name.

        def __getattr__(self, name: str) -> Any:
            refuse_gpflow_attribute(type(self).__name__, name)
            return object.__getattribute__(self, name)  # This raises the usual error.

    def training_loss_closure(
        self, data: Any = None, *, compile: bool = True
    ) -> Callable[[], tf.Tensor]:
        """Return `training_loss` as a function for an optimiser.

        :param data: is refused, because the model holds its data.
        :param compile: whether to wrap it in a `tf.function`.
        """
        if data is not None:
            raise TypeError(
                f"{type(self).__name__} holds its data, so its loss takes none. For minibatches, "
                "use stgp.fit(model, batch_size=...). For other rows, assign `model.data`."
            )
        return super().training_loss_closure(compile=compile)

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """The variables that training changes: GPflow's, and the weights of any Keras 3 network."""
        variables = {x.ref(): x for x in super().trainable_variables}
        for weight in (x for layer in layers_in(self) for x in layer.variables):
            if is_trainable(weight):
                variables.setdefault(weight.value.ref(), variable_of(weight))
            else:
                variables.pop(weight.value.ref(), None)
        # gpflow.set_trainable(model, True) marks every variable, the sites included.
        for site in self.learned_variables().values():
            variables.pop(site.ref(), None)
        return tuple(variables.values())

    def log_prior_density(self) -> tf.Tensor:
        """Return the parameters' log prior density, minus the penalties of any Keras network."""
        density = call_users(super().log_prior_density)
        return density - self._penalty(density.dtype)

    @unconverted
    def _penalty(self, dtype: tf.DType) -> tf.Tensor | float:
        if not (networks := networks_in(self)):
            return 0.0
        penalties = *weight_penalties(self), *self._activity_penalties(networks)
        return sum(tf.reduce_sum(tf.cast(x, dtype)) for x in penalties)

    def _activity_penalties(self, networks: list[Any]) -> list[tf.Tensor]:
        """Return the penalties on networks' outputs. They need rows, so this base class refuses
        any.
        """
        if activity_penalties(networks):
            raise ValueError(
                "A network has an activity regulariser or calls `add_loss`, but there is no one "
                "set of rows to charge it on. That works only in the mean function of a model "
                "that holds its rows. Use a `kernel_regularizer` instead."
            )
        return []

    @property
    @abc.abstractmethod
    def row_count(self) -> int:
        """The number of rows in which anything is observed."""

    @abc.abstractmethod
    def saved_arguments(self) -> dict[str, Any]:
        """Return the arguments with which the constructor builds this model again."""

    def saves_attribute(self, name: str) -> bool:
        """Return whether an attribute is saved, as are declared ones and any that the
        user added.
        """
        return name in self._SAVED_ATTRIBUTES or name not in self._constructed

    def migrate(self, version: int) -> None:
        """Bring a model up to date, once it has been loaded from that version of the format."""

    def learned_variables(self) -> dict[str, tf.Variable]:
        """Return the variables that are learned but are not parameters, such as sites, by name."""
        return {}

    def saved_sites(self) -> dict[str, tf.Variable]:
        return self.learned_variables()

    def prepare_sites(self) -> None:
        """Resize the sites before training, if the user has replaced a part that shapes them."""

    @abc.abstractmethod
    def current_posterior(self) -> Posterior:
        """Return a posterior that reads the live parameters, so that gradients reach them."""

    def for_export(self) -> Posterior:
        return freeze(self).current_posterior().for_export()
