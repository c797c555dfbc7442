"""One column of a table, and what it takes to name a cell of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .options import Options
from .splitting import TEXT

_MISSING = [
    *("na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nd"),
    *("n.d.", "<na>", "#n/a", "#na", "#nv", "\\n", "(null)", "no data", "nodata", "k.a."),
]
_MARKS = [mark * count for mark in "-–—.?*" for count in range(1, 9)]
_TOKENS = ["", *_MARKS, *(spell(x) for x in _MISSING for spell in (str, str.upper, str.title))]
_TOKENS += ["NaN", "NaT"]


class Column(NamedTuple):
    name: str
    cells: pa.Array | pd.Series  # trimmed text, or values of any type
    row_name: Callable[[int], str]
    options: Options

    @property
    def typed(self) -> pd.Series | None:
        """The cells, unless they are text."""
        if not isinstance(self.cells, pd.Series):
            return None
        cells = self.cells.infer_objects()
        return None if cells.dtype.kind in "OUS" else cells

    def text(self) -> pa.Array:
        """With nulls for what is missing."""
        cells = self.cells
        if isinstance(cells, pd.Series):
            cells = pa.array(cells.astype("string[pyarrow]"))
            cells = pc.utf8_trim_whitespace(pa.table([cells], [""])[0].combine_chunks().cast(TEXT))
        absent = pc.is_in(cells, pa.array(_TOKENS + self.options.missing, TEXT))
        return pc.if_else(absent, None, cells) if pc.any(absent).as_py() else cells

    def cell(self, bad: np.ndarray) -> str:
        """The first bad cell, as the subject of a sentence."""
        index, count = int(np.argmax(bad)), np.count_nonzero(bad)
        typed = isinstance(self.cells, pd.Series)
        value = str(self.cells.iloc[index] if typed else self.cells[index])
        more = f" (and {count - 1:,} more like it)" if count > 1 else ""
        shown = value if len(value) <= 40 else f"{value[:37]}..."
        return f"{self.row_name(index)}, column {self.name!r}: {shown!r}{more}"
