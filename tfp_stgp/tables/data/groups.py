"""Categorical covariates, whose values name groups. A group's code is its index among the
labels.
"""

import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tfp_stgp.files.reading.column import TEXT, Column, matches
from tfp_stgp.files.reading.numbers import read_numbers

Labels = tuple[str, ...]

MOST_GROUPS = 2000  # over all covariates, since their effects are solved for together in cubic time
_AMOUNT = r"^[-+−<>$€£]? ?[.,]?\d[\d.,]*([eE][-+]?\d+)?( ?[%*]| \S+)?$"


def _is_categorical(column: Column) -> bool:
    return isinstance(getattr(column.cells, "dtype", None), pd.CategoricalDtype)


def holds_groups(column: Column) -> bool:
    """Return whether a covariate's column is categorical.

    A column of mostly numbers, with some typing errors or units, is not. It gets the errors that a
    column of numbers gets.
    """
    if _is_categorical(column):
        return True
    if column.typed is not None:
        return False
    with contextlib.suppress(ValueError):
        read_numbers(column)  # It takes yes and no too.
        return False
    return bool(matches(column.labels().drop_null(), _AMOUNT).mean() < 0.5)


def _cells(column: Column) -> pa.Array:
    """Return the cells as text. Only an empty or declared one is missing: "none" may be a group."""
    cells = column.labels(as_written=True)
    return pc.if_else(pc.is_in(cells, pa.array(column.options.missing, TEXT)), None, cells)


def labels_of(column: Column, known: Labels = ()) -> Labels:
    """Return the known labels, and then the column's new ones.

    The new ones are in the order of the column's categories if it has any, and are otherwise
    sorted.
    """
    held = set(_cells(column).drop_null().unique().to_pylist())
    order = sorted(held)
    if _is_categorical(column):
        categories = column._replace(cells=pd.Series(column.cells.dtype.categories))
        order = [x for x in _cells(categories).to_pylist() if x in held]
    return tuple(dict.fromkeys([*known, *order]))


def read_codes(column: Column, known: Labels) -> np.ndarray:
    """Return each row's code [N], or NaN if it is missing. A new group gets a warning.

    A new group has the code that `labels_of` would give it.
    """
    index = pc.index_in(_cells(column), pa.array(labels_of(column, known), TEXT))
    codes = np.array(index.to_numpy(zero_copy_only=False), float)
    why = (
        "is a group that the model has not seen, so it is taken as average, with a wider interval."
    )
    column.warn(codes >= len(known), why)
    return codes


def named(codes: np.ndarray, labels: Labels) -> pd.Categorical:
    """Return the labels of the codes. Codes beyond the labels are called "(new 1)" and so on."""
    new = range(1, int(codes.max(initial=0)) + 2 - len(labels))
    return pd.Categorical.from_codes(codes.astype(int), [*labels, *(f"(new {i})" for i in new)])


def require_few(groups: dict[str, Labels]) -> None:
    if (count := sum(map(len, groups.values()))) > MOST_GROUPS:
        name = max(groups, key=lambda x: len(groups[x]))
        raise ValueError(
            f"The covariates have {count:,} groups, {len(groups[name]):,} of them in {name!r}, and "
            f"the limit is {MOST_GROUPS:,}. Merge the rare ones or, if they are places, give "
            "their coordinates as `space`."
        )
