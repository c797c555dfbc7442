"""Writing a table as CSV."""

import re
from typing import Any, TextIO

import pandas as pd

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-+=@＝＋－＠]", cell)
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell) else cell


def write_csv(frame: pd.DataFrame, file: TextIO) -> None:
    frame = frame.copy(deep=False)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(index, frame.iloc[:, index].astype(object).map(_inert))
    header = [_inert(str(name)) for name in frame.columns]
    frame.to_csv(file, header=header, index=False, lineterminator="\n")
