"""Positive amounts whose logarithm has Gaussian noise."""

import functools
from typing import Any

import numpy as np
from scipy import special

from ..data.observations import Observations
from .amounts import LEAST, PositiveAmountFamily
from .base import by_target, positive_parameter
from .predictive import Predictive, parameter_at


class LogNormalPredictive(Predictive):
    @functools.cached_property
    def _log_std(self) -> np.ndarray:
        noise = np.ravel(parameter_at(self._likelihood, "variance", self._X))
        return np.asarray(np.sqrt(self._f_std**2 + noise))

    def z(self, y: Any) -> np.ndarray:
        return np.asarray((np.log(np.maximum(y, LEAST)) - self._f) / self._log_std)

    def quantile(self, share: float) -> np.ndarray:
        return np.asarray(np.exp(self._f + self._log_std * special.ndtri(share)))

    def crps(self, y: Any) -> np.ndarray:
        z, std, ndtr = self.z(y), self._log_std, special.ndtr
        return np.asarray(
            y * (2 * ndtr(z) - 1) + 2 * self.mean * (ndtr(-std / np.sqrt(2)) - ndtr(z - std))
        )


class LogNormalFamily(PositiveAmountFamily):
    name = "lognormal"
    predictive_type = LogNormalPredictive
    is_transformed_gaussian = True

    def includes(self, likelihood: Any) -> bool:
        from ...likelihoods import LogNormal

        return type(likelihood) is LogNormal

    def likelihood(self, size: str | None) -> Any:
        from ...likelihoods import LogNormal

        return LogNormal()

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        likelihood.variance = positive_parameter(noise, floor=min(noise / 2, 1e-6))

    def start_each_target(self, likelihood: Any, column: int, noises: np.ndarray) -> None:
        likelihood.variance = by_target(noises, column)

    def noise_parameters(self, likelihood: Any, X: np.ndarray) -> dict[str, float]:
        return {"std": float(np.mean(parameter_at(likelihood, "variance", X))) ** 0.5}


FAMILY = LogNormalFamily()
