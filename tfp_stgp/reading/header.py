"""Finding the separator and the header in the first lines of a file."""

import collections
import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

HEAD_LINES = 2000
ALIGNED = " "
_DELIMITERS = "\t;|,"
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|//)")
_VALUE = re.compile(
    r"[-+−]?[.,]?\d[-+\d.,:/ ]*([eETZQ][-+\d.:Z]*)?( ?[AP]M)?$"  # numbers and numeric dates
    r"|(\d\d?[-. /]+)?[^\W\d]{3,9}[-., /]+(\d\d?[, ]+)?\d\d(\d\d)?\b"  # dates with month names
)


class Header(NamedTuple):
    names: list[str] | None
    line: int | None  # the index of the line that holds them
    body: int  # the index of the first line of data


def folded(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def position(name: Any) -> int | None:
    """Of a column that is asked for by number, from 1."""
    match = re.fullmatch(r"(?:column_)?([0-9]{1,9})", folded(name))
    return int(match[1]) if match else None


def is_value(cell: str) -> bool:
    return bool(_VALUE.match(cell))


def _split(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == ALIGNED else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A line too long to be a row.
        cells = []
    return [cell.strip() for cell in cells] or [""]


def _is_data(row: Sequence[str]) -> bool:
    return not _COMMENT.match(row[0]) and any(map(is_value, row))


def _count_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _uncommented(row: Sequence[str], aligned: bool) -> list[str]:
    """A header may be a comment."""
    first = row[0].lstrip("#% ")
    return list(row[1:]) if aligned and not first else [first or row[0], *row[1:]]


def by_names(rows: Sequence[Sequence[str]], wanted: Sequence[Any], aligned: bool) -> Header | None:
    """The last line that holds every wanted name before the data begin."""
    names = {folded(x) for x in wanted if position(x) is None}
    header = None
    for index, row in enumerate(rows if names else ()):
        cells = _uncommented(row, aligned)
        if aligned:  # Names may hold spaces.
            holds = all(f" {name} " in f" {folded(' '.join(cells))} " for name in names)
        else:
            cells = list(row) if folded(row[0]) in names else cells
            holds = names <= set(map(folded, cells))
        if holds:
            header = Header(cells, index, index + 1)
        elif header and _is_data(row) and _count_filled(row) >= len(names):
            break
    return header


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, float]:
    """And the share of rows that have it."""
    widths = [len(row) for row in rows if any(row) and not _COMMENT.match(row[0])]
    counts = collections.Counter(reversed(widths))
    width, count = counts.most_common(1)[0] if widths else (1, 0)
    return width, count / max(len(widths), 1)


def by_shape(rows: Sequence[Sequence[str]], aligned: bool) -> Header:
    """The line of words above the first row of values, if it is as wide as that."""
    width = _usual_width(rows)[0]
    filled = [index for index, row in enumerate(rows) if any(row)]
    least = 1 if width == 1 else 2
    data = (i for i in filled if _is_data(rows[i]) and _count_filled(rows[i]) >= least)
    body = next((i for i in data if len(rows[i]) >= width), None)
    if body is None:
        return Header(list(rows[filled[0]]), filled[0], filled[0] + 1)
    header = Header(None, None, body)
    for index in reversed([i for i in filled if i < body]):
        names, comment = _uncommented(rows[index], aligned), _COMMENT.match(rows[index][0])
        # Aligned names may hold spaces, so their count says nothing.
        fits = len(names) == width or (aligned and not comment and not header.names)
        if _is_data(rows[index]):
            if header.names:
                break
            header = header._replace(body=index)  # A first row with cells left out.
        elif fits and _count_filled(names) >= least and not (comment and header.names):
            header = Header(names, index, index + 1)  # Going on past a row of units.
        elif header.names or aligned:
            break
    return header


def sniff(lines: Sequence[str], wanted: Sequence[Any], given: str | None) -> tuple[str, Header]:
    """The separator and the header."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    lines = ["", *lines[1:]] if declared else lines
    candidates = given or (declared[1] if declared else _DELIMITERS + ALIGNED)
    splits = {x: [_split(line, x) for line in lines] for x in candidates}
    for separator, rows in splits.items():
        if header := by_names(rows, wanted, separator == ALIGNED):
            return separator, header
    shapes = {x: _usual_width(rows) for x, rows in splits.items()}
    # Commas come last, since they may be decimal ones.
    usable = [x for x, (width, share) in shapes.items() if width > 1 and share >= 0.5]
    headers = {x: by_shape(splits[x], x == ALIGNED) for x in usable or candidates[0]}
    best = next(iter(headers))
    if best == "," and not headers[best].names and ALIGNED in headers:
        spaced = [cell for row in splits[ALIGNED][headers[ALIGNED].body :] for cell in row if cell]
        best = ALIGNED if all(re.fullmatch(r"[^,]+(,\d+)?", x) for x in spaced) else best
    return best, headers[best]
