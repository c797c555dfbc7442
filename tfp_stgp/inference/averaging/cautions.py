"""What to tell a user of the series that say too little for a good answer."""

from collections.abc import Callable, Iterator

import numpy as np

from .panel import FEWEST_ROWS, Panel

_MOST_NAMES = 5


def listing(codes: np.ndarray, name: Callable[[int], str]) -> str:
    """Return the first few series' names, and how many more there are."""
    names = ", ".join(repr(name(int(code))) for code in codes[:_MOST_NAMES])
    return names + (f" and {len(codes) - _MOST_NAMES:,} more" if len(codes) > _MOST_NAMES else "")


def cautions(panel: Panel, name: Callable[[int], str]) -> Iterator[str]:
    """Yield a warning for each kind of thin series, which names them by their codes."""
    counts, constant = panel.counts, panel.is_constant
    kinds = {
        "has one row, so it gets that value, with the spread of all the rows.": counts == 1,
        "never changes, so it is predicted to stay as it is, with an interval of no width. That "
        "is too sure if it can change.": constant & (counts > 1),
        f"has fewer than {FEWEST_ROWS} rows, which hardly show its scale. Go by its interval, "
        "which is wide, and not by its `std`.": ~constant & (counts < FEWEST_ROWS),
    }
    for why, chosen in kinds.items():
        if chosen.any():
            subject = "The series" if chosen.sum() == 1 else "Each of the series"
            yield f"{subject} {listing(panel.codes[chosen], name)} {why}"
