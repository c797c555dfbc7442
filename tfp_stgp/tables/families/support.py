"""Errors for values outside a family's support, which name the rows and a family that fits."""

import numpy as np

from tfp_stgp.files.reading.column import Column
from tfp_stgp.files.reading.options import option

_MOST_NAMED = 4  # the most rows that are named after the first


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
    """Raise an error if the mask `bad` marks any value.

    :param why: the rest of a sentence whose subject is the first such value.
    :param family: the family to suggest. By default it is the narrowest that fits the values.
    """
    if not bad.any():
        return
    others = np.flatnonzero(bad)[1:]
    names = [column.row_name(int(row)).rpartition(", ")[2] for row in others[:_MOST_NAMED]]
    rows = f" See also {', '.join(names)}." if names else ""
    family = family or family_that_fits(values)
    cure = f"If the values are right, {option('likelihood', family)} takes them."
    column.refuse(bad, f"{why} {cure}{rows}")
