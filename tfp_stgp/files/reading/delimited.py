"""A fast way to split delimited text whose layout is already known.

`split_text` finds the header and the margins of any text, which is slow. The rest of a long file,
and further files with the same header, are usually just rows. PyArrow's CSV reader splits those.
Whatever is not plainly rows, such as a comment, a footnote or a stray quote, goes to `split_text`.
"""

import contextlib
import csv
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from . import files
from .column import TEXT, is_word
from .header import HEAD_LINES, is_value
from .options import Options, warn
from .splitting import SplitTable, split_text

_LONG_TEXT = 2**20  # characters, from which only the head of a text goes to `split_text`
_MOST_LAYOUTS = 32


class Layout(NamedTuple):
    """What further rows must have in common with a table that `split_text` has split."""

    table: SplitTable  # with no rows
    heading: str  # the lines from the header up to the first row, or "" if there is no header
    width: int  # the cells in a line, with any empty ones after a closing separator
    value_columns: list[int]  # those whose first cell is a number or a date
    suspect_starts: pa.Array  # the first cells of an empty row and of a repeated header


def _is_loosely_quoted(body: str, separator: str) -> bool:
    """Return whether a quote is unclosed or within a cell, where the two readers would differ."""
    inner = rf'[^\n"\x{{{ord(separator):x}}}]'
    within = pc.match_substring_regex(pa.scalar(body, TEXT), f'{inner}"{inner}').as_py()
    return bool(within or body.count('"') % 2)


def _parsed(body: str, layout: Layout) -> list[pa.Array] | None:
    """Return the trimmed columns of some lines, or None unless each line is one full row."""
    separator, names = str(layout.table.separator), list(map(str, range(layout.width)))
    if '"' in body and _is_loosely_quoted(body, separator):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=len(body) > _LONG_TEXT),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    if len(table) != body.count("\n") + 1:
        return None
    spaces = " \t\v\f\x1c\x1d\x1e\x1f".replace(separator, "")
    is_padded = not body.isascii() or any(x in body for x in spaces)
    columns = [x.chunk(0) if x.num_chunks == 1 else x.combine_chunks() for x in table.columns]
    return [pc.utf8_trim_whitespace(x) for x in columns] if is_padded else columns


def _plain_columns(body: str, layout: Layout) -> list[pa.Array] | None:
    """Return the columns of some lines, or None if `split_text` might leave one of them out."""
    names = layout.table.names
    if not body or (columns := _parsed(body, layout)) is None:
        return None
    first, columns, spare = columns[0], columns[: len(names)], columns[len(names) :]
    if any(pc.max(pc.binary_length(x)).as_py() for x in spare):
        return None
    if "#" in body and pc.any(pc.starts_with(first, "#")).as_py():
        return None
    if pc.any(pc.is_in(first, layout.suspect_starts)).as_py():
        return None
    edges = (columns[i][row].as_py() for i in layout.value_columns for row in (0, -1))
    return None if any(not is_value(x) and is_word(x) for x in edges) else columns


def _layout_of(table: SplitTable, lines: list[str]) -> Layout | None:
    """Return the layout of a table that was split from these lines, if it has a plain one."""
    separator = table.separator
    if separator is None or separator.isspace() and separator != "\t" or not len(table.lines):
        return None
    first, last = table.lines[0] - 1, table.lines[:HEAD_LINES][-1]
    if last > len(lines):
        return None
    holding = [i for i in range(first) if all(x in lines[i] for x in table.names[:20])]
    heading = "".join(f"{x}\n" for x in lines[holding[-1] : first]) if holding else ""
    values = [i for i, x in enumerate(table.columns[:20]) if is_value(x[0].as_py() or "")]
    with contextlib.suppress(csv.Error):
        width = len(next(csv.reader([lines[first]], delimiter=separator)))
        empty = table._replace(columns=[], lines=table.lines[:0])
        layout = Layout(empty, heading, width, values, pa.array(["", table.names[0]], TEXT))
        # The layout is trusted only if it gives the same cells as `split_text` did.
        found = _plain_columns("\n".join(lines[first:last]), layout) if values else None
        if found == [x[:HEAD_LINES] for x in table.columns]:
            return layout
    return None


def _end_of_lines(text: str, count: int) -> int:
    """Return where the first `count` lines of a text end, or its length if it has no more."""
    ends = itertools.islice(re.finditer("\n", text), count - 1, count)
    return next((x.start() for x in ends), len(text))


def _split_long(text: str, name: str, wanted: Sequence[Any], options: Options) -> SplitTable | None:
    """Split a text's head with `split_text` and the rest with PyArrow, or else return None."""
    cut, count = _end_of_lines(text, 2 * HEAD_LINES), 2 * HEAD_LINES
    if 2 * cut > len(text):
        return None
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            head = split_text(text[:cut], name, wanted, options)
        except ValueError:  # The cut may have fallen within a quoted cell.
            return None
    layout = _layout_of(head, text[:cut].split("\n"))
    if layout is None or head.lines[-1] != count:
        return None
    if len(text) > files.MOST_CELLS:
        files.require_small(name, cells=layout.width * text.count("\n"))
    if (rest := _plain_columns(text[cut + 1 :].rstrip("\n"), layout)) is None:
        return None
    for warning in said:
        warn(str(warning.message))
    columns = [pa.concat_arrays(list(x)) for x in zip(head.columns, rest, strict=True)]
    lines = np.concatenate([head.lines, count + 1 + np.arange(len(rest[0]))])
    return head._replace(columns=columns, lines=lines)


class TextSplitter:
    """Splits the texts of one table, and remembers their layouts for the texts that follow."""

    def __init__(self, wanted: Sequence[Any], options: Options) -> None:
        self._wanted, self._options = wanted, options
        self._layouts: list[Layout] = []
        self._unlearned: tuple[SplitTable, str] | None = None  # A lone file needs no layout.

    def split(self, text: str, name: str) -> SplitTable:
        """Return what `split_text` would, but warn only once of a row of units that texts share."""
        self._learn()
        for layout in self._layouts:
            if table := self._split_like(layout, text):
                return table
        is_long = len(text) > _LONG_TEXT
        table = _split_long(text, name, self._wanted, self._options) if is_long else None
        table = table or split_text(text, name, self._wanted, self._options)
        self._unlearned = table, text
        return table

    def _learn(self) -> None:
        if self._unlearned is not None:
            (table, text), self._unlearned = self._unlearned, None
            layout = _layout_of(table, text[: _end_of_lines(text, 2 * HEAD_LINES)].split("\n"))
            if layout and layout.heading:
                self._layouts = [layout, *self._layouts][:_MOST_LAYOUTS]

    def _split_like(self, layout: Layout, text: str) -> SplitTable | None:
        """Split a text that has the layout's heading, after a preamble of any length."""
        if (start := f"\n{text[:_LONG_TEXT]}".find(f"\n{layout.heading}")) < 0:
            return None
        start += len(layout.heading)
        first = text.count("\n", 0, start) + 1
        if first > HEAD_LINES or not (columns := _plain_columns(text[start:].rstrip("\n"), layout)):
            return None
        return layout.table._replace(columns=columns, lines=first + np.arange(len(columns[0])))
