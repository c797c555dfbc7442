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
    """Harmonics of the day of the month. Fifteen of them can give each day a value of its own."""

    local_days: LocalDays
    from_end: bool  # whether days are counted back from the month's last

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        count = days_left_in_month if self.from_end else days_into_month
        days = tf.cast(count(self.local_days(X[..., :1])), tf.float64)
        angles = days * (2 * math.pi / _LONGEST_MONTH * self.multiples)
        return tf.concat([tf.cos(angles), tf.sin(angles)], -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Holidays:
    """Each function is 1 where its holiday falls within a window of days from the row's day."""

    listed: HolidayList
    local_days: LocalDays
    codes: np.ndarray  # [k], of each function's holiday, or ANY_HOLIDAY
    windows: np.ndarray  # [k, 2], the first and the last day, so that (1, 1) marks an eve

    @property
    def on_the_day(self) -> np.ndarray:
        """Which functions are of the holiday itself, and not of the days around it."""
        return np.asarray((self.windows[:, 0] <= 0) & (self.windows[:, 1] >= 0))

    @property
    def bands(self) -> np.ndarray:
        """The days around one holiday share a band, and every other function has its own."""
        alone = self.on_the_day | (self.codes == ANY_HOLIDAY)
        return np.where(alone, np.arange(len(alone)), len(alone) + self.codes)

    @functools.cached_property
    def _lookup(self) -> tuple[int, np.ndarray, np.ndarray]:
        """A first day, the pattern of each day from there, and the patterns [P, k]."""
        days, margin = self.listed.days, int(np.abs(self.windows).max()) + 1
        start = int(days.min()) - margin  # So the first day and the last have no holiday.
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
