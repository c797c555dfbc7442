"""The hurdle families, for amounts with many zeros (Cragg, 1971).

An amount is a binary *presence* times a positive *size*. Each has its own latent process, and the
two are independent. So each is an ordinary fit, and `tables/hurdle.py` joins them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tfp_stgp.files.reading.options import option

from ..data.observations import Observations
from .amounts import AmountFamily
from .base import Family
from .predictive import NonGaussianPredictive, Predictive

LEAST_POSITIVE_ROWS = 5  # Fewer cannot show both the level and the spread of the size.


class HurdlePredictive(NonGaussianPredictive):
    """The distribution of a y that is drawn from `size` if it is present, and is otherwise zero.

    :param is_exposed: [N], false for a row whose exposure is zero, where nothing can be present.
    """

    def __init__(self, X: Any, presence: Predictive, size: Predictive, is_exposed: Any) -> None:
        self._X, self._presence, self._size, self._is_exposed = X, presence, size, is_exposed
        self._chance = chance = presence.mean * is_exposed
        self.mean = chance * size.mean
        self.std = np.sqrt(chance * (size.std**2 + (1 - chance) * size.mean**2))

    def log_density(self, y: Any) -> np.ndarray:
        """Return the log density where y is positive, and the log probability where it is zero."""
        y = self._each_row(y)
        of_presence = np.where(self._is_exposed, self._presence.log_density(y > 0), 0)
        of_size = self._size.log_density(np.where(y > 0, y, 1))
        return np.select([y > 0, y == 0], [of_presence + of_size, of_presence], -np.inf)

    def above(self, x: Any) -> np.ndarray:
        x = self._each_row(x)
        return np.where(x < 0, 1, self._chance * np.where(x == 0, 1, self._size.above(x)))

    def cdf(self, y: Any) -> np.ndarray:
        return 1 - self.above(y)

    def _probability_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        return np.where(y > 0, at_most, 0)

    def quantile(self, share: Any) -> np.ndarray:
        is_positive = self._chance > 1 - share
        # The other rows ask the size for its median, which is then not used.
        tail = (1 - share) / np.where(is_positive, self._chance, 2 * (1 - share))
        return np.where(is_positive, self._size.quantile(1 - tail), 0)

    def crps(self, y: Any) -> np.ndarray:
        """Return the CRPS, by taking E|Y - y| and E|Y - Y'| given whether each Y is zero."""
        chance, y = self._chance, self._each_row(y)
        of_size = self._size.crps(y) - (1 - chance) * self._size.crps(0.0)
        return np.asarray((1 - chance) * abs(y) + chance * of_size)


class HurdleFamily(AmountFamily):
    """A hurdle whose positive amounts are of the family `size`. It has no single likelihood."""

    def __init__(self, size: Family) -> None:
        self.size, self.name = size, f"hurdle-{size.name}"

    def require_fittable(self, name: str, values: np.ndarray, rows: Sequence[str] = ()) -> None:
        """Raise an error if the target has no zeros, or too few positive values.

        :param rows: the names of some rows with positive values, for the message.
        """
        count = np.count_nonzero(values)
        if count == len(values):
            raise ValueError(
                f"No value of {name!r} is zero, so a hurdle has no absence to model. Give "
                f"{option('likelihood', self.size.name)}."
            )
        if not count:
            raise ValueError(
                f"Every value of {name!r} is zero, so a hurdle has no size to model. For the "
                f"chance of a positive value, give {option('likelihood', 'bernoulli')}."
            )
        if count < LEAST_POSITIVE_ROWS:
            where = f" See {', '.join(rows)}." if rows else ""
            raise ValueError(
                f"Only {count} of the {len(values):,} values of {name!r} are positive, and a "
                f"hurdle needs {LEAST_POSITIVE_ROWS} to model their size. Give "
                f"{option('likelihood', 'tweedie')}, which learns from the zeros too.{where}"
            )

    def working_values(self, observations: Observations) -> np.ndarray:
        """Return the size's working values. A zero says nothing of size, and gets their median."""
        is_positive = observations.target > 0
        of_size = self.size.working_values(observations.take(is_positive))
        values = np.full(len(is_positive), np.median(of_size))
        values[is_positive] = of_size
        return values
