"""The predictive distribution function of a y that is never negative, and that grows with f.

P(Y ≤ y | f) falls from 1 to 0 as f rises, so it is the chance that f is below a random threshold:

    P(Y ≤ y) = E P(Y ≤ y | f) = E Φ((threshold - mean of f) / std of f)

The first expectation is over f, and the second is over the threshold. Gauss-Hermite quadrature
needs a smooth integrand, so it runs over whichever of the two has the smaller variance.

Under a bent link (`bent_link.py`), the f that a subclass sees is the log of the rate.
"""

import abc
import functools
from typing import Any

import numpy as np
from scipy.special import ndtr

from .predictive import NODES, WEIGHTS, NonGaussianPredictive, conditional_moments


class ThresholdPredictive(NonGaussianPredictive, abc.ABC):
    """A predictive distribution whose subclass gives P(Y ≤ y | f) and the threshold.

    The abstract methods take values y [n] inside the support, and the indices [n] of their rows.
    """

    @abc.abstractmethod
    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ y | f), for f [n, nodes]."""

    @abc.abstractmethod
    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the threshold's quantiles [n, nodes] at the scores `NODES`, in either order."""

    @abc.abstractmethod
    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray: ...

    @functools.cached_property
    def _largest_value(self) -> np.ndarray:
        """The largest value that each row can take."""
        return np.where(self.mean > 0, np.inf, 0)

    @functools.cached_property
    def _centre_and_width(self) -> tuple[np.ndarray, np.ndarray]:
        """A centre [N] and a width [N] of each distribution, which a long tail does not affect."""
        F = self._f + self._f_std * np.array([[-1.0], [0.0], [1.0]])
        (low, centre, high), (_, noise, _) = conditional_moments(self._belief[0], self._X, F)
        return centre, np.sqrt(noise + (high - centre) * (centre - low))

    def _log_rates(self, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the log of the rate at f [n, nodes]. It is f itself unless the link is bent."""
        if self._knees is None:
            return f
        knees = self._knees[rows]
        return np.asarray(np.minimum(f, knees) + np.log1p(np.maximum(f - knees, 0)))

    def _latent_values(self, log_rates: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the inverse of `_log_rates`."""
        if self._knees is None:
            return log_rates
        knees = self._knees[rows]
        return np.asarray(np.minimum(log_rates, knees) + np.expm1(np.fmax(log_rates - knees, 0)))

    def _cdf(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return P(Y ≤ y) for any values y [n], at the rows with those indices [n]."""
        most = self._largest_value[rows]
        chances = np.select([y < 0, y >= most], [0, 1], np.nan)
        inside = np.flatnonzero((y >= 0) & (y < most))
        y, rows = y[inside], rows[inside]
        mean, std = self._f[rows, None], self._f_std[rows, None]
        narrow = std[:, 0] ** 2 < self._threshold_variance(y, rows)
        wide = ~narrow
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            nodes = self._log_rates(mean[narrow] + std[narrow] * NODES, rows[narrow])
            given = self._cdf_given(y[narrow], nodes, rows[narrow])
            thresholds = self._latent_values(self._thresholds(y[wide], rows[wide]), rows[wide])
        chances[inside[narrow]] = given @ WEIGHTS
        chances[inside[wide]] = ndtr((thresholds - mean[wide]) / std[wide]) @ WEIGHTS
        return np.asarray(chances.clip(0, 1))

    def cdf(self, y: Any) -> np.ndarray:
        return self._cdf(self._each_row(y), np.arange(len(self.mean)))
