"""Pooling near rows whose sites are weak, so that a few neighbours hold many rows' information.

A label or a rare count says little about f, so thirty near rows do not screen off the others.
But such rows also cannot tell f at one place from f close by. A pool is a group of rows that is
treated as one row at its centre, with the sum of their sites' shifts and precisions.

Moving the rows to the centre loses about Σ precision × (the semivariance between a row and the
centre) nats. Space and time are halved until no pool loses more than `_MOST_LOSS`, so a row with a
strong site stays alone.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import tensorflow as tf

from tfp_stgp.linalg.lanes import total

from .summands import Summand

_MOST_LOSS = 0.1
_MOST_REFINEMENTS = 6
# Sites are pooled again once this share of their precision has moved.
_STALE_SHARE = 0.25
# A pool keeps at least this share of its noise, whatever the kernel has become since it was made.
LEAST_NOISE_SHARE = 0.2


def _centres(X: np.ndarray, labels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return each pool's weighted mean row. A column in which its rows agree is kept exactly."""
    origins = np.empty([labels.max() + 1, X.shape[1]])
    origins[labels] = X
    offsets = (X - origins[labels]) * shares[:, None]
    return origins + np.column_stack([np.bincount(labels, column) for column in offsets.T])


def _shares(labels: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return each row's share of its pool's precision. Rows with none share equally."""
    precision = np.maximum(precision, 1e-100)
    return np.asarray(precision / np.bincount(labels, precision)[labels])


@dataclasses.dataclass(frozen=True, eq=False)
class Pools:
    """A partition of N rows into M pools."""

    rows: np.ndarray  # [N, D]
    labels: np.ndarray  # [N], the pool of each row, from 0 to M - 1
    precision: np.ndarray  # [N], of the sites when they were pooled

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """The number of rows [M] in each pool."""
        return np.bincount(self.labels)

    def __len__(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Each row's weight [N] in its pool."""
        return _shares(self.labels, self.precision)

    @functools.cached_property
    def chance_of_two_rows(self) -> np.ndarray:
        """The chance [M] that two draws from a pool, by the rows' weights, are different rows."""
        return np.asarray(1 - np.bincount(self.labels, self.shares**2))

    @functools.cached_property
    def centres(self) -> tf.Tensor:
        """The rows [M, D] that stand for the pools, in float64."""
        with tf.init_scope():
            return tf.constant(_centres(self.rows, self.labels, self.shares))

    @functools.cached_property
    def _by_pool(self) -> np.ndarray:
        """The rows [N] sorted by pool, each pool shuffled regardless of the order of X."""
        in_space_order = np.lexsort([self.precision, *self.rows.T])
        shuffled = in_space_order[np.random.default_rng(0).permutation(len(self.rows))]
        return np.asarray(shuffled[np.argsort(self.labels[shuffled], kind="stable")])

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray, scipy.sparse.csr_array]:
        """A sample of the pairs of rows within pools: the first rows [R], the second, and weights.

        The weights [M, R] turn a function of these pairs into its mean over all of a pool's pairs,
        of which those of a row with itself count as zero.
        """
        order, ends = self._by_pool, np.cumsum(self.sizes)
        following = np.arange(1, len(order) + 1)
        following[ends - 1] = ends - self.sizes
        is_shared = self.sizes[self.labels[order]] > 1
        first, second = order[is_shared], order[following[is_shared]]
        labels = self.labels[first]
        weights = self.shares[first] * self.chance_of_two_rows[labels]
        entries = weights, (labels, np.arange(len(first)))
        return first, second, scipy.sparse.csr_array(entries, shape=(len(self), len(first)))

    def representatives(self, count: int) -> np.ndarray:
        """Return rows [M, count] whose plain mean is close to each pool's weighted mean."""
        order, ends = self._by_pool, np.cumsum(self.sizes)[:, None]
        quantiles = np.arange(len(self))[:, None] + (np.arange(count) + 0.5) / count
        positions = np.searchsorted(np.cumsum(self.shares[order]), quantiles)
        return np.asarray(order[positions.clip(ends - self.sizes[:, None], ends - 1)])

    def averaging(self, precision: np.ndarray) -> scipy.sparse.csr_array:
        """Return the matrix [M, N] that takes each pool's mean, weighted by this precision."""
        entries = _shares(self.labels, precision), (self.labels, np.arange(len(self.labels)))
        return scipy.sparse.csr_array(entries, shape=(len(self), len(self.labels)))

    def only(self, kept: np.ndarray) -> tuple["Pools", np.ndarray]:
        """Return the pools that have these sorted labels, and the positions of their rows."""
        rows = np.flatnonzero(np.isin(self.labels, kept))
        labels = np.searchsorted(kept, self.labels[rows]).astype(np.int32)
        return Pools(self.rows[rows], labels, self.precision[rows]), rows

    def averaged_out(self, summands: Sequence[Summand]) -> tf.Tensor:
        """Return the variance [M] that f has at each centre, but that a pool's mean lacks."""
        first, second, weights = self.pairs
        lags = self.rows[first] - self.rows[second]
        parts = [tf.zeros([len(first)], summands[0].variance.dtype)]
        for summand in summands:
            variances = summand.variances(tf.constant(self.rows[first]))
            near, far = (_correlation(summand, x * lags) for x in (1, 2))
            parts.append(variances * rough_semivariance(1.0, near, far))
        entries = weights.tocoo()
        terms = tf.gather(total(parts), entries.col) * entries.data
        return tf.math.unsorted_segment_sum(terms, entries.row, len(self))


def rough_semivariance(at_zero: Any, at_lag: Any, at_twice_the_lag: Any) -> Any:
    """Return the semivariance at a lag without its quadratic part, from three covariances.

    Averaging over a pool takes the quadratic part from the covariances with other pools too, so it
    hardly changes their differences. It takes the rest from the pool's own variance alone.
    """
    return (3 * at_zero - 4 * at_lag + at_twice_the_lag) / 3


def _correlation(summand: Summand, lags: np.ndarray) -> tf.Tensor:
    """Return a summand's correlation [R] at lags [R, D], without its called factors."""
    dtype = summand.variance.dtype
    columns = [tf.constant(column.astype(dtype.as_numpy_dtype)) for column in lags.T]
    return summand._replace(variance=tf.ones([], dtype)).of_lags(columns)


def _renumbered(labels: np.ndarray) -> np.ndarray:
    """Return labels in the same order that run from 0 with no gaps."""
    return np.asarray((np.cumsum(np.bincount(labels) > 0) - 1)[labels])


def _halved_sides(summand: Summand, X: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return whether each row is in the upper half of its pool, along its least correlated side."""
    count, width = labels.max() + 1, X.shape[1]
    low, high = np.full([width, count], np.inf), np.full([width, count], -np.inf)
    for column in range(width):
        np.minimum.at(low[column], labels, X[:, column])
        np.maximum.at(high[column], labels, X[:, column])
    half_sides = (high - low).T / 2
    lags = (half_sides[:, :, None] * np.eye(width)).reshape(-1, width)
    correlations = np.abs(_correlation(summand, lags)).reshape(count, width)
    columns = np.where(half_sides > 0, correlations, np.inf).argmin(1)[labels]
    return np.asarray(
        X[np.arange(len(X)), columns] - low[columns, labels] > half_sides[labels, columns]
    )


def _partition(
    summand: Summand, X: np.ndarray, precision: np.ndarray, labels: np.ndarray, most_loss: float
) -> np.ndarray:
    """Return labels [N] for pools within the given ones, in which one summand loses little."""
    signal_to_noise = precision * np.asarray(summand.variances(tf.constant(X)))
    result, rows, finished = np.empty(len(X), int), np.arange(len(X)), 0
    while len(rows):
        centres = _centres(X, labels, _shares(labels, precision))
        semivariances = 1 - np.asarray(_correlation(summand, X - centres[labels]))
        upper = _halved_sides(summand, X, labels)
        is_split = np.bincount(labels, signal_to_noise * semivariances) > most_loss
        goes_on = (is_split & (np.bincount(labels, upper) > 0))[labels]
        result[rows[~goes_on]] = finished + labels[~goes_on]
        finished += len(centres)
        labels = _renumbered((2 * labels + upper)[goes_on])
        rows, X, precision, signal_to_noise = (
            x[goes_on] for x in (rows, X, precision, signal_to_noise)
        )
    return _renumbered(result)


def _labels(
    summands: Sequence[Summand], X: np.ndarray, precision: np.ndarray, most_loss: float
) -> np.ndarray:
    """Return labels [N] that put two rows together only if every summand would.

    A summand that lasts at each station must keep the stations apart, though each row says little.
    """
    # Nothing is known of how a called factor varies, so rows must agree in all that it reads.
    read = sorted({column for x in summands for one in x.called for column in one.factor.reads()})
    alike = np.zeros(len(X), int)
    if read:
        alike = np.unique(X[:, read], axis=0, return_inverse=True)[1].ravel()
    labels = alike
    for summand in summands:
        own = _partition(summand, X, precision, alike, most_loss)
        labels = np.unique(labels * (own.max() + 1) + own, return_inverse=True)[1]
    return labels


def pool(
    summands: Sequence[Summand], X: np.ndarray, precision: np.ndarray, fewest: int
) -> Pools | None:
    """Return the pools of rows X [N, D] whose sites have precisions [N], or None if all stay alone.

    :param fewest: how many pools can always be afforded. While there are fewer, the limit on each
        pool's loss is lowered, up to a few times.
    """
    if len(X) <= fewest or not summands or not precision.any():
        return None
    most_loss = _MOST_LOSS
    for _ in range(_MOST_REFINEMENTS):
        labels = _labels(summands, X, precision, most_loss)
        if (count := labels.max() + 1) >= fewest:
            break
        most_loss *= min(count / fewest, 1 / math.e)
    return Pools(X, labels.astype(np.int32), precision) if count < len(X) else None


def have_moved(precision: np.ndarray, when_pooled: np.ndarray) -> bool:
    """Return whether the sites' precisions [N] have changed enough to call for new pools.

    A row that had no site, such as one that an update added, joined a pool at no cost. So it calls
    for new pools as soon as it has a site, however many other rows there are.
    """
    if precision[when_pooled == 0].any():
        return True
    moved = np.abs(precision - when_pooled).sum()
    return bool(moved > _STALE_SHARE * min(precision.sum(), when_pooled.sum()))
