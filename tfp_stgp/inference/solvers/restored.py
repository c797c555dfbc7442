"""A posterior rebuilt from saved messages, with no sweep over the record.

A step's *message* is the filtered state before it and the adjoint at it. Those of every `stride`-th
step are saved, followed by the one for all times after the record. A query replays the piece
between two saved messages.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import in_pieces
from tfp_stgp.foundations.trees import map_tensors, tensors

from ..data.rows import Queries
from ..data.timeline import Origin
from ..engines import engine as engines
from ..engines.checkpoints import messages_at, replayed_from
from ..engines.engine import Record, Replayed, Smoothed, Stored, last_state
from ..engines.sites import Steps
from ..engines.sweeps import Message
from ..spaces.placement import Placement
from . import copies
from .chains import Chains
from .copies import Copies, CopiesOfBlock
from .rotation import RotatedChains
from .smoothed import SmoothedChains
from .solver import ChainSites, Conditioned
from .stream import Past, Stream

# Up to this size every message is kept, and a query replays nothing.
KEPT_BYTES = 2**24
_SHORTEST_PIECE = 64


class SavedMessages(NamedTuple):
    """The messages of every `stride`-th step, and then the one for all later times."""

    stride: int
    messages: tuple[Message, ...]  # one for each chain


def messages_to_save(chains: Chains, smoothed: Sequence[Smoothed | Copies]) -> SavedMessages:
    """Thin each chain's messages to those from which `Restored` can rebuild the rest."""
    count, stride = int(chains.times.shape[0]), _stride(chains)
    steps = np.append(np.arange(0, count + 1, stride), count)
    return SavedMessages(stride, tuple(_messages_at(chain, steps) for chain in smoothed))


def _message_bytes(chains: Chains) -> int:
    """Return the size of one step's message for one copy."""
    return 2 * sum(x.shape.num_elements() * x.dtype.size for x in tensors(chains.chain(0).start))


def _stride(chains: Chains) -> int:
    """Return the number of steps between saved messages.

    It grows to keep the saved messages small, until replaying one piece would take more memory than
    they do.
    """
    count = int(chains.times.shape[0])
    whole = _message_bytes(chains) * count * chains.lanes * len(chains.sites)
    if whole <= KEPT_BYTES:
        return 1
    stride = _SHORTEST_PIECE
    while whole / stride > KEPT_BYTES and stride**2 < count:
        stride *= 2
    return stride


def _messages_at(chain: Smoothed | Copies, steps: np.ndarray) -> Message:
    """Return the messages of some sorted steps, with any independent copies on axis 1."""
    if isinstance(chain, Smoothed):
        return messages_at(chain, steps)
    ((smoothed, rotation),) = chain.blocks
    if isinstance(smoothed.record.messages, Stored):
        return messages_at(smoothed, steps)
    each = [messages_at(copies.copy_of(smoothed, i), steps) for i in range(rotation.shape[0])]
    return map_tensors(lambda *parts: tf.stack(parts, 1), *each)


class Restored(SmoothedChains):
    """A posterior that answers from `SavedMessages`."""

    def __init__(
        self,
        placement: Placement,
        chains: Chains,
        kept: SavedMessages,
        in_full: Callable[[], Chains],
    ) -> None:
        """`in_full` gives the chains with the full state, for later rows that do not fill
        a grid.
        """
        self.chains, self.kept, self._past = chains, kept, Past(in_full)
        every = range(len(kept.messages))
        super().__init__(placement, [self._whole(index) for index in every])
        self._last_time = float(chains.times[-1])
        self._forecasts = [self._forecast(index) for index in every]

    def _whole(self, index: int) -> Smoothed | Copies:
        """Return one chain's posterior at all times."""
        chains, stride = self.chains, self.kept.stride
        firsts = map_tensors(lambda x: x[:-1], self.kept.messages[index])
        messages: Stored | Replayed
        if stride == 1:
            messages = Stored(firsts)
        elif isinstance(chains, RotatedChains):
            pieces = copies.pieces_by_copy(chains.gaps, chains.sites[index].of_copies(), stride, 1)
            messages = replayed_from(chains.prior, pieces, firsts)
        else:
            pieces = in_pieces(Steps(chains.gaps, chains.sites[index]), stride, spare=1)
            messages = replayed_from(chains.prior, pieces, firsts)
        return self._smoothed(index, Record(chains.times, messages))

    def _forecast(self, index: int) -> Smoothed | Copies:
        """Return one chain's posterior from the last time on, which needs no replay."""
        twice = map_tensors(lambda x: tf.stack([x[-1]] * 2), self.kept.messages[index])
        return self._smoothed(index, Record(self.chains.times[-1:], Stored(twice)))

    def _smoothed(self, index: int, record: Record) -> Smoothed | Copies:
        """Wrap one chain's messages as its posterior, with its rotation if it has one."""
        chains = self.chains
        smoothed = Smoothed(chains.engine, chains.prior, record)
        if isinstance(chains, RotatedChains):
            return Copies(chains.engine, (CopiesOfBlock(smoothed, chains.sites[index].rotation),))
        return smoothed

    def covering(self, times: tf.Tensor | None = None) -> Sequence[Smoothed | Copies]:
        known = None if times is None else tf.get_static_value(times)
        if known is not None and np.all(known >= self._last_time):
            return self._forecasts
        return super().covering(times)

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Return the joint draws [count, N, P] that the original posterior gives for this seed.

        Draws depend on where the pieces end, so the pieces that the rows span are first joined into
        one. In a graph, or if that would take too much memory, the draws differ but have the same
        distribution.
        """
        if self.kept.stride == 1 or not tf.executing_eagerly():
            return super().sample(rows, count, seed)
        times, span = self.chains.times, [np.min(rows.times), np.max(rows.times)]
        first, last = np.searchsorted(times, span, side="right")
        steps = np.arange(max(first - 1, 0), min(last + 1, times.shape[0]) + 1)
        too_large = len(steps) * _message_bytes(self.chains) > engines.STORED_MESSAGE_BYTES
        if too_large or span[0] >= self._last_time:
            return super().sample(rows, count, seed)
        opened = [
            self._smoothed(i, Record(times[steps[0] : steps[-1]], Stored(_messages_at(x, steps))))
            for i, x in enumerate(self.covering())
        ]
        return SmoothedChains(self.placement, opened).sample(rows, count, seed)

    @functools.cached_property
    def origin(self) -> Origin:
        states = (
            last_state(x) if isinstance(x, Smoothed) else copies.last_state(x.blocks[0])
            for x in self._forecasts
        )
        return Origin(self._last_time, tuple(states))

    def extend(self, solver: Any, sites: ChainSites) -> Conditioned:
        return Stream(self.placement, self._past, self.origin).extend(solver, sites)
