"""Reading censored values: cells such as `<0.5`, or a column of signs beside the numbers.

A value's side is -1 if the truth lies below it, 1 if it lies above, and 0 if it was measured.
"""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from .column import Column, matches
from .numbers import read_numbers

SIGNS = np.array(["<", "", ">"], object)  # These stand for the sides -1, 0 and 1.
_BELOW, _ABOVE = "(?:<=?|=<|[≤≦⩽＜])", "(?:>=?|=>|[≥≧⩾＞])"
# A spreadsheet may put an apostrophe before a cell to keep it text.
SIGN = f"^'?(?:{_BELOW}|{_ABOVE})[ \u00a0\u202f]*"
_NOT_DETECTED = r"(?i)^n\.?d\.?$"


def _sides(column: Column) -> np.ndarray:
    """Return the side [N] that the start of each cell states."""
    text = column.text()
    return 1.0 * matches(text, f"^'?{_ABOVE}") - matches(text, f"^'?{_BELOW}")


def has_limits(column: Column) -> bool:
    """Return whether any cell starts with a sign such as < or ≥."""
    return column.typed is None and bool(matches(column.text(), SIGN).any())


def read_limits(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's number [N] and its side [N]."""
    text, sides = column.text(), _sides(column)
    column.refuse(
        (sides != 0) & ~matches(text, SIGN + r"[-+−–.,]*\d"),
        "does not say what its limit is. Write the limit as a number, as in <0.5.",
    )
    column.warn(
        matches(column.labels(as_written=True), _NOT_DETECTED),
        "is taken for no value. If it means not detected, write its limit, as in <0.5, since "
        "leaving such rows out makes the level too high.",
    )
    cells = pc.replace_substring_regex(text, SIGN, "")
    if isinstance(column.cells, pd.Series):  # Its typed numbers stay as they are.
        bare = np.where(
            sides != 0, cells.to_numpy(zero_copy_only=False), column.cells.astype(object)
        )
        cells = pd.Series(bare, dtype=object)
    return read_numbers(column._replace(cells=cells)), sides


def _is_no_sign(column: Column) -> np.ndarray:
    """Return whether each cell [N] holds something other than a sign, an equals sign or nothing."""
    is_written = matches(column.labels(), "^[^=]|^=.")
    is_written |= matches(column.labels(as_written=True), _NOT_DETECTED)
    return np.asarray(is_written & ~matches(column.labels(), SIGN + "$"))


def holds_signs(column: Column) -> bool:
    """Return whether every cell is a sign or empty."""
    return not _is_no_sign(column).any()


def read_signs(column: Column) -> np.ndarray:
    """Return the side of each cell [N], in a column that holds <, > or nothing."""
    column.refuse(
        _is_no_sign(column),
        "does not say on which side of its limit the value lies. Recode it as < or >, and leave "
        "the cell empty where the value was measured.",
    )
    return np.zeros(len(column.cells)) if column.typed is not None else _sides(column)
