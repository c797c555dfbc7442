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
from ..sde.forms import StateSpace
from ..sde.terms import Decomposition, Loading, Nugget, Term, decompose
from .atoms import GP
from .covariance import Part
from .process import Derivative, Offset, Process, Scaled, Stretched, Sum, Transformed, parents_of

_MARKOV = (Sum, Offset, Scaled, Stretched, Derivative)


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"This programme cannot run in linear time, because {cause}. The Markov models take sums, "
        "scalings, added functions, stretches and derivatives of processes over time alone. Use a "
        "dense model with the same kernel: gpflow.models.GPR, SGPR, VGP or SVGP."
    )


class _Use(NamedTuple):
    """What a programme does to an atom."""

    stretches: tuple[Any, ...]
    derivatives: int

    @property
    def clock(self) -> Any:
        """Equal for two uses whose stretches are equal, whatever training does."""
        fixed = [x for x in self.stretches if isinstance(x, np.ndarray)]
        live = sorted(id(x) for x in self.stretches if not isinstance(x, np.ndarray))
        return f"{np.prod([np.prod(x) for x in fixed]):.14g}", live


def _merge(name: str, groups: Sequence[dict[GP, _Use]]) -> dict[GP, _Use]:
    merged: dict[GP, _Use] = {}
    for group in groups:
        for atom, use in group.items():
            other = merged.setdefault(atom, use)
            if other.clock != use.clock:
                raise _refusal(f"`stretch` runs one atom at two speeds, as far as {name!r}")
            merged[atom] = max(use, other, key=lambda x: x.derivatives)
    return merged


def _uses(name: str, process: Process, memo: dict[Process, Any]) -> dict[GP, _Use]:
    if isinstance(process, GP):
        return {process: _Use((), 0)}
    if type(process) not in _MARKOV or overrides(process, type(process)):
        method = process.method if isinstance(process, Transformed) else ""
        raise _refusal(f"{name!r} uses `{method or type(process).__name__}`")
    if process not in memo:
        inherited = _merge(name, [_uses(name, x, memo) for x in parents_of(process)])
        stretches = (process.by,) if isinstance(process, Stretched) else ()
        derivatives = 1 if isinstance(process, Derivative) else 0
        memo[process] = {
            atom: _Use(use.stretches + stretches, use.derivatives + derivatives)
            for atom, use in inherited.items()
        }
    return dict(memo[process])


def _weights(
    parts: Callable[[tf.Tensor], list[Part]], atom: GP, count: int, X: tf.Tensor
) -> tf.Tensor:
    """[N, count], on the atom and its derivatives in its own time."""
    cells, weights = [tf.zeros([0], tf.int32)], [tf.zeros([0], X.dtype)]
    for rows, values in parts(X):
        for probe in (x for x in values.probes if x.source is atom):
            rates = [direction[:, 0] for direction in probe.directions]
            cells.append(count * rows + len(rates))
            weights.append(functools.reduce(tf.multiply, rates, probe.weights)[:, 0])
    summed = tf.math.unsorted_segment_sum(
        tf.concat(weights, 0), tf.concat(cells, 0), count * tf.shape(X)[0]
    )
    return tf.reshape(summed, [-1, count])


def _form(decomposition: Decomposition, use: _Use) -> StateSpace:
    parts = tuple(term.state_space() for term in decomposition.terms)
    form = parts[0] if len(parts) == 1 else combinations.DirectSum(parts)
    form = with_derivatives(form, use.derivatives) if use.derivatives else form
    for factor in use.stretches:
        form = TimeScaled(form, tf.reshape(tf.cast(factor, gpflow.default_float()), []))
    return form


def _white(
    decomposition: Decomposition, weights: Callable[[tf.Tensor], tf.Tensor], X: tf.Tensor, *_: Any
) -> tf.Tensor:
    return decomposition.nugget_covariance(X[:, :1])[:, 0, 0] * tf.square(weights(X)[:, 0])


def markov_terms(kernel: Any, component: int, width: int) -> tuple[list[Term], list[Nugget], float]:
    """The terms and nuggets of a `ProgrammeKernel`, and the first time at which it is defined."""
    uses: dict[GP, _Use] = {}
    memo: dict[Process, Any] = {}
    for name, process in zip(kernel.names, kernel.processes, strict=True):
        uses = _merge(name, [uses, _uses(name, process, memo)])
    if width != 2:
        raise _refusal(f"X has {width} column(s), and not just a time and a component's index")
    latest: list[Any] = [None, None]

    def parts(X: tf.Tensor) -> list[Part]:
        # Every atom asks about the same rows in turn.
        if latest[0] is not X:
            latest[:] = X, kernel.parts(X)
        return list(latest[1])

    terms, nuggets, earliest = [], [], -np.inf
    for atom, use in uses.items():
        decomposition, count = decompose(atom.kernel, 1), use.derivatives + 1
        if use.stretches and decomposition.earliest not in (0, -np.inf):
            raise _refusal("`stretch` moves the origin of a Wiener process")
        form = functools.partial(_form, decomposition, use)
        weights = functools.partial(_weights, parts, atom, count)
        ones = tf.ones([1, count], gpflow.default_float())
        terms.append(Term(component, (), (), ones, Loading(form, weights)))
        if decomposition.nuggets:
            white = functools.partial(_white, decomposition, weights)
            nuggets.append(Nugget(component, (white,), ones[:, :1]))
        earliest = max(earliest, decomposition.earliest)
    return terms, nuggets, earliest
