"""Deciding whether what we know of a class still holds for an object of a user's subclass.

A state-space form or a closed form is written for one class. It serves an object that replaces
none of that class's code, or that provably computes the same as if it replaced none.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

import tensorflow as tf

from .fingerprints import same_computation

_LIBRARIES = ("gpflow", "tensorflow_probability", "tfp_stgp")
# These make an object or show it, and play no part in what it computes.
_HARMLESS = {"__init__", "__new__", "__repr__", "__str__", "__dict__", "__weakref__"}


@functools.cache
def _code(cls: type) -> frozenset[str]:
    """Return the names of a class's methods and properties."""
    members = {name: inspect.getattr_static(cls, name, None) for name in dir(cls)}
    return frozenset(name for name, x in members.items() if callable(x) or hasattr(x, "__get__"))


def library_class(value: Any) -> type:
    """Return the value's nearest class that comes from GPflow, TFP or this library."""
    return next(cls for cls in type(value).__mro__ if cls.__module__.split(".")[0] in _LIBRARIES)


def overrides(value: Any, base: type) -> set[str]:
    """Return the methods and properties of `base` that a subclass, mixin or the value replaces."""
    owners = value, *(cls for cls in type(value).__mro__ if cls not in base.__mro__)
    return {name for owner in owners for name in vars(owner)} & _code(base) - _HARMLESS


@functools.cache
def _view_class(base: type) -> Any:
    def lookup(view: Any, name: str) -> Any:
        value, keeps = object.__getattribute__(view, "_viewed")
        if name in _code(base) and not keeps(name):
            return object.__getattribute__(view, name)
        return getattr(value, name)

    cls: Any = type(base)(base.__name__, (base,), {"__getattribute__": lookup})
    cls.__abstractmethods__ = frozenset()
    return cls


def _view(value: Any, base: type, keeps: Callable[[str], bool]) -> Any:
    """Return a proxy that has the value's data and the methods of `base`.

    The value's own version is used for each name of which `keeps` is true.
    """
    view = object.__new__(_view_class(base))
    object.__setattr__(view, "_viewed", (value, keeps))
    return view


def behaves_as(
    value: Any,
    base: type,
    compute: Callable[..., Any],
    inputs: Sequence[tf.TensorSpec],
    free: Collection[str] = (),
) -> bool:
    """Return whether `compute(value, *inputs)` provably gives what it would without overrides.

    :param free: what it may override at will, because the caller reads that from the value too.
    """
    if not isinstance(value, base):
        return False
    if overrides(value, base) <= set(free):
        return True
    plain = _view(value, base, lambda name: name in free)
    return same_computation(
        functools.partial(compute, value), functools.partial(compute, plain), inputs
    )


def parameters_read(value: Any, base: type, reader: Callable[[Any], Any]) -> set[str]:
    """Return the properties and argument-free methods of `base` that `reader(value)` uses."""
    names = set()

    def keeps(name: str) -> bool:
        member = inspect.getattr_static(base, name)
        if inspect.isfunction(member) and len(inspect.signature(member).parameters) > 1:
            return False
        names.add(name)
        return True

    reader(_view(value, base, keeps))
    return names
