"""Keras networks as parts of a GPflow model, which does not itself see Keras 3's variables."""

import copy
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import gpflow
import tensorflow as tf

from .tracing import call_users
from .training_mode import in_prediction_mode


def is_layer(value: Any, package: str = "keras") -> bool:
    keras = sys.modules.get(package)  # If it was never imported, nothing is a layer.
    return keras is not None and isinstance(value, keras.layers.Layer)


def keras_is_on_tensorflow() -> bool:
    keras = sys.modules.get("keras")
    return keras is None or keras.backend.backend() == "tensorflow"


def require_tensorflow_backend(what: str) -> None:
    if not keras_is_on_tensorflow():
        raise ValueError(
            f"{what} needs Keras on TensorFlow, but its backend is "
            f"{sys.modules['keras'].backend.backend()!r}. Set KERAS_BACKEND=tensorflow before "
            "Python starts, or use tf_keras for networks and optimisers."
        )


def layers_in(module: tf.Module, nested: bool = True) -> list[Any]:
    """Return the Keras 3 layers that a module or its submodules hold.

    Those in a dict or a nested list come last, because weight files rest on the order of the rest.
    """
    if "keras" not in sys.modules:
        return []
    direct: list[Any] = []
    deeper: list[Any] = []
    for part in (module, *module.submodules):
        ignored = part._TF_MODULE_IGNORED_PROPERTIES  # noqa: SLF001
        for name, value in vars(part).items():
            if name in ignored:
                continue
            for member in value if isinstance(value, list | tuple) else [value]:
                if is_layer(member):
                    direct.append(member)
                elif nested and isinstance(member, list | tuple | Mapping):
                    deeper += filter(is_layer, tf.nest.flatten(member))
    if direct or deeper:
        require_tensorflow_backend("A Keras network")
    return direct + deeper


def variable_of(weight: Any) -> tf.Variable:
    """Return the variable behind a Keras 3 weight, with its constraint where optimisers look."""
    if weight.constraint is not None:
        weight.value._constraint = weight.constraint  # noqa: SLF001
    return weight.value


def is_trainable(weight: Any) -> bool:
    """Return whether a weight is trainable for both Keras and GPflow, which each have a flag."""
    return bool(weight.trainable and weight.value.trainable)


def _tf_keras_layers_in(module: tf.Module) -> list[Any]:
    return [x for x in (module, *module.submodules) if is_layer(x, "tf_keras")]


def weight_penalties(module: tf.Module) -> list[tf.Tensor]:
    """Return the regularisers' penalties on the weights of a module's networks, each
    counted once.
    """
    weights = {id(x): x for layer in layers_in(module) for x in layer.weights}.values()
    penalties = [
        call_users(x.regularizer, x)
        for x in weights
        if x.regularizer is not None and is_trainable(x)
    ]
    for layer in _tf_keras_layers_in(module):
        penalties += [loss() for loss in layer._callable_losses]  # noqa: SLF001
    return [x for x in penalties if x is not None]


def networks_in(module: Any) -> list[Any]:
    """Return a module's layers of Keras 3 and of `tf_keras`. A plain function shows none."""
    if not isinstance(module, tf.Module):
        return []
    return [*layers_in(module), *_tf_keras_layers_in(module)]


def activity_penalties(networks: Iterable[Any]) -> dict[int, tf.Tensor]:
    """Return the penalties of activity regularisers and `add_loss` in the last calls, by
    their id.
    """
    # Keras stores these, whereas it works out the weights' penalties anew at each reading.
    pairs = (pair for x in networks for pair in zip(x.losses, x.losses, strict=True))
    return {id(first): first for first, second in pairs if first is second}


class Network(gpflow.functions.MeanFunction):
    """This mean function calls a Keras network on rows of any float type and batch shape."""

    _frozen_positions: tuple[int, ...]

    def __init__(self, network: Any) -> None:
        super().__init__()
        if is_layer(network):
            require_tensorflow_backend("A Keras network")
        self.network = network
        self.is_frozen = False
        self.weights: list[Any] = []
        self._adopt()

    def _own_variables(self) -> list[Any]:
        return self.network.variables if is_layer(self.network) else []

    def _adopt(self) -> None:
        """Add any variables that are new. Weight files rest on the order of the earlier ones."""
        known = set(map(id, self.weights))
        if new := [x for x in self._own_variables() if id(x.value) not in known]:
            self.weights = [*self.weights, *map(variable_of, new)]

    def _positions(self) -> tuple[int, ...]:
        """Return where each of `weights` stands among the network's variables."""
        if self.is_frozen:
            return self._frozen_positions
        self._adopt()
        position = {id(x.value): index for index, x in enumerate(self._own_variables())}
        return tuple(position[id(x)] for x in self.weights)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        X, network = tf.convert_to_tensor(X), self.network
        rows = tf.cast(tf.reshape(X, [-1, X.shape[-1]]), network.dtype)
        if self.is_frozen:
            variables, pairs = network.variables, zip(self._positions(), self.weights, strict=True)
            values = {id(variables[position]): value for position, value in pairs}
            groups = network.trainable_variables, network.non_trainable_variables
            state = ([values[id(x)] for x in group] for group in groups)
            with in_prediction_mode():
                outputs = network.stateless_call(*state, rows)[0]
        else:
            outputs = network(rows)
            self._adopt()  # The first call builds it.
        outputs = tf.reshape(outputs, tf.concat([tf.shape(X)[:-1], [outputs.shape[-1]]], 0))
        return tf.cast(tf.ensure_shape(outputs, [*X.shape[:-1], None]), X.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        # Keras copies a network with new variables, and `weights` must be those very ones.
        positions = self._positions()
        if self.is_frozen:
            return _frozen, (self.network, positions, list(self.weights))
        return _live, (self.network, positions, [(x.numpy(), x.trainable) for x in self.weights])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        if not self.is_frozen and not any(id(x) in memo for x in self.weights):
            build, arguments = self.__reduce__()
            return build(*copy.deepcopy(arguments, memo))
        # GPflow's `freeze` has constants ready for the weights, so the layers can be shared.
        return _frozen(self.network, self._positions(), [memo.get(id(x), x) for x in self.weights])


def _frozen(network: Any, positions: tuple[int, ...], constants: list[tf.Tensor]) -> Network:
    """Return a wrapper that calls the network with these constants in place of its weights."""
    frozen = Network(network)
    frozen.weights, frozen.is_frozen = constants, True
    frozen._frozen_positions = positions  # noqa: SLF001
    return frozen


def _live(network: Any, positions: tuple[int, ...], states: list[tuple[Any, bool]]) -> Network:
    """Wrap a copied network, and restore what Keras leaves out: seeds and GPflow's flags."""
    live = Network(network)
    live.weights = [live.weights[position] for position in positions]
    for variable, (value, trainable) in zip(live.weights, states, strict=True):
        variable.assign(value)
        variable._trainable = trainable  # noqa: SLF001
    return live


def wrapped(function: Any) -> Any:
    """Return a Keras layer wrapped as a `Network`, and any other function as it is."""
    return Network(function) if is_layer(function) or is_layer(function, "tf_keras") else function
