"""Reading the table in an xlsx workbook.

Its header and margins are found as in a text file, but its numbers and dates keep their types.
"""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from . import files, header
from .options import Options, option
from .splitting import SplitTable, arrange, records_of


class Sheet(NamedTuple):
    """The cells of one worksheet, row by row."""

    title: str
    rows: list[tuple[Any, ...]]  # typed values, text, and None for an empty cell
    from_1904: bool  # whether the workbook counts its days from then, and not from 1900


def _sheets(data: bytes, name: str, options: Options) -> Iterator[Sheet]:
    """Yield the sheet that the option `sheet` names, or else each visible sheet."""
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
    except zipfile.BadZipFile as error:
        raise ValueError(f"{name} is a truncated or damaged workbook. Copy it again.") from error
    files.require_small(name, size)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions that it skips.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(
            f"{name} is an archive, but not an xlsx workbook. {files.FORMATS}"
        ) from error
    chosen = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if options.sheet is not None:
        wanted = str(options.sheet).casefold()
        by_title = [x for x in book.worksheets if x.title.casefold() == wanted]
        chosen = by_title or [x for i, x in enumerate(book.worksheets, 1) if str(i) == wanted]
        if not chosen:
            raise ValueError(f"{name} has no sheet {options.sheet!r}. It has {book.sheetnames}.")
    for sheet in chosen:
        sheet.reset_dimensions()  # Some programs record the wrong ones.
        rows, cells = [], 0
        try:
            for row in sheet.iter_rows(values_only=True):
                rows.append(tuple(row) or (None,))
                cells += len(rows[-1])
                if cells > files.MOST_CELLS:
                    break
        except Exception as error:
            raise ValueError(f"Sheet {sheet.title!r} of {name} is damaged: {error}") from error
        files.require_small(name, cells=cells)
        yield Sheet(sheet.title, rows, book.epoch.year == 1904)


def _label(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()


def _labels(sheet: Sheet, rows: slice) -> list[list[str]]:
    """Return some rows as text, which serves only to tell titles, names and data apart."""
    width = max(map(len, sheet.rows), default=0)
    return [[*map(_label, row)] + [""] * (width - len(row)) for row in sheet.rows[rows]]


def _choose(
    data: bytes, name: str, wanted: Sequence[Any], options: Options
) -> tuple[Sheet, header.Header]:
    """Return the one sheet whose header best matches the wanted columns, and that header."""
    with_names, with_some, others = [], [], []
    for sheet in _sheets(data, name, options):
        head = _labels(sheet, slice(header.HEAD_LINES))
        if named := header.by_names(head, wanted, aligned=False):
            with_names.append((sheet, named))
        elif named := header.by_most_names(head, wanted, aligned=False):
            with_some.append((sheet, named))
        elif any(map(any, head)):
            others.append((sheet, header.by_shape(head, aligned=False)))
    fitting = with_names or with_some or others
    if not fitting:
        raise ValueError(f"{name} is empty.")
    if len(fitting) > 1:
        titles = [sheet.title for sheet, _ in fitting]
        raise ValueError(
            f"{name} has the sheets {titles}, and the columns do not single one out. "
            f"Choose it, as in {option('sheet', titles[0])}."
        )
    return fitting[0]


def read_workbook(data: bytes, name: str, wanted: Sequence[Any], options: Options) -> SplitTable:
    """Return the columns of a workbook's table. One that has any typed cell is a Series."""
    sheet, (names, _, body) = _choose(data, name, wanted, options)
    labels = _labels(sheet, slice(body, None))
    table = arrange(names, records_of(labels, range(body + 1, len(sheet.rows) + 1)), name, None)
    rows = [sheet.rows[line - 1] for line in table.lines]
    for index in range(len(table.columns)):
        cells = [row[index] if index < len(row) else None for row in rows]
        if not all(cell is None or isinstance(cell, str) for cell in cells):
            table.columns[index] = pd.Series(cells, dtype=object)
    return table._replace(from_1904=sheet.from_1904)
