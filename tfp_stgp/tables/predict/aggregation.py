"""The table side of `TableModel.aggregate`: grouping the rows, and reading their weights."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from tfp_stgp.files.reading.options import listed
from tfp_stgp.files.reading.table import Table

from ..data.cells import QueryRows, aligned, beside, read_query_rows
from ..data.groups import named
from ..data.scaling import Scaling
from ..data.schema import TARGET, Schema
from .answers import Answers
from .totals import Total


def _weights(table: Table, weights: Any) -> np.ndarray:
    """Return a weight [rows] for each row, from a column's name, a number, an array or None."""
    if isinstance(weights, str) and not table.has(weights):
        with contextlib.suppress(ValueError):
            weights = float(weights)  # The command line passes a number as text.
    if isinstance(weights, str):
        # Repeated areas are not missing-value codes.
        values = table.numbers(weights, is_place=True)
        table.column(weights).refuse(np.isnan(values), "is not a weight. Give one, or 0.")
        return values
    if isinstance(weights, pd.Series):
        weights = aligned(weights, table.frame().index, "`weights`")
    with contextlib.suppress(TypeError, ValueError):
        values = np.broadcast_to(np.array(1 if weights is None else weights, float), len(table))
        if np.isfinite(values).all():
            return values
    raise ValueError(
        "`weights` must be a column's name, one finite number, or one for each of the "
        f"{len(table):,} rows."
    )


def _is_the_time(table: Table, columns: Schema, name: Any) -> bool:
    if name == columns.time and not table.has(name):  # It was joined from several columns.
        return True
    return table.name_of(name) == columns.time and not columns.time_parts


def _keys(table: Table, columns: Schema, asked: QueryRows, by: Any) -> pd.DataFrame:
    """Return the columns that tell the groups apart. Different targets are never added up."""
    keys: dict[Any, Any] = {}
    if isinstance(by, pd.Series) and len(by) == len(table):  # It holds each row's group.
        labels = aligned(by, table.frame().index, "`by`")
        keys["group" if by.name is None else by.name], by = labels[asked.origins], None
    for name in listed(by):
        if columns.targets and name == TARGET:
            continue
        if columns.has_time and _is_the_time(table, columns, name):
            keys[columns.time] = columns.times(asked.inputs[:, 0]).as_given()
        else:
            keys[table.name_of(name)] = pd.Series(table.shown(name)).array[asked.origins]
    if columns.targets:
        keys[TARGET] = named(columns.target_codes(asked.inputs), columns.targets)
    return pd.DataFrame(keys, index=range(len(asked.origins)))


def _groups(keys: pd.DataFrame) -> list[np.ndarray]:
    """Return the indices of each group's rows, in the keys' order. A missing key is a group too."""
    if keys.columns.empty:
        return [np.arange(len(keys))]
    numbers = keys.groupby(list(keys), dropna=False, observed=True).ngroup().to_numpy()
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def aggregate(
    answers: Answers,
    scaling: Scaling,
    table: Table,
    by: Any,
    weights: Any,
    how: str,
    level: float,
) -> pd.DataFrame:
    """Return the totals of `TableModel.aggregate`, in the table's units."""
    if how not in ("sum", "mean"):
        raise ValueError(f"`how` must be 'sum' or 'mean', but it is {how!r}.")
    columns = scaling.columns
    asked = read_query_rows(table, columns, f"the row is left out of its {how}")
    if not asked.is_whole.any():
        needed = columns.input_columns[not columns.has_time :]
        raise ValueError(f"{table.name} has no row with a value in each of {needed}.")
    asked = QueryRows(*(x[asked.is_whole] for x in asked))
    keys, weights = _keys(table, columns, asked, by), _weights(table, weights)[asked.origins]
    groups = _groups(keys)
    firsts = [cells[0] for cells in groups]
    keys = keys.iloc[firsts].reset_index(drop=True)
    sums = np.array([weights[cells].sum() for cells in groups])
    if how == "mean" and (sums <= 0).any():
        which = keys.iloc[np.argmin(sums)].to_dict() or table.name
        raise ValueError(
            f"The weights of {which} add up to {sums.min():g}, so it has no mean. Correct them, "
            "or ask for the sum."
        )
    found = answers.totals(np.asarray(scaling.inputs(asked.inputs)), weights, groups, level)
    centre, spread = scaling.target_scale(asked.inputs[firsts])
    totals = pd.DataFrame(found, columns=Total._fields).mul(spread, axis=0)
    for name in ("mean", "lower", "upper"):
        totals[name] += centre * sums
    if how == "mean":
        totals = totals.div(sums, axis=0)
    return beside(keys, {name: totals[name].to_numpy() for name in Total._fields})
