"""Inferring the calendar that a record follows, such as month ends or the hours of a working day.

A calendar is some rules for days, each taken at the same times of day. The calendar that leaves the
fewest rows and gaps unexplained is chosen, so holidays and a few missing rows do not hide it.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

DayRule = Callable[[pd.DatetimeIndex], np.ndarray]  # days -> a mask of those that the rule selects
_RECENT_DAYS = 200
_RECENT_SPAN = np.timedelta64(30 * 366, "D")
_MOST_IN_A_MONTH = 6


def _weekday(weekday: int, days: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(days.weekday == weekday)


def _day_of_month(day: int, days: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(days.day == np.minimum(day, days.days_in_month))


def _first_business_day_from(day: int, days: pd.DatetimeIndex) -> np.ndarray:
    nominal = days.values.astype("M8[M]").astype("M8[D]") + day - 1
    return np.asarray(np.busday_offset(nominal, 0, "forward") == days.values.astype("M8[D]"))


def _last_business_day_by(day: int, days: pd.DatetimeIndex) -> np.ndarray:
    starts = days.values.astype("M8[M]").astype("M8[D]")
    nominal = starts + np.minimum(day, days.days_in_month.values) - 1
    return np.asarray(np.busday_offset(nominal, 0, "backward") == days.values.astype("M8[D]"))


def _weekday_of_month(week: int, weekday: int, days: pd.DatetimeIndex) -> np.ndarray:
    """Select days such as the second Tuesday of a month. `week` counts from 0, and -1 is last."""
    within = days.days_in_month - days.day < 7 if week < 0 else (days.day - 1) // 7 == week
    return np.asarray(within & (days.weekday == weekday))


_WEEKLY: list[DayRule] = [functools.partial(_weekday, x) for x in range(7)]
# Of rules that fit equally well, the first is taken. So the 31st is listed before the 30th.
_MONTHLY: list[list[DayRule]] = [
    [functools.partial(_day_of_month, x) for x in range(31, 0, -1)],
    [functools.partial(_last_business_day_by, x) for x in range(31, 2, -1)],
    [functools.partial(_first_business_day_from, x) for x in range(1, 27)],
    [functools.partial(_weekday_of_month, x, y) for x in (0, 1, 2, -1, 3) for y in range(7)],
]


def _in_sampled_months(days: pd.DatetimeIndex, months: int, last: np.datetime64) -> np.ndarray:
    """Return a mask of the days whose month is a multiple of `months` from that of `last`."""
    apart = (days.values.astype("M8[M]") - last.astype("M8[M]")).astype(int)
    return np.asarray(apart % max(months, 1) == 0)


def _days(first: np.datetime64, last: np.datetime64) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.arange(first.astype("M8[D]"), last.astype("M8[D]") + 1))


class Calendar(NamedTuple):
    """The days and the times of day at which a record has its rows, on the local clock."""

    rules: list[DayRule]
    months: int  # from one month with rows to the next, or 0 if the rules are weekly
    clocks: np.ndarray  # the times of day

    @property
    def per_cycle(self) -> int:
        """The number of times in one week or, with monthly rules, in one sampled month."""
        return len(self.rules) * len(self.clocks)

    def _times(self, days: pd.DatetimeIndex, last: np.datetime64) -> np.ndarray:
        chosen = np.any([rule(days) for rule in self.rules], 0) & _in_sampled_months(
            days, self.months, last
        )
        return np.ravel(days[chosen].to_numpy("M8[us]")[:, None] + self.clocks)

    def between(self, first: np.datetime64, last: np.datetime64) -> np.ndarray:
        """Return the calendar's times from `first` to `last`, both included."""
        times = self._times(_days(first, last), last)
        return times[(first <= times) & (times <= last)]

    def after(self, last: np.datetime64, count: int) -> np.ndarray:
        """Return the calendar's next `count` times after `last`."""
        days = (31 * self.months or 7) * (count // self.per_cycle + 2)
        while True:  # Two rules may name one day, as the 28th and the 30th do in February.
            times = self._times(_days(last, last + np.timedelta64(days, "D")), last)
            if np.count_nonzero(times > last) >= count:
                return times[times > last][:count]
            days *= 2


def _monthly_rules(
    family: list[DayRule], days: pd.DatetimeIndex, seen: np.ndarray
) -> list[DayRule]:
    """Choose rules greedily: the best one, then the best for the days that it leaves, and so on.

    :param seen: a mask of the `days` that have rows.
    """
    named, chosen = np.array([rule(days) for rule in family]), []
    for _ in range(_MOST_IN_A_MONTH):
        hits, misses = named[:, seen].sum(1), named[:, ~seen].sum(1)
        best = int(np.argmax(np.where(hits > 1, hits - misses, -np.inf)))
        if hits[best] < max(2, misses[best]):
            break
        chosen.append(family[best])
        named = named & ~named[best]
    return chosen


def _candidates(dates: np.ndarray, clocks: np.ndarray) -> Iterator[tuple[float, Calendar]]:
    """Yield plausible calendars, each with a penalty in rows.

    The penalty is greater if the calendar could more easily fit by chance.
    """
    days = _days(dates[0], dates[-1])
    seen = np.isin(days.values.astype("M8[D]"), dates)
    gaps = np.diff(np.unique(dates.astype("M8[M]"))).astype(int)
    if len(gaps):
        months = int(np.quantile(gaps, 0.5, method="lower"))
        turn = _in_sampled_months(days, months, dates[-1])
        for index, family in enumerate(_MONTHLY):
            if rules := _monthly_rules(family, days[turn], seen[turn]):
                yield len(rules) - 1.1 + 0.2 * index, Calendar(rules, months, clocks)
    rules = [x for x in _WEEKLY if 3 * np.count_nonzero(x(days) & seen) >= max(x(days).sum(), 1)]
    if rules == _WEEKLY[:5] and len(days) > 7:
        yield 0.5, Calendar(rules, 0, clocks)
    elif rules and len(days) >= 21:
        yield 2.5, Calendar(rules, 0, clocks)
    if len(dates) > 2:
        yield 2.5, Calendar(_WEEKLY, 0, clocks)


def _unexplained_by_steps(times: np.ndarray, gap: np.timedelta64) -> int:
    """Return the number of rows that are off an even lattice, plus its times that lack a row."""
    on_steps = np.count_nonzero((times[-1] - times) % gap == np.timedelta64(0))
    return int(len(times) + (times[-1] - times[0]) // gap + 1 - 2 * on_steps)


def calendar_of(wall: np.ndarray, instants: np.ndarray, gap: np.timedelta64) -> Calendar | None:
    """Return the calendar of some distinct, sorted times, or None if even steps fit as well.

    :param wall: the times on the local clock.
    :param instants: the same times in UTC.
    :param gap: the length of the even steps.
    """
    dates = np.unique(wall.astype("M8[D]"))[-_RECENT_DAYS:]
    dates = dates[dates >= dates[-1] - _RECENT_SPAN]
    wall, instants = (x[wall >= dates[0]] for x in (wall, instants))
    least: float = min(_unexplained_by_steps(x, gap) for x in (wall, instants))
    if not least and gap < np.timedelta64(28, "D"):
        return None
    clocks, counts = np.unique(wall - wall.astype("M8[D]"), return_counts=True)
    clocks, best = clocks[3 * counts >= len(dates)], None
    for penalty, calendar in _candidates(dates, clocks) if len(clocks) else ():
        expected = calendar.between(wall[0], wall[-1])
        hits = np.count_nonzero(np.isin(wall, expected))
        unexplained = len(wall) + len(expected) - 2 * hits + penalty * len(clocks)
        if hits >= 0.85 * len(wall) and 2 * hits > len(expected) and unexplained < least:
            least, best = unexplained, calendar
    return best
