"""The likelihood of pooled rows: that of the pools' means, and that of the scatter within them.

The covariance of the means is approximated as in `neighbours/pooling.py`.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..neighbours.pooling import LEAST_NOISE_SHARE, Pools, rough_semivariance
from .fisher import Evaluation
from .pairs import Covariance, Pairs

_MOST_PAIRS_OF_A_POOL = 8


class Part(Protocol):
    """A covariance, or one term of it."""

    @property
    def parameter_count(self) -> int: ...

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None) -> np.ndarray:
        """Return the covariances, and write their derivatives into `slopes` [P, pairs, B]."""


class PooledRows:
    """The centres of M pools as rows X [M, D + 1], whose last column is the number of the pool."""

    def __init__(self, pools: Pools) -> None:
        self.X = np.column_stack([pools.centres, np.arange(len(pools))])
        first, second, weights = pools.pairs
        # The pairs come pool by pool and shuffled, so a large pool's first few can stand for all.
        labels = pools.labels[first]
        kept = np.arange(len(first)) - np.searchsorted(labels, labels) < _MOST_PAIRS_OF_A_POOL
        totals, weights = weights.sum(1), weights[:, kept]
        self._weights = weights * (totals / np.maximum(weights.sum(1), 1e-300))[:, None]
        start, step = pools.rows[first[kept]], pools.rows[second[kept]] - pools.rows[first[kept]]
        self._pairs = Pairs(np.stack([start, start + step, start + 2 * step]))

    def _at_three_lags(self, covariance: Part) -> tuple[np.ndarray, ...]:
        """Return values and derivatives [1 + P, pairs] at no lag, each pair's lag, and twice it."""
        values = np.empty([1 + covariance.parameter_count, *self._pairs.shape], np.float32)
        values[0] = covariance.at(self._pairs, np.float32, values[1:])
        # The pairs of three rows come in the order 00, 10, 11, 20, 21, 22.
        return values[:, 0], values[:, 1], values[:, 3]

    def averaged_out(self, covariance: Covariance) -> np.ndarray:
        """Return [1 + P, M]: the variance that each pool's mean lacks, and its derivatives."""
        lacking = rough_semivariance(*self._at_three_lags(covariance))
        return np.asarray(self._weights @ lacking.T).T

    def noise_within(self, terms: Sequence[Part]) -> np.ndarray:
        """Return [1 + P, M]: the variance that a sum of terms has as noise in each pool.

        A term's noise is the second difference of its covariance, if that is positive. It is all of
        a term that fades within the pool, and nearly none of a term that does not. The result
        counts each row's pair with itself as zero, and its later rows are the derivatives.
        """
        parts = []
        for at_zero, at_lag, at_twice_the_lag in map(self._at_three_lags, terms):
            difference = at_zero - 2 * at_lag + at_twice_the_lag
            parts.append(difference * (difference[0] > 0))
        values = np.vstack([sum(x[0] for x in parts), *(x[1:] for x in parts)])
        return np.asarray(self._weights @ values.T).T


class Scatter:
    """The likelihood of the rows' differences from their pools' means, for some of the pools.

    A learned site's precision depends on its own row's target, so a rare event tends to stay alone
    while the zeros around it are pooled. The means alone would then look overdispersed, and a
    noise-like term would grow without end. This part of the likelihood restores the balance.

    Let the terms add noise of variance u to each of a pool's rows, which have precisions λ and
    shares s. To first order in u, the pool's loss is (F log(1 + λ̄u) + S / (1 + λ̄u)) / 2.
    Here λ̄ = Σ λ s, F = Σ λ (1 - s) / λ̄ and S = Σ (λ × difference)² / λ̄.

    :param precision: [N], of the rows' noise.
    :param scored: the labels of the pools that count.
    """

    def __init__(
        self, pools: Pools, values: np.ndarray, precision: np.ndarray, scored: np.ndarray
    ) -> None:
        self._scored = scored = scored[pools.sizes[scored] > 1]
        averaging = pools.averaging(precision)
        differences = values - (averaging @ values)[pools.labels]
        typical = (averaging @ precision)[scored]
        self._freedom = np.bincount(pools.labels, precision)[scored] / typical - 1
        self._squares = np.bincount(pools.labels, (precision * differences) ** 2)[scored] / typical
        self._scale = typical / np.maximum(pools.chance_of_two_rows[scored], 1e-12)

    def evaluate(self, noise: np.ndarray) -> Evaluation:
        """Return the loss, given the result of `PooledRows.noise_within`."""
        scaled = self._scale * noise[:, self._scored]
        variance = 1 + scaled[0]
        relative, misfit = scaled[1:] / variance, self._squares / variance
        loss = self._freedom @ np.log(variance) + misfit.sum()
        gradient = relative @ (self._freedom - misfit)
        return Evaluation(float(loss / 2), gradient / 2, relative * self._freedom @ relative.T / 2)


class PooledCovariance:
    """A covariance between the rows of `PooledRows.X`, whose means have the given noise [M]."""

    def __init__(self, covariance: Covariance, rows: PooledRows, noise: np.ndarray) -> None:
        self._covariance, self._lacking = covariance, rows.averaged_out(covariance)
        most = (1 - LEAST_NOISE_SHARE) * noise
        self._lacking[1:] *= self._lacking[0] < most
        self._lacking[0] = np.minimum(self._lacking[0], most)
        self.signal_variance = covariance.signal_variance
        self.noise_variance = covariance.noise_variance
        self.parameter_count = covariance.parameter_count

    def at(self, pairs: Pairs, dtype: Any, slopes: np.ndarray | None = None) -> np.ndarray:
        """Return the covariances, and write their derivatives into `slopes` [P, pairs, B]."""
        values, pools = self._covariance.at(pairs, dtype, slopes), pairs.codes(-1)
        values[pairs.diagonal] -= self._lacking[0, pools]
        if slopes is not None:
            slopes[:, pairs.diagonal] -= self._lacking[1:, pools]
        return values
