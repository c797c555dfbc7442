"""Ways through one piece of the record. An engine is a choice among them."""

from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from .._tracing import compiled, loop, map_tensors
from ..linalg import lanes
from . import elements, sweeps
from .chain import Moments, Prior
from .elements import Dense, Element, Link
from .sites import Steps
from .sweeps import Reversed, Want


class Advanced(NamedTuple):
    state: Moments
    log_normaliser: tf.Tensor
    checkpoint: Any  # what `backward` needs of this piece


class Plan(Protocol):
    @property
    def size(self) -> int:
        """The number of steps in a piece."""

    @property
    def in_flight(self) -> int:
        """How many pieces may be worked on at once."""

    def forward(self, prior: Prior, steps: Steps, state: Moments) -> Advanced: ...

    def backward(
        self, prior: Prior, steps: Steps, checkpoint: Any, adjoint: Moments, want: Want
    ) -> Reversed: ...


class Sequential(NamedTuple):
    """One step after another, keeping only the state at the start of each piece."""

    size: int
    in_flight: int = 1

    def forward(self, prior: Prior, steps: Steps, state: Moments) -> Advanced:
        return Advanced(*sweeps.filter_piece(prior, steps, state), checkpoint=state)

    def backward(
        self, prior: Prior, steps: Steps, checkpoint: Moments, adjoint: Moments, want: Want
    ) -> Reversed:
        return sweeps.reverse_piece(prior, steps, checkpoint, adjoint, want)


class Joined(NamedTuple):
    state: Dense  # after the last lane
    log_normaliser: tf.Tensor
    starts: Dense  # before each lane
    links: Any


class Join(Protocol):
    """How the lanes' elements are put together."""

    def forward(self, state: Dense, parts: Element) -> Joined: ...

    def backward(self, adjoint: Dense, links: Any) -> tuple[Dense, Dense]:
        """The adjoint before the first lane, and the one after each lane."""


class InTurn(NamedTuple):
    """Join lanes one after another."""

    def forward(self, state: Dense, parts: Element) -> Joined:
        def advance(state: Dense, element: Element) -> Any:
            result = elements.run(state, element)
            return result.state, (result.log_scale, state, result.link)

        state, (log_scales, starts, links) = loop(advance, state, map_tensors(_by_lane, parts))
        return Joined(state, tf.reduce_sum(log_scales), map_tensors(_side_by_side, starts), links)

    def backward(self, adjoint: Dense, links: Link) -> tuple[Dense, Dense]:
        adjoint, ends = loop(lambda later, link: (link(later), later), adjoint, links, reverse=True)
        return adjoint, map_tensors(_side_by_side, ends)


def _by_lane(x: tf.Tensor) -> tf.Tensor:
    return lanes.lanes_first(x)[..., None]


def _side_by_side(x: tf.Tensor) -> tf.Tensor:
    return lanes.lanes_last(x[..., 0])


_reduce = compiled(sweeps.reduce_lanes)


@compiled
def _join_forward(join: Join, state: Moments, parts: Element) -> Advanced:
    sizes = [part.shape[0] for part in state.vector]
    result = join.forward(Dense(*state.dense()), parts)
    checkpoint = Moments.split(*result.starts, sizes), result.links
    return Advanced(Moments.split(*result.state, sizes), result.log_normaliser, checkpoint)


@compiled
def _join_backward(join: Join, adjoint: Moments, links: Any) -> tuple[Moments, Moments]:
    sizes = [part.shape[0] for part in adjoint.vector]
    first, ends = join.backward(Dense(*adjoint.dense()), links)
    return Moments.split(*first, sizes), Moments.split(*ends, sizes)


class Laned(NamedTuple):
    """Reduce `count` lanes of `length` steps to elements, then join the elements.

    Only the join waits for the piece before, so the rest of the work spreads over the cores.
    """

    count: int  # type: ignore[assignment]
    length: int
    join: Join
    in_flight: int

    @property
    def size(self) -> int:
        return self.count * self.length

    def forward(self, prior: Prior, steps: Steps, state: Moments) -> Advanced:
        return _join_forward(self.join, state, _reduce(prior, steps, self.count))

    def backward(
        self, prior: Prior, steps: Steps, checkpoint: Any, adjoint: Moments, want: Want
    ) -> Reversed:
        starts, links = checkpoint
        adjoint, ends = _join_backward(self.join, adjoint, links)
        if want is Want.BOUNDARIES:
            return Reversed(adjoint, (), None)
        return sweeps.reverse_piece(prior, steps, starts, ends, want)._replace(adjoint=adjoint)
