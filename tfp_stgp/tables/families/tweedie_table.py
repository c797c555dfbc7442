"""Tweedie's distribution function, tabulated once for each power p.

It is a long sum of incomplete gamma functions, which is too slow for every node of every row. But
with the dispersion φ and the rate λ(x) = x^(2-p) / ((2-p) φ), it depends only on a = log λ(y) and b
= log λ(mean). The table holds its normal score, which is smooth, over a and over b's offset from
the value at which y is the median.
"""

import functools

import numpy as np
from scipy import ndimage, special
from scipy.interpolate import CubicSpline

from .predictive import NODES, WEIGHTS, normal_score

# Both axes are evenly spaced in arcsinh. Below the range of RATES, y is as good as zero, and above
# it y is as good as Gaussian.
RATES = np.linspace(np.arcsinh(-30), np.arcsinh(16), 161)
OFFSETS = np.linspace(np.arcsinh(-40), np.arcsinh(40), 161)
# The sum over a Poisson number reaches this many standard deviations from its mean, and this many
# terms more.
_DEVIATIONS, _SPARE_TERMS = 9, 25
_LOG_RANGE = 600  # Exponents are clipped to this, so that float64 holds their exponentials.
_REFINEMENT = 16


def _tail_probability(a: float, b: np.ndarray, power: float, upper: bool) -> np.ndarray:
    """Return P(Y ≤ y), or P(Y > y) if `upper`, for one a and each of b [n].

    It is summed over the Poisson number of gamma amounts.
    """
    shape, b = (2 - power) / (power - 1), b[:, None]
    rate = np.exp(b)
    # As in the density, a smooth summand need not be taken at every whole number.
    stride = np.maximum(np.sqrt(rate * (power - 1)) // 1.5, 1)
    first = np.maximum(np.floor(rate - _DEVIATIONS * np.sqrt(rate)), 0)
    terms = (rate + _DEVIATIONS * np.sqrt(rate) + _SPARE_TERMS - first) / stride
    n = first + stride * np.arange(terms.max())
    weights = special.softmax(n * b - special.gammaln(n + 1), 1)
    # x is y over the scale of one amount. It may underflow, though its power does not.
    log_x = np.log(shape) + b + (a - b) / (2 - power)
    x, shapes = np.exp(log_x.clip(-_LOG_RANGE, _LOG_RANGE)), n * shape
    shrink = np.exp(shapes * np.minimum(log_x + _LOG_RANGE, 0))
    if upper:
        chances = 1 - shrink + shrink * special.gammaincc(shapes, x)
    else:
        chances = shrink * special.gammainc(shapes, x)
    return np.asarray(np.sum(weights * np.where(n > 0, chances, not upper), 1))


def _fractional_index(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each value's fractional index along an axis, clipped to the axis's ends."""
    return np.asarray((np.arcsinh(values).clip(axis[0], axis[-1]) - axis[0]) / (axis[1] - axis[0]))


class TweedieTable:
    """Spline tables of the distribution function for one power. Its methods take a [n]."""

    def __init__(self, power: float) -> None:
        self._power = power
        self.scores = scores = np.array([self._scores_at(a) for a in np.sinh(RATES)])
        self._spline = ndimage.spline_filter(scores, mode="mirror")
        fine = np.linspace(OFFSETS[0], OFFSETS[-1], _REFINEMENT * len(OFFSETS))
        rising = np.maximum.accumulate(-CubicSpline(OFFSETS, scores, axis=1)(fine), 1)
        self.offsets = offsets = np.array([np.interp(NODES, row, np.sinh(fine)) for row in rising])
        self._offsets = CubicSpline(np.arange(len(RATES)), offsets)
        self.variances = offsets**2 @ WEIGHTS - (offsets @ WEIGHTS) ** 2

    def _centre_and_width(self, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return roughly the b at which y is the median, and the scale in b of the transition."""
        return np.logaddexp(0, a), np.sqrt(special.expit(np.log(2 - self._power) - a))

    def _scores_at(self, a: np.ndarray) -> np.ndarray:
        """Return the normal scores of P(Y ≤ y) at one a and all the offsets.

        Each comes from the smaller tail, which keeps its precision.
        """
        (centre, width), power = self._centre_and_width(a), self._power
        b = centre + width * np.sinh(OFFSETS)
        # Beyond it, the probability is far below rounding error.
        b = np.minimum(b, centre + np.log(100))
        upper = _tail_probability(float(a), b[b < centre], power, upper=True)
        lower = _tail_probability(float(a), b[b >= centre], power, upper=False)
        return np.concatenate([-normal_score(upper), normal_score(lower)])

    def cdf(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ y) as [n, nodes], for b [n, nodes]."""
        centre, width = self._centre_and_width(a[:, None])
        places = (
            _fractional_index(RATES, a[:, None]),
            _fractional_index(OFFSETS, (b - centre) / width),
        )
        scores = ndimage.map_coordinates(
            self._spline, np.broadcast_arrays(*places), mode="mirror", prefilter=False
        )
        return np.asarray(special.ndtr(scores))

    def thresholds(self, a: np.ndarray) -> np.ndarray:
        """Return the b [n, nodes] at which P(Y > y) has the normal scores `NODES`."""
        centre, width = self._centre_and_width(a[:, None])
        return np.asarray(centre + width * self._offsets(_fractional_index(RATES, a)))

    def threshold_variance(self, a: np.ndarray) -> np.ndarray:
        variances = np.interp(np.arcsinh(a), RATES, self.variances)
        return np.asarray(self._centre_and_width(a)[1] ** 2 * variances)


@functools.lru_cache(maxsize=8)
def tweedie_table(power: float) -> TweedieTable:
    return TweedieTable(power)
