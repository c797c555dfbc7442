"""Two passes over a record that is never held whole.

The first reduces each block of rows to an element of the associative filter. Joining those gives
the objective, and the state before and the adjoint after every block. With them, the second pass
treats each block as a record of its own.
"""

import collections
import functools
import itertools
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..._tracing import compiled, map_tensors
from ...engines import elements
from ...engines.chain import Chain, Moments
from ...engines.choices import Kalman
from ...engines.elements import Dense, Element
from ...engines.engine import element
from ...engines.sites import Sites
from .. import checks
from ..base import Setting
from ..conjugate import ConjugateModel, Problem
from ..timeline import Origin, Timeline
from .source import Rows, Source, Span
from .team import Team

ENGINE = Kalman()
# Smaller chunks are joined up to this many rows, or this many entries of the steps' covariances.
LEAST_ROWS, LEAST_ENTRIES = 2**19, 2**22
_EAGER_BLOCKS = 4

_combine, _run = compiled(elements.combine), compiled(elements.run)
_pull = compiled(elements.Link.__call__)


class _Summary(NamedTuple):
    span: Span
    element: Element  # with a lane for each chain
    digest: int = 0


class Block(NamedTuple):
    """Some rows, with all that the rest of the record says of them."""

    setting: Setting
    ends: tuple[Moments, ...]  # for each chain, the adjoint after the last step


def _ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Each item is made while the one before it is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item


def _reduced(chain: Chain, sites: Sequence[Sites]) -> Element:
    each = [element(ENGINE, chain, own) for own in sites]
    return map_tensors(lambda *parts: tf.concat(parts, -1), *each)


def _join(
    state: Dense, parts: Sequence[Element], adjoint: Dense
) -> tuple[float, list[tuple[Dense, Dense]]]:
    """The log normaliser, and the state before and the adjoint after each part."""
    value, starts, links, ends = 0.0, [], [], []
    for part in parts:
        starts.append(state)
        result = _run(state, part)
        state, value = result.state, value + float(np.sum(result.log_scale))
        links.append(result.link)
    for link in reversed(links):
        ends.append(adjoint)
        adjoint = _pull(link, adjoint)
    return value, list(zip(starts, reversed(ends), strict=True))


class Passes:
    """Making one takes the first pass.

    :param model: the in-memory model of a few rows, which lays out any others in the same way.
    :param pose: its problem for a setting.
    :param watch: wraps each replica's blocks, to show progress.
    """

    def __init__(
        self,
        model: ConjugateModel,
        pose: Callable[[Setting], Problem],
        source: Source,
        team: Team,
        watch: Callable[[Iterable[Rows], int], Iterable[Rows]],
    ) -> None:
        self.model, self.pose, self.source, self.team, self.watch = model, pose, source, team, watch
        self.setting = model._setting()
        problem = map_tensors(tf.stop_gradient, pose(self.setting))
        self.prior = problem.prior.compact()
        self._nothing = map_tensors(lambda x: tf.zeros_like(x[:1]), problem.sites)
        self._blocks: dict[int, list[_Summary]] = {}
        found = team.gather(self._summarise)
        if len({int(parameters) for parameters, *_ in found}) > 1:
            raise ValueError(
                "The workers' parameters differ. Build the same model on each, with the same "
                "seeds, or load the same checkpoint."
            )
        self.slices = {
            replica: _Summary(Span(*own[2]), Element(*map(tf.constant, own[3:])))
            for replica, own in enumerate(found)
            if len(own) > 2
        }
        if not self.slices:
            raise ValueError("The dataset is now empty. It must be the same on every pass.")
        self._before: dict[int, Span] = {}
        for earlier, later in itertools.pairwise(self.slices):
            self._before[later] = self.slices[earlier].span
            self.slices[later].span.require_after(self._before[later])
        first = tf.constant([next(iter(self.slices.values())).span.first], tf.float64)
        state = Dense(
            *(tf.tile(x, [1, 1, len(self._nothing)]) for x in self.prior.marginal(first).dense())
        )
        parts = [self._bridged(*item) for item in self.slices.items()]
        value, boundaries = _join(state, parts, map_tensors(tf.zeros_like, state))
        self._boundaries = dict(zip(self.slices, boundaries, strict=True))
        value += sum(float(own[1]) for own in found)
        self.value = checks.finite(tf.constant(value, state.vector.dtype), "The objective")

    def _rows(self, replica: int) -> Iterator[Rows]:
        times = (
            LEAST_ENTRIES / sum(self.prior.sizes) ** 2
            if self.setting.timeline.space_columns
            else np.inf
        )
        for rows in self.watch(
            self.source.blocks(replica, self.team.size, LEAST_ROWS, times), replica
        ):
            if self.team.stopping.is_set():
                raise KeyboardInterrupt
            yield rows

    def _laid_out(self, rows: Rows, origin: Origin | None) -> Setting:
        decomposition, own = self.setting
        stations = own.places.numpy() if self.model._has_fixed_places() else None
        timeline = Timeline(rows.X, rows.Y, own.space_columns, origin, stations)
        decomposition.require_defined_at(np.array(rows.span.first))
        return Setting(decomposition, timeline)

    def _settings(self, replica: int) -> Iterator[tuple[Span, int, Setting]]:
        origin = None
        for rows in self._rows(replica):
            yield rows.span, rows.digest, self._laid_out(rows, origin)
            origin = Origin(rows.span.last, ())

    def _reduce(self, setting: Setting) -> tuple[Element, Any]:
        problem, timeline = self.pose(setting), setting.timeline
        chain = Chain(problem.prior.compact(), timeline.times, timeline.gaps)
        return _reduced(chain, problem.sites), problem.log_scale

    def _reducer(self) -> Callable[[Setting], tuple[Element, Any]]:
        """`_reduce`, as a graph once the blocks of a series turn out to have one length."""
        lengths: collections.Counter[int] = collections.Counter()
        graphs: dict[int, Any] = {}

        def reduce(setting: Setting) -> tuple[Element, Any]:
            decomposition, timeline = setting
            lengths[length := len(timeline.X)] += 1
            if timeline.space_columns or lengths[length] < _EAGER_BLOCKS:
                return self._reduce(setting)
            if length not in graphs:
                graphs.clear()
                graphs[length] = tf.function(
                    lambda *rows: self._reduce(Setting(decomposition, timeline.holding(*rows))),
                    autograph=False,
                ).get_concrete_function(*timeline.rows)
            return graphs[length](*timeline.rows)

        return reduce

    def _summarise(self, replica: int) -> list[Any]:
        found = self._blocks[replica] = []
        parameters = b"".join(np.asarray(x).tobytes() for x in self.model.trainable_variables)
        log_scale, reduce = 0.0, self._reducer()
        for span, digest, setting in _ahead(self._settings(replica)):
            own, scale = reduce(setting)
            found.append(_Summary(span, own, digest))
            log_scale += float(scale)
        if not found:
            return [zlib.crc32(parameters), 0.0]
        whole = functools.reduce(_combine, (block.element for block in found))
        return [zlib.crc32(parameters), log_scale, found[0].span.until(found[-1].span), *whole]

    def _bridged(self, replica: int, opening: _Summary) -> Element:
        """With the gap before it, which its replica could not know in the first pass."""
        if replica not in self._before:
            return opening.element
        time, dtype = opening.span.first, opening.element.offset.dtype
        gap = tf.constant([time - self._before[replica].last], dtype)
        chain = Chain(self.prior, tf.constant([time], tf.float64), gap)
        return _combine(_reduced(chain, self._nothing), opening.element)

    def _by_chain(self, moments: Dense) -> tuple[Moments, ...]:
        pairs = zip(*(tf.split(x, len(self._nothing), 2) for x in moments), strict=True)
        return tuple(Moments.split(vector, matrix, self.prior.sizes) for vector, matrix in pairs)

    def again(
        self, replica: int, times: np.ndarray | None = None
    ) -> Iterator[tuple[Block, np.ndarray]]:
        """Each of a replica's blocks, or those that answer for any of `times`, and for which."""
        if not (blocks := self._blocks[replica]):
            return
        start, end = self._boundaries[replica]
        parts = [self._bridged(replica, blocks[0]), *(x.element for x in blocks[1:])]
        spans = [self._before.get(replica), *(x.span for x in blocks)]
        edges = [x.last if x else -np.inf for x in spans]
        if replica == max(self.slices):
            edges[-1] = np.inf
        owners = np.searchsorted(edges, [] if times is None else times, side="right") - 1
        wanted = set(range(len(blocks)) if times is None else owners[owners < len(blocks)])
        read = itertools.chain(self._rows(replica), itertools.repeat(None))
        boundaries = _join(start, parts, end)[1][: max(wanted, default=-1) + 1]
        for index, (start, end) in enumerate(boundaries):
            rows = next(read)
            if rows is None or (rows.span, rows.digest) != (
                blocks[index].span,
                blocks[index].digest,
            ):
                raise ValueError(
                    f"The dataset gave other rows on its second pass, at or after chunk "
                    f"{blocks[index].span.first_chunk}. Make it the same every time: fix its "
                    "seeds, and leave its files alone."
                )
            if index in wanted:
                earlier = spans[index]
                origin = Origin(earlier.last, self._by_chain(start)) if earlier else None
                block = Block(self._laid_out(rows, origin), self._by_chain(end))
                yield block, np.flatnonzero(owners == index)
