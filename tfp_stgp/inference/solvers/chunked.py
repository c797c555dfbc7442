"""Two passes over a record that is never held whole.

The first reduces each block of rows to an element of the associative filter. Joining those gives
the objective, and the state before and the adjoint after every block. With them, the second pass
treats each block as a record of its own.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.bijector_cache import forget_transforms
from tfp_stgp.foundations.tracing import compiled
from tfp_stgp.foundations.trees import map_tensors, refill, tensors

from ..data import checks
from ..data.chunks import Chunk, Span
from ..data.replicas import Replicas
from ..data.timeline import Origin, Timeline
from ..engines import elements
from ..engines.chain import Moments, Prior
from ..engines.elements import Dense, Element
from .chains import Chains

# Tracing a graph takes about as long as this many blocks lose by running eagerly.
_EAGER_BLOCKS, EAGER_GRADIENT_BLOCKS = 4, 12

_combine, _run = compiled(elements.combine), compiled(elements.run)
_pull = compiled(elements.AdjointMap.__call__)


class NotAGrid(Exception):
    """A block of rows was taken for part of a complete grid, and turned out not to be one."""


class BlockSource(Protocol):
    """What the passes need from a model: its blocks of rows, and their chains."""

    def blocks(self, replica: int) -> Iterator[Chunk]: ...

    def timeline(self, block: Chunk, origin: Origin | None) -> Timeline:
        """Lay out a block's rows. It raises `NotAGrid` if they should fill a grid and do not."""

    def chains(self, timeline: Timeline) -> Chains: ...


class _Summary(NamedTuple):
    """What the first pass keeps of one block, or of one replica's share."""

    span: Span
    element: Element  # with the lanes of each chain in turn
    digest: int = 0


class SecondPassBlock(NamedTuple):
    """A block on the second pass, with the state before it and the adjoint after it."""

    block: Chunk
    origin: Origin | None
    ends: tuple[Moments, ...]  # for each chain, the adjoint after the last step
    queries: np.ndarray  # which of the times that were asked about it answers for


def read_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Yield the items, and make each on another thread while the one before it is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def with_graph_for_series(function: Callable[..., Any], eager_blocks: int) -> Callable[..., Any]:
    """Wrap `function(timeline, *trees)`, so that it runs as a graph on many blocks of one length.

    The first few run eagerly, since tracing would cost a short record more than it saves.
    """
    seen: collections.Counter[Any] = collections.Counter()
    graphs: dict[Any, Any] = {}

    def call(timeline: Timeline, *trees: Any) -> Any:
        states = timeline.origin.states if timeline.origin else ()
        key, given = (len(timeline.X), len(states)), (timeline.rows, states, trees)
        seen[key] += 1
        if timeline.space_columns or seen[key] < eager_blocks:
            return function(timeline, *trees)

        def flat(*leaves: tf.Tensor) -> Any:
            rows, states, trees = refill(given, leaves)
            block = timeline.with_rows(*rows)
            block.origin = timeline.origin and timeline.origin._replace(states=states)
            return function(block, *trees)

        if key not in graphs:
            graphs.clear()
            graphs[key] = tf.function(flat, autograph=False).get_concrete_function(*tensors(given))
            forget_transforms(graphs[key].graph)
        return graphs[key](*tensors(given))

    return call


def _join(
    state: Dense, parts: Sequence[Element], adjoint: Dense
) -> tuple[float, list[tuple[Dense, Dense]]]:
    """Return the log normaliser, and the state before and the adjoint after each part."""
    value, starts, adjoint_maps, ends = 0.0, [], [], []
    for part in parts:
        starts.append(state)
        result = _run(state, part)
        state, value = result.state, value + float(np.sum(result.log_scale))
        adjoint_maps.append(result.adjoint_map)
    for adjoint_map in reversed(adjoint_maps):
        ends.append(adjoint)
        adjoint = _pull(adjoint_map, adjoint)
    return value, list(zip(starts, reversed(ends), strict=True))


def _across_gap(prior: Prior, gap: tf.Tensor, like: Element) -> Element:
    """Return the element of a gap without rows, with as many lanes as `like` has."""
    nothing = Element.identity(sum(prior.sizes), gap.dtype)
    start = Moments.split(nothing.transition, nothing.covariance, prior.sizes)
    transition, noise = prior.predict(start, prior.transitions(gap)).dense()
    element = nothing._replace(transition=transition, covariance=noise)
    return map_tensors(lambda x, wide: tf.broadcast_to(x, wide.shape), element, like)


class Passes:
    """The first pass over a record, which the constructor takes, and a way to take the second.

    :param example: the chains of a few rows, which have the same prior as any others.
    :param checksum: of the parameters, on which the workers must agree.
    """

    def __init__(
        self, source: BlockSource, example: Chains, replicas: Replicas, checksum: int
    ) -> None:
        self.source, self.example, self.replicas = source, example, replicas
        self.summaries: dict[int, list[_Summary]] = {}  # of the blocks of each local replica
        reports = replicas.gather(lambda replica: [checksum, *self._summarise(replica)])
        checksums, on_grid, log_scales = zip(*(report[:3] for report in reports), strict=True)
        replicas.require_agreement(checksums)
        if not all(on_grid):
            raise NotAGrid
        self._shares = {
            replica: _Summary(Span(*report[3]), Element(*map(tf.constant, report[4:])))
            for replica, report in enumerate(reports)
            if len(report) > 3
        }
        if not self._shares:
            raise ValueError("The dataset is now empty. It must be the same on every pass.")
        self._before: dict[int, Span] = {}
        for earlier, later in itertools.pairwise(self._shares):
            self._before[later] = self._shares[earlier].span
            self._shares[later].span.require_after(self._before[later])
        spans = [share.span for share in self._shares.values()]
        self.span = spans[0].until(spans[-1])

        start = example.prior.marginal(tf.constant([self.span.first], tf.float64)).dense()
        state = Dense(*(tf.tile(x, [1, 1, len(example.sites) * example.lanes]) for x in start))
        parts = [self._after_gap(*item) for item in self._shares.items()]
        log_z, boundaries = _join(state, parts, map_tensors(tf.zeros_like, state))
        self._boundaries = dict(zip(self._shares, boundaries, strict=True))
        log_z += sum(map(float, log_scales))
        self.log_z = checks.finite(tf.constant(log_z, state.vector.dtype), "The objective")

    def _blocks(self, replica: int) -> Iterator[Chunk]:
        for block in self.source.blocks(replica):
            if self.replicas.stopping.is_set():
                raise KeyboardInterrupt
            yield block

    def _timelines(self, replica: int) -> Iterator[tuple[Span, int, Timeline]]:
        origin = None
        for block in self._blocks(replica):
            yield block.span, block.digest, self.source.timeline(block, origin)
            origin = Origin(block.span.last, ())

    def _reduce(self, timeline: Timeline) -> tuple[Element, Any]:
        chains = self.source.chains(timeline)
        return chains.element(), chains.log_scale

    def _summarise(self, replica: int) -> list[Any]:
        """Take the first pass over one replica's share.

        Return whether any grid was complete, the log scale, and then the span and element of any
        rows.
        """
        summaries = self.summaries[replica] = []
        log_scale, reduce = 0.0, with_graph_for_series(self._reduce, _EAGER_BLOCKS)
        try:
            for span, digest, timeline in read_ahead(self._timelines(replica)):
                element, scale = reduce(timeline)
                summaries.append(_Summary(span, element, digest))
                log_scale += float(scale)
        except NotAGrid:
            return [False, 0.0]
        if not summaries:
            return [True, 0.0]
        whole = functools.reduce(_combine, (block.element for block in summaries))
        return [True, log_scale, summaries[0].span.until(summaries[-1].span), *whole]

    def _after_gap(self, replica: int, opening: _Summary) -> Element:
        """Return a replica's opening element with the gap before it, which its first pass
        left out.
        """
        if replica not in self._before:
            return opening.element
        gap = opening.span.first - self._before[replica].last
        gaps = tf.constant([gap], opening.element.offset.dtype)
        return _combine(_across_gap(self.example.prior, gaps, opening.element), opening.element)

    def _by_chain(self, moments: Dense) -> tuple[Moments, ...]:
        vectors, matrices = (tf.split(x, len(self.example.sites), 2) for x in moments)
        pairs = zip(vectors, matrices, strict=True)
        return tuple(Moments.split(*pair, self.example.prior.sizes) for pair in pairs)

    def again(
        self, replica: int, times: np.ndarray | None = None, since: float = -np.inf
    ) -> Iterator[SecondPassBlock]:
        """Yield a replica's blocks from the one that holds `since`, or those that cover `times`."""
        if not (summaries := self.summaries[replica]):
            return
        # A block answers from the end of the one before it until its own end.
        earlier = [self._before.get(replica), *(x.span for x in summaries)]
        edges = np.array([span.last if span else -np.inf for span in earlier])
        if replica == max(self._shares):
            edges[-1] = np.inf
        owners = np.searchsorted(edges, [] if times is None else times, side="right") - 1
        wanted = set(np.flatnonzero(edges[1:] >= since) if times is None else owners)
        wanted &= set(range(len(summaries)))

        start, end = self._boundaries[replica]
        parts = [self._after_gap(replica, summaries[0]), *(x.element for x in summaries[1:])]
        boundaries = _join(start, parts, end)[1][: max(wanted, default=-1) + 1]
        blocks = self._blocks(replica)
        for index, (start, end) in enumerate(boundaries):
            block, (span, _, digest) = next(blocks, None), summaries[index]
            if block is None or (block.span, block.digest) != (span, digest):
                raise ValueError(
                    "The dataset gave other rows on its second pass, at or after chunk "
                    f"{span.first_chunk}. Make it the same every time: fix its seeds, and leave "
                    "its files alone."
                )
            if index in wanted:
                before = earlier[index]
                origin = Origin(before.last, self._by_chain(start)) if before else None
                yield SecondPassBlock(
                    block, origin, self._by_chain(end), np.flatnonzero(owners == index)
                )
