"""Plans for sweeping one piece of the record: step after step, or in lanes side by side.

An engine chooses a plan from the size of the problem, and `engine.py` loops over the pieces.
"""

from typing import Any, NamedTuple, Protocol

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, in_pieces

from . import sweeps
from .chain import Moments, Prior
from .elements import Dense, Element
from .joins import Join
from .layout import in_pieces_of_lanes
from .sites import Steps
from .sweeps import BackwardResult, SweepOutput


class ForwardResult(NamedTuple):
    """The result of filtering one piece."""

    state: Moments
    log_normaliser: tf.Tensor  # one for each lane of the state
    checkpoint: Any  # what `backward` needs of this piece


class SweepPlan(Protocol):
    @property
    def size(self) -> int:
        """The number of steps in a piece."""

    @property
    def in_flight(self) -> int:
        """How many pieces may be worked on at once."""

    def pieces(self, steps: Steps) -> Steps:
        """Cut a record's steps into pieces, padded with one or more steps that say nothing."""

    def elements(self, prior: Prior, steps: Steps) -> Element:
        """Return the elements of the piece's consecutive slices, one to a lane."""

    def forward(self, prior: Prior, steps: Steps, state: Moments) -> ForwardResult:
        """Filter the piece from the state before it."""

    def backward(
        self, prior: Prior, steps: Steps, checkpoint: Any, adjoint: Moments, want: SweepOutput
    ) -> BackwardResult:
        """Take the adjoint after the piece back to its start, and collect the wanted outputs."""


_filter = compiled(sweeps.filter_piece)
_replay = compiled(sweeps.replay_piece)
_reverse = compiled(sweeps.reverse_piece)
reduce_lanes = compiled(sweeps.reduce_lanes)


@compiled
def replay_and_reverse(
    prior: Prior, steps: Steps, starts: Moments, ends: Moments, want: SweepOutput
) -> BackwardResult:
    """Filter each lane from its state in `starts`, and sweep it back from its adjoint in `ends`."""
    forward = sweeps.replay_piece(prior, steps, starts)
    return sweeps.reverse_piece(prior, steps, forward, ends, want)


class Sequential(NamedTuple):
    """The plan that takes one step after another, and keeps only the state before each piece."""

    size: int
    in_flight: int = 2  # One piece replays while the adjoint goes through the piece after it.
    # The forward pass runs the backward pass's replay, which is slower but saves a compilation.
    reuses_replay: bool = False

    def pieces(self, steps: Steps) -> Steps:
        return in_pieces(steps, self.size, spare=1)

    def elements(self, prior: Prior, steps: Steps) -> Element:
        return reduce_lanes(prior, steps, 1)

    def forward(self, prior: Prior, steps: Steps, state: Moments) -> ForwardResult:
        if self.reuses_replay:
            history = _replay(prior, steps, state)
            return ForwardResult(history.last.symmetrised(), history.log_normaliser, state)
        return ForwardResult(*_filter(prior, steps, state), checkpoint=state)

    def backward(
        self, prior: Prior, steps: Steps, checkpoint: Moments, adjoint: Moments, want: SweepOutput
    ) -> BackwardResult:
        return _reverse(prior, steps, _replay(prior, steps, checkpoint), adjoint, want)


class Laned(NamedTuple):
    """The plan that reduces `count` lanes of `length` steps to elements, and joins the elements.

    Only the join waits for the piece before, so the rest of the work spreads over the cores.
    """

    count: int  # type: ignore[assignment]
    length: int
    join: Join
    in_flight: int

    @property
    def size(self) -> int:
        return self.count * self.length

    def pieces(self, steps: Steps) -> Steps:
        return in_pieces_of_lanes(steps, self.count, self.length)

    def elements(self, prior: Prior, steps: Steps) -> Element:
        return reduce_lanes(prior, steps, self.count)

    def forward(self, prior: Prior, steps: Steps, state: Moments) -> ForwardResult:
        result = self.join.forward(Dense(*state.dense()), self.elements(prior, steps))
        state = Moments.split(*result.state, prior.sizes)
        return ForwardResult(state, result.log_normaliser[None], result.saved)

    def backward(
        self, prior: Prior, steps: Steps, checkpoint: Any, adjoint: Moments, want: SweepOutput
    ) -> BackwardResult:
        boundaries = self.join.backward(Dense(*adjoint.dense()), checkpoint)
        adjoint, starts, ends = (Moments.split(*part, prior.sizes) for part in boundaries)
        if want is SweepOutput.BOUNDARIES:
            return BackwardResult(adjoint, (), None)
        return replay_and_reverse(prior, steps, starts, ends, want)._replace(adjoint=adjoint)
