"""Refusing values that a family cannot have, with their rows and a family that can."""

import numpy as np

from tfp_stgp.files.reading.column import Column
from tfp_stgp.files.reading.options import option

_MOST_NAMED = 4  # rows, after the first


def family_that_fits(values: np.ndarray) -> str:
    """Return the name of the narrowest family whose support holds all the values."""
    values = values[~np.isnan(values)]
    if values.min() < 0:
        return "gaussian"
    if np.all(values % 1 == 0):
        return "negative-binomial"
    return "gamma" if values.min() > 0 else "tweedie"


def refuse_outside(
    column: Column, values: np.ndarray, bad: np.ndarray, why: str, family: str | None = None
) -> None:
    """Raise an error if any value is `bad`. `why` continues a sentence about the first one.

    :param family: the one to suggest. By default, the values decide.
    """
    if not bad.any():
        return
    others = np.flatnonzero(bad)[1:]
    names = [column.row_name(int(row)).rpartition(", ")[2] for row in others[:_MOST_NAMED]]
    rows = f" See also {', '.join(names)}." if names else ""
    family = family or family_that_fits(values)
    cure = f"If the values are right, {option('likelihood', family)} takes them."
    column.refuse(bad, f"{why} {cure}{rows}")
