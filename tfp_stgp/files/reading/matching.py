"""Finding the rows that hold a value, for `where` and for joining a table of stations."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from .column import TEXT, Column, Kind, as_mask
from .options import listed, some


def _as_numbers(labels: Sequence[Any]) -> np.ndarray:
    return np.asarray(pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce"), float)


def _equal(column: Column, labels: pd.Series, value: Any) -> np.ndarray:
    """Return which cells [N] equal a value as text.

    If none does, they are compared apart from case, then as numbers, and then as dates.
    """
    codes, distinct = pd.factorize(labels)
    text = str(value).strip()
    same = np.asarray(distinct == text)
    if not same.any():
        same = np.array([x.casefold() == text.casefold() for x in distinct], bool)
    if not same.any():
        same = _as_numbers(list(distinct)) == _as_numbers([text])[0]
    if not same.any() and np.any(column.kinds() == Kind.DATE):
        with contextlib.suppress(ValueError, TypeError):
            same = np.asarray(pd.to_datetime(distinct, format="mixed") == pd.Timestamp(text))
    return np.asarray(np.append(same, False)[codes])


def rows_where(column: Column, wanted: Any, table: str) -> np.ndarray:
    """Return the positions of the cells that hold any wanted value. One that none holds is an
    error.
    """
    labels = column.labels(as_written=True).to_pandas()
    chosen = np.zeros(len(labels), bool)
    if not listed(wanted):
        raise ValueError(f"`where` gives no value for {column.name!r}. Give one, or a list.")
    for value in listed(wanted):
        if not (same := _equal(column, labels, value)).any():
            raise ValueError(
                f"{table} has no row whose {column.name!r} is {value!r}. That column holds "
                f"{some(labels.dropna().unique())}."
            )
        chosen |= same
    return np.flatnonzero(chosen)


def station_rows(codes: Column, known: Column, stations: str) -> np.ndarray:
    """Return the position of each code [N] among the `known` ones, or -1 where the code
    is empty.
    """
    labels, keys = codes.labels(as_written=True), known.labels(as_written=True)
    distinct = pc.unique(labels.drop_null())
    rows = pc.fill_null(pc.index_in(distinct, keys), -1).to_numpy().copy()
    lower = pc.utf8_lower(keys)
    if len(pc.unique(lower)) == len(pc.unique(keys)):  # Case tells no two stations apart.
        rows = pc.fill_null(pc.index_in(pc.utf8_lower(distinct), lower), -1).to_numpy().copy()
    if np.any(rows < 0) and any(np.any(x.kinds() == Kind.NUMBER) for x in (codes, known)):
        # One table has held 007 as a number, and lost its zeros.
        numbers = _as_numbers(keys.to_pylist())
        for index in np.flatnonzero(rows < 0):
            same = np.flatnonzero(numbers == _as_numbers([distinct[index].as_py()])[0])
            rows[index] = same[0] if len(same) == 1 else -1
    if np.any(rows < 0):
        raise ValueError(
            f"{stations} has no row for the {codes.name} "
            f"{some(distinct.filter(rows < 0).to_pylist())}. Add the coordinates there, or leave "
            f"such stations out. It has {some(keys.drop_null().to_pylist())}."
        )
    index = pc.fill_null(pc.index_in(labels, distinct), -1).to_numpy()
    return np.asarray(np.append(rows, -1)[index])


def refuse_repeats(known: Column, frame: pd.DataFrame, rows: np.ndarray) -> None:
    """Refuse a table of stations in which a station that is used has two rows that differ."""
    keys = known.labels(as_written=True)
    used = as_mask(pc.is_in(keys, keys.take(np.unique(rows[rows >= 0])).cast(TEXT)))
    again = keys.to_pandas().duplicated().to_numpy() & ~frame.astype(str).duplicated().to_numpy()
    known.refuse(used & again, "has an earlier row with other values. Keep one of them.")
