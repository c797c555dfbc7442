"""Writing the command's tables and pictures."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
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


def replace_file(path: Path, write: Callable[[Path], object]) -> None:
    """A failure on the way leaves any earlier file whole."""
    if path.exists() and not path.is_file():  # A device or a pipe.
        write(path)
        return
    from ..persistence.folders import draft_beside

    path = path.resolve()
    with draft_beside(path) as draft:
        write(draft / path.name)
        (draft / path.name).replace(path)


def write_netcdf(dataset: Any, path: Path) -> None:
    replace_file(path, lambda target: dataset.to_netcdf(target, engine="netcdf4"))


def write_table(frame: pd.DataFrame, path: Path | None) -> None:
    """As CSV, to a file or to standard output."""

    def write(target: Path) -> None:
        with target.open("w", encoding="utf-8", newline="") as file:
            write_csv(frame, file)

    if path:
        return replace_file(path, write)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(frame, sys.stdout)
