"""From a GPflow kernel over time to its state-space form, by the kernel's type."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.kernels import Kernel

from . import forms
from .forms import StateSpace

Converter = Callable[[Any], StateSpace]

_COVARIANCE_METHODS = frozenset(
    ["__call__", "K", "K_diag", "K_r", "K_r2", "K_d", "scale", "scaled_squared_euclid_dist"]
)


def defining_class(kernel: Kernel, known: Iterable[type]) -> type | None:
    """The nearest known base of a kernel, unless a subclass on the way redefines its covariance."""
    known = set(known)
    for base in type(kernel).__mro__:
        if base in known:
            return base
        if _COVARIANCE_METHODS & vars(base).keys():
            break
    return None


class _Registry:
    """`state_space(kernel)` is the state-space form of a kernel over time.

    Add your own with `@state_space.register(YourKernel)` on a function from the kernel to a form.
    """

    def __init__(self) -> None:
        self._converters: dict[type, Converter] = {}

    def register(self, kernel_class: type) -> Callable[[Converter], Converter]:
        def add(converter: Converter) -> Converter:
            self._converters[kernel_class] = converter
            return converter

        return add

    def __call__(self, kernel: Kernel) -> StateSpace:
        return self.converter(kernel)(kernel)

    def converter(self, kernel: Kernel) -> Converter:
        base = defining_class(kernel, self._converters)
        if base is None:
            name = type(kernel).__name__
            known = ", ".join(sorted({"White", *(cls.__name__ for cls in self._converters)}))
            raise ValueError(
                f"{name} has no state-space form, so it cannot act on time (column 0). "
                f"These have one: {known}. Any kernel can act on space, as in "
                f"Separable(time=Matern32(), space={name}()). To give it a form, "
                f"use @stgp.sde.state_space.register({name})."
            )
        return self._converters[base]


state_space = _Registry()


def scalar(kernel: Kernel, name: str) -> tf.Tensor:
    """A parameter of a kernel over time, which has to be one number."""
    value = tf.convert_to_tensor(getattr(kernel, name))
    if value.shape.num_elements() != 1:
        raise ValueError(
            f"{type(kernel).__name__} acts on time alone, so `{name}` must be one number, "
            f"but it has shape {value.shape}."
        )
    return tf.reshape(value, [])


def _matern(order: int, rate: float, kernel: Kernel) -> StateSpace:
    return forms.Matern(order, rate / scalar(kernel, "lengthscales"), scalar(kernel, "variance"))


for _class, _order, _rate in (
    (gpflow.kernels.Exponential, 1, 0.5),
    (gpflow.kernels.Matern12, 1, 1.0),
    (gpflow.kernels.Matern32, 2, math.sqrt(3)),
    (gpflow.kernels.Matern52, 3, math.sqrt(5)),
):
    state_space.register(_class)(functools.partial(_matern, _order, _rate))


@state_space.register(gpflow.kernels.Constant)
def _constant(kernel: gpflow.kernels.Constant) -> StateSpace:
    return forms.Constant(scalar(kernel, "variance"))


@state_space.register(gpflow.kernels.Sum)
def _sum(kernel: gpflow.kernels.Sum) -> StateSpace:
    return forms.Sum(tuple(map(state_space, kernel.kernels)))


@state_space.register(gpflow.kernels.Product)
def _product(kernel: gpflow.kernels.Product) -> StateSpace:
    return product(kernel.kernels)


def product(kernels: Iterable[Kernel]) -> StateSpace:
    """The form of a product of kernels over time. An empty product is the constant one."""
    factors = [state_space(kernel) for kernel in kernels]
    if not factors:
        return forms.Constant(tf.ones([], gpflow.default_float()))
    return functools.reduce(forms.Product, factors)
