"""Keras networks as parts of a GPflow model, which by itself sees no variable of Keras 3."""

import copy
import sys
from collections.abc import Iterator
from typing import Any

import gpflow
import tensorflow as tf


def is_layer(value: Any, package: str = "keras") -> bool:
    keras = sys.modules.get(package)  # If it was never imported, nothing is a layer.
    return keras is not None and isinstance(value, keras.layers.Layer)


def layers_in(module: tf.Module) -> Iterator[Any]:
    """The Keras 3 layers that a module or its submodules hold."""
    for part in (module, *module.submodules):
        for name, value in vars(part).items():
            if name not in tf.Module._TF_MODULE_IGNORED_PROPERTIES:
                members = value if isinstance(value, list | tuple) else [value]
                yield from filter(is_layer, members)


class Network(gpflow.functions.MeanFunction):
    """Calls a Keras network on rows of any float type and batch shape."""

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network
        self._frozen = False
        self._adopt()

    def _adopt(self) -> None:
        self.weights = [x.value for x in self.network.variables] if is_layer(self.network) else []

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        X, network = tf.convert_to_tensor(X), self.network
        rows = tf.cast(tf.reshape(X, [-1, X.shape[-1]]), network.dtype)
        if self._frozen:
            values = {
                id(x): value for x, value in zip(network.variables, self.weights, strict=True)
            }
            groups = network.trainable_variables, network.non_trainable_variables
            found = network.stateless_call(*([values[id(x)] for x in g] for g in groups), rows)[0]
        else:
            found = network(rows)
            if not self.weights:
                self._adopt()  # The first call has built it.
        found = tf.reshape(found, tf.concat([tf.shape(X)[:-1], [found.shape[-1]]], 0))
        return tf.cast(tf.ensure_shape(found, [*X.shape[:-1], None]), X.dtype)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        if not any(id(x) in memo for x in self.weights):
            return Network(copy.deepcopy(self.network, memo))
        # GPflow's `freeze` has constants ready for the weights, so the layers can be shared.
        frozen = Network(self.network)
        frozen.weights, frozen._frozen = [memo.get(id(x), x) for x in self.weights], True
        return frozen


def wrapped(function: Any) -> Any:
    return Network(function) if is_layer(function) or is_layer(function, "tf_keras") else function
