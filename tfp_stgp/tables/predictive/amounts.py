"""Amounts that are never negative: lognormal, gamma and Tweedie."""

import functools
import itertools
from typing import Any

import numpy as np
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function
from scipy import special

from .base import NODES, Predictive, normal_score
from .roots import increasing_root
from .thresholds import Thresholded
from .tweedie_table import TweedieTable, tweedie_table

_LEAST = np.finfo(float).tiny
_PANEL_NODES, _PANEL_WEIGHTS = special.roots_sh_legendre(12)
# By Chebyshev's bound, the CRPS gains under 2e-5 standard deviations from beyond this many.
_REACH = 30


class LogNormalPredictive(Predictive):
    @functools.cached_property
    def _log_std(self) -> np.ndarray:
        return np.asarray(np.sqrt(self._f_std**2 + np.asarray(self._likelihood.variance).item()))

    def z(self, y: Any) -> np.ndarray:
        return np.asarray((np.log(np.maximum(y, _LEAST)) - self._f) / self._log_std)

    def quantile(self, share: float) -> np.ndarray:
        return np.asarray(np.exp(self._f + self._log_std * special.ndtri(share)))

    def crps(self, y: Any) -> np.ndarray:
        z, std, ndtr = self.z(y), self._log_std, special.ndtr
        return np.asarray(
            y * (2 * ndtr(z) - 1) + 2 * self.mean * (ndtr(-std / np.sqrt(2)) - ndtr(z - std))
        )


class _Amounts(Thresholded):
    """Continuous above zero."""

    def _chance_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return np.where(y > 0, at_most, 0)

    def quantile(self, share: float) -> np.ndarray:
        rows = np.flatnonzero(self.cdf(0) < share)

        def amount(standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            """The quantile at this normal score of a lognormal with the same moments."""
            log_std = np.sqrt(np.log1p((self.std[rows] / self.mean[rows]) ** 2)).clip(1e-8)
            with np.errstate(over="ignore"):
                return np.asarray(self.mean[rows] * np.exp(log_std * (standard - log_std / 2)))

        def score(standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return normal_score(self._cdf(amount(standard, rows), rows))

        quantiles = np.zeros_like(self.mean)
        quantiles[rows] = amount(increasing_root(score, special.ndtri(share), rows), rows)
        return quantiles

    def crps(self, y: Any) -> np.ndarray:
        """∫ (F(x) - [x > y])² dx, with x = centre + width × sinh(u) so that long tails are near."""
        y, mean, std = self._each_row(y), self.mean, self.std
        centre, width = self._bulk[0], self._bulk[1].clip(1e-150)
        low = np.maximum(mean - _REACH * std, 0)
        # If y is nearly always zero, the others are of the size of variance / mean.
        high = mean + _REACH * np.maximum(std, std**2 / mean.clip(_LEAST))
        within = y.clip(low, high)
        edges = np.sort([low, centre, np.minimum(centre + 4 * width, high), within, high], 0)
        total = abs(y - within)
        for start, end in itertools.pairwise(np.arcsinh((edges - centre) / width)):
            rows = np.flatnonzero(end > start)
            start, length = start[rows], (end - start)[rows]
            for node, weight in zip(_PANEL_NODES, _PANEL_WEIGHTS, strict=True):
                u = start + length * node
                x = centre[rows] + width[rows] * np.sinh(u)
                miss = self._cdf(x, rows) - (x > y[rows])
                total[rows] += weight * length * width[rows] * np.cosh(u) * miss**2
        return np.asarray(total)


class GammaPredictive(_Amounts):
    """y = exp(f + `_log_scale`) × a Gamma(shape) variable."""

    @functools.cached_property
    def _shape(self) -> np.ndarray:
        floor = getattr(self._likelihood, "shape_lower_bound", None)
        shape = evaluate_parameter_or_function(self._likelihood.shape, self._X, lower_bound=floor)
        return self._each_row(np.ravel(shape))

    @functools.cached_property
    def _log_scale(self) -> np.ndarray:
        """Where f is zero."""
        mean = self._likelihood.conditional_mean(self._X, 0 * self._X[:, :1])
        return np.asarray(np.log(np.ravel(mean) / self._shape))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        logs = (np.log(y) - self._log_scale[rows])[:, None]
        return np.asarray(special.gammainc(self._shape[rows, None], np.exp(logs - f)))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        shapes, index = np.unique(self._shape[rows], return_inverse=True)
        quantiles = special.gammaincinv(shapes[:, None], special.ndtr(NODES)).clip(_LEAST)
        return np.asarray((np.log(y) - self._log_scale[rows])[:, None] - np.log(quantiles)[index])

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._log_variance[rows])

    @functools.cached_property
    def _log_variance(self) -> np.ndarray:
        return np.asarray(special.polygamma(1, self._shape))


class TweediePredictive(_Amounts):
    """The table works in log rates, which are `_slope` × log(amount) + `_intercept`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        power = np.asarray(self._likelihood.power).item()
        self._slope = 2 - power
        self._intercept = -np.log(self._slope * np.asarray(self._likelihood.dispersion).item())
        self._table: TweedieTable = tweedie_table(power)

    def _log_rate(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(self._slope * np.log(y) + self._intercept)

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self._table.cdf(self._log_rate(y), self._slope * f + self._intercept)

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_rates = self._table.thresholds(self._log_rate(y))
        return np.asarray((log_rates - self._intercept) / self._slope)

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._table.threshold_variance(self._log_rate(y)) / self._slope**2)
