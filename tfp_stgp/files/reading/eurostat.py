r"""Eurostat's tables, whose first column joins several keys and whose numbers carry flags.

freq,unit,geo\TIME_PERIOD   2020    2021
A,NR,AT                     1595 p  : c
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .column import Column, matches

# The backslash separates the keys of the rows from the key of the columns.
KEYS = r"(?i)(\w+(?:,\w+)+(?=\\)|\w+(?=\\(?:time|time_period|geo)\b))\\\w+"
_FLAG = r"([\d:]) +[@A-Za-z]{1,8}$"


def key_names(name: Any) -> list[str]:
    """Return the keys that a column's name joins, or nothing if it is an ordinary name."""
    match = re.fullmatch(KEYS, str(name).strip()[:1000]) if "\\" in str(name) else None
    return match[1].split(",") if match else []


def split_keys(column: Column) -> list[pa.Array]:
    """Return the cells of each key that a column joins."""
    count, cells = len(key_names(column.name)), column.labels(as_written=True)
    keys = pc.split_pattern(pc.fill_null(cells, "," * (count - 1)), ",")
    why = f"does not hold the {count} keys that the column's name lists. Correct it."
    column.refuse(np.diff(keys.offsets.to_numpy()) != count, why)
    return [pc.utf8_trim_whitespace(pc.list_element(keys, i)) for i in range(count)]


def without_flags(column: Column) -> pa.Array | pd.Series:
    """Return a column's cells with any letters after a number, or after a colon, removed."""
    if not isinstance(column.cells, pd.Series):
        return pc.replace_substring_regex(column.cells, _FLAG, r"\1")
    if column.typed is not None or not (flagged := matches(column.text(), _FLAG)).any():
        return column.cells
    bare = pc.replace_substring_regex(column.text(), _FLAG, r"\1").to_numpy(zero_copy_only=False)
    return pd.Series(np.where(flagged, bare, column.cells.astype(object)), dtype=object)
