"""The bases that follow the local calendar: days of the month, and holidays."""

import dataclasses
import functools
import math

import numpy as np
import tensorflow as tf

from ...data.holidays import HolidayList
from ...data.local_days import LocalDays, days_into_month, days_left_in_month
from .bases import Harmonics

ANY_HOLIDAY = -1
_LONGEST_MONTH = 31


@dataclasses.dataclass(frozen=True, eq=False)
class MonthlyHarmonics(Harmonics):
    """A Fourier basis in the day of the month. Fifteen harmonics give each day its own value."""

    local_days: LocalDays
    from_end: bool  # whether days are counted back from the last day of the month

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        count = days_left_in_month if self.from_end else days_into_month
        days = tf.cast(count(self.local_days(X[..., :1])), tf.float64)
        angles = days * (2 * math.pi / _LONGEST_MONTH * self.multiples)
        return tf.concat([tf.cos(angles), tf.sin(angles)], -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Holidays:
    """A basis of k indicators, each for one holiday and one window of days.

    A function is 1 at a row if its holiday falls within its window, counted from the row's day.
    """

    listed: HolidayList
    local_days: LocalDays
    codes: np.ndarray  # [k], the code of each function's holiday, or ANY_HOLIDAY
    windows: np.ndarray  # [k, 2], each window's first and last day. (1, 1) marks a holiday's eve.

    @property
    def on_the_day(self) -> np.ndarray:
        """A mask [k] of the functions whose window includes the row's own day."""
        return np.asarray((self.windows[:, 0] <= 0) & (self.windows[:, 1] >= 0))

    @property
    def bands(self) -> np.ndarray:
        """The days around one holiday share a band, and every other function has its own."""
        alone = self.on_the_day | (self.codes == ANY_HOLIDAY)
        return np.where(alone, np.arange(len(alone)), len(alone) + self.codes)

    @functools.cached_property
    def _lookup(self) -> tuple[int, np.ndarray, np.ndarray]:
        """A table of the basis by day.

        It holds the first day, the index of a pattern for each day from then on, and the P distinct
        patterns [P, k].
        """
        days, margin = self.listed.days, int(np.abs(self.windows).max()) + 1
        # Days beyond the table are clipped to its ends, which therefore must have no holiday.
        start = int(days.min()) - margin
        marks = np.zeros([days.max() + margin + 1 - start, len(self.codes)], bool)
        for column, code in enumerate(self.codes):
            own, (first, last) = (self.listed.codes == code) | (code < 0), self.windows[column]
            marks[days[own, None] - np.arange(first, last + 1) - start, column] = True
        packed = np.packbits(marks, 1).view(f"V{math.ceil(len(self.codes) / 8)}")[:, 0]
        _, examples, pattern = np.unique(packed, return_index=True, return_inverse=True)
        return start, pattern.astype("int32"), marks[examples].astype(float)

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        start, pattern, patterns = self._lookup
        day = tf.clip_by_value(self.local_days(X[..., 0]) - start, 0, len(pattern) - 1)
        return tf.gather(patterns, tf.gather(pattern, day))

    def subset(self, kept: np.ndarray) -> "Holidays":
        return dataclasses.replace(self, codes=self.codes[kept], windows=self.windows[kept])
