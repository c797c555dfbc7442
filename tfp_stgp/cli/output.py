"""Writing the command's tables and pictures."""

import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from tfp_stgp.files.writing import replace_file, reporting_failure

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-+=@＝＋－＠]", cell)
    return f"'{cell}" if risky and not _NUMBER.fullmatch(cell) else cell


def write_csv(frame: pd.DataFrame, file: TextIO, with_header: bool = True) -> None:
    """Write a table as CSV, with no index and with no cell that a spreadsheet would run."""
    frame = frame.copy(deep=False)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(index, frame.iloc[:, index].astype(object).map(_escape_formula))
    header = [_escape_formula(str(name)) for name in frame.columns]
    frame.to_csv(file, header=with_header and header, index=False, lineterminator="\n")


def replace_netcdf(path: Path, write: Callable[[Path], object]) -> None:
    """Replace a NetCDF file in one step, as `replace_file` does."""

    def checked(target: Path) -> None:
        try:
            write(target)
        except RuntimeError as error:  # This is how the NetCDF library reports a full disk.
            raise OSError(str(error)) from error

    replace_file(path, checked)


def write_netcdf(dataset: Any, path: Path) -> None:
    replace_netcdf(path, lambda target: dataset.to_netcdf(target, engine="netcdf4"))


def write_parts(frames: Iterable[pd.DataFrame], path: Path) -> None:
    """Write the parts of a table as one CSV file."""

    def write(target: Path) -> None:
        with target.open("w", encoding="utf-8", newline="") as file:
            for index, frame in enumerate(frames):
                write_csv(frame, file, with_header=not index)

    replace_file(path, write)


def write_table(frame: pd.DataFrame, path: Path | None) -> None:
    """Write a table as CSV, to a file or to standard output."""
    if path:
        return write_parts([frame], path)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    with reporting_failure("to standard output"):
        write_csv(frame, sys.stdout)
        sys.stdout.flush()
