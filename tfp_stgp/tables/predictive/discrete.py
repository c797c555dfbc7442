"""Labels, counts and successes."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from .base import NODES, NonGaussian
from .thresholds import Thresholded

_MOST_COUNT = 2.0**52
_SHARES = special.ndtr(NODES)
# A sum over counts takes this many strides to cross the distance over which its terms change.
_STRIDES = 8
_NEGLIGIBLE = 1e-7


class BernoulliPredictive(NonGaussian):
    def cdf(self, y: Any) -> np.ndarray:
        return 1 - self.above(y)

    def above(self, x: Any) -> np.ndarray:
        x = self._each_row(x)
        return np.select([x < 0, x < 1, x >= 1], [1, self.mean, 0], np.nan)

    def _chance_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return self.cdf(np.ceil(y) - 1)

    def quantile(self, share: float) -> np.ndarray:
        return np.where(1 - self.mean < share, 1.0, 0.0)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the probability, since that of the label is nearly always 0 to 1."""
        reach, link = special.ndtri((1 + level) / 2) * self._f_std, self._likelihood.invlink
        return np.asarray(link(self._f - reach)), np.asarray(link(self._f + reach))

    def crps(self, y: Any) -> np.ndarray:
        """For a label, this is the Brier score."""
        chance, y = self.mean, self._each_row(y)
        return np.asarray((1 - chance) * abs(y) + chance * abs(1 - y) - chance * (1 - chance))


class _WholeNumbers(Thresholded):
    def cdf(self, y: Any) -> np.ndarray:
        return super().cdf(np.floor(y))

    def _chance_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return self.cdf(np.ceil(y) - 1)

    def quantile(self, share: float) -> np.ndarray:
        # Cantelli's bounds. The answer is above `low`, and at most `high`.
        low = np.floor(self.mean - self.std * np.sqrt(1 / share - 1) - 1).clip(-1, _MOST_COUNT)
        high = np.ceil(self.mean + self.std * np.sqrt(share / (1 - share))).clip(0, _MOST_COUNT)
        high = np.minimum(high, self._most)
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = (low[rows] + high[rows]) // 2
            less = self._cdf(middle, rows) < share
            low[rows[less]], high[rows[~less]] = middle[less], middle[~less]
        return np.asarray(high)

    def crps(self, y: Any) -> np.ndarray:
        """The sum of F(k)² below y, and of (1 - F(k))² from y up."""
        y = self._each_row(y)
        k = np.floor(y).clip(0, np.minimum(self._most, _MOST_COUNT))
        at_k = self._sum_of_squares(k - 1, -1) + self._sum_of_squares(k, 1)
        return np.asarray(at_k + (y - k) * (2 * self.cdf(y) - 1))  # It is linear between counts.

    def _sum_of_squares(self, start: np.ndarray, direction: int) -> np.ndarray:
        """Of the tail's chance at each count, from `start` outwards.

        Where the terms change slowly, a parabola through three stands for those in between.
        """

        def term(k: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return (self._cdf(k, rows) - (direction > 0)) ** 2

        (centre, width), k, rows = self._bulk, start, np.arange(len(start))
        first = term(k, rows)
        total = first / 2  # Each panel takes half of the term at either end.
        while len(rows):
            reach = width[rows] + abs(k - centre[rows])
            room = np.minimum(k, self._most[rows] - k)
            stride = np.maximum(np.minimum(reach, room) // _STRIDES, 1)
            middle, last = (term(k + direction * steps * stride, rows) for steps in (1, 2))
            simpson = stride * (first + 4 * middle + last) / 3
            total[rows] += simpson + (first - 2 * middle + last) / (6 * stride)
            going = last * (reach + 1) > _NEGLIGIBLE * total[rows]
            k, first, rows = (k + 2 * direction * stride)[going], last[going], rows[going]
        return total


def _logit_beta_quantiles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """[n, nodes]. They are slow, so each pair is worked out once."""
    pairs, index = np.unique(a + 1j * b, return_inverse=True)
    quantiles = special.betaincinv(pairs.real[:, None], pairs.imag[:, None], _SHARES)
    return np.asarray(special.logit(quantiles)[index])


def _trigamma(x: Any) -> np.ndarray:
    """The variance of the log of a gamma variable of this shape."""
    return np.asarray(special.zeta(2, x))


class PoissonPredictive(_WholeNumbers):
    """A count is at most k when its mean is below a Gamma(k + 1) variable."""

    @functools.cached_property
    def _log_exposure(self) -> np.ndarray:
        zeros = tf.zeros_like(self._X[:, :1])
        return np.log(np.array(self._likelihood.conditional_mean(self._X, zeros), float))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(special.gammaincc(y[:, None] + 1, np.exp(f + self._log_exposure[rows])))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(y, return_inverse=True)
        logs = np.log(special.gammaincinv(distinct[:, None] + 1, _SHARES))
        return np.asarray(logs[index] - self._log_exposure[rows])

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return _trigamma(y + 1)


class NegativeBinomialPredictive(PoissonPredictive):
    """A count is at most k when its mean over the size is below the odds of a Beta(k + 1, size)."""

    @functools.cached_property
    def _size(self) -> float:
        return float(1 / np.asarray(self._likelihood.dispersion).item())

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_odds = f + self._log_exposure[rows] - np.log(self._size)
        return np.asarray(special.betainc(self._size, y[:, None] + 1, special.expit(-log_odds)))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_odds = -_logit_beta_quantiles(np.full(len(y), self._size), y + 1)
        return np.asarray(log_odds + np.log(self._size) - self._log_exposure[rows])

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(_trigamma(y + 1) + _trigamma(self._size))


class BinomialPredictive(_WholeNumbers):
    """At most k of n trials succeed when their chance is below a Beta(k + 1, n - k) variable."""

    @functools.cached_property
    def _most(self) -> np.ndarray:
        return self._each_row(np.ravel(self._likelihood.trials_at(self._X)))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        failures = self._most[rows] - y
        return np.asarray(special.betainc(failures[:, None], y[:, None] + 1, special.expit(-f)))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return _logit_beta_quantiles(y + 1, self._most[rows] - y)

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(_trigamma(y + 1) + _trigamma(self._most[rows] - y))
