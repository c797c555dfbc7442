"""From JSON and arrays to a model. Only listed classes, and the caller's own, are built."""

from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..models.holder import DataModel
from .encoding import Json
from .names import known, name_of


class Decoder:
    def __init__(
        self, objects: list[Json], arrays: Mapping[str, np.ndarray], custom: Mapping[str, Any]
    ) -> None:
        self.objects, self.arrays, self.custom = objects, arrays, custom
        self._built: dict[int, Any] = {}

    def __call__(self, value: Json) -> Any:
        if isinstance(value, list):
            return list(map(self, value))
        if not isinstance(value, dict):
            return value
        ((tag, content),) = value.items()
        return {
            "array": lambda: self.arrays[content],
            "scalar": lambda: self.arrays[content][()],
            "tensor": lambda: tf.constant(self.arrays[content]),
            "float": lambda: float(content),
            "dtype": lambda: tf.as_dtype(content),
            "slice": lambda: slice(*self(content)),
            "tuple": lambda: tuple(self(content)),
            "dict": lambda: self._fields(content),
            "known": lambda: known()[content],
            "custom": lambda: self.custom[content],
            "object": lambda: self._object(content),
        }[tag]()

    def _fields(self, fields: Json) -> dict[str, Any]:
        return {name: self(value) for name, value in fields.items()}

    def _object(self, index: int) -> Any:
        if index not in self._built:
            entry = self.objects[index]
            build = {
                "parameter": self._parameter,
                "variable": self._variable,
                "call": self._call,
                "state": self._blank,
                "model": self._model,
                "keras": self._layer,
            }[entry["kind"]]
            # Attributes come second, so that they may refer back to their owner.
            self._built[index] = value = build(entry)
            for name, attribute in self._fields(entry.get("attributes", {})).items():
                if name.startswith("__"):
                    raise ValueError(f"{name} is not an attribute that a model saves")
                setattr(value, name, attribute)
        return self._built[index]

    def _parameter(self, entry: Json) -> gpflow.Parameter:
        transform, raw = self(entry["transform"]), self.arrays[entry["unconstrained"]]
        # The value itself may have rounded to the edge of its range, which GPflow would refuse.
        parameter = gpflow.Parameter(
            tf.identity(transform.forward(np.ones_like(raw))),
            transform=transform,
            prior=self(entry["prior"]),
            prior_on=entry["prior_on"],
            trainable=entry["trainable"],
            dtype=raw.dtype,
        )
        parameter.unconstrained_variable.assign(raw)
        return parameter

    def _variable(self, entry: Json) -> tf.Variable:
        return tf.Variable(self.arrays[entry["value"]], trainable=entry["trainable"])

    def _call(self, entry: Json) -> Any:
        return self(entry["class"])(**self._fields(entry["arguments"]))

    def _blank(self, entry: Json) -> Any:
        value = object.__new__(self(entry["class"]))
        if isinstance(value, tf.Module):
            tf.Module.__init__(value, entry["name"])
        return value

    def _model(self, entry: Json) -> DataModel:
        model = object.__new__(self(entry["class"]))
        # A user's subclass may take other arguments, so our own constructor does the work.
        ours: Any = next(base for base in type(model).__mro__ if name_of(base))
        ours.__init__(model, **self._fields(entry["arguments"]))
        for name, variable in model._learned().items():
            variable.assign(self.arrays[entry["sites"][name]])
        return model

    def _layer(self, entry: Json) -> Any:
        import keras

        _require_keras_only(entry["config"], self.custom)
        layer = keras.saving.deserialize_keras_object(entry["config"], dict(self.custom), True)
        saved = zip(layer.variables, entry["weights"], entry["trainable"], strict=True)
        for variable, key, trainable in saved:
            variable.assign(self.arrays[key])
            variable.trainable = variable.value._trainable = trainable
        return layer


def _require_keras_only(config: Json, custom: Mapping[str, Any]) -> None:
    """Some releases of Keras import any module that a config names, or build any of their own."""
    if isinstance(config, dict):
        module, name = config.get("module"), config.get("class_name")
        if name == "function":
            name = config.get("config")
        allowed = module is None or module in _KERAS_MODULES or name in custom
        allowed |= module == "builtins" and hasattr(tf.keras.activations, str(name))
        if not allowed or name in ("Lambda", "TFSMLayer", "TorchModuleWrapper", "__lambda__"):
            raise ValueError(f"a network names {module}.{name}, which is not in `custom_objects`")
        if name in custom and module is not None:
            config["module"] = None
            config["registered_name"] = name
    for child in config.values() if isinstance(config, dict) else config:
        if isinstance(child, dict | list):
            _require_keras_only(child, custom)


_KERAS_MODULES = {
    "keras",
    "keras.src.models.functional",
    *(
        f"keras.{x}"
        for x in ["activations", "constraints", "initializers", "layers", "regularizers"]
    ),
}
