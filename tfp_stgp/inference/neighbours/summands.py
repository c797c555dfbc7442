"""Multiplying any kernel with one output out into a sum of products, which are called summands.

The Vecchia and dense solvers use them. A kernel that we recognise becomes a function of the lags
(`lags.py`), which compiles once for each structure. Any other becomes a *called factor*, which is
called as it is on each block of rows.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels as known

from tfp_stgp import kernels
from tfp_stgp.foundations.subclasses import overrides
from tfp_stgp.kernels.joint_outputs import JointOutputs
from tfp_stgp.kernels.stationary import LagKernel
from tfp_stgp.linalg.lanes import total
from tfp_stgp.sde.factors import Factor
from tfp_stgp.sde.recognition import caching_kernel_checks, defining_class
from tfp_stgp.sde.terms import Decomposition, Nugget, count_outputs

from .lags import Drifting, Interacting, LagForm, Lags, OnCircle, Radial, Turned, Wave
from .lookup_factors import LookedUp, looked_up

_SMOOTHNESS = {
    known.Matern12: 0.5,
    known.Exponential: 0.5,
    known.Matern32: 1.5,
    known.Matern52: 2.5,
    kernels.Matern72: 3.5,
    known.SquaredExponential: math.inf,
    known.RationalQuadratic: math.inf,
}
_WRAPPERS = (kernels.Advected, kernels.Rotated)  # These move the rows that a kernel sees.
_KNOWN = (*_SMOOTHNESS, *_WRAPPERS, known.Periodic, known.Cosine, kernels.Gneiting)


class Called:
    """A factor of a summand that is evaluated by calling its GPflow kernel, on rows in float64."""

    def __init__(self, factor: Factor) -> None:
        self.factor, kernel = factor, factor.kernel
        parts = [x for x in (kernel, *kernel.submodules) if isinstance(x, known.Kernel)]
        self._takes_batches = all(type(x).__module__.startswith("gpflow.") for x in parts)
        self._stationary = all(_is_surely_stationary(x) for x in parts)

    def _centred(self, X: tf.Tensor, centres: tf.Tensor) -> tf.Tensor:
        """Cast rows to the default float. Centring keeps a stationary kernel's digits."""
        return tf.cast(X - centres if self._stationary else X, gpflow.default_float())

    def matrices(self, X: tf.Tensor) -> tf.Tensor:
        """Return the covariance matrices [B, n, n] of blocks of rows X [B, n, D]."""
        X = self._centred(X, X[:, -1:])
        if self._takes_batches:
            return self.factor(X, None, True)
        return tf.vectorized_map(lambda rows: self.factor(rows, None, True), X, warn=False)

    def across(self, targets: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
        """Return the covariances [B, n] of each target [B, D] with its own rows X [B, n, D]."""
        pairs = (
            self._centred(targets[:, None], targets[:, None]),
            self._centred(X, targets[:, None]),
        )
        return tf.vectorized_map(
            lambda pair: self.factor(pair[0], pair[1], True)[0], pairs, warn=False
        )

    def between(self, A: tf.Tensor, B: tf.Tensor) -> tf.Tensor:
        """Return the covariance [a, b] between rows A [a, D] and B [b, D]."""
        return self.factor(self._centred(A, B[:1]), self._centred(B, B[:1]), True)

    def variance(self, X: tf.Tensor) -> tf.Tensor:
        """Return the factor [N] between each of the rows X [N, D] and itself."""
        return self.factor(tf.cast(X, gpflow.default_float()), None, False)

    def lengthscales(self) -> Radial | None:
        """Return a form with the kernel's sense of distance, or None if it has no lengthscales."""
        if not isinstance(self.factor.kernel, known.IsotropicStationary):
            return None
        lengthscales, columns = self.factor.kernel.lengthscales, self.factor.active()
        if self.factor.leaf_columns() != set(columns):
            return None
        return Radial(columns, tf.convert_to_tensor(lengthscales))


def _is_surely_stationary(kernel: known.Kernel) -> bool:
    """Return whether a kernel is a stationary one of GPflow's or ours, with nothing overridden."""
    ours = type(kernel).__module__.split(".")[0] in ("gpflow", "tfp_stgp")
    stationary = isinstance(kernel, known.Stationary | LagKernel | JointOutputs | known.Periodic)
    return ours and stationary and not overrides(kernel, type(kernel))


class Summand(NamedTuple):
    """One term of a kernel: a variance times some forms of the lags and some called factors."""

    component: int  # which summand of the user's kernel this came from
    variance: tf.Tensor
    forms: tuple[LagForm, ...] = ()
    called: tuple[Called | LookedUp, ...] = ()
    white: bool = False

    def times(self, other: "Summand") -> "Summand":
        """Return the product of this summand and another."""
        return Summand(
            self.component,
            self.variance * other.variance,
            self.forms + other.forms,
            self.called + other.called,
            self.white or other.white,
        )

    def of_lags(self, lags: Lags) -> tf.Tensor:
        """Return the summand at some lags, leaving out its called factors."""
        if not self.forms:
            return self.variance * tf.ones_like(lags[0])
        return math.prod((form.at(lags) for form in self.forms), start=self.variance)

    def across(self, targets: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
        """Return the covariances [B, n] of each target [B, D] with its own rows X [B, n, D]."""
        lags = tf.unstack(tf.cast(X - targets[:, None], self.variance.dtype), axis=-1)
        return math.prod((x.across(targets, X) for x in self.called), start=self.of_lags(lags))

    def variances(self, X: tf.Tensor) -> tf.Tensor:
        """Return the summand's variance [N] at each of the rows X [N, D]."""
        constant = self.variance * tf.ones_like(X[:, 0], self.variance.dtype)
        return math.prod((x.variance(X) for x in self.called), start=constant)


def prior_variances(summands: Sequence[Summand], X: tf.Tensor) -> tf.Tensor:
    """Return the variance [N] of the sum of the summands at each of the rows X [N, D]."""
    zeros = tf.zeros_like(X[:, 0], gpflow.default_float())
    return total([zeros, *(summand.variances(X) for summand in summands)])


def _radial(kernel: Any, kind: Any, columns: tuple[int, ...]) -> Radial:
    lengthscales = tf.convert_to_tensor(kernel.lengthscales)
    alpha = tf.convert_to_tensor(kernel.alpha) if kind is known.RationalQuadratic else None
    stretch = 2 if kind is known.Exponential else 1
    return Radial(columns, stretch * lengthscales, _SMOOTHNESS[kind], alpha)


def _wrapper(kernel: Any, kind: Any, columns: tuple[int, ...]) -> Callable[[LagForm], LagForm]:
    """Return the function that turns a form inside `Advected` or `Rotated` into the outer form."""
    if kind is kernels.Advected:
        velocity = kernel.drift(len(columns))
        return lambda form: Drifting(form, columns, velocity)
    first, second = kernel.turned_columns(len(columns))
    angle = tf.convert_to_tensor(kernel.angle)
    return lambda form: Turned(form, (columns[first], columns[second]), angle)


def _leaf(factor: Factor, component: int) -> list[Summand]:
    """Return the summands of a kernel that is not itself a sum or a product."""
    kernel, columns = factor.kernel, factor.active()
    kind = defining_class(kernel, _KNOWN, len(factor.given))

    def plain(variance: Any, form: LagForm) -> list[Summand]:
        return [Summand(component, tf.convert_to_tensor(variance), (form,))]

    if kind in _SMOOTHNESS:
        return plain(kernel.variance, _radial(kernel, kind, columns))
    if kind is known.Cosine:
        return plain(kernel.variance, Wave(columns, tf.convert_to_tensor(kernel.lengthscales)))
    if kind is kernels.Gneiting:
        return plain(kernel.variance, Interacting(columns, kernel.shape_parameters(len(columns))))
    if kind is known.Periodic:
        base = kernel.base_kernel
        if (of_base := defining_class(base, _SMOOTHNESS, len(factor.given))) is not None:
            form = OnCircle(_radial(base, of_base, columns), tf.convert_to_tensor(kernel.period))
            return plain(base.variance, form)
    if kind in _WRAPPERS:
        inside = multiplied_out(Factor(kernel.kernel, columns), component)
        if not any(summand.called for summand in inside):
            wrap = _wrapper(kernel, kind, columns)
            return [x._replace(forms=tuple(map(wrap, x.forms))) for x in inside]
    called = looked_up(factor) or Called(factor)
    return [Summand(component, tf.ones([], gpflow.default_float()), (), (called,))]


def product_of(expansions: Sequence[Sequence[Summand]]) -> list[Summand]:
    """Return the summands of a product, given the summands of each of its factors."""
    products = []
    for first, *others in itertools.product(*expansions):
        for other in others:
            first = first.times(other)
        products.append(first)
    return products


def multiplied_out(factor: Factor, component: int = 0) -> list[Summand]:
    """Return the summands of a kernel, each labelled as part of the given component."""
    kind = factor.kind
    if kind in (known.Constant, known.White):
        variance = tf.convert_to_tensor(factor.kernel.variance)
        return [Summand(component, variance, white=kind is known.White)]
    if kind not in (known.Sum, known.Product, kernels.Separable):
        return _leaf(factor, component)
    expansions = [multiplied_out(child, component) for child in factor.children()]
    if kind is known.Sum:
        return [summand for expansion in expansions for summand in expansion]
    return product_of(expansions)


@caching_kernel_checks()
def split(kernel: known.Kernel, width: int) -> tuple[tuple[Summand, ...], Decomposition]:
    """Return the summands that correlate rows, and a `Decomposition` of the White ones alone.

    :param width: the number of columns of X.
    """
    if count_outputs(kernel, width) > 1 or isinstance(kernel, known.MultioutputKernel):
        raise ValueError(
            "A Vecchia model, or the dense engine, takes a kernel with one output, which each "
            "column of Y shares. For outputs that are coupled, use a Markov model with its "
            "default engine."
        )
    whole = Factor(kernel, tuple(range(width)))
    components = whole.children() if whole.kind is known.Sum else [whole]
    summands = [x for index, part in enumerate(components) for x in multiplied_out(part, index)]
    one = tf.ones([1, 1], gpflow.default_float())
    nuggets = tuple(
        Nugget(x.component, (lambda X, *_, white=x: white.variances(X),), one)
        for x in summands
        if x.white
    )
    starting = kernels.Wiener | kernels.IntegratedWiener
    origins = [
        part.kernel.origin
        for part in whole.descendants()
        if isinstance(part.kernel, starting) and part.active() == (0,)
    ]
    white = Decomposition((), nuggets, len(components), 1, False, max(origins, default=-np.inf))
    return tuple(summand for summand in summands if not summand.white), white
