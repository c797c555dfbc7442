"""A fast way to split delimited text whose layout is already known.

`split_text` finds the header and the margins of any text, which is slow. The rest of a long file,
and further files with the same header, are usually just rows. PyArrow's CSV reader splits those.
Whatever is not plainly rows, such as a comment, a footnote or a stray quote, goes to `split_text`.
"""

import contextlib
import csv
import itertools
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from . import files
from .column import TEXT, is_word
from .header import HEAD_LINES, is_value
from .options import Options, collecting_warnings, warn
from .splitting import SplitTable, split_text

_LONG_TEXT = 2**20  # characters, from which only the head of a text goes to `split_text`
_SAMPLE_LINES = 500  # in that head
_RUN_BYTES = 2**22
_MOST_LAYOUTS = 32


class Layout(NamedTuple):
    """What further rows must have in common with a table that `split_text` has split."""

    table: SplitTable  # with no rows
    heading: str  # the lines from the header up to the first row, or "" if there is no header
    width: int  # the cells in a line, with any empty ones after a closing separator
    value_columns: list[int]  # those whose first cell is a number or a date
    suspect_starts: pa.Array  # the first cells of an empty row and of a repeated header


def _is_loosely_quoted(body: pa.Buffer, separator: str) -> bool:
    """Return whether a quote is unclosed or within a cell, where the two readers would differ."""
    ends = pa.array([0, len(body)], pa.int64()).buffers()[1]
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, ends, body])
    inner = rf'[^\n"\x{{{ord(separator):x}}}]'
    within = pc.match_substring_regex(whole, f'{inner}"{inner}')[0].as_py()
    return bool(within or _count(body, '"') % 2)


def _count(body: pa.Buffer, character: str) -> int:
    codes = np.frombuffer(body, np.uint8)
    blocks = (codes[i : i + _LONG_TEXT] for i in range(0, len(codes), _LONG_TEXT))
    return sum(np.count_nonzero(x == ord(character)) for x in blocks)


def _parsed(text: str, start: int, layout: Layout) -> list[pa.Array] | None:
    """Return the trimmed columns from an offset on, or None unless each line is one full row."""
    separator, names = str(layout.table.separator), list(map(str, range(layout.width)))
    # A long text is copied only once, and its ends are cut off in Arrow's view of that copy.
    closing = len(text[-1000:]) - len(text[-1000:].rstrip("\n"))
    body = pa.py_buffer(text.encode())[len(text[:start].encode()) : -closing or None]
    if text.find('"', start) >= 0 and _is_loosely_quoted(body, separator):
        return None
    try:
        table = pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=names, use_threads=len(body) > _LONG_TEXT),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
        )
    except (pa.ArrowInvalid, ValueError):
        return None
    if len(table) != _count(body, "\n") + 1:
        return None
    spaces = " \t\v\f\x1c\x1d\x1e\x1f".replace(separator, "")
    is_padded = not text.isascii() or any(text.find(x, start) >= 0 for x in spaces)

    def finished(column: pa.ChunkedArray) -> pa.Array:
        cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return pc.utf8_trim_whitespace(cells) if is_padded else cells

    if len(body) <= _LONG_TEXT:
        return list(map(finished, table.columns))
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(finished, table.columns))


def _plain_columns(
    text: str, start: int, layout: Layout, edges: np.ndarray | None = None
) -> list[pa.Array] | None:
    """Return the columns from an offset on, or None if `split_text` might leave a line out.

    `edges` are the rows that could be units or footnotes, by default the first and the last.
    """
    if (columns := _parsed(text, start, layout)) is None:
        return None
    width = len(layout.table.names)
    first, columns, spare = columns[0], columns[:width], columns[width:]
    if any(pc.max(pc.binary_length(x)).as_py() for x in spare):
        return None
    if text.find("#", start) >= 0 and pc.any(pc.starts_with(first, "#")).as_py():
        return None
    if pc.any(pc.is_in(first, layout.suspect_starts)).as_py():
        return None
    edges = np.array([0, len(first) - 1]) if edges is None else edges
    cells = {x for i in layout.value_columns for x in columns[i].take(edges).to_pylist()}
    return None if any(not is_value(x) and is_word(x) for x in cells) else columns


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
        found = _plain_columns("\n".join(lines[first:last]), 0, layout) if values else None
        if found == [x[:HEAD_LINES] for x in table.columns]:
            return layout
    return None


def _end_of_lines(text: str, count: int) -> int:
    """Return where the first `count` lines of a text end, or its length if it has no more."""
    ends = itertools.islice(re.finditer("\n", text), count - 1, count)
    return next((x.start() for x in ends), len(text))


def _split_long(text: str, name: str, wanted: Sequence[Any], options: Options) -> SplitTable | None:
    """Find a text's layout from its head, and split it with PyArrow, or else return None."""
    start = text[: _end_of_lines(text, _SAMPLE_LINES)]
    with collecting_warnings() as said:
        try:
            head = split_text(start, name, wanted, options)
        except ValueError:  # The cut may have fallen within the preamble, or in a quoted cell.
            return None
    layout = _layout_of(head, start.split("\n"))
    if layout is None or head.lines[-1] != _SAMPLE_LINES or 2 * len(head.lines) < _SAMPLE_LINES:
        return None
    if len(text) > files.MOST_CELLS:
        files.require_small(name, cells=layout.width * text.count("\n"))
    first = int(head.lines[0])
    offset = _end_of_lines(text, first - 1) + 1 if first > 1 else 0
    if (columns := _plain_columns(text, offset, layout)) is None:
        return None
    for message in said:
        warn(message)
    return head._replace(columns=columns, lines=first + np.arange(len(columns[0])))


def _body(text: str, layout: Layout) -> tuple[int, int] | None:
    """Return the offset and the line of the rows below the layout's heading, if a text has it."""
    if (start := f"\n{text[:_LONG_TEXT]}".find(f"\n{layout.heading}")) < 0:
        return None
    start += len(layout.heading)
    line = text.count("\n", 0, start) + 1
    return (start, line) if line <= HEAD_LINES else None


def _split_together(texts: Sequence[tuple[str, int, int]], layout: Layout) -> list[SplitTable]:
    """Split texts in one call, each given with its `_body`. Return none unless all are plain."""
    bodies = [text[start:].rstrip("\n") for text, start, _ in texts]
    counts = [x.count("\n") + 1 for x in bodies]
    starts = np.cumsum([0, *counts])
    edges = np.concatenate([starts[:-1], starts[1:] - 1])
    if (columns := _plain_columns("\n".join(bodies), 0, layout, edges)) is None:
        return []
    return [
        layout.table._replace(
            columns=[x.slice(start, count) for x in columns], lines=np.arange(line, line + count)
        )
        for (_, _, line), start, count in zip(texts, starts.tolist(), counts, strict=False)
    ]


class TextSplitter:
    """Splits the texts of one table, and remembers their layouts for the texts that follow.

    :param coming: the name and the bytes of each file that may be asked for, in order. A run of
        small files with one layout is split in one call, since each call has a fixed cost.
    """

    def __init__(
        self, wanted: Sequence[Any], options: Options, coming: Sequence[tuple[str, bytes]] = ()
    ) -> None:
        self._wanted, self._options, self._coming = wanted, options, coming
        self._places = {name: index for index, (name, _) in enumerate(coming)}
        self._tried = 0  # how many of the coming files have been passed, or tried in a run
        self._ready: dict[str, SplitTable] = {}
        self._layouts: list[Layout] = []
        self._unlearned: tuple[SplitTable, str] | None = None  # A lone file needs no layout.

    def split(self, text: str, name: str) -> SplitTable:
        """Return what `split_text` would, but warn only once of a row of units that texts share."""
        self._learn()
        for layout in self._layouts if name not in self._ready else ():
            if (body := _body(text, layout)) is not None:
                self._split_run(name, layout)
                if name in self._ready:
                    break
                if alone := _split_together([(text, *body)], layout):
                    return alone[0]
        if name in self._ready:
            return self._ready.pop(name)
        is_long = len(text) > _LONG_TEXT
        table = _split_long(text, name, self._wanted, self._options) if is_long else None
        table = table or split_text(text, name, self._wanted, self._options)
        self._unlearned = table, text
        return table

    def _learn(self) -> None:
        """Remember the layout of the last text that needed `split_text`."""
        if self._unlearned is not None:
            (table, text), self._unlearned = self._unlearned, None
            layout = _layout_of(table, text[: _end_of_lines(text, 2 * HEAD_LINES)].split("\n"))
            if layout and layout.heading:
                self._layouts = [layout, *self._layouts][:_MOST_LAYOUTS]

    def _split_run(self, name: str, layout: Layout) -> None:
        """Split the small files that have this layout, from the named one on."""
        if self._places.get(name, -1) < self._tried or len(self._places) < len(self._coming):
            return
        self._tried, run, size = self._places[name], {}, 0
        while self._tried < len(self._coming):
            other, data = self._coming[self._tried]
            if (size := size + len(data)) > _RUN_BYTES:
                break
            try:
                text = files.text(data, other, self._options)[0]
            except ValueError:  # It is refused when its turn comes.
                break
            if (body := _body(text, layout)) is None:
                break
            run[other], self._tried = (text, *body), self._tried + 1
        if len(run) > 1:
            self._ready.update(zip(run, _split_together(list(run.values()), layout), strict=False))
