"""The pairs of rows at which a covariance is evaluated, and the interface of such a covariance."""

import functools
from typing import Any, Protocol

import numpy as np

# Single precision is three times as fast, and is enough up to this ratio of signal to noise.
SINGLE_PRECISION_RATIO = 3000.0


@functools.lru_cache(maxsize=8)
def lower_triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the later and the earlier member of each pair in a block, row by row."""
    later, earlier = np.tril_indices(size)
    return later.astype(np.int32), earlier.astype(np.int32)


class Pairs:
    """The pairs of rows within each of B blocks of n rows, with caches of their lags.

    Its arrays are [n (n + 1) / 2, B]: the blocks come last, so that NumPy's loops run along them.
    Lags are taken in float64 and divided by a scale before any cast, so units make no difference.
    """

    def __init__(self, blocks: np.ndarray) -> None:
        """Take the pairs of the blocks' rows, which are given as [n, B, D]."""
        self._blocks, self._kept = blocks, dict[Any, np.ndarray]()
        self.later, self.earlier = lower_triangle(len(blocks))
        self.shape = len(self.later), blocks.shape[1]
        self.diagonal = np.flatnonzero(self.later == self.earlier)

    def ends(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's values at the later and at the earlier row of each pair."""
        values = np.ascontiguousarray(self._blocks[..., column])
        return values.take(self.later, 0), values.take(self.earlier, 0)

    def lags(self, column: int, scale: float, dtype: Any) -> np.ndarray:
        """Return a column's later value less its earlier one, in units of `scale`."""
        if (key := ("lag", column, scale, dtype)) not in self._kept:
            self._kept[key] = (np.subtract(*self.ends(column)) / scale).astype(dtype)
        return self._kept[key]

    def squared_distances(self, columns: tuple[int, ...], scale: float, dtype: Any) -> np.ndarray:
        """Return the squared distances over some columns, in units of `scale`."""
        if (key := ("distance", columns, scale, dtype)) not in self._kept:
            squares = [np.square(np.subtract(*self.ends(x)) / scale) for x in columns]
            self._kept[key] = sum(squares[1:], squares[0]).astype(dtype)
        return self._kept[key]

    def cells(self, column: int, count: int) -> np.ndarray:
        """Return each pair's flat index in a [count, count] matrix over the codes of a column."""
        if (key := ("cell", column, count)) not in self._kept:
            later, earlier = self.ends(column)
            self._kept[key] = (later * count + earlier).astype(np.int32)
        return self._kept[key]

    def codes(self, column: int) -> np.ndarray:
        """Return the rows' whole numbers [n, B] in a column, in the order of `diagonal`."""
        return self._blocks[..., column].astype(np.int32)

    def squared_sines(self, period: float, dtype: Any) -> np.ndarray:
        """Return sin²(π lag / period), for the lags in time."""
        if (key := ("sine", period, dtype)) not in self._kept:
            turns = np.subtract(*self.ends(0)) / period
            self._kept[key] = np.square(np.sin((np.pi * (turns - turns.round())).astype(dtype)))
        return self._kept[key]


class Covariance(Protocol):
    """A covariance of noisy values, with P parameters."""

    @property
    def signal_variance(self) -> float:
        """The variance of f, without the noise."""

    @property
    def noise_variance(self) -> float:
        """The least variance of any row's noise."""

    @property
    def parameter_count(self) -> int: ...

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None = None) -> np.ndarray:
        """Return covariances [pairs, B], and write derivatives to `slopes` [P, pairs, B]."""


def precision_for(covariance: Covariance, least_known_noise: float) -> Any:
    """Return the narrowest float type in which the noise stands well above rounding error."""
    noise = covariance.noise_variance + least_known_noise
    return np.float32 if covariance.signal_variance < SINGLE_PRECISION_RATIO * noise else np.float64
