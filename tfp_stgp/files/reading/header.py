"""Finding the separator and the header in the first lines of a file."""

import collections
import contextlib
import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from . import eurostat
from .column import is_word
from .files import MOST_COLUMNS
from .time_names import has_times_for_names

HEAD_LINES = 2000
ALIGNED = " "
LONGITUDE = re.compile(r"(^|[^a-z]|geo|decimal)(lon|long|lng|longitude|laenge)($|[^a-z])")
LATITUDE = re.compile(r"(^|[^a-z]|geo|decimal)(lat|latitude|breite)($|[^a-z])")
_LONGEST_NAME = 10_000
_DELIMITERS = "\t;|,"
_COMMENT = re.compile(r"\s*(#(?!N/A)|%|//)")
_VALUE = re.compile(
    r"[-+−]?[.,]?\d[-+\d.,:/ ]*([eETZQ][-+\d.:Z]*)?( ?[AP]M)?$"  # numbers and numeric dates
    r"|[-+−]?\d[\d.,]* [bepu]{1,3}$|\d{4}-?[WM]\d\d$"  # flagged numbers, weeks and months
    r"|(\d\d?[-. /]+)?[^\W\d]{3,9}[-., /]+(\d\d?[, ]+)?\d\d(\d\d)?\b"  # dates with month names
)
_UNIT = re.compile(
    r"(?i)(deg.*|°.*|.+/.+|%|yr|mo|dy|hr|mn|[ckm]?m|ft|s|sec|[hk]?pa|mb|pp[mb]|utc)$"
)


class Header(NamedTuple):
    """A table's column names, if it has any, and where they and the data stand."""

    names: list[str] | None
    line: int | None  # the index of the line that holds them
    body: int  # the index of the first line of data


def folded(name: Any) -> str:
    """Return a name in the form in which names are compared: lower case, with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def bare(name: Any) -> str:
    """Return a name as `folded` does, and without any comment mark before it."""
    return folded(name).lstrip("#% ") or folded(name)


def position(name: Any) -> int | None:
    """Return the position, from 1, that a name such as 3 or "column_3" asks for, or None."""
    match = re.fullmatch(r"(?:column_)?([0-9]{1,9})", folded(name))
    return int(match[1]) if match else None


def is_coordinate(name: Any) -> bool:
    """Return whether a name is that of a longitude or a latitude."""
    return bool(LONGITUDE.search(folded(name)) or LATITUDE.search(folded(name)))


def is_value(cell: str) -> bool:
    """Return whether a cell looks like a number or a date."""
    return bool(_VALUE.match(cell[:100].rstrip("*#")))


def value_columns(rows: Sequence[Sequence[str]]) -> list[int]:
    """Return the indices of the columns that hold numbers or dates in many of these rows.

    A column with over twice as many words as values does not count.
    """
    values: collections.Counter[int] = collections.Counter()
    words: collections.Counter[int] = collections.Counter()
    for row in rows:
        for index, cell in enumerate(row[:100]):
            values[index] += is_value(cell)
            words[index] += is_word(cell) and not is_value(cell)
    return [i for i, count in values.items() if 4 * count >= len(rows) and 2 * count >= words[i]]


def _split(line: str, separator: str) -> list[str]:
    """Return the trimmed cells of one line."""
    line = " ".join(line.split()) if separator == ALIGNED else line
    cells = line.split(separator, MOST_COLUMNS)
    if '"' in line and len(cells) <= MOST_COLUMNS:
        with contextlib.suppress(csv.Error):  # A cell too long to be a name.
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip()[:_LONGEST_NAME] for cell in cells] or [""]


def _is_data(row: Sequence[str]) -> bool:
    """Return whether a row is no comment, and holds a number or a date."""
    return not _COMMENT.match(row[0]) and any(map(is_value, row))


def _count_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _uncommented(row: Sequence[str], aligned: bool) -> list[str]:
    """Return a row without any comment mark at its start, since a header may be a comment."""
    first = row[0].lstrip("#% ")
    return list(row[1:]) if aligned and not first else [first or row[0], *row[1:]]


def _wanted_names(wanted: Sequence[Any]) -> set[str]:
    """Return the wanted columns that are given by name, and not by position.

    A year, or a station's code such as 007, counts as a name.
    """
    return {bare(x) for x in wanted if position(x) is None or re.match(r"0|\d{4}", folded(x))}


def by_names(rows: Sequence[Sequence[str]], wanted: Sequence[Any], aligned: bool) -> Header | None:
    """Return as the header the last line before the data that holds every wanted name, or None."""
    names = _wanted_names(wanted)
    header = None
    for index, row in enumerate(rows if names else ()):
        cells = _uncommented(row, aligned)
        if aligned:  # Names may hold spaces.
            line = f" {folded(' '.join(cells))} "
            holds = all(f" {name} " in line or f" {name}, " in line for name in names)
        else:
            cells = list(row) if folded(row[0]) in map(folded, wanted) else cells
            holds = names <= set(map(bare, cells))
        if holds:
            header = Header(cells, index, index + 1)
        elif header and _is_data(row) and _count_filled(row) >= len(names):
            break
    return header


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, float]:
    """Return the commonest count of cells in the rows that are not comments, and their share."""
    widths = [len(row) for row in rows if any(row) and not _COMMENT.match(row[0])]
    counts = collections.Counter(reversed(widths))
    width, count = counts.most_common(1)[0] if widths else (1, 0)
    return width, count / max(len(widths), 1)


def by_most_names(
    rows: Sequence[Sequence[str]], wanted: Sequence[Any], aligned: bool
) -> Header | None:
    """Return as the header the line that holds the most wanted names, if it holds two or more.

    The other names may be misspelt, or be those of columns that reshaping will make.
    """
    names, (width, share) = _wanted_names(wanted), _usual_width(rows)
    if not names or width < 2 or share < 0.5:
        return None
    fitting = [row if len(_uncommented(row, aligned)) == width else [""] for row in rows]
    held = max((names & set(map(bare, row)) for row in fitting[:200]), key=len)
    return by_names(fitting, list(held), aligned) if len(held) > 1 else None


def _looks_like_units(row: Sequence[str]) -> bool:
    return 2 * sum(bool(_UNIT.match(cell[:40])) for cell in row) > len(row)


def by_shape(rows: Sequence[Sequence[str]], aligned: bool, width: int | None = None) -> Header:
    """Return as the header the line of words above the first row of values, if it is as wide."""
    width = width or _usual_width(rows)[0]
    filled = [index for index, row in enumerate(rows) if any(row)]
    least = 1 if width == 1 else 2
    full = [row for row in rows if len(row) == width and _is_data(row)]
    first = value_columns(full[len(full) // 2 :][:50])[:1]

    def is_data(row: Sequence[str]) -> bool:
        """Return whether a row is data. One such as "Latitude,,54.25" is not, because it has a word
        where the rows have their first value.
        """
        if aligned and re.fullmatch(r"[A-Z]{0,4}[-.\d]{12,}\w*", row[0]) and len(row) < width:
            return True  # Its fields touch.
        cells = [row[i] for i in first if i < len(row)]
        return _is_data(row) and not any(is_word(x) and not is_value(x) for x in cells)

    data = (i for i in filled if is_data(rows[i]) and _count_filled(rows[i]) >= least)
    body = next((i for i in data if len(rows[i]) >= width), None)
    if not filled:
        return Header(None, None, 0)
    if body is None:
        return Header(list(rows[filled[0]]), filled[0], filled[0] + 1)
    if has_times_for_names(rows[body], next((rows[i] for i in filled if i > body), [])):
        return Header(_uncommented(rows[body], aligned), body, body + 1)
    header = Header(None, None, body)
    for index in reversed([i for i in filled if i < body]):
        names, comment = _uncommented(rows[index], aligned), _COMMENT.match(rows[index][0])
        # Aligned names may hold spaces, so their count says nothing.
        fits = len(names) == width or (aligned and not comment and not header.names)
        if header.names and (_is_data(rows[index]) or rows[index][-1].endswith(".")):
            break
        above_names = comment and header.names and not _looks_like_units(header.names)
        if is_data(rows[index]):
            header = header._replace(body=index)  # A first row with cells left out.
        elif fits and _count_filled(names) >= least and not above_names:
            header = Header(names, index, index + 1)  # Going on past a row of units.
        elif header.names or aligned:
            break
    return header


def _width_of_values(rows: Sequence[Sequence[str]]) -> int | None:
    """Return the usual width of the rows that hold mainly numbers and dates, if there are a few."""
    numeric = [row for row in rows if sum(map(is_value, row[:20])) > 1]
    numeric = [row for row in numeric if 2 * sum(map(is_word, row[:20])) <= len(row[:20])]
    width, share = _usual_width(numeric)
    return width if share >= 0.5 and share * len(numeric) > 1.5 else None


def _ragged_width(rows: Sequence[Sequence[str]]) -> int | None:
    """Return the least width among rows of several numbers, if most rows are such."""
    numeric = [row for row in rows if _is_data(row) and sum(map(is_value, row[:20])) > 1]
    filled = [row for row in rows if any(row) and not _COMMENT.match(row[0])]
    return min(map(len, numeric)) if 2 * len(numeric) > len(filled) > 2 else None


def sniff(lines: Sequence[str], wanted: Sequence[Any], given: str | None) -> tuple[str, Header]:
    """Return the separator and the header of a file, from its first lines.

    The `wanted` names decide if a line holds them, and otherwise the shapes of the rows do. `given`
    is the user's separator, if there is one.
    """
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    lines = ["", *lines[1:]] if declared else lines
    candidates = given or (declared[1] if declared else _DELIMITERS + ALIGNED)
    for index, line in enumerate(lines[:10]):  # Commas between Eurostat's keys separate nothing.
        if (
            keys := re.match(eurostat.KEYS + r'"? *(?P<end>[\t;,])', line.lstrip('"')[:1000])
        ) and keys["end"] in candidates:
            return keys["end"], Header(_split(line, keys["end"]), index, index + 1)
    splits = {x: [_split(line, x) for line in lines] for x in candidates}
    for search in (by_names, by_most_names):
        for separator, rows in splits.items():
            header = search(rows, wanted, separator == ALIGNED)
            # A comment may put commas between its names, though the rows have none.
            in_comment = header and _COMMENT.match(lines[header.line or 0])
            if header and not (
                in_comment
                and _usual_width(rows)[0] < 2 <= len(header.names or ())
                and len(splits) > 1
            ):
                return separator, header
    shapes = {x: _usual_width(rows) for x, rows in splits.items()}
    # Commas come last, since they may be decimal ones.
    usable = [x for x, (width, share) in shapes.items() if width > 1 and share >= 0.5]
    if not usable:  # There may be more prose than table.
        for separator, rows in splits.items():
            if width := _width_of_values(rows):
                return separator, by_shape(rows, separator == ALIGNED, width)
        if width := _ragged_width(splits.get(ALIGNED, [])):  # Fields of fixed widths may touch.
            return ALIGNED, by_shape(splits[ALIGNED], True, width)
    headers = {x: by_shape(splits[x], x == ALIGNED) for x in usable or candidates[0]}
    best = next(iter(headers))
    if best == "," and not headers[best].names and ALIGNED in headers:
        spaced = [cell for row in splits[ALIGNED][headers[ALIGNED].body :] for cell in row if cell]
        best = ALIGNED if all(re.fullmatch(r"[^,]+(,\d+)?", x) for x in spaced) else best
    return best, headers[best]
