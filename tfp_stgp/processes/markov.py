"""Converting a programme to the separable terms that a Markov model filters in linear time.

The state holds each atom. A row is a weighted sum of the atoms and of their derivatives in time.
This file traces what the programme does to each atom, and refuses what no such state can hold.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.subclasses import overrides
from tfp_stgp.sde import combinations
from tfp_stgp.sde.derivatives import TimeScaled, with_derivatives
from tfp_stgp.sde.factors import Columns, Factor
from tfp_stgp.sde.forms import StateSpace
from tfp_stgp.sde.terms import Decomposition, Loading, Nugget, SeparableTerm, decompose
from tfp_stgp.sde.windows import Window

from .atoms import GP
from .covariance import ComponentRows
from .operands import is_function
from .process import (
    Averaged,
    Derivative,
    DirectionalDerivative,
    Offset,
    Process,
    Scaled,
    Selected,
    Stretched,
    Sum,
    Transformed,
    parents_of,
)

_MARKOV = (Sum, Offset, Scaled, Selected, Stretched, Derivative, DirectionalDerivative, Averaged)
_TIME = 0
_INSTANT = Window()


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"This programme cannot run in linear time, because {cause}. The Markov models take sums, "
        "scalings, added functions and selections, and stretches, derivatives and averages in "
        "time. Use a dense model with the same kernel: gpflow.models.GPR, SGPR, VGP or SVGP."
    )


class _AtomUse(NamedTuple):
    """The transformations that a programme applies to one atom."""

    columns: Columns  # the columns of X that the atom is given
    stretches: tuple[Any, ...] = ()
    derivatives: int = 0
    windows: frozenset[Window] = frozenset([_INSTANT])
    has_varying_scale: bool = False

    @property
    def clock(self) -> Any:
        """A key that is equal for two uses only if their stretches stay equal during training."""
        fixed = [x for x in self.stretches if isinstance(x, np.ndarray)]
        live = sorted(id(x) for x in self.stretches if not isinstance(x, np.ndarray))
        return f"{np.prod([np.prod(x) for x in fixed]):.14g}", live

    def reads(self, atom: GP) -> list[tuple[int, int]]:
        """Return (index among the atom's inputs, column of X) for each column that the
        atom reads.
        """
        influential = Factor(atom.kernel, self.columns).reads()
        return [
            (place, column) for place, column in enumerate(self.columns) if column in influential
        ]


def _merge(name: str, groups: Sequence[dict[GP, _AtomUse]]) -> dict[GP, _AtomUse]:
    """Combine the uses of each atom, or raise an error if one state cannot serve them all."""
    merged: dict[GP, _AtomUse] = {}
    for group in groups:
        for atom, use in group.items():
            other = merged.setdefault(atom, use)
            if other.clock != use.clock:
                raise _refusal(
                    f"`stretch` gives one atom two different factors, in the components up to "
                    f"{name!r}"
                )
            if other.columns != use.columns and other.reads(atom) != use.reads(atom):
                raise _refusal(
                    f"`select` gives one atom different columns, in the components up to {name!r}"
                )
            merged[atom] = max(use, other, key=lambda x: x.derivatives)._replace(
                windows=use.windows | other.windows,
                has_varying_scale=use.has_varying_scale or other.has_varying_scale,
            )
    return merged


def _selected_columns(name: str, process: Transformed, indices: Any, columns: Columns) -> Columns:
    """Return the columns of X at these indices of a process's inputs."""
    if np.max(indices) >= len(columns):
        raise ValueError(
            f"`{process.method}` needs column {np.max(indices)}, but the inputs of {name!r} "
            f"have {len(columns)}."
        )
    return tuple(columns[index] for index in np.ravel(indices))


def _parent_columns(name: str, process: Process, columns: Columns) -> Columns:
    """Return the columns of X that a process gives to the processes inside it."""
    if isinstance(process, Selected):
        return _selected_columns(name, process, process.by, columns)
    if isinstance(process, Averaged) and process.by is None:
        return columns[: process.axis + 1] + columns[process.axis + 2 :]
    return columns


def _window(name: str, process: Averaged, columns: Columns, use: _AtomUse) -> Window:
    """Return the interval of an average, after checking that it can be filtered in linear time."""
    if _selected_columns(name, process, process.axis, columns) != (_TIME,):
        raise _refusal(f"{name!r} takes an `average` along a column other than time")
    if use.windows != {_INSTANT}:
        raise _refusal(f"{name!r} takes an `average` of an average")
    if use.has_varying_scale:
        raise _refusal(
            f"{name!r} takes an `average` of a process times a function, which may change within "
            "the interval. If it does not, average first and multiply afterwards"
        )
    if process.by is None:
        return Window(end_column=_selected_columns(name, process, process.axis + 1, columns)[0])
    if not isinstance(process.by, np.ndarray) or process.by.size > 1:
        raise _refusal(f"the width of the `average` in {name!r} is not one plain number")
    return Window(width=float(process.by.item()))


def _only_window(name: str, uses: dict[GP, _AtomUse]) -> Window:
    """Return the one window of a component. A row is a site at one time, so it cannot have two."""
    windows = {window for use in uses.values() for window in use.windows} or {_INSTANT}
    if len(windows) > 1:
        raise _refusal(
            f"{name!r} adds an `average` to a process at an instant or over another interval. "
            "If they share the interval, add them first and average the sum"
        )
    return windows.pop()


def _atom_uses(
    name: str, process: Process, columns: Columns, memo: dict[Any, Any]
) -> dict[GP, _AtomUse]:
    """Return the use of each atom within a process that is given these columns of X."""
    if isinstance(process, GP):
        return {process: _AtomUse(columns)}
    if type(process) not in _MARKOV or overrides(process, type(process)):
        method = process.method if isinstance(process, Transformed) else ""
        raise _refusal(f"{name!r} uses `{method or type(process).__name__}`")
    if (process, columns) not in memo:
        passed = _parent_columns(name, process, columns)
        inherited = _merge(name, [_atom_uses(name, x, passed, memo) for x in parents_of(process)])
        memo[process, columns] = {
            atom: _transformed_use(name, process, columns, atom, use)
            for atom, use in inherited.items()
        }
    return dict(memo[process, columns])


def _differentiated_columns(name: str, process: Transformed, columns: Columns) -> Columns:
    if isinstance(process, Derivative):
        return _selected_columns(name, process, process.by, columns)
    if not isinstance(process.by, np.ndarray):
        raise _refusal(
            f"the direction of the `derivative` in {name!r} is not made of plain numbers"
        )
    return (
        _selected_columns(name, process, np.flatnonzero(process.by), columns)
        if process.by.any()
        else ()
    )


def _transformed_use(
    name: str, process: Process, columns: Columns, atom: GP, use: _AtomUse
) -> _AtomUse:
    """Return an atom's use after one more transformation, which is `process`."""
    if isinstance(process, Averaged):
        return use._replace(windows=frozenset([_window(name, process, columns, use)]))
    if isinstance(process, Scaled) and is_function(process.by):
        return use._replace(has_varying_scale=True)
    if isinstance(process, Derivative | DirectionalDerivative | Stretched) and use.windows != {
        _INSTANT
    }:
        raise _refusal(f"{name!r} has `{process.method}` after `average`, and not before it")
    if isinstance(process, Derivative | DirectionalDerivative):
        if _differentiated_columns(name, process, columns) != (_TIME,):
            raise _refusal(f"{name!r} takes a `derivative` along a column other than time")
        return use._replace(derivatives=use.derivatives + 1)
    if isinstance(process, Stretched):
        moves_places = any(column != _TIME for _, column in use.reads(atom))
        if moves_places or np.prod(process.by.shape) > 1:
            raise _refusal(
                f"`stretch` moves the places of {name!r}. Change the lengthscales over space "
                "instead"
            )
        return use._replace(stretches=(*use.stretches, process.by))
    return use


def _weights(
    parts: Callable[[tf.Tensor], list[ComponentRows]], atom: GP, use: _AtomUse, X: tf.Tensor
) -> tf.Tensor:
    """Return each row's weights [N, 1 + derivatives] on the atom and its derivatives in time."""
    cells, weights = [tf.zeros([0], tf.int32)], [tf.zeros([0], X.dtype)]
    count = use.derivatives + 1
    # An atom that does not read time has no derivatives here, so any index will do.
    time = use.columns.index(_TIME) if _TIME in use.columns else 0
    for rows, values in parts(X):
        for evaluation in (x for x in values.evaluations if x.source is atom):
            rates = [direction[:, 0, time] for direction in evaluation.directions]
            cells.append(count * rows + len(rates))
            # The nodes of an average differ only in time, so their weights add up.
            weights.append(
                functools.reduce(tf.multiply, rates, tf.reduce_sum(evaluation.weights, 1))
            )
    summed = tf.math.unsorted_segment_sum(
        tf.concat(weights, 0), tf.concat(cells, 0), count * tf.shape(X)[0]
    )
    return tf.reshape(summed, [-1, count])


def _form(terms: Sequence[SeparableTerm], use: _AtomUse) -> StateSpace:
    """Return the state-space form of some of an atom's terms, with its derivatives and
    stretches.
    """
    parts = tuple(term.state_space() for term in terms)
    form = parts[0] if len(parts) == 1 else combinations.DirectSum(parts)
    form = with_derivatives(form, use.derivatives) if use.derivatives else form
    for factor in use.stretches:
        form = TimeScaled(form, tf.reshape(tf.cast(factor, gpflow.default_float()), []))
    return form


def _white_variance(
    decomposition: Decomposition, weights: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor, *_: Any
) -> tf.Tensor:
    """Return the variance [N] that an atom's `White` terms add to each row."""
    return decomposition.nugget_covariance(X)[:, 0, 0] * tf.square(weights(X)[:, 0])


def _by_block(terms: Sequence[SeparableTerm]) -> list[list[SeparableTerm]]:
    """Group the terms into blocks of the state: one for all in time alone, and one for
    each other.
    """
    in_time = [term for term in terms if not term.space]
    return [*([in_time] if in_time else []), *([term] for term in terms if term.space)]


def markov_terms(
    kernel: Any, component: int, width: int
) -> tuple[list[SeparableTerm], list[Nugget], float]:
    """Return a `ProgrammeKernel`'s terms and nuggets, and the first time at which it is defined."""
    if width < 2:
        raise ValueError("X has no column for the component. Build X with `programme.inputs`.")
    uses: dict[GP, _AtomUse] = {}
    memo: dict[Any, Any] = {}
    windows = []
    for number, (name, process) in enumerate(zip(kernel.names, kernel.processes, strict=True)):
        columns = tuple(range(kernel.width_of_component(number, width)))
        own = _atom_uses(name, process, columns, memo)
        windows.append(_only_window(name, own))
        uses = _merge(name, [uses, own])
    latest: list[Any] = [None, None]

    def parts(X: tf.Tensor) -> list[ComponentRows]:
        # The last result is cached, because every atom asks about the same rows in turn.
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
        averaged = tuple(windows) if use.windows != {_INSTANT} else ()
        if averaged and decomposition.nuggets:
            raise _refusal(
                "an `average` is taken of a White kernel, which has no path to integrate. Move "
                "that noise to the likelihood, or to an atom that is not averaged"
            )
        weights = functools.partial(_weights, parts, atom, use)
        ones = tf.ones([1, use.derivatives + 1], gpflow.default_float())
        for block in _by_block(decomposition.terms):
            loading = Loading(functools.partial(_form, block, use), weights)
            terms.append(SeparableTerm(component, (), block[0].space, ones, loading, averaged))
        if decomposition.nuggets:
            white = functools.partial(_white_variance, decomposition, weights)
            nuggets.append(Nugget(component, (white,), ones[:, :1]))
        earliest = max(earliest, decomposition.earliest)
    return terms, nuggets, earliest
