"""The table in a workbook. Its layout is found as in a text file, but cells keep their type."""

import datetime
from collections.abc import Sequence
from typing import Any

import pandas as pd

from . import files, header
from .options import Options, option
from .splitting import Grid, arrange, records_of


def _label(value: Any) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value)


def _labels(rows: Sequence[Sequence[Any]], width: int) -> list[list[str]]:
    """The cells as text, which serves only to tell titles, names and data apart."""
    return [[_label(x).strip() for x in row] + [""] * (width - len(row)) for row in rows]


def _width(sheet: files.Sheet) -> int:
    return max(map(len, sheet.rows), default=0)


def _choose(
    data: bytes, name: str, wanted: Sequence[Any], options: Options
) -> tuple[files.Sheet, header.Header]:
    with_names, others = [], []
    for sheet in files.sheets(data, name, options):
        head = _labels(sheet.rows[: header.HEAD], _width(sheet))
        if named := header.by_names(head, wanted, aligned=False):
            with_names.append((sheet, named))
        elif any(map(any, head)):
            others.append((sheet, header.by_shape(head, aligned=False)))
    fitting = with_names or others
    if not fitting:
        raise ValueError(f"{name} is empty.")
    if len(fitting) > 1:
        titles = [sheet.title for sheet, _ in fitting]
        raise ValueError(
            f"{name} has the sheets {titles}, and the columns do not single one out. "
            f"Choose it, as in {option('sheet', titles[0])}."
        )
    return fitting[0]


def read_workbook(
    data: bytes, name: str, wanted: Sequence[Any], options: Options
) -> tuple[Grid, bool]:
    """The table, and whether the workbook counts its days from 1904."""
    sheet, (names, _, body) = _choose(data, name, wanted, options)
    labels = _labels(sheet.rows[body:], _width(sheet))
    grid = arrange(names, records_of(labels, range(body + 1, len(sheet.rows) + 1)), name, None)
    rows = [sheet.rows[line - 1] for line in grid.lines]
    for index in range(len(grid.columns)):
        cells = [row[index] if index < len(row) else None for row in rows]
        if not all(cell is None or isinstance(cell, str) for cell in cells):
            grid.columns[index] = pd.Series(cells, dtype=object)
    return grid, sheet.from_1904
