"""The local calendar day of a model's time, in TensorFlow ops so that an export has it too."""

import dataclasses

import numpy as np
import tensorflow as tf

_ROUNDING = 1e-6  # days, by which a time may fall short of midnight


@dataclasses.dataclass(frozen=True, eq=False)
class LocalDays:
    """A map from X's time to whole days since 1970-01-01 on the local calendar."""

    changes: np.ndarray  # [C], the times at which the clocks change
    shifts: np.ndarray  # [C + 1], the days to add before, between and after those

    def __call__(self, time: tf.Tensor) -> tf.Tensor:
        time += _ROUNDING
        shift = self.shifts[0]
        if len(self.changes):
            index = tf.searchsorted(self.changes, tf.reshape(time, [-1]), side="right")
            shift = tf.reshape(tf.gather(self.shifts, index), tf.shape(time))
        return tf.cast(tf.floor(time + shift), tf.int64)


def days_into_month(day: tf.Tensor) -> tf.Tensor:
    """Return 0 for the first of a month, 1 for the second, and so on, from days since 1970.

    This is Howard Hinnant's `civil_from_days`. The Gregorian calendar repeats in 400 years. These
    years start in March, so that a leap day comes last, and then each five months have 153 days.
    """
    of_cycle = (day + 719_468) % 146_097
    year = (of_cycle - of_cycle // 1460 + of_cycle // 36_524 - of_cycle // 146_096) // 365
    of_year = of_cycle - (365 * year + year // 4 - year // 100)
    month = (5 * of_year + 2) // 153
    return of_year - (153 * month + 2) // 5


def days_left_in_month(day: tf.Tensor) -> tf.Tensor:
    """Return 0 for the last of a month, 1 for the day before, and so on."""
    in_next_month = day - days_into_month(day) + 31
    return in_next_month - days_into_month(in_next_month) - 1 - day
