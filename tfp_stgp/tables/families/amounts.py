"""What the families of amounts share: gamma, lognormal and Tweedie. An amount is never negative."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy import special

from tfp_stgp.files.reading.column import Column

from ..data.observations import Observations
from .base import Family
from .predictive import normal_score
from .root_finding import increasing_root
from .support import refuse_outside
from .thresholds import ThresholdPredictive

TINY = np.finfo(float).tiny
_PANEL_NODES, _PANEL_WEIGHTS = special.roots_sh_legendre(12)
# The CRPS is integrated over this many standard deviations. By Chebyshev's bound, the rest adds
# less than 2e-5 standard deviations.
_CRPS_STDS = 30


def log_exposure(likelihood: Any, X: Any) -> np.ndarray:
    """Return the log of the exposure [N] of rows X [N, D]. It is -inf for an exposure of zero."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.ravel(likelihood.exposure_at(X))) + np.zeros(len(X)))


class AmountPredictive(ThresholdPredictive):
    """The distribution of an amount, which is continuous above zero."""

    @functools.cached_property
    def _log_exposure(self) -> np.ndarray:
        return log_exposure(self._likelihood, self._X)

    def _probability_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return np.where(y > 0, at_most, 0)

    def quantile(self, share: Any) -> np.ndarray:
        """Return the quantiles [N] at one probability, or at one for each row."""
        rows = np.flatnonzero(self.cdf(0) < share)

        def amount(standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            """Return the quantile at this normal score of a lognormal with the same moments."""
            log_std = np.sqrt(np.log1p((self.std[rows] / self.mean[rows]) ** 2)).clip(1e-8)
            with np.errstate(over="ignore"):
                return np.asarray(self.mean[rows] * np.exp(log_std * (standard - log_std / 2)))

        def score(standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return normal_score(self._cdf(amount(standard, rows), rows))

        quantiles = np.zeros_like(self.mean)
        targets = special.ndtri(self._each_row(share)[rows])
        quantiles[rows] = amount(increasing_root(score, targets, rows), rows)
        return quantiles

    def crps(self, y: Any) -> np.ndarray:
        """Return the CRPS, ∫ (F(x) - [x > y])² dx, by Gauss-Legendre quadrature in panels.

        The substitution x = centre + width × sinh(u) brings long tails within reach.
        """
        y, mean, std = self._each_row(y), self.mean, self.std
        centre, width = self._centre_and_width[0], self._centre_and_width[1].clip(1e-150)
        low = np.maximum(mean - _CRPS_STDS * std, 0)
        # If y is nearly always zero, its positive values are about variance / mean.
        high = mean + _CRPS_STDS * np.maximum(std, std**2 / mean.clip(TINY))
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


class AmountFamily(Family):
    """A family of amounts with a log link, which may take an exposure."""

    link = "log"
    sizes = ("exposure",)

    def require_possible(self, column: Column, values: np.ndarray) -> None:
        cure = "Correct it or, if it is a code for no value, declare it as `missing`."
        refuse_outside(
            column, values, values < 0, f"is negative, which a {self.name} amount cannot be. {cure}"
        )


class PositiveAmountFamily(AmountFamily):
    """A family of amounts that cannot be zero."""

    def require_possible(self, column: Column, values: np.ndarray) -> None:
        super().require_possible(column, values)
        why = f"is zero, which a {self.name} amount cannot be."
        cure = "If it is below a limit of detection, write the limit, as in <0.5."
        refuse_outside(column, values, values == 0, f"{why} {cure}", "tweedie")

    def working_values(self, observations: Observations) -> np.ndarray:
        return np.asarray(np.log(observations.target / observations.size))
