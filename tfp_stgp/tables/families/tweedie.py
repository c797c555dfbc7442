"""The Tweedie family, for amounts with exact zeros: a sum of a Poisson number of gamma amounts."""

from typing import Any

import numpy as np

from ..data.observations import Observations
from .amounts import AmountFamily, AmountPredictive
from .base import LEAST_FIRST_NOISE, positive_parameter
from .tweedie_table import TweedieTable, tweedie_table


class TweediePredictive(AmountPredictive):
    """The predictive distribution of a Tweedie amount, read from a `TweedieTable`.

    That table works in log rates, which are `_slope` × log(amount) + `_intercept`.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        power = np.asarray(self._likelihood.power).item()
        self._slope = 2 - power
        self._intercept = -np.log(self._slope * np.asarray(self._likelihood.dispersion).item())
        self._table: TweedieTable = tweedie_table(power)

    def _log_rate(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(self._slope * np.log(y) + self._intercept)

    def _cdf_given(self, y: np.ndarray, f: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_means = f + self._log_exposure[rows, None]
        return self._table.cdf(self._log_rate(y), self._slope * log_means + self._intercept)

    def _thresholds(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        log_rates = self._table.thresholds(self._log_rate(y))
        return np.asarray(
            (log_rates - self._intercept) / self._slope - self._log_exposure[rows, None]
        )

    def _threshold_variance(self, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._table.threshold_variance(self._log_rate(y)) / self._slope**2)


def _events_in_a_row(amounts: np.ndarray) -> float:
    """Return the mean of a Poisson count that is zero as often as these amounts are."""
    return float(-np.log((np.sum(amounts == 0) + 0.5) / (len(amounts) + 1)))


class TweedieFamily(AmountFamily):
    name = "tweedie"
    predictive_type = TweediePredictive

    def includes(self, likelihood: Any) -> bool:
        from tfp_stgp.likelihoods import Tweedie

        return type(likelihood) is Tweedie

    def likelihood(self, size: str | None) -> Any:
        from tfp_stgp.likelihoods import Tweedie

        return Tweedie(exposure_column=-1 if size else None)

    def require_fittable(self, name: str, values: np.ndarray) -> None:
        if not values.any():
            raise ValueError(f"Every value of {name!r} is zero, so there is nothing to fit.")

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return log rates.

        The amount of one added event keeps each one finite. That shrinks it towards the overall
        rate, so its distance from there is scaled up again.
        """
        amounts, mean = observations.target, observations.target.mean()
        rate = mean / observations.size.mean()
        event = min(mean / _events_in_a_row(amounts), np.median(amounts[amounts > 0]))
        change = np.log((amounts + event) / (rate * observations.size + event))
        return np.asarray(np.log(rate) + (1 + event / mean) * change)

    def variance_power(self, likelihood: Any) -> Any:
        return 1 * likelihood.power

    def start(self, likelihood: Any, observations: Observations, noise: float) -> None:
        # At a power of 1.5, the variance over the squared mean is 2 / the number of events.
        amounts = observations.target
        relative = max(noise, LEAST_FIRST_NOISE) if amounts.all() else 2 / _events_in_a_row(amounts)
        likelihood.dispersion = positive_parameter(relative * np.sqrt(amounts.mean()))


FAMILY = TweedieFamily()
