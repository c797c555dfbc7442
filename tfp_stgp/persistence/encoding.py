"""Converting a model to JSON and arrays. docs/format.md describes the result."""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.networks import Network, is_layer
from tfp_stgp.models.base import Model

from .archive import KINDS
from .names import Json, is_bookkeeping, kind_of, name_of


def _refusal(path: str, what: str, cure: str) -> TypeError:
    return TypeError(f"Cannot save {path}, because it is {what}. {cure}")


class Encoder:
    """Turns values into JSON, and collects the objects, arrays and user classes that they refer to.

    The argument `path` of its methods says where a value is in the model, for error messages.
    """

    def __init__(self) -> None:
        self.objects: list[Json] = []
        self.arrays: dict[str, np.ndarray] = {}
        self.custom: dict[str, Any] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # It holds each object, so no id is reused.

    def _array(self, value: Any, path: str) -> str:
        """Store an array, and return its key in the archive."""
        array = np.array(value)
        if array.dtype.kind not in KINDS:
            raise _refusal(path, f"an array of {array.dtype}", "Keep numbers in it instead.")
        key = f"a{len(self.arrays)}"
        self.arrays[key] = array
        return key

    def _name(self, value: Any, path: str) -> Json:
        """Return the JSON that names a class or a function."""
        if (name := name_of(value)) is not None:
            return {"known": name}
        return self._custom(value, path)

    def _custom(self, value: Any, path: str) -> Json:
        """Record a class or a function of the user's, and return the JSON that names it."""
        name = value.__name__
        if name == "<lambda>":
            cure = "Define it with `def`, and pass it to stgp.load in `custom_objects`."
            raise _refusal(path, "a lambda", cure)
        if self.custom.setdefault(name, value) is not value:
            raise _refusal(path, f"one of two different things named {name}", "Rename one.")
        return {"custom": name}

    def __call__(self, value: Any, path: str) -> Json:
        if isinstance(value, np.ndarray | np.generic):
            return {
                "array" if isinstance(value, np.ndarray) else "scalar": self._array(value, path)
            }
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, tf.Tensor):
            return {"tensor": self._array(value, path)}
        if isinstance(value, tf.DType):
            return {"dtype": value.name}
        if isinstance(value, slice):
            return {"slice": [self(x, path) for x in (value.start, value.stop, value.step)]}
        if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
            items = [self(item, f"{path}[{index}]") for index, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {"dict": self._fields(value, path)}
        if isinstance(value, type) or inspect.isfunction(value) or name_of(value):
            return self._name(value, path)
        if id(value) not in self._seen:
            self._seen[id(value)] = len(self.objects), value
            self.objects.append(None)
            self.objects[self._seen[id(value)][0]] = self._object(value, path)
        return {"object": self._seen[id(value)][0]}

    def _fields(self, fields: Mapping[str, Any], path: str) -> Json:
        return {name: self(value, f"{path}.{name}") for name, value in fields.items()}

    def _state(self, value: Any, path: str, without: Any = ()) -> Json:
        state = {k: v for k, v in vars(value).items() if not is_bookkeeping(value, k)}
        return self._fields({k: v for k, v in state.items() if k not in without}, path)

    def _object(self, value: Any, path: str) -> Json:
        """Return the entry for a value in the manifest's list of objects."""
        if isinstance(value, gpflow.Parameter):
            return {
                "kind": "parameter",
                "unconstrained": self._array(value.unconstrained_variable, path),
                "trainable": value.trainable,
                "prior_on": value.prior_on.value,
                **self._fields({"transform": value.transform, "prior": value.prior}, path),
            }
        if isinstance(value, tf.Variable):
            return {
                "kind": "variable",
                "value": self._array(value, path),
                "trainable": value.trainable,
            }
        if is_layer(value):
            return self._layer(value, path)
        kind, named = kind_of(type(value)), {"class": self._name(type(value), path)}
        if kind == "model":
            return {"kind": kind, **named, **self._model(value, path)}
        if kind == "call":
            arguments = _constructor_arguments(value)
            return {"kind": kind, **named, "arguments": self._fields(arguments, path)}
        if type(value).__module__.split(".")[0] == "tf_keras":
            raise _refusal(path, "a tf_keras network", "Build it with Keras 3.")
        if kind is None or not hasattr(value, "__dict__"):
            cure = "Keep only numbers, arrays, parameters, named functions and plain objects."
            raise _refusal(path, f"of type {type(value).__name__}", cure)
        name = {"name": vars(value).get("_name")} if isinstance(value, tf.Module) else {}
        return {"kind": "state", **named, **name, "attributes": self._state(value, path)}

    def _model(self, model: Model, path: str) -> Json:
        arguments, sites = model.saved_arguments(), model.saved_sites()
        unsaved = [name for name in vars(model) if not model.saves_attribute(name)]
        return {
            "arguments": self._fields(arguments, path),
            "sites": {name: self._array(value, path) for name, value in sites.items()},
            "attributes": self._state(model, path, without=unsaved),
        }

    def _layer(self, layer: Any, path: str) -> Json:
        from .networks import describe  # It imports Keras.

        try:
            description, custom = describe(layer)
        except (NotImplementedError, TypeError, ValueError) as error:
            raise _refusal(path, "a network without a usable config", f"Cause: {error}") from error
        for value in custom:
            self._custom(value, path)
        return {
            "kind": "keras",
            **description,
            "weights": [self._array(x.value, path) for x in layer.variables],
            "trainable": [x.trainable and x.value.trainable for x in layer.variables],
        }


def _constructor_arguments(value: Any) -> Mapping[str, Any]:
    """Return the keyword arguments that rebuild a value whose `kind_of` is "call"."""
    if isinstance(value, tfp.bijectors.Bijector | tfp.distributions.Distribution):
        declared = inspect.signature(type(value).__init__).parameters
        # A default argument that is a function is left out, since the class supplies it again.
        defaults = {k: v.default for k, v in declared.items() if inspect.isfunction(v.default)}
        return {
            name: argument
            for name, argument in value.parameters.items()
            if name not in ("self", "parameters")
            and not (name in defaults and argument is defaults[name])
        }
    if isinstance(value, Network):
        return {"network": value.network}
    if hasattr(value, "saved_arguments"):
        return dict(value.saved_arguments())
    if dataclasses.is_dataclass(value):
        kept = (x.name for x in dataclasses.fields(value) if x.metadata.get("saved", True))
        return {name: getattr(value, name) for name in kept}
    if isinstance(value, tuple):
        return dict(zip(value._fields, value, strict=True))  # type: ignore[attr-defined]
    # What is left is GPflow's HeteroskedasticTFPConditional.
    closure = inspect.getclosurevars(inspect.unwrap(value.conditional_distribution)).nonlocals
    return {
        "distribution_class": closure["distribution_class"],
        "scale_transform": value.scale_transform,
        "quadrature": value.quadrature,
    }
