"""The binomial family, for successes out of a known number of trials."""

import functools
from typing import Any

import numpy as np
from scipy import special

from tfp_stgp.files.reading.column import Column

from ..data.observations import Observations
from .base import Family, is_not_a_count
from .counts import CountPredictive, logit_beta_quantiles, trigamma
from .support import refuse_outside


class BinomialPredictive(CountPredictive):
    """The predictive distribution of successes in n trials.

    Given the probability p, P(Y ≤ k) = P(p < B) for B ~ Beta(k + 1, n - k). So the threshold is the
    logit of B.
    """

    @functools.cached_property
    def _largest_value(self) -> np.ndarray:
        return self._each_row(np.ravel(self._likelihood.trials_at(self._X)))

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        failures = self._largest_value[rows] - y
        return np.asarray(special.betainc(failures[:, None], y[:, None] + 1, special.expit(-f)))

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return logit_beta_quantiles(y + 1, self._largest_value[rows] - y)

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(trigamma(y + 1) + trigamma(self._largest_value[rows] - y))


class BinomialFamily(Family):
    name = "binomial"
    link = "logit"
    sizes = ("trials",)
    predictive_type = BinomialPredictive
    is_discrete = True

    def includes(self, likelihood: Any) -> bool:
        from tfp_stgp.likelihoods import Binomial

        return type(likelihood) is Binomial

    def likelihood(self, size: str | None) -> Any:
        from tfp_stgp.likelihoods import Binomial

        return Binomial(trials_column=-1)

    def require_possible(self, column: Column, values: np.ndarray) -> None:
        why = "is not a whole number of successes from 0 up."
        refuse_outside(
            column, values, is_not_a_count(values), f"{why} For a share, multiply it by the trials."
        )

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return empirical logits.

        A few added trials keep each one finite. That shrinks it towards the overall logit, so its
        distance from there is scaled up again.
        """
        successes, trials = observations.target, observations.size
        share = (successes.sum() + 0.5) / (trials.sum() + 1)
        added = 0.5 / min(share, 1 - share)  # These trials add half a case of the rarer outcome.
        level = special.logit(share)
        change = special.logit((successes + added * share) / (trials + added)) - level
        return np.asarray(level + (1 + added / np.maximum(trials, 1)) * change)


FAMILY = BinomialFamily()
