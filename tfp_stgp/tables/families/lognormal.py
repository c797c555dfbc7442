"""The lognormal family, for positive amounts whose logarithm has Gaussian noise."""

import functools
from typing import Any

import numpy as np
from scipy import special

from ..data.observations import Observations
from .amounts import TINY, AmountPredictive, PositiveAmountFamily, log_exposure
from .base import by_target, positive_parameter
from .predictive import NODES, Predictive, parameter_at


class LogNormalPredictive(Predictive):
    """The predictive distribution under the plain log link, which is lognormal in closed form."""

    @functools.cached_property
    def _log_std(self) -> np.ndarray:
        noise = np.ravel(parameter_at(self._likelihood, "variance", self._X))
        return np.asarray(np.sqrt(self._f_std**2 + noise))

    @functools.cached_property
    def _log_median(self) -> np.ndarray:
        return np.asarray(self._f + log_exposure(self._likelihood, self._X))

    def z(self, y: Any) -> np.ndarray:
        return np.asarray((np.log(np.maximum(y, TINY)) - self._log_median) / self._log_std)

    def quantile(self, share: float) -> np.ndarray:
        return np.asarray(np.exp(self._log_median + self._log_std * special.ndtri(share)))

    def crps(self, y: Any) -> np.ndarray:
        z, std, ndtr = self.z(y), self._log_std, special.ndtr
        return np.asarray(
            y * (2 * ndtr(z) - 1) + 2 * self.mean * (ndtr(-std / np.sqrt(2)) - ndtr(z - std))
        )


class BentLogNormalPredictive(AmountPredictive):
    """The predictive distribution under a bent link, where log y is not Gaussian."""

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        return self._each_row(np.ravel(parameter_at(self._likelihood, "variance", self._X)))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        logs = np.log(y) - self._log_exposure[rows]
        return np.asarray(special.ndtr((logs[:, None] - f) / np.sqrt(self._noise[rows, None])))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        logs = np.log(y) - self._log_exposure[rows]
        return np.asarray(logs[:, None] + np.sqrt(self._noise[rows, None]) * NODES)

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._noise[rows])


class LogNormalFamily(PositiveAmountFamily):
    name = "lognormal"
    takes_limits = True
    is_transformed_gaussian = True

    def includes(self, likelihood: Any) -> bool:
        from tfp_stgp.likelihoods import LogNormal

        return type(likelihood) is LogNormal

    def likelihood(self, size: str | None) -> Any:
        from tfp_stgp.likelihoods import LogNormal

        return LogNormal(exposure_column=-1 if size else None)

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        likelihood.variance = positive_parameter(noise, floor=min(noise / 2, 1e-6))

    def start_each_target(self, likelihood: Any, column: int, noises: np.ndarray) -> None:
        likelihood.variance = by_target(noises, column)

    def predictive(self, likelihood: Any, X: Any, f_mean: Any, f_variance: Any) -> Predictive:
        kind = LogNormalPredictive if self.includes(likelihood) else BentLogNormalPredictive
        return kind(likelihood, X, f_mean, f_variance)

    def noise_parameters(self, likelihood: Any, X: np.ndarray) -> dict[str, float]:
        return {"std": float(np.mean(parameter_at(likelihood, "variance", X))) ** 0.5}


FAMILY = LogNormalFamily()
