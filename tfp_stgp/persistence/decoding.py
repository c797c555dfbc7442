"""Rebuilding a model from its JSON and arrays, which docs/format.md describes.

Only the classes that `names.py` lists, and those that the caller supplies, are ever built.
"""

import inspect
import numbers
from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.models.base import Model

from .names import Json, is_bookkeeping, kind_of, known, name_of

_OPTIONAL_SITES = ("pools",)  # A model from before version 4 lacks these, and keeps their defaults.
# A count of pseudo-points may exceed the number of saved values by at most this much.
_SPARE_POINTS = 1000


class Decoder:
    """Turns JSON values back into Python values. An object that is shared is built only once."""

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
        if type(index) is not int or not 0 <= index < len(self.objects):
            raise ValueError(f"there is no object {index!r}")
        if index not in self._built:
            entry = self.objects[index]
            build = {
                "parameter": self._parameter,
                "variable": self._variable,
                "call": self._call,
                "state": self._uninitialised,
                "model": self._model,
                "keras": self._layer,
            }[entry["kind"]]
            # Attributes come second, so that they may refer back to their owner.
            self._built[index] = value = build(entry)
            if entry["kind"] in ("state", "model"):
                for name, attribute in entry["attributes"].items():
                    self._restore(value, name, attribute)
        return self._built[index]

    def _class(self, entry: Json) -> Any:
        """Return the class that an entry names, after checking that it is saved as this `kind`."""
        ((tag, name),) = entry["class"].items()
        cls = self(entry["class"]) if tag in ("known", "custom") else None
        if not isinstance(cls, type) or kind_of(cls) != entry["kind"]:
            raise ValueError(f"{name!r} is not a class that a {entry['kind']!r} entry may name")
        return cls

    def _restore(self, owner: Any, name: str, saved: Json) -> None:
        """Set a saved attribute, unless it would replace a method or an internal attribute."""
        value = self(saved)
        is_own_function = isinstance(saved, dict) and "custom" in saved
        if (
            name.startswith("__")
            or is_bookkeeping(owner, name)
            or (isinstance(owner, Model) and not owner.saves_attribute(name))
            or (_is_listed_method(type(owner), name) and not is_own_function)
        ):
            raise ValueError(f"{name} is not an attribute that a {type(owner).__name__} saves")
        if isinstance(owner, tf.Module):
            setattr(owner, name, value)  # So that TensorFlow tracks it.
        else:
            vars(owner)[name] = value  # It may be a frozen dataclass.

    def _parameter(self, entry: Json) -> gpflow.Parameter:
        transform, raw = self(entry["transform"]), self.arrays[entry["unconstrained"]]
        if not isinstance(transform, tfp.bijectors.Bijector):
            raise ValueError("a parameter's transform is not a bijector")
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
        return self._class(entry)(**self._fields(entry["arguments"]))

    def _uninitialised(self, entry: Json) -> Any:
        """Return an instance whose constructor has not run. Its attributes are restored
        afterwards.
        """
        value = object.__new__(self._class(entry))
        if isinstance(value, tf.Module):
            tf.Module.__init__(value, entry["name"])
        return value

    def _model(self, entry: Json) -> Model:
        model = object.__new__(self._class(entry))
        # A user's subclass may take other arguments, so our own constructor does the work.
        ours = _listed_base(type(model))
        arguments = self._fields(entry["arguments"])
        # Given a count, the constructor places that many points.
        most = sum(x.size for x in self.arrays.values()) + _SPARE_POINTS
        for name in ("inducing_variable", "inducing_times"):
            for count in _members(arguments.get(name)):
                if isinstance(count, numbers.Integral) and int(count) > most:
                    raise ValueError(f"{name} is a count far beyond the size of the data")
        ours.__init__(model, **arguments)
        for name, variable in model.learned_variables().items():
            if name in entry["sites"] or name not in _OPTIONAL_SITES:
                variable.assign(self.arrays[entry["sites"][name]])
        return model

    def _layer(self, entry: Json) -> Any:
        from .networks import build  # It imports Keras.

        return build(entry, self.arrays, self.custom)


def _members(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _listed_base(cls: type) -> Any:
    """Return the nearest base class that `names.py` lists, or `object`."""
    return next((base for base in cls.__mro__ if name_of(base)), object)


def _is_listed_method(cls: type, name: str) -> bool:
    """Return whether the name is a method or a property that comes from a listed class."""
    member = inspect.getattr_static(cls, name, None)
    inherited = member is inspect.getattr_static(_listed_base(cls), name, None)
    return inherited and (inspect.isfunction(member) or isinstance(member, property))
