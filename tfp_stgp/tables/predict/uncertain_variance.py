"""Widening forecasts for how poorly the record determines their variance.

The variance of a forecast h ahead rests on the changes over h that the record holds. If those are
worth ν independent ones, the forecast's error follows Student's t, whose variance is ν / (ν - 2)
times the one that the fitted parameters give. A long record of a quick process has a large ν, and
a few years of a slow one that all places share have a small one.

By Satterthwaite (1946), 1 / ν is the mean squared correlation between two of those changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.reml.pairs import Pairs
from tfp_stgp.inference.solvers.solver import Conditioned

from ..data.faults import canonical_order
from ..fit.term_sum import TermSum

_PAIRS = 4000  # the pairs of rows over which the mean squared correlation is taken
_HORIZONS = 12
_LEAST_FREEDOM = 4.0  # With less, the variance of Student's t is a poor guide to its intervals.


def degrees_of_freedom(covariance: TermSum, X: np.ndarray, h: float, count: int = _PAIRS) -> float:
    """Return ν for forecasts h ahead, from that many random pairs of the fitted rows X.

    The change at a row is y(t + h) - ρ y(t), where ρ is the correlation of the two.
    """
    rows, offsets = np.random.default_rng(0).integers([0, 1], len(X), [count, 2]).T
    first, second = X[rows], X[(rows + offsets) % len(X)]
    ahead = h * np.eye(first.shape[1])[0]
    pairs = Pairs(np.stack([first, first + ahead, second, second + ahead]))
    packed = covariance.at(pairs, np.float64)
    K = np.empty([4, 4, len(first)])
    K[pairs.later, pairs.earlier] = K[pairs.earlier, pairs.later] = packed
    weights = np.zeros([2, 4, len(first)])
    weights[0, 0], weights[0, 1] = -K[0, 1] / K[0, 0], 1
    weights[1, 2], weights[1, 3] = -K[2, 3] / K[2, 2], 1
    of_changes = np.einsum("aib,ijb,cjb->acb", weights, K, weights)
    squared_correlations = of_changes[0, 1] ** 2 / (of_changes[0, 0] * of_changes[1, 1])
    return float(len(X) / (1 + (len(X) - 1) * squared_correlations.mean()))


class Widening(NamedTuple):
    """The factor by which the variance of f grows outside the record. It is 1 within it."""

    first: float  # the first time of the record
    last: float
    horizons: np.ndarray  # rising from zero
    factors: np.ndarray  # at those horizons

    @classmethod
    def of(cls, covariance: TermSum, X: np.ndarray) -> "Widening":
        """Return the widening for the fitted rows X, which span some time."""
        X = X[canonical_order(X, X[:, 0])]  # The pairs must not depend on the order of the rows.
        times = X[:, 0]
        horizons = np.ptp(times) * 2.0 ** np.arange(1 - _HORIZONS, 1)
        freedom = np.array([degrees_of_freedom(covariance, X, h) for h in horizons])
        freedom = np.maximum(freedom, _LEAST_FREEDOM)
        factors = np.maximum.accumulate(freedom / (freedom - 2))
        return cls(times[0], times[-1], np.append(0, horizons), np.append(1, factors))

    def at(self, rows: Queries) -> tf.Tensor:
        """Return the factor [N] of each row, by linear interpolation."""
        times = rows.exact[:, :1]
        horizon = tf.maximum(times - self.last, self.first - times)
        progress = tf.clip_by_value((horizon - self.horizons[:-1]) / np.diff(self.horizons), 0, 1)
        return tf.cast(1 + tf.reduce_sum(progress * np.diff(self.factors), 1), rows.X.dtype)


class WithUncertainVariance(Conditioned):
    """A posterior with the same means and correlations as `base`, and wider forecasts."""

    def __init__(self, base: Conditioned, widening: Widening) -> None:
        self.base, self.widening, self.components = base, widening, base.components

    def require_defined_at(self, times: tf.Tensor) -> None:
        self.base.require_defined_at(times)

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        mean, covariance = self.base.marginals(rows, components)
        return mean, covariance * self.widening.at(rows)[:, None, None, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        scales = tf.sqrt(self.widening.at(rows))
        return self.base.covariance(rows) * scales[:, None, None, None] * scales[:, None]

    def sample(self, rows: Queries, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        mean = self.base.marginals(rows, range(self.components))[0]
        deviations = self.base.sample(rows, count, seed) - mean
        return mean + tf.sqrt(self.widening.at(rows))[:, None] * deviations

    def for_export(self) -> Conditioned:
        return WithUncertainVariance(self.base.for_export(), self.widening)
