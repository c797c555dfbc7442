"""Splitting a space-time kernel into a sum of (time kernel) × (space kernel) terms."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel, LinearCoregionalization, MultioutputKernel, Sum, White

from tfp_stgp.foundations.conversion import require_at_least
from tfp_stgp.kernels import IntegratedWiener, Wiener

from . import convert, forms
from .change_points import Regime, joint_weights
from .factors import Columns, Factor, expand, outputs
from .forms import StateSpace
from .recognition import caching_kernel_checks
from .windows import Window


def _multiply(
    factors: Sequence[Any], X: tf.Tensor, X2: tf.Tensor | None, full_cov: bool
) -> tf.Tensor:
    return functools.reduce(tf.multiply, [factor(X, X2, full_cov) for factor in factors])


class Loading(NamedTuple):
    """The form of a term whose outputs are multiplied by weights that differ from row to row."""

    form: Callable[[], StateSpace]
    weights: Callable[[tf.Tensor], tf.Tensor]  # X -> [N, outputs of the form], or [N, 1] for all


class SeparableTerm(NamedTuple):
    """One term of a kernel: a product of factors over time and factors over space."""

    component: int  # which summand of the user's kernel this came from
    time: tuple[Factor, ...]
    space: tuple[Factor, ...]
    mixing: tf.Tensor | None = None  # [outputs, 1]; None leaves the form's outputs as they are
    loading: Loading | None = None
    # the interval of each component, if a programme averages this term over time
    windows: tuple[Window, ...] = ()

    def state_space(self) -> StateSpace:
        """Return the state-space form of the term's part over time."""
        if self.loading:
            return self.loading.form()
        return convert.product(factor.kernel for factor in self.time)

    def during(self, regimes: Sequence[Regime]) -> "SeparableTerm":
        """Return the term multiplied by the weights of those regimes, if there are any."""
        if not regimes:
            return self
        weights = functools.partial(joint_weights, regimes)
        return self._replace(loading=Loading(self.state_space, weights))

    def spatial(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance over space [N, N2]. X and X2 have all their columns, time
        included.
        """
        return _multiply(self.space, X, X2, True)

    def spatial_variance(self, X: tf.Tensor) -> tf.Tensor:
        """Return the diagonal [N] of `spatial`."""
        return _multiply(self.space, X, None, False)

    @property
    def columns(self) -> list[int]:
        """The columns of X that the factors over space read."""
        return sorted({column for factor in self.space for column in factor.reads()})


class _ZeroTerm(SeparableTerm):
    """A term of zero variance, for a kernel that is all `White`, since the engines need a state."""

    def state_space(self) -> StateSpace:
        return forms.Constant(tf.zeros([], gpflow.default_float()))


class Nugget(NamedTuple):
    """A product that contains `White`, so that it is independent even between coincident rows."""

    component: int
    factors: tuple[Any, ...]  # called as a `Factor` is
    mixing: tf.Tensor  # [outputs, 1]


class Decomposition(NamedTuple):
    """A kernel as a sum of separable terms and nuggets. `components` counts its summands."""

    terms: tuple[SeparableTerm, ...]
    nuggets: tuple[Nugget, ...]
    components: int
    # the outputs of one chain: 1 if the columns of Y are independent, and otherwise all
    outputs: int
    correlated_nuggets: bool
    earliest: float  # the first time at which the process is defined
    # These replace the terms for a solver that needs no state-space form.
    summands: tuple[Any, ...] = ()
    has_change_points: bool = False

    @property
    @caching_kernel_checks()
    def space_columns(self) -> list[int]:
        return sorted({column for term in self.terms for column in term.columns})

    @property
    def loaded(self) -> bool:
        """Whether any term has a `Loading`."""
        return any(term.loading for term in self.terms)

    @property
    def windows(self) -> tuple[Window, ...]:
        """The intervals of a programme's components if it averages over time, or else ()."""
        return max(term.windows for term in self.terms) if self.terms else ()

    def nugget_covariance(self, X: tf.Tensor, components: Sequence[int] | None = None) -> tf.Tensor:
        """Return the covariance [N, outputs, outputs] of the nuggets of some or all components."""
        result = tf.zeros([tf.shape(X)[0], self.outputs, self.outputs], X.dtype)
        for component, factors, mixing in self.nuggets:
            if components is None or component in components:
                result += _multiply(factors, X, None, False)[:, None, None] * mixing * mixing[:, 0]
        return result

    def require_defined_at(self, times: tf.Tensor) -> None:
        """Raise an error if any of the times is before the origin of a Wiener process."""
        if self.earliest == -np.inf:
            return
        message = (
            f"The Wiener process starts at origin={self.earliest:.17g}, and some times are before "
            "that. Set its `origin` at or before the first time that you fit or predict."
        )
        require_at_least(times, self.earliest, message)


class _Product(NamedTuple):
    """One product of a kernel that has been multiplied out."""

    component: int
    factors: tuple[Factor, ...]
    regimes: tuple[Regime, ...]

    @classmethod
    def of(cls, component: int, parts: Sequence[Factor | Regime]) -> "_Product":
        factors = tuple(part for part in parts if isinstance(part, Factor))
        return cls(component, factors, tuple(part for part in parts if isinstance(part, Regime)))


def _parts(kernel: Kernel, given: Columns) -> list[Factor]:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"`kernel` must be a GPflow kernel object, but it is {kernel!r}.")
    return list(Factor(kernel, given).descendants())


def count_outputs(kernel: Kernel, width: int) -> int:
    return max(outputs(part.kernel) for part in _parts(kernel, tuple(range(width))))


@caching_kernel_checks()
def decompose(
    kernel: Kernel, width: int, columns: int = 1, together: bool = False, given: Columns = ()
) -> Decomposition:
    """Split a kernel into separable terms, or raise an error that says why it cannot be split.

    :param width: the number of columns of X.
    :param columns: the number of columns of Y. A kernel with one output gives each its own
        independent draw.
    :param together: whether to put all the columns in one chain even if the kernel does not couple
        them.
    :param given: the columns of X that the kernel is called with, if not all of them in order.
    """
    given = given or tuple(range(width))
    tree = _parts(kernel, given)
    for factor in tree:
        part = factor.kernel
        declared = outputs(part) > 1 or (isinstance(part, MultioutputKernel) and factor.kind)
        if declared and outputs(part) != columns:
            wanted = f"the likelihood takes {columns}" if together else f"Y has {columns}"
            raise ValueError(f"{type(part).__name__} has {outputs(part)} output(s), but {wanted}.")
    summands = kernel.kernels if tree[0].kind is Sum else [kernel]
    products = [
        _Product.of(component, product)
        for component, summand in enumerate(summands)
        if not hasattr(summand, "as_markov_terms")
        for product in expand(Factor(summand, given))
    ]
    coupled = together or any(_multioutput_factor(product.factors) for product in products)
    size = columns if coupled else 1
    terms, nuggets, correlated = [], [], False
    for component, factors, regimes in products:
        coupling = _multioutput_factor(factors)
        factors = tuple(factor for factor in factors if factor.latent is None)
        white = any(factor.kind is White for factor in factors)
        space = tuple(factor for factor in factors if factor.reads() - {0})
        time = tuple(factor for factor in factors if not factor.reads() - {0})
        for mixing in _mixing_vectors(coupling, size, white):
            if white:
                fading = (regime.variance for regime in regimes)
                nuggets.append(Nugget(component, (*factors, *fading), mixing))
            else:
                terms.append(SeparableTerm(component, time, space, mixing).during(regimes))
        correlated |= white and coupling is not None and coupling.kind is LinearCoregionalization
    leaves = [x.kernel for each in products for part in each.factors for x in part.descendants()]
    origins = [leaf.origin for leaf in leaves if isinstance(leaf, Wiener | IntegratedWiener)]
    for component, summand in enumerate(summands):
        if hasattr(summand, "as_markov_terms"):  # A programme's kernel splits itself.
            if size > 1:
                raise ValueError(
                    "A programme cannot share a Markov model with coupled outputs. Use a dense "
                    "model, such as gpflow.models.GPR."
                )
            its_terms, its_nuggets, origin = summand.as_markov_terms(component, width)
            terms += its_terms
            nuggets += its_nuggets
            origins.append(origin)
    terms = terms or [_ZeroTerm(0, (), (), tf.ones([size, 1], gpflow.default_float()))]
    return Decomposition(
        tuple(terms),
        tuple(nuggets),
        len(summands),
        size,
        correlated,
        earliest=max(origins, default=-np.inf),
        has_change_points=any(product.regimes for product in products),
    )


def _multioutput_factor(factors: Sequence[Factor]) -> Factor | None:
    """Return the one factor of a product that distinguishes the outputs, or None."""
    couplings = [
        factor for factor in factors if factor.latent is not None or outputs(factor.kernel) > 1
    ]
    if len(couplings) > 1:
        names = " and ".join(type(factor.kernel).__name__ for factor in couplings)
        raise ValueError(
            f"{names} each have several outputs, so neither can hold or multiply the other."
        )
    return couplings[0] if couplings else None


def _mixing_vectors(coupling: Factor | None, size: int, white: bool) -> list[tf.Tensor | None]:
    """Return the weights [size, 1] on the outputs of each independent copy of a product.

    None means that the state-space form's own outputs are used as they are.
    """
    if coupling is None and size == 1 and not white:
        return [None]
    units = tf.split(tf.eye(size, dtype=gpflow.default_float()), size, axis=1)
    if coupling is None:
        return units
    if coupling.latent is None:
        if white:
            raise ValueError(
                f"White cannot multiply {type(coupling.kernel).__name__}. Add it instead."
            )
        return [None]
    if isinstance(coupling.kernel, LinearCoregionalization):
        return [coupling.kernel.W[:, coupling.latent, None]]
    return [units[coupling.latent]]
