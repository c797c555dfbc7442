"""Splitting a space-time kernel into a sum of (time kernel) × (space kernel) terms."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Constant, Kernel, MultioutputKernel, Product, Sum, White

from ..kernels import Separable
from . import convert, forms
from .forms import StateSpace

Columns = tuple[int, ...]


class Factor(NamedTuple):
    kernel: Kernel
    given: Columns  # the columns of X that the kernel is called with, before its `active_dims`

    def __call__(self, X: tf.Tensor, X2: tf.Tensor | None, full_cov: bool) -> tf.Tensor:
        X, X2 = (None if x is None else tf.gather(x, self.given, axis=-1) for x in (X, X2))
        return self.kernel(X, X2, full_cov=full_cov)


def _multiply(
    factors: Sequence[Factor], X: tf.Tensor, X2: tf.Tensor | None, full_cov: bool
) -> tf.Tensor:
    return functools.reduce(tf.multiply, [factor(X, X2, full_cov) for factor in factors])


class Term(NamedTuple):
    component: int  # which summand of the user's kernel this came from
    time: tuple[Factor, ...]
    space: tuple[Factor, ...]

    def state_space(self) -> StateSpace:
        return convert.product(factor.kernel for factor in self.time)

    def spatial(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """The spatial covariance between whole rows of X, whose time is ignored."""
        return _multiply(self.space, X, X2, True)

    def spatial_variance(self, X: tf.Tensor) -> tf.Tensor:
        return _multiply(self.space, X, None, False)

    @property
    def columns(self) -> list[int]:
        return sorted({column for factor in self.space for column in _reads(factor)})


class Nugget(NamedTuple):
    """A product with White in it: independent from row to row, even at one time and place."""

    component: int
    factors: tuple[Factor, ...]

    def variance(self, X: tf.Tensor) -> tf.Tensor:
        return _multiply(self.factors, X, None, False)


class Decomposition(NamedTuple):
    terms: tuple[Term, ...]
    nuggets: tuple[Nugget, ...]
    components: int

    @property
    def space_columns(self) -> list[int]:
        return sorted({column for term in self.terms for column in term.columns})

    def nugget_variance(self, X: tf.Tensor, components: Sequence[int] | None = None) -> tf.Tensor:
        """The variance [N] of the White terms, of all components or of the given ones."""
        chosen = [n for n in self.nuggets if components is None or n.component in components]
        return sum((nugget.variance(X) for nugget in chosen), tf.zeros(tf.shape(X)[:1], X.dtype))


def decompose(kernel: Kernel, width: int) -> Decomposition:
    """Split a kernel over `width` columns, or raise an error that says why it cannot be split."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"`kernel` must be a GPflow kernel object, but it is {kernel!r}.")
    summands = kernel.kernels if _kind(kernel) is Sum else [kernel]
    terms, nuggets = [], []
    for component, summand in enumerate(summands):
        for factors in _expand(Factor(summand, tuple(range(width)))):
            if any(_kind(factor.kernel) is White for factor in factors):
                nuggets.append(Nugget(component, factors))
                continue
            space = tuple(factor for factor in factors if _reads(factor) - {0})
            time = tuple(factor for factor in factors if not _reads(factor) - {0})
            terms.append(Term(component, time, space))
    if not terms:
        # Engines need a state, and one of zero variance changes nothing.
        terms.append(_NoSignal(0, (), ()))
    return Decomposition(tuple(terms), tuple(nuggets), len(summands))


class _NoSignal(Term):
    def state_space(self) -> StateSpace:
        return forms.Constant(tf.zeros([], gpflow.default_float()))


def _kind(kernel: Kernel) -> type | None:
    return convert.defining_class(kernel, (Sum, Product, Separable, White, Constant))


def _active(factor: Factor) -> Columns:
    kernel, given = factor
    try:
        columns = tuple(np.asarray(given, dtype=int)[kernel.active_dims].tolist())
    except IndexError:
        columns = ()
    if not columns:
        raise ValueError(
            f"{type(kernel).__name__} has active_dims={kernel.active_dims}, but it is given only "
            f"{len(given)} column(s) of X. Column 0 of X is time, and in Separable the `space` "
            "kernel counts its columns from the one after it."
        )
    return columns


def _children(factor: Factor) -> list[Factor]:
    kernel, kind = factor.kernel, _kind(factor.kernel)
    if kind is Separable:
        columns = _active(factor)
        return [Factor(kernel.time, columns[:1]), Factor(kernel.space, columns[1:])]
    # GPflow's sums and products ignore their own active_dims.
    return (
        [Factor(child, factor.given) for child in kernel.kernels] if kind in (Sum, Product) else []
    )


def _descendants(factor: Factor) -> Iterator[Factor]:
    yield factor
    for child in _children(factor):
        yield from _descendants(child)


def _reads(factor: Factor) -> set[int]:
    """The columns of X on which the covariance depends."""
    leaves = (part for part in _descendants(factor) if _kind(part.kernel) is None)
    return {column for leaf in leaves for column in _active(leaf)}


def _expand(factor: Factor) -> list[tuple[Factor, ...]]:
    """A sum of products equal to the factor, multiplied out no further than it has to be."""
    kind, columns = _kind(factor.kernel), _reads(factor)
    if kind is None:
        _check_leaf(factor, columns)
    kinds = {_kind(part.kernel) for part in _descendants(factor)}
    expansions = [_expand(child) for child in _children(factor)]
    unmixed = 0 not in columns or columns == {0}
    if not expansions or (unmixed and not kinds & {White, Separable}):
        return [(factor,)]
    if kind is Sum:
        return [product for expansion in expansions for product in expansion]
    return [sum(choice, ()) for choice in itertools.product(*expansions)]


def _check_leaf(factor: Factor, columns: set[int]) -> None:
    kernel, name = factor.kernel, type(factor.kernel).__name__
    if 0 in columns:
        convert.state_space.converter(kernel)
    if 0 in columns and len(_active(factor)) > 1:
        raise ValueError(
            f"{name} reads time together with other columns ({sorted(columns)}), so it is not "
            "separable and has no state-space form. Use stgp.kernels.Separable(time=..., "
            "space=...), or give it active_dims=[0] if the other columns are covariates."
        )
    if isinstance(kernel, MultioutputKernel):
        raise ValueError(f"{name} has several outputs, and a kernel over space must have one.")
    if any(isinstance(part, White) for part in kernel.submodules):
        raise ValueError(
            f"{name} holds a White kernel, which differs from row to row at one place. "
            "Move White out into a sum or a product."
        )
