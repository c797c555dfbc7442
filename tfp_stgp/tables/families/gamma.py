"""The gamma family, for positive amounts whose standard deviation is proportional to their mean."""

import functools
from typing import Any

import numpy as np
from scipy import special

from ..data.observations import Observations
from .amounts import TINY, AmountPredictive, PositiveAmountFamily
from .base import LEAST_FIRST_NOISE, positive_parameter
from .predictive import NODES, parameter_at


class GammaPredictive(AmountPredictive):
    """The predictive distribution of y = exp(f + `_log_scale`) × a Gamma(shape) variable."""

    @functools.cached_property
    def _shape(self) -> np.ndarray:
        return self._each_row(np.ravel(parameter_at(self._likelihood, "shape", self._X)))

    @functools.cached_property
    def _log_scale(self) -> np.ndarray:
        """The log of the gamma distribution's scale [N] when f is zero."""
        mean = self._likelihood.conditional_mean(self._X, 0 * self._X[:, :1])
        with np.errstate(divide="ignore"):  # A row may have no exposure.
            return np.asarray(np.log(np.ravel(mean) / self._shape))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        logs = (np.log(y) - self._log_scale[rows])[:, None]
        return np.asarray(special.gammainc(self._shape[rows, None], np.exp(logs - f)))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        shapes, index = np.unique(self._shape[rows], return_inverse=True)
        quantiles = special.gammaincinv(shapes[:, None], special.ndtr(NODES)).clip(TINY)
        return np.asarray((np.log(y) - self._log_scale[rows])[:, None] - np.log(quantiles)[index])

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._log_variance[rows])

    @functools.cached_property
    def _log_variance(self) -> np.ndarray:
        return np.asarray(special.polygamma(1, self._shape))


class GammaFamily(PositiveAmountFamily):
    name = "gamma"
    takes_limits = True
    predictive_type = GammaPredictive

    def includes(self, likelihood: Any) -> bool:
        import gpflow
        import tensorflow as tf

        from tfp_stgp.likelihoods.gamma import GammaByMean

        if type(likelihood) is gpflow.likelihoods.Gamma:
            return likelihood.invlink is tf.exp
        return type(likelihood) is GammaByMean

    def likelihood(self, size: str | None) -> Any:
        from tfp_stgp.likelihoods.gamma import GammaByMean

        return GammaByMean(exposure_column=-1 if size else None)

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        # The variance of the log of a gamma variable is about 1 / shape + 1 / (2 shape²).
        noise = max(noise, LEAST_FIRST_NOISE)
        likelihood.shape = positive_parameter((1 + np.sqrt(1 + 2 * noise)) / (2 * noise))


FAMILY = GammaFamily()
