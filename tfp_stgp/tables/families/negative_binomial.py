"""The negative binomial family, for counts that vary more than Poisson counts do."""

import functools
from typing import Any

import numpy as np
from scipy import special

from ..data.observations import Observations
from .base import GENERAL_ADVICE, positive_parameter
from .counts import logit_beta_quantiles, trigamma
from .poisson import PoissonFamily, PoissonPredictive

_FIRST_DISPERSION = 0.3


class NegativeBinomialPredictive(PoissonPredictive):
    """The predictive distribution of a negative binomial count, whose size is 1 / dispersion.

    Given the mean μ, P(Y ≤ k) = P(μ / size < B / (1 - B)) for B ~ Beta(k + 1, size).
    """

    @functools.cached_property
    def _size(self) -> float:
        return float(1 / np.asarray(self._likelihood.dispersion).item())

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_odds = f + self._log_exposure[rows] - np.log(self._size)
        return np.asarray(special.betainc(self._size, y[:, None] + 1, special.expit(-log_odds)))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_odds = -logit_beta_quantiles(np.full(len(y), self._size), y + 1)
        return np.asarray(log_odds + np.log(self._size) - self._log_exposure[rows])

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(trigamma(y + 1) + trigamma(self._size))


class NegativeBinomialFamily(PoissonFamily):
    name = "negative-binomial"
    predictive_type = NegativeBinomialPredictive

    def includes(self, likelihood: Any) -> bool:
        from tfp_stgp.likelihoods import NegativeBinomial

        return type(likelihood) is NegativeBinomial

    def likelihood(self, size: str | None) -> Any:
        from tfp_stgp.likelihoods import NegativeBinomial

        return NegativeBinomial(exposure_column=-1 if size else None)

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        likelihood.dispersion = positive_parameter(_FIRST_DISPERSION, floor=1e-6)

    def variance_terms(self, likelihood: Any, X: Any) -> list[tuple[Any, Any]]:
        exposure = likelihood.exposure_at(X)
        return [(exposure, 1), (likelihood.dispersion * exposure**2, 2)]

    def cure_for_miscalibration(self, values: np.ndarray, ranks: np.ndarray) -> str:
        return GENERAL_ADVICE


FAMILY = NegativeBinomialFamily()
