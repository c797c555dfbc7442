"""A programme as a chain. The state holds each atom, and each row weighs its derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from .._subclasses import overrides
from ..sde import combinations
from ..sde.derivatives import TimeScaled, with_derivatives
from ..sde.factors import Columns, Factor
from ..sde.forms import StateSpace
from ..sde.terms import Decomposition, Loading, Nugget, SeparableTerm, decompose
from .atoms import GP
from .covariance import Part
from .process import (
    Derivative,
    Offset,
    Process,
    Scaled,
    Selected,
    Stretched,
    Sum,
    Transformed,
    parents_of,
)

_MARKOV = (Sum, Offset, Scaled, Selected, Stretched, Derivative)
_TIME = 0


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"This programme cannot run in linear time, because {cause}. The Markov models take sums, "
        "scalings, added functions and selections, and stretches and derivatives in time. Use a "
        "dense model with the same kernel: gpflow.models.GPR, SGPR, VGP or SVGP."
    )


class _Use(NamedTuple):
    """What a programme does to an atom."""

    columns: Columns  # of X, as the atom is given them
    stretches: tuple[Any, ...] = ()
    derivatives: int = 0

    @property
    def clock(self) -> Any:
        """Equal for two uses whose stretches are equal, whatever training does."""
        fixed = [x for x in self.stretches if isinstance(x, np.ndarray)]
        live = sorted(id(x) for x in self.stretches if not isinstance(x, np.ndarray))
        return f"{np.prod([np.prod(x) for x in fixed]):.14g}", live

    def reads(self, atom: GP) -> list[tuple[int, int]]:
        """Each column of X that the atom depends on, with its place among the atom's inputs."""
        felt = Factor(atom.kernel, self.columns).reads()
        return [(place, column) for place, column in enumerate(self.columns) if column in felt]


def _merge(name: str, groups: Sequence[dict[GP, _Use]]) -> dict[GP, _Use]:
    merged: dict[GP, _Use] = {}
    for group in groups:
        for atom, use in group.items():
            other = merged.setdefault(atom, use)
            if other.clock != use.clock:
                raise _refusal(f"`stretch` runs one atom at two speeds, as far as {name!r}")
            if other.columns != use.columns and other.reads(atom) != use.reads(atom):
                raise _refusal(f"`select` gives one atom different columns, as far as {name!r}")
            merged[atom] = max(use, other, key=lambda x: x.derivatives)
    return merged


def _picked(name: str, process: Transformed, columns: Columns) -> Columns:
    if np.max(process.by) >= len(columns):
        raise ValueError(
            f"`{process.method}` needs column {np.max(process.by)}, but the inputs of {name!r} "
            f"have {len(columns)}."
        )
    return tuple(columns[index] for index in np.ravel(process.by))


def _uses(name: str, process: Process, columns: Columns, memo: dict[Any, Any]) -> dict[GP, _Use]:
    """For a process that is given these columns of X."""
    if isinstance(process, GP):
        return {process: _Use(columns)}
    if type(process) not in _MARKOV or overrides(process, type(process)):
        method = process.method if isinstance(process, Transformed) else ""
        raise _refusal(f"{name!r} uses `{method or type(process).__name__}`")
    if (process, columns) not in memo:
        passed = _picked(name, process, columns) if isinstance(process, Selected) else columns
        inherited = _merge(name, [_uses(name, x, passed, memo) for x in parents_of(process)])
        memo[process, columns] = {
            atom: _after(name, process, columns, atom, use) for atom, use in inherited.items()
        }
    return dict(memo[process, columns])


def _after(name: str, process: Process, columns: Columns, atom: GP, use: _Use) -> _Use:
    """An atom's use, once the process has acted on it."""
    if isinstance(process, Derivative):
        if _picked(name, process, columns) != (_TIME,):
            raise _refusal(f"{name!r} takes a `derivative` along a column other than time")
        return use._replace(derivatives=use.derivatives + 1)
    if isinstance(process, Stretched):
        moves_places = any(column != _TIME for _, column in use.reads(atom))
        if moves_places or np.prod(process.by.shape) > 1:
            raise _refusal(f"`stretch` moves the places of {name!r}, as a lengthscale could")
        return use._replace(stretches=(*use.stretches, process.by))
    return use


def _weights(
    parts: Callable[[tf.Tensor], list[Part]], atom: GP, use: _Use, X: tf.Tensor
) -> tf.Tensor:
    """[N, 1 + derivatives], on the atom and its derivatives in its own time."""
    cells, weights = [tf.zeros([0], tf.int32)], [tf.zeros([0], X.dtype)]
    count = use.derivatives + 1
    time = use.columns.index(_TIME) if _TIME in use.columns else 0  # Any other has no rate.
    for rows, values in parts(X):
        for probe in (x for x in values.probes if x.source is atom):
            rates = [direction[:, 0, time] for direction in probe.directions]
            cells.append(count * rows + len(rates))
            weights.append(functools.reduce(tf.multiply, rates, probe.weights[:, 0]))
    summed = tf.math.unsorted_segment_sum(
        tf.concat(weights, 0), tf.concat(cells, 0), count * tf.shape(X)[0]
    )
    return tf.reshape(summed, [-1, count])


def _form(terms: Sequence[SeparableTerm], use: _Use) -> StateSpace:
    parts = tuple(term.state_space() for term in terms)
    form = parts[0] if len(parts) == 1 else combinations.DirectSum(parts)
    form = with_derivatives(form, use.derivatives) if use.derivatives else form
    for factor in use.stretches:
        form = TimeScaled(form, tf.reshape(tf.cast(factor, gpflow.default_float()), []))
    return form


def _white(
    decomposition: Decomposition, weights: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor, *_: Any
) -> tf.Tensor:
    return decomposition.nugget_covariance(X)[:, 0, 0] * tf.square(weights(X)[:, 0])


def _by_block(terms: Sequence[SeparableTerm]) -> list[list[SeparableTerm]]:
    """Terms in time alone share a block. Each term over space has copies of its own."""
    in_time = [term for term in terms if not term.space]
    return [*([in_time] if in_time else []), *([term] for term in terms if term.space)]


def markov_terms(
    kernel: Any, component: int, width: int
) -> tuple[list[SeparableTerm], list[Nugget], float]:
    """The terms and nuggets of a `ProgrammeKernel`, and the first time at which it is defined."""
    if width < 2:
        raise ValueError("X has no column for the component. Build X with `programme.inputs`.")
    uses: dict[GP, _Use] = {}
    memo: dict[Any, Any] = {}
    for number, (name, process) in enumerate(zip(kernel.names, kernel.processes, strict=True)):
        columns = tuple(range(kernel.width_of_component(number, width)))
        uses = _merge(name, [uses, _uses(name, process, columns, memo)])
    latest: list[Any] = [None, None]

    def parts(X: tf.Tensor) -> list[Part]:
        # Every atom asks about the same rows in turn.
        if latest[0] is not X:
            latest[:] = X, kernel.parts(X)
        return list(latest[1])

    terms, nuggets, earliest = [], [], -np.inf
    for atom, use in uses.items():
        decomposition = decompose(atom.kernel, width, given=use.columns)
        if decomposition.has_change_points:
            raise _refusal("an atom has a ChangePoints. Scale an atom for each regime instead")
        if use.stretches and decomposition.earliest not in (0, -np.inf):
            raise _refusal("`stretch` moves the origin of a Wiener process")
        weights = functools.partial(_weights, parts, atom, use)
        ones = tf.ones([1, use.derivatives + 1], gpflow.default_float())
        for block in _by_block(decomposition.terms):
            loading = Loading(functools.partial(_form, block, use), weights)
            terms.append(SeparableTerm(component, (), block[0].space, ones, loading))
        if decomposition.nuggets:
            white = functools.partial(_white, decomposition, weights)
            nuggets.append(Nugget(component, (white,), ones[:, :1]))
        earliest = max(earliest, decomposition.earliest)
    return terms, nuggets, earliest
