"""Warnings about series that are too short or too constant for a good prediction."""

from collections.abc import Callable, Iterator

import numpy as np

from .panel import MIN_INFORMATIVE_ROWS, Panel

_MAX_NAMES = 5


def list_names(codes: np.ndarray, name: Callable[[int], str]) -> str:
    """Return the first few series' names, and how many more there are."""
    names = ", ".join(repr(name(int(code))) for code in codes[:_MAX_NAMES])
    return names + (f" and {len(codes) - _MAX_NAMES:,} more" if len(codes) > _MAX_NAMES else "")


def series_warnings(panel: Panel, name: Callable[[int], str]) -> Iterator[str]:
    """Yield one warning for each kind of problem. `name` gives a series' name from its code."""
    counts, constant = panel.counts, panel.is_constant
    kinds = {
        "has one row, so it gets that value, with the spread of all the rows.": counts == 1,
        "never changes, so it is predicted to stay as it is, with an interval of no width. That "
        "is too sure if it can change.": constant & (counts > 1),
        f"has fewer than {MIN_INFORMATIVE_ROWS} rows, which hardly show its scale. Go by its "
        "interval, which is wide, and not by its `std`.": ~constant
        & (counts < MIN_INFORMATIVE_ROWS),
    }
    for why, chosen in kinds.items():
        if chosen.any():
            subject = "The series" if chosen.sum() == 1 else "Each of the series"
            yield f"{subject} {list_names(panel.codes[chosen], name)} {why}"
