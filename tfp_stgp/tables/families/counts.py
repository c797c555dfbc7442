"""What the predictive distributions of counts share: Poisson, negative binomial and binomial."""

from typing import Any

import numpy as np
from scipy import special

from .predictive import NODES
from .thresholds import ThresholdPredictive

_MOST_COUNT = 2.0**52
NODE_PROBABILITIES = special.ndtr(NODES)
# A sum over counts takes this many strides to cross the distance over which its terms change.
_STRIDES = 8
_NEGLIGIBLE = 1e-7


class CountPredictive(ThresholdPredictive):
    """The predictive distribution of a whole number from 0 up."""

    def cdf(self, y: Any) -> np.ndarray:
        return super().cdf(np.floor(y))

    def _probability_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return self.cdf(np.ceil(y) - 1)

    def quantile(self, share: float) -> np.ndarray:
        # Bisection starts from Cantelli's bounds. The answer is above `low`, and at most `high`.
        low = np.floor(self.mean - self.std * np.sqrt(1 / share - 1) - 1).clip(-1, _MOST_COUNT)
        high = np.ceil(self.mean + self.std * np.sqrt(share / (1 - share))).clip(0, _MOST_COUNT)
        high = np.minimum(high, self._largest_value)
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = (low[rows] + high[rows]) // 2
            less = self._cdf(middle, rows) < share
            low[rows[less]], high[rows[~less]] = middle[less], middle[~less]
        return np.asarray(high)

    def crps(self, y: Any) -> np.ndarray:
        """Return the CRPS: the sum of F(k)² for counts k below y, and of (1 - F(k))² from y up."""
        y = self._each_row(y)
        k = np.floor(y).clip(0, np.minimum(self._largest_value, _MOST_COUNT))
        at_k = self._sum_of_squares(k - 1, -1) + self._sum_of_squares(k, 1)
        return np.asarray(at_k + (y - k) * (2 * self.cdf(y) - 1))  # It is linear between counts.

    def _sum_of_squares(self, start: np.ndarray, direction: int) -> np.ndarray:
        """Return the sum of the squared tail probability over the counts from `start` outwards.

        Where the terms change slowly, a parabola through three of them stands for those in between.

        :param direction: -1 to sum F(k)² downwards, or 1 to sum (1 - F(k))² upwards.
        """

        def term(k: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return (self._cdf(k, rows) - (direction > 0)) ** 2

        (centre, width), k, rows = self._centre_and_width, start, np.arange(len(start))
        first = term(k, rows)
        total = first / 2  # Each panel takes half of the term at either end.
        while len(rows):
            reach = width[rows] + abs(k - centre[rows])
            room = np.minimum(k, self._largest_value[rows] - k)
            stride = np.maximum(np.minimum(reach, room) // _STRIDES, 1)
            middle, last = (term(k + direction * steps * stride, rows) for steps in (1, 2))
            simpson = stride * (first + 4 * middle + last) / 3
            total[rows] += simpson + (first - 2 * middle + last) / (6 * stride)
            going = last * (reach + 1) > _NEGLIGIBLE * total[rows]
            k, first, rows = (k + 2 * direction * stride)[going], last[going], rows[going]
        return total


def logit_beta_quantiles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the logits [n, nodes] of the quantiles of Beta(a, b) at `NODE_PROBABILITIES`.

    They are slow, so each distinct pair (a, b) is computed once.
    """
    pairs, index = np.unique(a + 1j * b, return_inverse=True)
    quantiles = special.betaincinv(pairs.real[:, None], pairs.imag[:, None], NODE_PROBABILITIES)
    return np.asarray(special.logit(quantiles)[index])


def trigamma(x: Any) -> np.ndarray:
    """Return the trigamma function, which is the variance of the log of a Gamma(x) variable."""
    return np.asarray(special.zeta(2, x))
