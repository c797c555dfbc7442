"""The harmonics of each season that a table's times can resolve."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tfp_stgp.files.reading.dates import DAY

from ..data.clock import local_days
from ..data.durations import MONTH
from ..data.scaling import Scaling
from .effects.bases import Harmonics
from .effects.calendar_bases import MonthlyHarmonics

_MOST_IN_A_MONTH = 15  # These give each day its own value.


class Seasons(NamedTuple):
    """A factory of seasonal bases for one table. Its periods are in the unit of X."""

    step: float  # the usual gap between times
    scaling: Scaling
    times: np.ndarray  # [N], the times of the rows

    def harmonics(self, periods: Sequence[float], most: int) -> list[Harmonics]:
        """Return a basis for each period, with at most `most` harmonics, up to Nyquist's limit.

        Weekly harmonics that are also daily ones are skipped, so that none appears twice.
        """
        result: list[Harmonics] = []
        for period in sorted(set(periods)):
            multiples = np.arange(1.0, 1 + min(int(period / self.step / 2 + 0.05), most))
            for shorter in result:
                taken = shorter.multiples * period / shorter.period
                multiples = multiples[~np.isclose(multiples[:, None], taken, 1e-9).any(1)]
            if len(multiples):
                result.append(Harmonics(period, multiples))
        return [x for basis in result for x in self._on_the_calendar(basis)]

    def _on_the_calendar(self, basis: Harmonics) -> list[Harmonics]:
        """Replace a basis whose period is a month by two that follow the calendar.

        Months differ in length, so one counts days from the month's start and the other from its
        end.
        """
        if not (self.scaling.columns.dated and math.isclose(basis.period, MONTH / DAY)):
            return [basis]
        days, multiples = local_days(self.scaling, self.times), basis.multiples[:_MOST_IN_A_MONTH]
        return [MonthlyHarmonics(basis.period, multiples, days, end) for end in (False, True)]
