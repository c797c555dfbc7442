"""Regression on a record that is read in chunks."""

import dataclasses
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from tqdm import tqdm

from tfp_stgp.foundations.trees import map_tensors

from ..data.chunks import Chunk, ChunkReader, whole_times
from ..data.replicas import Replicas
from ..data.rows import Queries
from ..data.timeline import Origin, Timeline, distinct_places
from ..engines.chain import Moments
from ..solvers.chains import Chains
from ..solvers.choice import Use
from ..solvers.chunked import (
    EAGER_GRADIENT_BLOCKS,
    NotAGrid,
    Passes,
    read_ahead,
    with_graph_for_series,
)
from ..solvers.grid import Grid
from ..solvers.smoothed import SmoothedChains
from ..solvers.solver import Conditioned
from ..solvers.stream import Stream
from .problem import Problem

# Smaller chunks are joined up to this many rows, or this many entries of the steps' covariances.
LEAST_ROWS, LEAST_ENTRIES = 2**19, 2**22


@dataclasses.dataclass(frozen=True, eq=False)
class ChunkedProblem:
    """A regression model at its present parameters, with the reader of its chunks."""

    example: Problem  # of one time's rows. It lays out any others in the same way.
    reader: ChunkReader
    replicas: Replicas
    variables: Sequence[tf.Variable]
    progress: bool

    def first_pass(self, whitened: bool = False) -> Passes:
        """Read the record once. A grid is taken to be complete until a block shows that it is not.

        :param whitened: whether to use the whitened state, which predictions need.
        """
        checksum = zlib.crc32(b"".join(np.asarray(x).tobytes() for x in self.variables))
        if isinstance(self.example.choose(Use.CHUNKS), Grid) and self.reader.may_be_grid:
            grid = _GridBlocks(self)
            try:
                return Passes(grid, grid.example, self.replicas, checksum)
            except NotAGrid:
                self.reader.may_be_grid = False
        source = _Blocks(self, whitened)
        return Passes(source, source.example, self.replicas, checksum)

    def gradient(self, passes: Passes) -> list[tf.Tensor]:
        """Return the gradient of `passes.log_z` in each of the variables, from a second pass."""

        def share(timeline: Timeline, ends: tuple[Moments, ...]) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                value = passes.source.chains(timeline).share_of_log_z(ends)
            slopes = tape.gradient(value, self.variables, unconnected_gradients="zero")
            return list(map(tf.convert_to_tensor, slopes))

        def work(replica: int) -> list[np.ndarray]:
            of_block = with_graph_for_series(share, EAGER_GRADIENT_BLOCKS)
            totals = [np.zeros(x.shape, x.dtype.name) for x in self.variables]
            blocks = (
                (passes.source.timeline(block, origin), ends)
                for block, origin, ends, _ in passes.again(replica)
            )
            for timeline, ends in read_ahead(blocks):
                for total, slope in zip(totals, of_block(timeline, ends), strict=True):
                    total += slope.numpy()
            return totals

        return [tf.constant(sum(x)) for x in zip(*self.replicas.gather(work), strict=True)]

    def since(self, time: float | None) -> Conditioned:
        """Return the posterior from a time on, or from the start of the last chunk if it
        is None.
        """
        passes, example = self.first_pass(whitened=True), self.example
        time = passes.span.last_chunk_start if time is None else time
        X, Y, origin = self._rows_from_block_of(passes, time)
        if (past := X[:, 0] < time).any():
            origin = _full_state_chains(
                example, example.laid_out(X[past], Y[past], origin)
            ).filtered()
            X, Y = X[~past], Y[~past]
        if not len(X):
            # An empty step at the origin makes a forecast.
            X, Y = np.array(example.timeline.X[:1], np.float64), np.zeros([1, Y.shape[1]])
            X[0, 0] = origin.time  # type: ignore[union-attr]
            chains = _full_state_chains(example, example.laid_out(X, Y, origin))
            chains = chains._replace(sites=map_tensors(tf.zeros_like, chains.sites))
        else:
            chains = _full_state_chains(example, example.laid_out(X, Y, origin))
        return Stream.of(example.placement, chains, None if origin is None else time)

    def _rows_from_block_of(
        self, passes: Passes, time: float
    ) -> tuple[np.ndarray, np.ndarray, Origin | None]:
        """Give every worker X and Y from the block that holds `time` on, and the state
        before them.
        """

        def work(replica: int) -> list[Any]:
            visits = list(passes.again(replica, since=time))
            if not visits:
                return []
            X, Y, _ = zip(*(visit.block for visit in visits), strict=True)
            origin = visits[0].origin
            start = [origin.time, *(x for s in origin.states for x in s.dense())] if origin else []
            return [np.vstack(X), np.vstack(Y), *start]

        shares = [share for share in self.replicas.gather(work) if share]
        X, Y = (np.vstack([share[i] for share in shares]) for i in (0, 1))
        if len(shares[0]) == 2:
            return X, Y, None
        start, *moments = shares[0][2:]
        pairs = zip(moments[::2], moments[1::2], strict=True)
        states = tuple(Moments.split(*pair, passes.example.prior.sizes) for pair in pairs)
        return X, Y, passes.example.in_full(Origin(float(start), states))


def _full_state_chains(example: Problem, timeline: Timeline, whitened: bool = True) -> Chains:
    """Return the chains of some rows over the full state, with no shortcut for a complete grid."""
    problem = example.on(timeline)
    solver: Any = problem.choose(Use.UPDATE)
    return solver.chains(problem.sites(), whitened)


class _Blocks:
    """The `BlockSource` of the full state."""

    def __init__(self, problem: ChunkedProblem, whitened: bool = True) -> None:
        self.problem, self.whitened = problem, whitened
        self.example = map_tensors(tf.stop_gradient, self.chains(problem.example.timeline))

    def _uncached_example(self) -> Problem:
        """Return the example without its cached spaces, since each block has its own tape
        or graph.
        """
        example = self.problem.example
        return dataclasses.replace(example, placement=dataclasses.replace(example.placement))

    def blocks(self, replica: int) -> Iterator[Chunk]:
        problem, times = self.problem, np.inf
        if problem.example.timeline.space_columns:
            times = LEAST_ENTRIES / sum(self.example.prior.sizes) ** 2
        with tqdm(desc="pass", unit="chunk", leave=False, disable=not problem.progress) as bar:
            for block in problem.reader.blocks(replica, problem.replicas.size, LEAST_ROWS, times):
                yield block
                bar.update(block.span.last_chunk + 1 - block.span.first_chunk)

    def timeline(self, block: Chunk, origin: Origin | None) -> Timeline:
        example = self.problem.example
        example.placement.decomposition.require_defined_at(np.array(block.span.first))
        return example.laid_out(block.X, block.Y, origin)

    def chains(self, timeline: Timeline) -> Chains:
        return _full_state_chains(self._uncached_example(), timeline, self.whitened)


class _GridBlocks(_Blocks):
    """The `BlockSource` of a complete grid, whose blocks all have the example's rotations."""

    _rotations: Sequence[tf.Tensor] = ()

    def __init__(self, problem: ChunkedProblem) -> None:
        super().__init__(problem)
        self._rotations = [sites.rotation for sites in self.example.sites]  # type: ignore[union-attr]

    def blocks(self, replica: int) -> Iterator[Chunk]:
        return whole_times(super().blocks(replica))

    def timeline(self, block: Chunk, origin: Origin | None) -> Timeline:
        timeline, example = super().timeline(block, origin), self.problem.example.timeline
        both = distinct_places(np.vstack([example.places, timeline.places]), example.space_columns)
        if not timeline.is_complete or not len(both[0]) == len(example.places) == len(
            timeline.places
        ):
            raise NotAGrid
        return timeline

    def chains(self, timeline: Timeline) -> Chains:
        problem = self._uncached_example().on(timeline)
        solver: Any = problem.choose(Use.CHUNKS)
        return solver.rotated_chains(problem.sites(), self._rotations)


class ChunkedConditioned(Conditioned):
    """The posterior of a chunked record. Each prediction takes two passes over the chunks."""

    def __init__(self, problem: ChunkedProblem) -> None:
        self._problem, self._placement = problem, problem.example.placement
        self.components = self._placement.decomposition.components

    def require_defined_at(self, times: tf.Tensor) -> None:
        self._placement.decomposition.require_defined_at(times)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        passes = self._problem.first_pass(whitened=True)

        def work(replica: int) -> list[Any]:
            answers = []
            for block, origin, ends, asked in passes.again(replica, rows.times.numpy()):
                chains = passes.source.chains(passes.source.timeline(block, origin))
                smoothed = SmoothedChains(self._placement, chains.smooth(ends))
                queries = map_tensors(lambda x, asked=asked: tf.gather(x, asked), rows)
                answers += [asked, *smoothed.marginals(queries, components)]
            return answers

        answers = [x for share in self._problem.replicas.gather(work) for x in share]
        if not answers:
            return self._problem.example.condition().marginals(rows, components)
        asked, mean, covariance = (np.concatenate(answers[i::3]) for i in range(3))
        order = np.argsort(asked)
        return tf.constant(mean[order]), tf.constant(covariance[order])

    def covariance(self, rows: Queries) -> tf.Tensor:
        return self._problem.since(float(tf.reduce_min(rows.times))).covariance(rows)

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self._problem.since(float(tf.reduce_min(rows.times))).sample(rows, count, seed)

    def for_export(self) -> Conditioned:
        return self._problem.since(None).for_export()
