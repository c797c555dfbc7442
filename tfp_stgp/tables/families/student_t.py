"""The Student's t family, for measurements with outliers.

Given a gamma precision the noise is Gaussian, so a new observation is a mixture of Gaussians.
"""

import functools
from typing import Any

import numpy as np
import scipy.stats
from scipy.special import ndtr, ndtri

from ..data.observations import Observations
from .base import LEAST_FIRST_NOISE, Family, by_target, positive_parameter
from .predictive import (
    NODES,
    WEIGHTS,
    NonGaussianPredictive,
    mean_absolute_value,
    normal_score,
    parameter_at,
)
from .root_finding import increasing_root

_DEGREES_OF_FREEDOM = 4.0
_OUTLIER = 9.0  # in median absolute deviations, which is about six standard deviations


def noise_precisions(freedom: float) -> np.ndarray:
    """Return the gamma precision's quantiles at the normal scores `NODES`, for a scale of 1."""
    return np.asarray(scipy.stats.gamma.isf(ndtr(NODES), freedom / 2) / (freedom / 2))


class StudentPredictive(NonGaussianPredictive):
    @functools.cached_property
    def _stds(self) -> np.ndarray:
        """The standard deviations [N, nodes] of the mixture's Gaussians."""
        precisions = noise_precisions(float(self._likelihood.df))
        scale = parameter_at(self._likelihood, "scale", self._X).reshape(-1, 1)
        return np.asarray(np.sqrt(self._f_std[:, None] ** 2 + scale**2 / precisions))

    def _cdf(self, error: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return np.asarray(ndtr(error[:, None] / self._stds[rows]) @ WEIGHTS).clip(0, 1)

    def cdf(self, y: Any) -> np.ndarray:
        return self._cdf(y - self._f)

    def above(self, x: Any) -> np.ndarray:
        return self._cdf(self._f - x)

    def quantile(self, share: float) -> np.ndarray:
        def score(standard: np.ndarray, rows: np.ndarray) -> np.ndarray:
            return normal_score(self._cdf(standard * self.std[rows], rows))

        rows = np.arange(len(self.mean))
        return np.asarray(self._f + self.std * increasing_root(score, ndtri(share), rows))

    def crps(self, y: Any) -> np.ndarray:
        stds = self._stds
        to_y = mean_absolute_value((y - self._f)[:, None], stds) @ WEIGHTS
        pairs = np.stack([np.hypot(stds, one[:, None]) @ WEIGHTS for one in stds.T], 1)
        return np.asarray(to_y - pairs @ WEIGHTS / np.sqrt(2 * np.pi))


class StudentFamily(Family):
    name = "student-t"
    takes_limits = True
    predictive_type = StudentPredictive
    is_additive = True
    has_heavy_tails = True

    def includes(self, likelihood: Any) -> bool:
        from gpflow.likelihoods import StudentT

        return type(likelihood) is StudentT

    def likelihood(self, size: str | None) -> Any:
        from gpflow.likelihoods import StudentT

        return StudentT(df=_DEGREES_OF_FREEDOM)

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return the targets, with outliers clipped to a fixed distance from the median."""
        middle = np.median(observations.target)
        deviations = np.abs(observations.target - middle)
        # The median deviation is 0 if most values are the same.
        reach = _OUTLIER * (np.median(deviations) or deviations.mean())
        return observations.target.clip(middle - reach, middle + reach)

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        variance = float(self.working_values(observations).var()) or 1.0
        noise = max(noise, LEAST_FIRST_NOISE * variance)
        likelihood.scale = positive_parameter((noise / 2) ** 0.5, floor=1e-3 * variance**0.5)

    def start_each_target(self, likelihood: Any, column: int, noises: np.ndarray) -> None:
        likelihood.scale = by_target(np.maximum((noises / 2) ** 0.5, likelihood.scale), column)

    def noise_parameters(self, likelihood: Any, X: np.ndarray) -> dict[str, float]:
        scale = np.mean(parameter_at(likelihood, "scale", X))
        return {"scale": float(scale), "df": float(likelihood.df)}


FAMILY = StudentFamily()
