"""The covariance of the means of pools of rows, as `neighbours/pooling.py` approximates it."""

from typing import Any

import numpy as np

from ..neighbours.pooling import LEAST_NOISE_SHARE, Pools, rough_semivariance
from .pairs import Covariance, Pairs

_MOST_PAIRS_OF_A_POOL = 8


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

    def averaged_out(self, covariance: Covariance) -> np.ndarray:
        """Return [1 + P, M]: the variance that each pool's mean lacks, and its derivatives."""
        values = np.empty([1 + covariance.parameter_count, *self._pairs.shape], np.float32)
        values[0] = covariance.at(self._pairs, np.float32, values[1:])
        # The pairs of three rows come in the order 00, 10, 11, 20, 21, 22.
        lacking = rough_semivariance(values[:, 0], values[:, 1], values[:, 3])
        return np.asarray(self._weights @ lacking.T).T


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
