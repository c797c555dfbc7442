"""Student's t noise. Given a gamma precision it is Gaussian, so y is a mixture of Gaussians."""

import functools
from typing import Any

import numpy as np
import scipy.stats
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function
from scipy.special import ndtr, ndtri

from .base import NODES, WEIGHTS, NonGaussian, mean_distance, normal_score
from .roots import increasing_root


def student_scale(likelihood: Any, X: Any) -> np.ndarray:
    floor = likelihood.scale_lower_bound
    return np.asarray(evaluate_parameter_or_function(likelihood.scale, X, lower_bound=floor))


class StudentPredictive(NonGaussian):
    @functools.cached_property
    def _stds(self) -> np.ndarray:
        """[N, nodes]: of the Gaussians."""
        half = float(self._likelihood.df) / 2
        precisions = scipy.stats.gamma.isf(ndtr(NODES), half) / half
        scale = student_scale(self._likelihood, self._X).reshape(-1, 1)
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
        to_y = mean_distance((y - self._f)[:, None], stds) @ WEIGHTS
        pairs = np.stack([np.hypot(stds, one[:, None]) @ WEIGHTS for one in stds.T], 1)
        return np.asarray(to_y - pairs @ WEIGHTS / np.sqrt(2 * np.pi))
