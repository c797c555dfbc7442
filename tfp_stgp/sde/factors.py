"""Walking a tree of GPflow kernels, and multiplying it out into a sum of products."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import (
    ChangePoints,
    Constant,
    Kernel,
    LinearCoregionalization,
    MultioutputKernel,
    Product,
    SeparateIndependent,
    SharedIndependent,
    Sum,
    White,
)

from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.kernels import Rotated, Separable

from . import convert
from .change_points import Regime
from .recognition import defining_class, influential_columns

Columns = tuple[int, ...]

_MIXTURES = (SeparateIndependent, LinearCoregionalization)
_STRUCTURAL = (Sum, Product, Separable, SharedIndependent, *_MIXTURES, White, Constant)


def outputs(kernel: Kernel) -> int:
    """Return the number of outputs of a kernel."""
    if isinstance(kernel, LinearCoregionalization):
        return int(kernel.W.shape[0])
    return kernel.num_latent_gps if isinstance(kernel, MultioutputKernel) else 1


class Factor(NamedTuple):
    """A kernel within a larger one, with the columns of X that reach it."""

    kernel: Kernel
    given: Columns  # the columns of X that the kernel is called with, before its `active_dims`
    # If this is set, the factor stands only for the weights by which a multi-output kernel spreads
    # this latent process over its outputs.
    latent: int | None = None

    def __call__(self, X: tf.Tensor, X2: tf.Tensor | None, full_cov: bool) -> tf.Tensor:
        X, X2 = (None if x is None else tf.gather(x, self.given, axis=-1) for x in (X, X2))
        return call_users(self.kernel, X, X2, full_cov=full_cov)

    @property
    def kind(self) -> type | None:
        """The kernel's class if it reads no column itself, like `Sum` or `White`, or else None."""
        return defining_class(self.kernel, _STRUCTURAL, len(self.given))

    def active(self) -> Columns:
        """Return the columns of X that are left after the kernel's `active_dims`."""
        kernel, given = self.kernel, self.given
        try:
            columns = tuple(np.asarray(given, dtype=int)[kernel.active_dims].tolist())
        except IndexError:
            columns = ()
        if not columns:
            raise ValueError(
                f"{type(kernel).__name__} has active_dims={kernel.active_dims}, but it is given "
                f"only {len(given)} column(s) of X. Column 0 of X is time, and in Separable the "
                "`space` kernel counts its columns from the one after it."
            )
        return columns

    @property
    def changes_in_time(self) -> bool:
        """Whether the kernel is a `ChangePoints` that reads time."""
        kind = defining_class(self.kernel, (ChangePoints,), len(self.given))
        return kind is not None and 0 in self.active()

    def children(self) -> list["Factor"]:
        """Return the factors directly inside this one, each with the columns that it is given."""
        kernel, kind = self.kernel, self.kind
        if kind in (None, White, Constant) or self.latent is not None:
            return []
        if kind is Separable:
            return [Factor(kernel.time, self.active()[:1]), Factor(kernel.space, self.active()[1:])]
        if kind in (Sum, Product):  # These ignore their own active_dims.
            return [Factor(child, self.given) for child in kernel.kernels]
        latents = [kernel.kernel] if kind is SharedIndependent else kernel.kernels
        return [Factor(child, self.active()) for child in latents]

    def descendants(self) -> Iterator["Factor"]:
        """Yield this factor and all the factors inside it."""
        yield self
        for child in self.children():
            yield from child.descendants()

    def reads(self) -> set[int]:
        """Return the columns of X on which the covariance depends."""
        leaves = (part for part in self.descendants() if part.kind is None)
        return {column for leaf in leaves for column in leaf.leaf_columns()}

    def leaf_columns(self) -> set[int]:
        """Return the columns of X that a kernel with no `children` depends on."""
        if isinstance(self.kernel, Sum | Product):
            declared = {x for part in self.kernel.kernels for x in Factor(part, self.given).reads()}
        elif defining_class(self.kernel, (Rotated,), len(self.given)):
            active = self.active()
            declared = {active[x] for x in self.kernel.turned_columns(len(active))}
            declared |= Factor(self.kernel.kernel, active).reads()
        else:
            declared = set(self.active())
        return declared | {self.given[x] for x in influential_columns(self.kernel, len(self.given))}


def expand(factor: Factor) -> list[tuple[Factor | Regime, ...]]:
    """Return the factor as a sum of products, with one tuple for each product.

    A part that reads only time, or only space, is left whole unless it holds a `White`, a
    multi-output kernel or a `ChangePoints` over time.
    """
    if factor.changes_in_time:
        return _expand_regimes(factor)
    kind, columns = factor.kind, factor.reads()
    if kind is None:
        _check_leaf(factor, columns)
    expansions = [expand(child) for child in factor.children()]
    plain = all(
        part.kind in (None, Sum, Product, Constant)
        and outputs(part.kernel) == 1
        and not part.changes_in_time
        for part in factor.descendants()
    )
    if not expansions or (plain and (0 not in columns or columns == {0})):
        return [(factor,)]
    if kind in _MIXTURES:
        return [
            (factor._replace(latent=latent), *product)
            for latent, expansion in enumerate(expansions)
            for product in expansion
        ]
    if kind is Sum:
        return [product for expansion in expansions for product in expansion]
    return [sum(choice, ()) for choice in itertools.product(*expansions)]


def _expand_regimes(factor: Factor) -> list[tuple[Factor | Regime, ...]]:
    """Return the products of each kernel of a `ChangePoints`, each with its regime's weight."""
    kernel, columns = factor.kernel, factor.active()
    if len(columns) > 1:
        raise ValueError(
            f"ChangePoints takes one column, but it is given {len(columns)} columns of X. Use "
            "stgp.kernels.Separable(time=ChangePoints(...), space=...), or set its attribute "
            "`active_dims` to [0] if the other columns are covariates."
        )
    parts = [Factor(child, columns) for child in kernel.kernels]
    if any(outputs(x.kernel) > 1 for part in parts for x in part.descendants()):
        raise ValueError(
            "Each kernel of a ChangePoints must have one output. For several outputs, make the "
            "ChangePoints a latent of gpflow.kernels.LinearCoregionalization."
        )
    return [
        (Regime(kernel, number), *product)
        for number, part in enumerate(parts)
        for product in expand(part)
    ]


def _check_leaf(factor: Factor, columns: set[int]) -> None:
    """Raise an error unless a kernel that cannot be split suits a Markov model."""
    kernel, name = factor.kernel, type(factor.kernel).__name__
    if 0 in columns:
        convert.state_space.converter(kernel, len(factor.given))
    if 0 in columns and max(len(columns), len(factor.active())) > 1:
        raise ValueError(
            f"{name} reads time together with other columns ({sorted(columns)}), so it is not "
            "separable and has no state-space form. Use stgp.kernels.Separable(time=..., "
            "space=...), or give it active_dims=[0] if the other columns are covariates. "
            "VecchiaGPR and VecchiaVGP take it as it is."
        )
    if 0 not in columns and outputs(kernel) > 1:
        raise ValueError(f"{name} has several outputs, and a kernel over space must have one.")
    if any(isinstance(part, White) for part in kernel.submodules):
        raise ValueError(
            f"{name} holds a White kernel, which differs from row to row at one place. "
            "Move White out into a sum or a product."
        )
