"""The Bernoulli family, for binary labels: each row is a success or a failure."""

from typing import Any

import numpy as np
from scipy import special

from tfp_stgp.files.reading.column import Column

from ..data.observations import Observations
from .base import Family, is_not_a_count
from .predictive import NonGaussianPredictive
from .support import refuse_outside


class BernoulliPredictive(NonGaussianPredictive):
    def cdf(self, y: Any) -> np.ndarray:
        return 1 - self.above(y)

    def above(self, x: Any) -> np.ndarray:
        x = self._each_row(x)
        return np.select([x < 0, x < 1, x >= 1], [1, self.mean, 0], np.nan)

    def _probability_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return self.cdf(np.ceil(y) - 1)

    def quantile(self, share: float) -> np.ndarray:
        return np.where(1 - self.mean < share, 1.0, 0.0)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval of the probability, since a label's is nearly always 0 to 1."""
        reach, link = special.ndtri((1 + level) / 2) * self._f_std, self._likelihood.invlink
        return np.asarray(link(self._f - reach)), np.asarray(link(self._f + reach))

    def crps(self, y: Any) -> np.ndarray:
        """Return the CRPS, which for a label is the Brier score."""
        chance, y = self.mean, self._each_row(y)
        return np.asarray((1 - chance) * abs(y) + chance * abs(1 - y) - chance * (1 - chance))


class BernoulliFamily(Family):
    name = "bernoulli"
    link = "logit"
    predictive_type = BernoulliPredictive
    is_discrete = True

    def includes(self, likelihood: Any) -> bool:
        from gpflow.likelihoods import Bernoulli

        return type(likelihood) is Bernoulli

    def likelihood(self, size: str | None) -> Any:
        import tensorflow as tf
        from gpflow.likelihoods import Bernoulli

        return Bernoulli(tf.sigmoid)

    def require_possible(self, column: Column, values: np.ndarray) -> None:
        why = "is not 0, 1, true, false, yes or no. Recode it."
        refuse_outside(column, values, is_not_a_count(values) | (values > 1), why)

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return the first step of iteratively reweighted least squares from the overall share."""
        labels = observations.target
        share = (labels.sum() + 0.5) / (len(labels) + 1)
        return np.asarray(special.logit(share) + (labels - share) / (share * (1 - share)))


FAMILY = BernoulliFamily()
