"""The Poisson family, for counts whose variance given f is their mean."""

import functools
from typing import Any

import numpy as np
from scipy import special

from tfp_stgp.files.reading.column import Column
from tfp_stgp.files.reading.options import option

from ..data.observations import Observations
from .base import Family, is_not_a_count
from .counts import NODE_PROBABILITIES, CountPredictive, trigamma
from .predictive import Predictive
from .support import refuse_outside


class PoissonPredictive(CountPredictive):
    """The predictive distribution of a Poisson count.

    Given the mean μ, P(Y ≤ k) = P(μ < G) for G ~ Gamma(k + 1). So the threshold is log(G /
    exposure).
    """

    @functools.cached_property
    def _log_exposure(self) -> np.ndarray:
        zeros = 0 * self._X[:, :1]
        return np.log(np.array(self._likelihood.conditional_mean(self._X, zeros), float))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(special.gammaincc(y[:, None] + 1, np.exp(f + self._log_exposure[rows])))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(y, return_inverse=True)
        logs = np.log(special.gammaincinv(distinct[:, None] + 1, NODE_PROBABILITIES))
        return np.asarray(logs[index] - self._log_exposure[rows])

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return trigamma(y + 1)


class PoissonFamily(Family):
    name = "poisson"
    link = "log"
    sizes = ("exposure",)
    predictive_type: type[Predictive] = PoissonPredictive
    is_discrete = True

    def includes(self, likelihood: Any) -> bool:
        import gpflow
        import tensorflow as tf

        from tfp_stgp.likelihoods import Poisson

        if type(likelihood) is gpflow.likelihoods.Poisson:
            return likelihood.invlink is tf.exp
        return type(likelihood) is Poisson

    def likelihood(self, size: str | None) -> Any:
        from tfp_stgp.likelihoods import Poisson

        return Poisson(exposure_column=-1 if size else None)

    def require_possible(self, column: Column, values: np.ndarray) -> None:
        cure = "For a rate, give the count and an exposure."
        refuse_outside(
            column,
            values,
            is_not_a_count(values),
            f"is not a count: a whole number from 0 up. {cure}",
        )

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return log rates.

        One added event keeps each one finite. That shrinks it towards the overall rate, so its
        distance from there is scaled up again.
        """
        counts, exposure = observations.target, observations.size
        rate = (counts.sum() + 0.5) / (exposure.sum() or 1)
        stretch = 1 + 1 / (counts.mean() + 0.01)
        return np.asarray(np.log(rate) + stretch * np.log((counts + 1) / (rate * exposure + 1)))

    def variance_power(self, likelihood: Any) -> Any:
        return 1

    def cure_for_miscalibration(self, values: np.ndarray, ranks: np.ndarray) -> str:
        wider = option("likelihood", "negative-binomial")
        return f"Counts that vary more than Poisson's need {wider}."


FAMILY = PoissonFamily()
