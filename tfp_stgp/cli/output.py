"""Writing the command's tables and pictures."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from .paths import is_stream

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


@contextlib.contextmanager
def _reporting_failure(name: object, fate: str = "") -> Iterator[None]:
    """Name the user's own path, and not a draft, when writing fails."""
    try:
        yield
    except BrokenPipeError:  # The reader has had enough, which is no failure.
        raise
    except Exception as error:
        cause: BaseException | None = error
        # A library may fail again as it closes the file, and so hide the first error.
        while cause and not isinstance(cause, OSError):
            cause = cause.__context__
        if not isinstance(cause, OSError):
            raise
        raise OSError(
            f"Could not write {name} ({cause.strerror or cause}).{fate} Check that its disk has "
            "room, or write somewhere else."
        ) from error


def replace_file(path: Path, write: Callable[[Path], object]) -> None:
    """Write a file so that a failure on the way leaves any earlier one whole."""
    if is_stream(path):
        with _reporting_failure(path):
            write(path)
        return
    from ..persistence.folders import draft_beside, flush

    fate, target = " The earlier file is unchanged." if path.exists() else "", path.resolve()
    with _reporting_failure(path, fate), draft_beside(target) as folder:
        draft = folder / path.name  # The given ending picks the format, even through a link.
        write(draft)
        flush(draft)  # Some file systems tell of a full disk only now.
        draft.replace(target)


def write_netcdf(dataset: Any, path: Path) -> None:
    def write(target: Path) -> None:
        try:
            dataset.to_netcdf(target, engine="netcdf4")
        except RuntimeError as error:  # This is how the NetCDF library reports a full disk.
            raise OSError(str(error)) from error

    replace_file(path, write)


def write_table(frame: pd.DataFrame, path: Path | None) -> None:
    """As CSV, to a file or to standard output."""

    def write(target: Path) -> None:
        with target.open("w", encoding="utf-8", newline="") as file:
            write_csv(frame, file)

    if path:
        return replace_file(path, write)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")
    with _reporting_failure("to standard output"):
        write_csv(frame, sys.stdout)
        sys.stdout.flush()
