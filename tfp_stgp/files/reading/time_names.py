"""Recognising column names that are themselves times, such as 1990, 1/22/20 or 2021W11."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .column import label_of
from .dates import is_date
from .weeks import MARKED_WEEKS

YEAR = r"(1[5-9]|2[0-2])\d\d"
# DataBank writes "1990 [YR1990]", FAOSTAT "Y1990", the IMF "F1990" and R "X1.22.20".
_DECORATION = re.compile(r"\s*\[YR\w+\]$|^(YR|[XYF])(?=\d{4}$)|^X(?=\d+\.\d+\.\d+$)")
_FEWEST = 3  # times among the names, for a line to pass for a header


def time_in_name(name: Any) -> str | None:
    """Return the year, date or week that a column's name stands for, as text, or None."""
    text = _DECORATION.sub("", label_of(name)[:100])
    is_week = any(re.match(pattern, text) for pattern in MARKED_WEEKS)
    return text if re.fullmatch(YEAR, text) or is_week or is_date(text) else None


def has_times_for_names(row: Sequence[str], below: Sequence[str]) -> bool:
    """Return whether a line that looks like data is a header, with a time above each column."""
    times = {i: time for i, cell in enumerate(row[:100]) if (time := time_in_name(cell))}
    if len(set(times.values())) < max(_FEWEST, len(times)):
        return False
    also_below = all(i < len(below) and time_in_name(below[i]) for i in times)
    if not all(re.fullmatch(YEAR, x) for x in times.values()):
        return not also_below
    # Readings may lie near 2000 too, but they do not go up in even steps.
    steps = np.diff(list(map(int, times.values())))
    is_even = np.ptp(steps) == 0 and abs(steps[0]) in (1, 5, 10)
    return bool(
        is_even
        and (not also_below or len(times) > 5)
        or np.mean(abs(steps) == 1) > 0.8
        and not also_below
    )
