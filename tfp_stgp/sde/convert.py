"""Converting a GPflow kernel over time to its state-space form.

Each kernel class has one function here, which is registered with `state_space.register`.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from tfp_stgp import kernels
from tfp_stgp.foundations.subclasses import overrides, parameters_read
from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.kernels.leg_base import feedback
from tfp_stgp.linalg.exponential import taylor_table

from . import approximations, combinations, forms
from .forms import StateSpace
from .recognition import defining_class, nearest_class

Converter = Callable[[Any], StateSpace]


class _Registry:
    """`state_space(kernel)` is the state-space form of a kernel over time.

    Add your own with `@state_space.register(YourKernel)` on a function from the kernel to a form.

    :param kernel: a kernel of one column.
    """

    def __init__(self) -> None:
        self._converters: dict[type, Converter] = {}

    def register(self, kernel_class: type) -> Callable[[Converter], Converter]:
        """Return a decorator that registers a function from a kernel to its state-space form.

        :param kernel_class: the class of the kernels that the function takes.
        """

        def add(converter: Converter) -> Converter:
            self._converters[kernel_class] = converter
            return converter

        return add

    def __call__(self, kernel: Kernel) -> StateSpace:
        return call_users(self.converter(kernel), kernel)

    def converter(self, kernel: Kernel, width: int | None = None) -> Converter:
        """Return the registered function for this kernel, or raise an error that says why none
        fits.

        :param width: the number of columns that the kernel is called with.
        """
        base, name = nearest_class(kernel, self._converters), type(kernel).__name__
        if base is None:
            known = ", ".join(sorted({"White", *(cls.__name__ for cls in self._converters)}))
            raise ValueError(
                f"{name} has no state-space form, so it cannot act on time (column 0). "
                f"These have one: {known}. Any kernel can act on space, as in "
                f"Separable(time=Matern32(), space={name}()). In time, use "
                "stgp.kernels.LEG.approximate(kernel, rank) if it is stationary, or give it a "
                f"form with @stgp.sde.state_space.register({name}). VecchiaGPR and VecchiaVGP take "
                "it as it is."
            )
        converter = self._converters[base]
        changed = overrides(kernel, base)
        if changed:
            # A subclass may override any parameter that the converter reads, because the form then
            # uses the overridden value too.
            free = parameters_read(kernel, base, converter)
            if not defining_class(kernel, [base], width, free):
                raise ValueError(
                    f"{name} has no state-space form, so it cannot act on time (column 0). It "
                    f"overrides {', '.join(f'`{x}`' for x in sorted(changed))}, and its covariance "
                    f"cannot be shown to be still that of {base.__name__}. Give it a form with "
                    f"@stgp.sde.state_space.register({name}), use "
                    "stgp.kernels.LEG.approximate(kernel, rank) if it is stationary, or use a "
                    "dense model, such as gpflow.models.GPR."
                )
        return converter


state_space = _Registry()


def scalar(kernel: Kernel, name: str) -> tf.Tensor:
    """Return the named parameter of a kernel over time, after checking that it is one number."""
    value = tf.convert_to_tensor(getattr(kernel, name))
    if value.shape.num_elements() != 1:
        raise ValueError(
            f"{type(kernel).__name__} acts on time alone, so `{name}` must be one number, "
            f"but it has shape {value.shape}."
        )
    return tf.reshape(value, [])


def _matern(order: int, rate: float, kernel: Kernel) -> StateSpace:
    return forms.MaternForm(
        order, rate / scalar(kernel, "lengthscales"), scalar(kernel, "variance")
    )


for _class, _order, _rate in (
    (gpflow.kernels.Exponential, 1, 0.5),
    (gpflow.kernels.Matern12, 1, 1.0),
    (gpflow.kernels.Matern32, 2, math.sqrt(3)),
    (gpflow.kernels.Matern52, 3, math.sqrt(5)),
    (kernels.Matern72, 4, math.sqrt(7)),
):
    state_space.register(_class)(functools.partial(_matern, _order, _rate))


@state_space.register(gpflow.kernels.Constant)
def _constant(kernel: gpflow.kernels.Constant) -> StateSpace:
    return forms.Constant(scalar(kernel, "variance"))


@state_space.register(gpflow.kernels.Cosine)
def _cosine(kernel: gpflow.kernels.Cosine) -> StateSpace:
    frequency = 2 * math.pi / scalar(kernel, "lengthscales")[None]
    return forms.Rotations(scalar(kernel, "variance")[None], frequency, tf.zeros_like(frequency))


@state_space.register(kernels.CauchySpectralMixture)
def _mixture(kernel: kernels.CauchySpectralMixture) -> StateSpace:
    variances = tf.convert_to_tensor(kernel.variances)
    return forms.Rotations(variances, 2 * math.pi * kernel.frequencies, 1 / kernel.lengthscales)


@state_space.register(kernels.MultioutputSpectralMixture)
def _multioutput_mixture(kernel: kernels.MultioutputSpectralMixture) -> StateSpace:
    # A peak's two states are one complex number z, and an output reads Re(a exp(iφ) z).
    frequencies, decays = 2 * math.pi * kernel.frequencies, 1 / kernel.lengthscales
    rotations = forms.Rotations(tf.ones_like(decays), frequencies, decays)
    real = kernel.amplitudes * tf.cos(kernel.phases)
    imaginary = kernel.amplitudes * tf.sin(kernel.phases)
    return forms.Emitting(rotations, tf.transpose(tf.concat([real, -imaginary], 0)))


@state_space.register(gpflow.kernels.Periodic)
def _periodic(
    kernel: gpflow.kernels.Periodic, order: int = approximations.DEFAULT_ORDER
) -> StateSpace:
    scalar(kernel.base_kernel, "lengthscales")
    return approximations.periodic(kernel, scalar(kernel, "period"), order)


@state_space.register(gpflow.kernels.SquaredExponential)
def _squared_exponential(kernel: Kernel, order: int = approximations.DEFAULT_ORDER) -> StateSpace:
    return approximations.squared_exponential(
        scalar(kernel, "variance"), scalar(kernel, "lengthscales"), order
    )


@state_space.register(kernels.Approximate)
def _approximate(kernel: kernels.Approximate) -> StateSpace:
    converter: Any = state_space.converter(kernel.kernel)
    return converter(kernel.kernel, kernel.order)


@state_space.register(kernels.Celerite)
def _celerite(kernel: kernels.Celerite) -> StateSpace:
    a, b, c, d = (scalar(kernel, name) for name in "abcd")
    # The second state is scaled by 1 / ratio, which keeps it of order one when d is small.
    ratio = tf.sqrt(1 + 2 * (c / d) ** 2)
    matrix = tf.stack([[-c, -d * ratio], [d / ratio, -c]])
    covariance = tf.stack([[a, -b / ratio], [-b / ratio, a]])
    return forms.Stationary(*taylor_table(matrix), covariance, None)


@state_space.register(kernels.DampedOscillator)
def _oscillator(kernel: kernels.DampedOscillator) -> StateSpace:
    matrix, _ = kernel.feedback_and_emission()
    return forms.Stationary(*taylor_table(matrix), kernel.variance * np.eye(2), None)


@state_space.register(kernels.LEG)
def _leg(kernel: kernels.LEG) -> StateSpace:
    return forms.stationary(feedback(kernel.N, kernel.R), np.eye(kernel.N.shape[0]), kernel.B)


def _wiener(order: int, kernel: Kernel) -> StateSpace:
    return forms.IntegratedNoise(
        order, scalar(kernel, "variance"), tf.constant(kernel.origin, tf.float64)
    )


state_space.register(kernels.Wiener)(functools.partial(_wiener, 1))
state_space.register(kernels.IntegratedWiener)(functools.partial(_wiener, 2))


@state_space.register(gpflow.kernels.Linear)
def _linear(kernel: gpflow.kernels.Linear) -> StateSpace:
    return forms.Trend(scalar(kernel, "variance"), tf.constant(0, tf.float64))


@state_space.register(kernels.LinearTrend)
def _trend(kernel: kernels.LinearTrend) -> StateSpace:
    return forms.Trend(scalar(kernel, "variance"), tf.constant(kernel.origin, tf.float64))


@state_space.register(gpflow.kernels.Sum)
def _sum(kernel: gpflow.kernels.Sum) -> StateSpace:
    return combinations.DirectSum(tuple(map(state_space, kernel.kernels)))


@state_space.register(gpflow.kernels.Product)
def _product(kernel: gpflow.kernels.Product) -> StateSpace:
    return product(kernel.kernels)


def product(factors: Iterable[Kernel]) -> StateSpace:
    """Return the form of a product of kernels over time. An empty product is the constant 1."""
    parts = [state_space(kernel) for kernel in factors]
    if not parts:
        return forms.Constant(tf.ones([], gpflow.default_float()))
    kinds = [
        {type(leaf) for leaf in combinations.leaves(part)} - {forms.Constant} for part in parts
    ]
    if sum(map(bool, kinds)) > 1 and any(
        kind & {forms.IntegratedNoise, forms.Trend} for kind in kinds
    ):
        raise ValueError(
            "Wiener, IntegratedWiener and linear trends have no state-space form in a product with "
            "another kernel over time. Add them to it instead, or use VecchiaGPR or VecchiaVGP."
        )
    return functools.reduce(combinations.KroneckerProduct, parts)
