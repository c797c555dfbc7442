"""Many series as flat arrays, and the batches of them that share a factorisation."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

MIN_INFORMATIVE_ROWS = 4  # A series needs this many rows to show anything of its scale.
# Ages are rounded to this many decimals of a step, so that equal ages compare as equal.
DECIMALS = 8
_ROWS_AT_ONCE = 16_384  # The rows of one batch. Each needs two numbers for each kernel.


@dataclasses.dataclass(frozen=True, eq=False)
class Panel:
    """N rows of S series. Each series' rows lie together, with the latest first.

    A row's *age* is the number of steps by which it precedes its series' last row.
    """

    codes: np.ndarray  # [S], sorted
    starts: np.ndarray  # [S + 1]
    times: np.ndarray  # [N]
    values: np.ndarray  # [N]
    design: np.ndarray  # [N, P]
    places: np.ndarray  # [N]: the index here of each row, in the order in which they were given
    step: float  # the usual gap within a series

    @classmethod
    def of(
        cls,
        codes: np.ndarray,
        times: np.ndarray,
        values: np.ndarray,
        design: np.ndarray,
        step: float | None = None,
    ) -> "Panel":
        """Return the panel of rows in any order."""
        order = np.lexsort([-times, codes])
        codes, sorted_times = codes[order], times[order]
        same, gaps = codes[1:] == codes[:-1], -np.diff(sorted_times)
        if np.any(same & (gaps == 0)):  # Only then need ties be broken, which is slow.
            order = order[np.lexsort([values[order], *design[order].T, -sorted_times, codes])]
        if step is None:
            gaps = gaps[same & (gaps > 0)]
            step = float(np.median(gaps)) if len(gaps) else 1.0
        starts, places = np.flatnonzero(np.r_[True, ~same, True]), np.empty_like(order)
        places[order] = np.arange(len(order))
        rows = sorted_times, values[order], design[order]
        return cls(codes[starts[:-1]], starts, *rows, places, step)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of rows [S] of each series."""
        return np.diff(self.starts)

    @functools.cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each series."""
        first = self.starts[:-1]
        return np.minimum.reduceat(self.values, first), np.maximum.reduceat(self.values, first)

    @functools.cached_property
    def is_constant(self) -> np.ndarray:
        low, high = self.ranges
        return np.asarray(high - low <= 1e-12 * np.abs(high))

    @functools.cached_property
    def is_informative(self) -> np.ndarray:
        """Whether each series is long and varied enough to be used in learning what they share."""
        return np.asarray(~self.is_constant & (self.counts >= MIN_INFORMATIVE_ROWS))

    def find(self, codes: np.ndarray) -> np.ndarray:
        """Return the index of each code's series, or -1 if it has no rows."""
        index = np.searchsorted(self.codes, codes).clip(max=len(self.codes) - 1)
        return np.where(self.codes[index] == codes, index, -1)

    def relative(
        self, series: np.ndarray | int, times: np.ndarray, design: np.ndarray
    ) -> np.ndarray:
        """Return the kernels' inputs [N, 1 + P], which are measured from a series' last row."""
        last = self.starts[series]
        ages = np.round((self.times[last] - times) / self.step, DECIMALS)
        return np.column_stack([ages, design - self.design[last]]) + 0.0

    def inputs(self, series: int) -> np.ndarray:
        """Return the kernels' inputs at each row of a series but its last."""
        rows = slice(self.starts[series] + 1, self.starts[series + 1])
        return self.relative(series, self.times[rows], self.design[rows])

    @functools.cached_property
    def _patterns(self) -> np.ndarray:
        """A label [S] for each series. If two share one, the inputs of one are a prefix of the
        other's.
        """
        seen: dict[bytes, int] = {}
        own = [seen.setdefault(self.inputs(i).tobytes(), len(seen)) for i in range(len(self.codes))]
        labels, longest, label = np.zeros(len(seen), int), b"", 0
        for pattern in sorted(seen, reverse=True):
            if not longest.startswith(pattern):
                longest, label = pattern, label + 1
            labels[seen[pattern]] = label
        return np.asarray(labels[own])

    def batches(self, series: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the series of two rows or more, in batches that share a pattern, longest first."""
        series = series[self.counts[series] > 1]
        series = series[np.lexsort([-self.counts[series], self._patterns[series]])]
        for alike in np.split(series, np.flatnonzero(np.diff(self._patterns[series])) + 1):
            while len(alike):
                size = max(_ROWS_AT_ONCE // self.counts[alike[0]], 8)
                yield alike[:size]
                alike = alike[size:]
