"""Derivatives of a GPflow kernel between two sets of points, along given directions at each.

They are the covariances between derivatives of the process (Rasmussen and Williams, 2006, section
9.4). GPflow's Matérn kernels clip the distance, so automatic differentiation is wrong at zero
distance. Those kernels are differentiated here in closed form.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gpflow.kernels as known
import numpy as np
import tensorflow as tf

from tfp_stgp import kernels
from tfp_stgp.foundations.subclasses import library_class, overrides
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.kernels.common import selects_own_columns
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.lanes import total
from tfp_stgp.sde.convert import state_space
from tfp_stgp.sde.derivatives import with_derivatives
from tfp_stgp.sde.recognition import defining_class

from .values import tangents

# The rate, and the coefficients in z = rate × distance of the polynomial that multiplies exp(-z).
_MATERNS: dict[Any, tuple[float, list[float]]] = {
    known.Exponential: (0.5, [1]),
    known.Matern12: (1.0, [1]),
    known.Matern32: (math.sqrt(3), [1, 1]),
    known.Matern52: (math.sqrt(5), [1, 1, 1 / 3]),
    kernels.Matern72: (math.sqrt(7), [1, 1, 2 / 5, 1 / 15]),
}
_ONCE_DIFFERENTIABLE = (kernels.DampedOscillator, kernels.IntegratedWiener)
_SMOOTH = (
    known.RationalQuadratic,
    known.Cosine,
    known.Linear,
    known.Polynomial,
    kernels.LinearTrend,
)
_ROUGH = (known.White, kernels.Wiener, kernels.Celerite, kernels.CauchySpectralMixture)
_OTHERS = (known.SquaredExponential, known.Constant, known.Periodic, known.Sum, known.Product)
_COMBINATIONS = (known.Sum, known.Product)  # They leave the slicing to their parts.
_KINDS = (
    *_MATERNS,
    *_ONCE_DIFFERENTIABLE,
    *_SMOOTH,
    *_ROUGH,
    *_OTHERS,
    kernels.Separable,
    kernels.Approximate,
)


class NotDifferentiable(ValueError):
    """A derivative was asked of a kernel whose samples do not have it, or are not known to."""


class DirectedPoints(NamedTuple):
    """Points, with one direction of the same shape for each derivative that is taken there."""

    points: tf.Tensor  # [batch, P, d]
    directions: tuple[tf.Tensor, ...]

    def along(self, chosen: Any) -> "DirectedPoints":
        """Return the points with only the directions whose indices are `chosen`."""
        return DirectedPoints(self.points, tuple(self.directions[i] for i in chosen))


def differentiated_kernel(
    kernel: known.Kernel, left: DirectedPoints, right: DirectedPoints
) -> tf.Tensor:
    """Return the kernel [batch, P, R] between P and R points, differentiated along each direction.

    White noise adds nothing, as in GPflow when a kernel is given two sets of points.
    """
    if not (left.directions or right.directions) and overrides(kernel, library_class(kernel)):
        return _by_autodiff(kernel, left, right)  # Calling it is quicker than recognising it.
    kind = defining_class(kernel, _KINDS, left.points.shape[-1])
    if kind is None and (selects_own_columns(kernel) or isinstance(kernel, _COMBINATIONS)):
        left, right = (_require_smoothness(kernel, kind, side) for side in (left, right))
        return _by_autodiff(kernel, left, right)
    if kind is known.Sum:
        return total(differentiated_kernel(part, left, right) for part in kernel.kernels)
    if kind is known.Product:
        return _product(
            [functools.partial(differentiated_kernel, part) for part in kernel.kernels], left, right
        )
    if kind is kernels.Approximate:
        return differentiated_kernel(kernel.kernel, left, right)
    left, right = map_tensors(lambda x: kernel.slice(x)[0], (left, right))
    if kind is kernels.Separable:
        factors = (kernel.time, slice(1)), (kernel.space, slice(1, None))
        return _product([functools.partial(_on_columns, *x) for x in factors], left, right)
    left, right = (_require_smoothness(kernel, kind, side) for side in (left, right))
    if kind in _MATERNS or kind is known.SquaredExponential:
        return _differentiate_isotropic(kernel, kind, left, right)
    if kind in _ONCE_DIFFERENTIABLE and (left.directions or right.directions):
        return _differentiate_by_state_space(kernel, left, right)
    return _by_autodiff(functools.partial(kernel, presliced=True), left, right)


def _on_columns(kernel: known.Kernel, columns: slice, *sides: DirectedPoints) -> tf.Tensor:
    return differentiated_kernel(kernel, *map_tensors(lambda x: x[..., columns], sides))


def _splits(side: DirectedPoints) -> Iterator[tuple[DirectedPoints, DirectedPoints]]:
    """Yield every way to divide the directions between two factors of a product."""
    every = range(len(side.directions))
    for mask in itertools.product((False, True), repeat=len(every)):
        yield side.along(i for i in every if mask[i]), side.along(i for i in every if not mask[i])


def _product(factors: list[Any], left: DirectedPoints, right: DirectedPoints) -> tf.Tensor:
    """Differentiate a product of kernels by Leibniz's rule."""
    if len(factors) == 1:
        return factors[0](left, right)
    shares = itertools.product(_splits(left), _splits(right))
    return total(factors[0](a, b) * _product(factors[1:], c, d) for (a, c), (b, d) in shares)


def _smoothness(kernel: known.Kernel, kind: Any) -> float | None:
    """Return how many derivatives the kernel's samples have, or None if that is not known."""
    if kind in _MATERNS:
        return len(_MATERNS[kind][1]) - 1
    if kind is known.Periodic:
        base = defining_class(kernel.base_kernel, _KINDS)
        return math.inf if base in (known.SquaredExponential, known.RationalQuadratic) else None
    if kind is None:
        return math.inf if getattr(kernel, "differentiable", False) else None
    if kind in _ROUGH:
        return 0
    return 1 if kind in _ONCE_DIFFERENTIABLE else math.inf


def _require_smoothness(kernel: known.Kernel, kind: Any, side: DirectedPoints) -> DirectedPoints:
    """Return the points, after checking that the kernel has all the derivatives asked of it.

    A direction may be zero in this kernel's columns, so the check needs the directions' values.
    """
    limit, name = _smoothness(kernel, kind), type(kernel).__name__
    if len(side.directions) <= (limit or 0):
        return side
    noun = "derivative" if limit == 1 else "derivatives"
    message = (
        f"Samples of {name} have {limit or 'no'} {noun}, so one of order "
        f"{len(side.directions)} does not exist. Use a smoother kernel: Matern32 "
        "has one, Matern52 two, SquaredExponential all."
        if limit is not None
        else f"The derivatives of {name} are not known. If autodiff is right for its K, even at "
        "zero distance, set `differentiable = True` on it."
    )
    moves = tf.reduce_all([tf.reduce_any(x != 0, -1) for x in side.directions], 0)
    if tf.executing_eagerly() and tf.reduce_any(moves):
        raise NotDifferentiable(message)
    with tf.control_dependencies([tf.Assert(~tf.reduce_any(moves), [message])]):
        return side._replace(points=tf.identity(side.points))


def _pairings(items: tuple[int, ...]) -> Iterator[list[tuple[int, ...]]]:
    """Yield every partition of the items into singletons and pairs."""
    if not items:
        yield []
        return
    first, rest = items[0], items[1:]
    yield from ([(first,), *others] for others in _pairings(rest))
    for i, second in enumerate(rest):
        yield from ([(first, second), *others] for others in _pairings(rest[:i] + rest[i + 1 :]))


def _radial_derivative(kind: Any, order: int, square: tf.Tensor) -> tf.Tensor:
    """Return the correlation's derivative of this order with respect to r² / 2, at r² =
    `square`.
    """
    if kind is known.SquaredExponential:
        return (-1) ** order * tf.exp(-0.5 * square)
    rate, coefficients = _MATERNS[kind]
    terms = dict(enumerate(coefficients))
    for _ in range(order):  # Each derivative is rate² / z times the derivative in z.
        after: dict[int, float] = collections.defaultdict(float)
        for power, value in terms.items():
            after[power - 2] += rate**2 * value * power
            after[power - 1] -= rate**2 * value
        terms = {power: value for power, value in after.items() if abs(value) > 1e-9}
    # A negative power always meets a factor that vanishes faster, so zero is its limit.
    tiny = np.finfo(square.dtype.as_numpy_dtype).eps ** 2
    z = rate * tf.sqrt(tf.maximum(square, tiny))
    rising = lanes.polynomial([terms.get(i, 0.0) for i in range(max([0, *terms]) + 1)], z)
    if min(terms) < 0:
        falling = lanes.polynomial(
            [terms.get(i, 0.0) for i in range(-1, min(terms) - 1, -1)], 1 / z
        )
        rising += tf.where(square > tiny, falling / z, 0)
    return rising * tf.exp(-z)


def _differentiate_isotropic(
    kernel: known.Kernel, kind: Any, left: DirectedPoints, right: DirectedPoints
) -> tf.Tensor:
    """Differentiate a Matérn or squared exponential kernel by Faà di Bruno's formula.

    The squared distance has no third derivative, so only singletons and pairs contribute.
    """

    def columns(x: tf.Tensor, axis: int) -> list[tf.Tensor]:
        return tf.unstack(tf.expand_dims(x / kernel.lengthscales, axis), axis=-1)

    def dot(a: list[tf.Tensor], b: list[tf.Tensor]) -> tf.Tensor:
        return total(map(tf.multiply, a, b))

    gap = list(map(tf.subtract, columns(left.points, 2), columns(right.points, 1)))
    moves = [columns(x, 2) for x in left.directions] + [columns(-x, 1) for x in right.directions]
    square, by_order = dot(gap, gap), collections.defaultdict(list)
    for parts in _pairings(tuple(range(len(moves)))):
        factors = [dot(moves[x[0]], moves[x[1]] if x[1:] else gap) for x in parts]
        by_order[len(parts)].append(functools.reduce(tf.multiply, factors, kernel.variance))
    return total(
        total(terms) * _radial_derivative(kind, order, square) for order, terms in by_order.items()
    )


def _differentiate_by_state_space(
    kernel: known.Kernel, left: DirectedPoints, right: DirectedPoints
) -> tf.Tensor:
    """Differentiate a kernel over time through its state, which holds the first derivative."""
    form = with_derivatives(state_space(kernel), 1)
    a, b = min(len(left.directions), 1), min(len(right.directions), 1)
    lag = left.points - tf.linalg.matrix_transpose(right.points)
    earlier = tf.reshape(left.points - tf.nn.relu(lag), [-1])
    step = form.transition(tf.reshape(tf.abs(lag), [-1])).matrix
    cross = lanes.sandwich(
        form.emission, lanes.matmul(step, form.covariance(tf.cast(earlier, tf.float64)))
    )
    forwards, backwards = cross[a, b], cross[b, a]
    covariance = tf.where(
        lag >= 0, tf.reshape(forwards, tf.shape(lag)), tf.reshape(backwards, tf.shape(lag))
    )
    rates = *left.directions, *map(tf.linalg.matrix_transpose, right.directions)
    return functools.reduce(tf.multiply, rates, covariance)


def _directional_derivative(
    function: Callable[[DirectedPoints], tf.Tensor], side: DirectedPoints
) -> tf.Tensor:
    """Differentiate the function along the first direction, and pass it the remaining ones."""
    first, others = side.directions[0], side.directions[1:]
    value, (slope,) = tangents(
        lambda x: function(DirectedPoints(x, others)), tf.identity(side.points), first
    )
    return tf.zeros_like(value) if slope is None else slope


def _by_autodiff(
    kernel: Callable[..., tf.Tensor], left: DirectedPoints, right: DirectedPoints
) -> tf.Tensor:
    if left.directions:
        return _directional_derivative(lambda moved: _by_autodiff(kernel, moved, right), left)
    if right.directions:
        return _directional_derivative(lambda moved: _by_autodiff(kernel, left, moved), right)
    if left.points.shape[0] == 1:
        return kernel(left.points[0], right.points[0])[None]
    count = left.points.shape[1]
    return kernel(tf.concat([left.points, right.points], 1))[:, :count, count:]
