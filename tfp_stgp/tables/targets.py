"""Refusing, by its line, a target or a size that the likelihood cannot have.

A row's size is its exposure, its trials or its known noise. NaN is missing, and passes.
"""

from typing import Any

import numpy as np

from ..reading.options import option
from ..reading.table import Table
from .options import COUNTS


def _is_no_count(values: np.ndarray) -> np.ndarray:
    return np.asarray((values < 0) | (values % 1 > 0))


def require_sizes(table: Table, columns: Any, sizes: np.ndarray) -> None:
    if columns.exposure:
        table.column(columns.exposure).refuse(sizes < 0, "is a negative exposure. Correct it.")
    if columns.trials:
        why = "is not a number of trials: a whole number from 0 up. Correct it."
        table.column(columns.trials).refuse(_is_no_count(sizes), why)
    if columns.noise and table.has(columns.noise):
        why = "is a negative standard deviation. Correct it."
        table.column(columns.noise).refuse(sizes < 0, why)


def require_possible(
    table: Table, columns: Any, likelihood: str, values: np.ndarray, sizes: np.ndarray
) -> None:
    refuse = table.column(columns.target).refuse
    if likelihood in COUNTS:
        cure = "For a rate, give the count and an exposure."
        refuse(_is_no_count(values), f"is not a count: a whole number from 0 up. {cure}")
    if likelihood == "bernoulli":
        why = "is not 0, 1, true, false, yes or no. Recode it."
        refuse(_is_no_count(values) | (values > 1), why)
    if likelihood == "binomial":
        cure = "For a share, multiply it by the trials."
        refuse(_is_no_count(values), f"is not a whole number of successes from 0 up. {cure}")
    if likelihood in ("lognormal", "gamma", "tweedie"):
        cure = "Correct it or, if it is a code for no value, declare it as `missing`."
        refuse(values < 0, f"is negative, which a {likelihood} amount cannot be. {cure}")
    if likelihood in ("lognormal", "gamma"):
        cure = f"For amounts with zeros, give {option('likelihood', 'tweedie')}."
        refuse(values == 0, f"is zero, which a {likelihood} amount cannot be. {cure}")
    if columns.exposure:
        why = "is zero, but the row has events. Correct the exposure."
        table.column(columns.exposure).refuse((sizes == 0) & (values > 0), why)
    if columns.trials:
        refuse(values > sizes, f"is more successes than {columns.trials!r} has trials. Correct it.")
    if columns.noise:
        absent = np.isnan(table.numbers(columns.noise)) & ~np.isnan(values)
        why = "is missing, but the row has a value. Give its standard deviation, or remove the row."
        table.column(columns.noise).refuse(absent, why)
