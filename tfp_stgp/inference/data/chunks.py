"""Reading a dataset's chunks in time order, checking them, and joining small ones into blocks."""

import collections
import functools
import itertools
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from . import checks, pipelines
from .timeline import distinct_places

_MOST_PLACES = 100_000
# TensorFlow's random access is not safe when the replicas' threads share a dataset.
_RANDOM_ACCESS = threading.Lock()


class Span(NamedTuple):
    """The first and last times of some chunks, and the numbers of the chunks that hold them."""

    first: float
    last: float
    first_chunk: int
    last_chunk: int
    last_chunk_start: float

    def require_after(self, earlier: "Span") -> None:
        """Raise an error if these chunks start before the earlier ones end."""
        if self.first < earlier.last:
            raise ValueError(
                f"Chunk {int(self.first_chunk)} is out of time order: it starts at "
                f"{self.first:.17g}, but chunk {int(earlier.last_chunk)} ends at "
                f"{earlier.last:.17g}. Chunks are numbered from 0. Sort them by time, and do not "
                "shuffle the dataset."
            )

    def until(self, later: "Span") -> "Span":
        """Return the span from the start of this one to the end of a later one."""
        return later._replace(first=self.first, first_chunk=self.first_chunk)


class Chunk(NamedTuple):
    """The observed rows of one element of the dataset, or of several in a row."""

    X: np.ndarray
    Y: np.ndarray
    span: Span

    def where(self, kept: np.ndarray) -> "Chunk":
        """Return the rows at which a boolean mask is true."""
        X = self.X[kept]
        return Chunk(X, self.Y[kept], self.span._replace(first=X[:, 0].min(), last=X[:, 0].max()))

    @property
    def digest(self) -> int:
        """A checksum of a sample of the rows, by which a second pass notices that they have
        changed.
        """
        stride = len(self.X) // 1000 + 1
        return zlib.crc32(self.X[::stride].tobytes() + self.Y[::stride].tobytes(), len(self.X))


def _joined(parts: Sequence[Chunk]) -> Chunk:
    if len(parts) == 1:
        return parts[0]
    X, Y, spans = zip(*parts, strict=True)
    return Chunk(np.vstack(X), np.vstack(Y), spans[0].until(spans[-1]))


class ChunkReader:
    """A dataset of (X, Y) chunks, which is read and checked again on every pass."""

    def __init__(self, dataset: Any) -> None:
        if not isinstance(dataset, tf.data.Dataset | Sequence) or isinstance(dataset, str):
            raise TypeError(
                "`dataset` must be a tf.data.Dataset or a list of (X, Y) chunks, which can be read "
                f"many times, but it is {type(dataset).__name__}. For a generator, use "
                "tf.data.Dataset.from_generator."
            )
        self.dataset: Any = dataset
        self._source: Any = (
            dataset if isinstance(dataset, Sequence) else pipelines.one_pass(dataset)
        )
        self._rows_in_share: dict[tuple[int, int], int] = {}  # by (part, parts)
        self._widths: tuple[int, int] | None = None
        self.may_be_grid = True  # until a pass finds a time that lacks a place
        self._places: dict[tuple[int, ...], np.ndarray] = {}
        if (first := next(self.chunks(), None)) is None:
            raise ValueError("Nothing is observed: every chunk is empty or all NaN.")
        seen = np.flatnonzero(~np.isnan(first.Y).all(1))[:3]
        self.sample = first.X[seen], first.Y[seen]

    def __deepcopy__(self, memo: object) -> "ChunkReader":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._source, Sequence):
            return ChunkReader, (self._source,)
        return _reader_of_pipeline, (pipelines.serialised(self._source),)

    @functools.cached_property
    def count(self) -> int:
        """The number of chunks. Finding it takes a pass if the dataset does not know its length."""
        try:
            return len(self._source)
        except TypeError:
            return sum(1 for _ in self._elements(None))

    def row_count(self, parts: int) -> int:
        """Return how many rows are observed, reading only the shares that no pass has covered."""
        for part in range(parts):
            if (part, parts) not in self._rows_in_share:
                collections.deque(self.chunks(part, parts), maxlen=0)
        return sum(self._rows_in_share[part, parts] for part in range(parts))

    def _elements(self, numbers: range | None) -> Iterator[tuple[int, Any]]:
        """Yield the dataset's elements with their numbers: those in a range, or else all."""
        source = self._source
        if numbers is None:
            yield from enumerate(
                source if isinstance(source, Sequence) else pipelines.elements(source)
            )
        elif isinstance(source, Sequence):
            yield from ((number, source[number]) for number in numbers)
        else:
            for number in numbers:
                try:
                    with _RANDOM_ACCESS:
                        element = tf.data.experimental.at(source, number)
                except (tf.errors.FailedPreconditionError, tf.errors.UnimplementedError):
                    # Without random access, the earlier chunks have to be read past.
                    rest = source.skip(number).take(numbers.stop - number)
                    yield from zip(itertools.count(number), rest)
                    return
                yield number, element

    def _checked(self, number: int, element: Any) -> Chunk | None:
        """Return the observed rows of one element, or None if it has none."""
        try:
            if isinstance(element, tuple | list) and all(0 in np.shape(x)[:1] for x in element):
                return None
            X, Y = checks.as_data(element, may_be_empty=True, copy=False)
        except (TypeError, ValueError) as error:
            message = f"In chunk {number}: {error}"
            if "shape" in message:
                message += " Each element must be a chunk of rows, as `dataset.batch` makes."
            raise type(error)(message) from error
        self._widths = self._widths or (X.shape[1], Y.shape[1])
        if (X.shape[1], Y.shape[1]) != self._widths:
            raise ValueError(
                f"Chunk {number} has shapes {X.shape} and {Y.shape}, but the first has "
                f"{self._widths[0]} and {self._widths[1]} column(s). Give all the same columns."
            )
        if (missing := np.isnan(Y)).any():
            X, Y = (x[~missing.all(1)] for x in (X, Y))
        if not len(X):
            return None
        first, last = X[:, 0].min(), X[:, 0].max()
        return Chunk(X, Y, Span(first, last, number, number, first))

    def chunks(self, part: int = 0, parts: int = 1) -> Iterator[Chunk]:
        """Yield the chunks in which anything is observed, from one of `parts` consecutive
        shares.
        """
        ends = (self.count * (part + i) // parts for i in (0, 1))
        earlier, observed = None, 0
        for number, element in self._elements(range(*ends) if parts > 1 else None):
            if rows := self._checked(number, element):
                if earlier:
                    rows.span.require_after(earlier)
                earlier, observed = rows.span, observed + len(rows.X)
                yield rows
        self._rows_in_share[part, parts] = observed

    def blocks(self, part: int, parts: int, least: int, least_times: float) -> Iterator[Chunk]:
        """Yield chunks that are joined until they have `least` rows or `least_times` distinct
        times.
        """
        held: list[Chunk] = []
        rows = times = 0
        for chunk in self.chunks(part, parts):
            held.append(chunk)
            rows += len(chunk.X)
            times += len(np.unique(chunk.X[:, 0])) if least_times < least else 0
            if rows >= least or times >= least_times:
                yield _joined(held)
                held, rows, times = [], 0, 0
        if held:
            yield _joined(held)

    @functools.cached_property
    def first_time(self) -> np.ndarray:
        """The rows of X at the first time."""
        X = next(whole_times(self.chunks())).X
        return X[X[:, 0] == X[:, 0].min()]

    def places(self, columns: Sequence[int]) -> np.ndarray:
        """Return a row of X for each distinct place, or a random sample if they are very many."""
        if not columns:
            return self.sample[0]
        if tuple(columns) not in self._places:
            # Each place keeps the lowest ticket of its rows, and the lowest tickets stay.
            places, random = self.sample[0], np.random.default_rng(0)
            tickets = random.random(len(places))
            for X, _, _ in self.blocks(0, 1, _MOST_PLACES, np.inf):
                places, place = distinct_places(np.vstack([places, X]), columns)
                drawn, tickets = np.append(tickets, random.random(len(X))), np.ones(len(places))
                np.minimum.at(tickets, place, drawn)
                kept = np.sort(np.argsort(tickets)[:_MOST_PLACES])
                places, tickets = places[kept], tickets[kept]
            self._places[tuple(columns)] = places
        return self._places[tuple(columns)]


def _reader_of_pipeline(serialised: tuple[bytes, Any] | None) -> ChunkReader | None:
    return None if serialised is None else ChunkReader(pipelines.deserialised(*serialised))


def whole_times(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """Yield the same rows, cut again so that no time is split between two chunks."""
    held: list[Chunk] = []
    for chunk in chunks:
        chunk = _joined([*held, chunk])
        at_end = chunk.X[:, 0] == chunk.span.last
        if not at_end.all():
            yield chunk.where(~at_end)
        X, Y, span = chunk.where(at_end)
        held = [Chunk(X, Y, span._replace(first_chunk=span.last_chunk))]
    yield from held
