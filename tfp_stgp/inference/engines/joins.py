"""Three ways to join the elements of consecutive lanes: in turn, by scan, or by cyclic reduction.

A join finds the state before each lane and the adjoint after it. With those, each lane can be
swept as a record of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.tracing import compiled, loop
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes

from . import elements
from .elements import AdjointMap, Dense, Element
from .stages import Stages, pack


class Joined(NamedTuple):
    """The result of filtering through the elements of one piece."""

    state: Dense  # after the last lane
    log_normaliser: tf.Tensor
    saved: Any  # for `backward`


class Boundaries(NamedTuple):
    """The result of taking an adjoint back through the elements of one piece."""

    adjoint: Dense  # before the first lane
    starts: Dense  # the state before each lane
    ends: Dense  # the adjoint after each lane


class Join(Protocol):
    def forward(self, state: Dense, parts: Element) -> Joined:
        """Filter a state through elements that have a lane each, in order."""

    def backward(self, adjoint: Dense, saved: Any) -> Boundaries:
        """Take the adjoint after the last lane back through what `forward` saved."""


def _by_lane(x: tf.Tensor) -> tf.Tensor:
    """Reshape [..., lanes] to [lanes, ..., 1], so that a loop can take one lane at a time."""
    return lanes.lanes_first(x)[..., None]


def _side_by_side(x: tf.Tensor) -> tf.Tensor:
    """Reshape [lanes, ..., 1] to [..., lanes]."""
    return lanes.lanes_last(x[..., 0])


@compiled
def extended(first: Element, later: Element) -> Element:
    """Return the element of the one lane of `first`, followed by each lane of `later` in order."""
    parts = map_tensors(_by_lane, later)
    return loop(lambda whole, part: (elements.combine(whole, part), ()), first, parts)[0]


class InTurn(NamedTuple):
    """The join that takes one element after another, with the least arithmetic."""

    @compiled
    def forward(self, state: Dense, parts: Element) -> Joined:
        def advance(state: Dense, element: Element) -> Any:
            result = elements.run(state, element)
            return result.state, (result.log_scale, state, result.adjoint_map)

        state, (log_scales, starts, adjoint_maps) = loop(
            advance, state, map_tensors(_by_lane, parts)
        )
        return Joined(
            state, tf.reduce_sum(log_scales), (map_tensors(_side_by_side, starts), adjoint_maps)
        )

    @compiled
    def backward(self, adjoint: Dense, saved: tuple[Dense, AdjointMap]) -> Boundaries:
        starts, adjoint_maps = saved
        adjoint, ends = loop(
            lambda later, adjoint_map: (adjoint_map(later), later),
            adjoint,
            adjoint_maps,
            reverse=True,
        )
        return Boundaries(adjoint, starts, map_tensors(_side_by_side, ends))


class Scan(NamedTuple):
    """The associative filter and smoother (Särkkä and García-Fernández, 2021)."""

    def forward(self, state: Dense, parts: Element) -> Joined:
        stages = Stages(state.vector.shape[0])
        first, rows = pack(state), pack(parts)
        prefixes = _scan(stages.combine, tf.concat([stages.run(first, rows[:1]), rows[1:]], 0))
        starts = tf.concat([first, stages.state_of(prefixes[:-1])], 0)
        whole = stages.unpack(Element, prefixes[-1:])
        return Joined(whole.state, whole.log_scale[0], (starts, rows))

    def backward(self, adjoint: Dense, saved: tuple[tf.Tensor, tf.Tensor]) -> Boundaries:
        stages, (starts, rows) = Stages(adjoint.vector.shape[0]), saved
        last = pack(AdjointMap(tf.zeros_like(adjoint.matrix), adjoint))
        adjoint_maps = stages.adjoint_map_of(stages.run(starts, rows))
        chained = _scan(stages.chain, tf.concat([last, tf.reverse(adjoint_maps, [0])], 0))
        befores = tf.reverse(stages.offset_of(chained), [0])
        return Boundaries(*(stages.unpack(Dense, x) for x in (befores[:1], starts, befores[1:])))


def _scan(operation: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], rows: tf.Tensor) -> tf.Tensor:
    return tfp.math.scan_associative(lambda a, b: operation(a, b) if a.shape[0] else a, rows)


def _interleave(even: tf.Tensor, odd: tf.Tensor) -> tf.Tensor:
    return tf.reshape(tf.stack([even, odd], 1), [-1, even.shape[1]])


class CyclicReduction(NamedTuple):
    """Odd-even elimination, in which each stage integrates out every other state.

    It works on elements rather than on the block-tridiagonal precision, which needs the inverse
    of the process noise and does not exist at short gaps. The lanes must number a power of two.
    """

    def forward(self, state: Dense, parts: Element) -> Joined:
        stages, rows, pairs = Stages(state.vector.shape[0]), pack(parts), []
        while rows.shape[0] > 1:
            pairs.append(tuple(tf.unstack(tf.reshape(rows, [-1, 2, rows.shape[1]]), axis=1)))
            rows = stages.combine(*pairs[-1])
        whole = stages.unpack(Element, stages.run(pack(state), rows))
        return Joined(whole.state, whole.log_scale[0], (state, whole.adjoint_map, tuple(pairs)))

    def backward(self, adjoint: Dense, saved: Any) -> Boundaries:
        stages, (state, adjoint_map, pairs) = Stages(adjoint.vector.shape[0]), saved
        starts, ends = pack(state), pack(adjoint)
        for first, second in reversed(pairs):
            middle = stages.state_of(stages.run(starts, first))
            ends = _interleave(
                stages.pull(stages.adjoint_map_of(stages.run(middle, second)), ends), ends
            )
            starts = _interleave(starts, middle)
        return Boundaries(
            adjoint_map(adjoint), stages.unpack(Dense, starts), stages.unpack(Dense, ends)
        )
