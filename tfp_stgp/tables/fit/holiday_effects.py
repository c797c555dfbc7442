"""The effect of holidays: a part that all share, a part for each, and the days around them."""

import numpy as np
import tensorflow as tf

from ..data.holidays import HolidayList
from ..data.local_days import LocalDays
from ..data.varying import HOLIDAYS
from .effects.calendar_bases import ANY_HOLIDAY, Holidays
from .effects.regression import Effect
from .settings import Settings

_WEEK, _MONTH = 7, 28  # days


def _windows(step: float, settings: Settings) -> list[tuple[int, int]]:
    """Return the windows in which a holiday may affect a row, for rows `step` days apart.

    Each window is a first and a last day, counted from the row's own day.
    """
    if step >= _MONTH:
        raise ValueError(
            f"The rows are {step:.0f} days apart, so they cannot show `holidays`. Give "
            "period='1y', and a covariate for a holiday that moves between months."
        )
    if step < _WEEK:
        return [(x, x) for x in range(-settings.days_around, settings.days_around + 1)]
    # A week may be dated by its first day or by its last, and the data say which.
    days = round(step)
    return [(start + x, start + x + days - 1) for start in (0, 1 - days) for x in (-days, 0, days)]


def holiday_effect(
    listed: HolidayList,
    local_days: LocalDays,
    X: np.ndarray,
    step: float,
    variance: float,
    settings: Settings,
) -> Effect:
    """Return the holidays' effect, with no coefficients yet.

    :param step: the usual gap between the rows X, in days.
    :param variance: the variance of the target, which scales the prior.
    """
    windows, codes = _windows(step, settings), np.arange(ANY_HOLIDAY, len(listed.names))
    seen = np.zeros(0, bool)
    if listed.names:
        each = np.repeat(codes, len(windows)), np.tile(windows, (len(codes), 1))
        basis = Holidays(listed, local_days, *each)
        one_each_day = np.unique(local_days(tf.constant(X[:, 0])), return_index=True)[1]
        seen = basis(tf.constant(X[one_each_day])).numpy().any(0)
    if not seen.any():
        raise ValueError(
            "None of the `holidays` falls among the rows, so their effect cannot be learned. List "
            "past holidays as well as future ones, or leave the argument out."
        )
    # A holiday that the rows lack keeps the function for its own day, whose prior variance then
    # widens the forecast.
    basis = basis.subset(seen | basis.on_the_day)
    return Effect(HOLIDAYS, basis, variance * np.where(basis.on_the_day, 1, 0.1))
