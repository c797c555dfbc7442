"""Censored targets, of which some readings are only limits: their family, residuals and scores.

A row's *side* is -1 if the true value is below the reading, 1 if it is above, and 0 if the reading
is exact.
"""

import itertools
from typing import Any

import numpy as np
import scipy.stats
from scipy import special

from ..data.observations import Observations
from .base import Family
from .predictive import Predictive, normal_score, row_uniforms

_IMPUTATION_STEPS = 30
_PANEL_NODES, _PANEL_WEIGHTS = special.roots_sh_legendre(12)
_PANEL_SHARES = (1e-4, 0.05, 0.5, 0.95, 1 - 1e-4)  # The CRPS is integrated in panels between these.


def _imputed(values: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the values, with each limit replaced by the mean beyond it of a fitted Gaussian.

    The Gaussian is fitted by expectation maximisation (Aitkin, 1981).
    """
    mean, std, filled = values.mean(), values.std() or 1.0, values
    for _ in range(_IMPUTATION_STEPS):
        edge = sides * (values - mean) / std
        hazard = np.exp(scipy.stats.norm.logpdf(edge) - special.log_ndtr(-edge))
        filled = np.where(sides == 0, values, mean + sides * std * hazard)
        unseen = np.abs(sides) * std**2 * (1 + edge * hazard - hazard**2).clip(0)
        mean, std = filled.mean(), np.sqrt(filled.var() + unseen.mean()) or 1.0
    return filled


class CensoredFamily(Family):
    """The censored form of the family `plain`. Its sites are always learned.

    Each row's side is the last column of X, or the last but one if X has an exposure or a known
    noise.
    """

    def __init__(self, plain: Family) -> None:
        self.plain, self.name, self.link, self.sizes = plain, plain.name, plain.link, plain.sizes
        self.is_additive, self.has_heavy_tails = plain.is_additive, plain.has_heavy_tails
        self.takes_limits = plain.takes_limits

    def around(self, likelihood: Any, size: str | None) -> Any:
        """Return the censored form of a likelihood. `size` is the role of X's last column."""
        from tfp_stgp.likelihoods import Censored

        return Censored(likelihood, side_column=-2 if size else -1)

    def likelihood(self, size: str | None) -> Any:
        return self.around(self.plain.likelihood(size), size)

    def require_possible(self, column: Any, values: np.ndarray) -> None:
        self.plain.require_possible(column, values)

    def working_values(self, observations: Observations) -> np.ndarray:
        return _imputed(self.plain.working_values(observations), observations.side)

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        # The imputed values have no noise, so the measured rows must have had more.
        measured = np.mean(observations.side == 0)
        self.plain.start(likelihood.likelihood, observations, noise / measured)

    def start_each_target(self, likelihood: Any, column: int, noises: np.ndarray) -> None:
        self.plain.start_each_target(likelihood.likelihood, column, noises)

    def variance_terms(self, likelihood: Any, X: Any) -> list[tuple[Any, Any]]:
        return self.plain.variance_terms(likelihood, X)

    def cure_for_miscalibration(self, values: np.ndarray, ranks: np.ndarray) -> str:
        return self.plain.cure_for_miscalibration(values, ranks)

    def predictive(self, likelihood: Any, X: Any, f_mean: Any, f_variance: Any) -> Predictive:
        from tfp_stgp.likelihoods.censored import uncensored

        return self.plain.predictive(uncensored(likelihood), X, f_mean, f_variance)


class Outcomes:
    """Observed rows with their predictions, for scoring. A censored row counts as an interval."""

    def __init__(self, predictive: Predictive, observations: Observations) -> None:
        self._predictive, self._X = predictive, observations.X
        self._y, self._side = observations.target, observations.side

    def _where_censored(self, of_limits: Any, of_values: np.ndarray) -> np.ndarray:
        """Return `of_values` [N], with the result of `of_limits()` at the censored rows."""
        return np.where(self._side, of_limits(), of_values) if self._side.any() else of_values

    def _side_probability(self) -> np.ndarray:
        """Return the probability [N] that each row's value is on its stated side of the limit."""
        below, above = self._predictive.cdf(self._y), self._predictive.above(self._y)
        return np.where(self._side < 0, below, above).clip(np.finfo(float).tiny)

    def _random_z(self) -> np.ndarray:
        tail = row_uniforms(self._X, self._y) * self._side_probability()
        return np.asarray(-self._side * normal_score(tail))

    def z(self) -> np.ndarray:
        """Return the quantile residuals. A limit gets a seeded, random place on its side."""
        return self._where_censored(self._random_z, self._predictive.z(self._y))

    def rank(self) -> np.ndarray:
        """Return the residuals as probabilities, which are uniform if the model is right."""
        ranks = self._predictive.rank(self._y)
        return self._where_censored(lambda: special.ndtr(self._random_z()), ranks)

    def log_density(self, spread: Any) -> np.ndarray:
        """Return the log density [N] in the table's units. A limit gets its log probability."""
        densities = self._predictive.log_density(self._y) - np.log(spread)
        return self._where_censored(lambda: np.log(self._side_probability()), densities)

    def coverage(self, low: np.ndarray, high: np.ndarray, level: float) -> np.ndarray:
        """Return 1 where a value is within its interval, or else 0. A limit gets a probability."""

        def chance_inside() -> np.ndarray:
            return np.asarray(
                (self._side_probability() - (1 - level) / 2).clip(0, level)
                / self._side_probability()
            )

        return self._where_censored(chance_inside, (low <= self._y) & (self._y <= high))

    def crps(self) -> np.ndarray:
        """Return the CRPS [N]. A limit's is integrated only over the values that it rules out."""
        return self._where_censored(self._crps_of_limits, self._predictive.crps(self._y))

    def _crps_of_limits(self) -> np.ndarray:
        y, is_below, total = self._y, self._side < 0, np.zeros(len(self._y))
        ends = np.array([y, *map(self._predictive.quantile, _PANEL_SHARES)])
        edges = np.sort(np.where(is_below, np.maximum(ends, y), np.minimum(ends, y)), 0)
        for start, end in itertools.pairwise(edges):
            for node, weight in zip(_PANEL_NODES, _PANEL_WEIGHTS, strict=True):
                miss = self._predictive.cdf(start + node * (end - start)) - is_below
                total += weight * (end - start) * miss**2
        return total
