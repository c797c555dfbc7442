"""Cutting the lines below a header into columns of text, each row with its line number."""

import contextlib
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from . import files, fixed_width, ghcn
from .column import TEXT, as_mask, is_word, matches
from .comment_names import names_in_comments, without_label
from .header import ALIGNED, HEAD_LINES, Header, folded, is_value, sniff
from .margins import warn_of_lines, without_margins
from .options import Options

_WIDE_GAP = r"\s{2,}|\t"
_HEAD_CHARACTERS = 2**20


class Records(NamedTuple):
    """The rows of a text, each as a list of cells, before their widths are checked."""

    cells: pa.Array  # a list of cells for each record
    lines: np.ndarray  # the number of each record's first line, from 1


class SplitTable(NamedTuple):
    """The names and the columns of a text or a sheet, with the line number of each row."""

    names: list[str]
    columns: list[pa.Array | pd.Series]  # text, or a workbook's cells if some are typed
    lines: np.ndarray
    separator: str | None
    from_1904: bool = False  # whether it is a workbook that counts its days from 1904


def records_of(rows: Sequence[Sequence[str]], lines: Sequence[int]) -> Records:
    return Records(pa.array(rows, pa.list_(TEXT)), np.array(lines, int))


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    """Raise the csv module's limit on a cell to ours for a while. A polygon can pass its own."""
    before = csv.field_size_limit(max(files.LONGEST_LINE, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _split_quoted(lines: pa.Array, first: int, separator: str, name: str) -> Records:
    """Split lines with the csv module, which allows separators and line ends within quotes.

    `first` is the number of the first line.
    """
    source = io.StringIO("\n".join(lines.to_pylist()))
    source_lines = (re.sub(rf'" +(?=[{re.escape(separator)}\n])', '"', x) for x in source)
    reader = csv.reader(source_lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, numbers = [], [first]
    try:
        with _long_cells():
            for row in reader:
                rows.append(row or [""])
                numbers.append(first + reader.line_num)
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {numbers[-1]}: a quotation mark is not closed, or text follows it "
            f'({error}). Write a mark inside a quoted cell as "".'
        ) from error
    return records_of(rows, numbers[:-1])


def _split_delimited(
    lines: pa.Array, first: int, separator: str, name: str, quotes: bool
) -> Records:
    """Split lines at a separator: quickly with Arrow, unless their quotes need the csv module."""
    cells = pc.split_pattern(lines, separator)
    if quotes:
        values = pc.ascii_trim_whitespace(cells.values)
        marks = pc.count_substring(values, '"').to_numpy()
        opens, closes = (as_mask(test(values, '"')) for test in (pc.starts_with, pc.ends_with))
        if np.any((marks > 0) & ~((marks == 2) & opens & closes)):
            comments = pc.starts_with(lines, "# ")
            return _split_quoted(pc.if_else(comments, "", lines), first, separator, name)
        cells = pa.ListArray.from_arrays(cells.offsets, pc.ascii_trim(values, '"'))
    return Records(cells, first + np.arange(len(lines)))


def _end_in_remarks(rows: Iterable[Sequence[str]], width: int) -> bool:
    """Return whether the rows longer than `width` all end in words after a last number.

    Otherwise the extra cells may come from a cell that was cut in two.
    """
    for row in rows:
        remark = next(filter(None, row[width:]))
        if not is_word(remark) or is_value(remark) or is_word(row[width - 1]):
            return False
    return True


def _with_remarks(words: pa.Array, count: int) -> pa.Array | None:
    """Return the rows as `count` cells and a remark, or None if remarks do not explain their
    widths.
    """
    widths = _widths(words)
    if widths.min() < count:
        return None
    if not _end_in_remarks(words.filter(widths > count).to_pylist(), count):
        return None
    rows = [[*row[:count], " ".join(row[count:])] for row in words.to_pylist()]
    return pa.array(rows, pa.list_(TEXT))


def _split_aligned(
    lines: pa.Array, first: int, header: str, name: str
) -> tuple[list[str] | None, Records]:
    """Return the names and the rows of text whose cells are separated by spaces.

    Spaces may also lie within a cell, or stand for an empty one.
    """
    trimmed = pc.utf8_trim_whitespace(lines)
    kept = ~matches(trimmed, r"^([-=+| ]*$|#)")
    lines, trimmed, numbers = lines.filter(kept), trimmed.filter(kept), first + np.flatnonzero(kept)
    header = re.sub(r"^\s*[#%]", lambda mark: " " * len(mark[0]), header)
    if '"' in header or matches(trimmed, '"').any():
        squeezed = pc.replace_substring_regex(pa.array([header.strip()], TEXT), r"\s+", " ")
        body = _split_quoted(pc.replace_substring_regex(trimmed, r"\s+", " "), 0, " ", name)
        names = _split_quoted(squeezed, 0, " ", name).cells.to_pylist()
        return (names[0] if header else None), Records(body.cells, numbers[body.lines])
    # Try any spaces as the separator, then only wide gaps, and then the characters' positions.
    words = pc.utf8_split_whitespace(trimmed)
    files.require_narrow(name, _widths(words).max(initial=0))
    every = np.ones(len(words), bool)
    kept = without_margins(every, lambda i: words[i].as_py(), numbers, name, bool(header))
    if not kept.all():
        lines, trimmed, words = (x.filter(kept) for x in (lines, trimmed, words))
        numbers = numbers[kept]
    if all(x.endswith(",") for x in header.split()[:-1]):
        header = header.replace(",", " ")
    names = header.split() or None
    widths = _widths(words)
    if np.all(widths == (len(names) if names else widths[:1])):
        rows = None if names or not len(lines) else fixed_width.touching_fields(lines, words, name)
        return names, records_of(rows, numbers.tolist()) if rows else Records(words, numbers)
    names = re.split(_WIDE_GAP, header.strip())
    if len(names) > 1:
        cells = pc.split_pattern_regex(trimmed, _WIDE_GAP)
        if np.all(_widths(cells) == len(names)):
            return names, Records(cells, numbers)
    usual = len(header.split()) or int(np.bincount(widths).argmax())
    if (cells := _with_remarks(words, usual)) is not None:
        return ([*header.split(), ""] if header else None), Records(cells, numbers)
    if max(len(header), pc.max(pc.utf8_length(lines)).as_py()) <= fixed_width.WIDEST:
        expanded = [line.expandtabs() for line in lines.to_pylist()]
        if cut := fixed_width.cut_by_position(header.expandtabs(), expanded):
            return cut[0] or None, records_of(cut[1], numbers.tolist())
    odd = int(np.argmax(widths != usual))
    raise ValueError(
        f"{name}, line {numbers[odd]} has {widths[odd]} values for {usual} columns, and they do "
        "not line up. Write NA in each empty cell and quote any that holds a space, or remove "
        f"the line. {fixed_width.CURE}"
    )


def _widths(cells: pa.Array) -> np.ndarray:
    """Return the number of cells in each row [N]."""
    return np.diff(cells.offsets.to_numpy())


def arrange(
    names: list[str] | None, records: Records, name: str, separator: str | None
) -> SplitTable:
    """Return records as columns, without empty lines, comments, units and notes.

    A row with too many cells is an error, and one with too few gets a warning.
    """
    offsets, lines = records.cells.offsets.to_numpy(), records.lines
    values = pc.utf8_trim_whitespace(records.cells.values)
    starts, widths = offsets[:-1], np.diff(offsets)
    filled_before = np.concatenate([[0], np.cumsum(pc.binary_length(values).to_numpy() > 0)])
    filled = np.diff(filled_before[offsets])  # How many cells of each record are not empty.
    files.require_narrow(name, max(widths.max(initial=0), len(names or ())))
    kept, firsts = filled > 0, values.take(starts)
    width = len(names) if names else int(np.bincount(widths[kept], minlength=1).argmax())
    if (marked := as_mask(pc.starts_with(firsts, "#"))).any():
        alone = (filled == 1) & (width > 1)
        comments = marked & ((widths != width) | matches(firsts, "^#+( |$)") | alone)
        kept &= ~comments
    files.require_small(name, cells=width * len(starts))

    def row(index: int) -> list[str]:
        return list(values[offsets[index] : offsets[index + 1]].to_pylist())

    if names:
        alike = np.flatnonzero(kept & as_mask(pc.equal(firsts, names[0])) & bool(names[0]))
        again = np.array([i for i in alike if row(i)[: len(names)] == names], int)
        warn_of_lines(name, lines[again], "repeats the header, and is left out")
        kept[again] = False
    kept = without_margins(kept, row, lines, name, bool(names))
    filled_within = filled_before[starts + np.minimum(widths, width)] - filled_before[starts]
    needed = max((i + 1 for i, x in enumerate(names or []) if x), default=width)
    long = kept & (filled > filled_within)
    if long.any() and _end_in_remarks(map(row, np.flatnonzero(long)), width):
        names = (names or [""] * width) + [""] * (widths[long].max() - width)
        width = len(names)
        files.require_small(name, cells=width * len(starts))
    elif long.any():
        hint = " A decimal comma needs quotes, or semicolons between cells."
        raise ValueError(
            f"{name}, line {lines[long][0]} has {widths[long][0]} cells, but the table has {width} "
            f"columns. Quote any cell that holds the separator, or remove the line."
            + (hint if separator == "," else "")
        )
    warn_of_lines(
        name, lines[kept & (widths < needed)], "is short of cells, so its last ones are missing"
    )
    starts, widths = starts[kept], widths[kept]
    ragged = widths.min(initial=width) < width
    positions = (pa.array(starts + i, mask=widths <= i if ragged else None) for i in range(width))
    columns = [values.take(x) for x in positions]
    names = names or [""] * width
    while len(names) > 1 and not names[-1] and not matches(columns[-1], ".").any():
        names, columns = names[:-1], columns[:-1]  # Lines that end in a separator.
    names = [x or f"column_{number}" for number, x in enumerate(names, 1)]
    return SplitTable(names, columns, lines[kept], separator)


def _require_few_cells(lines: pa.Array, separator: str, name: str) -> None:
    """Refuse too large a table before its cells are made, which takes the time and the memory."""
    lengths = pc.binary_length(lines).to_numpy()
    for index in np.flatnonzero(lengths > files.MOST_COLUMNS):
        line = re.sub(r'"[^"]*"', "x", lines[index].as_py())
        cells = line.split(None if separator == ALIGNED else separator, files.MOST_COLUMNS)
        files.require_narrow(f"{name}, line {index + 1}", len(cells))
    if lengths.sum() + len(lines) > files.MOST_CELLS:
        if separator == ALIGNED:
            counts = pc.count_substring_regex(lines, r"\S+")
        else:
            counts = pc.add(pc.count_substring(lines, separator), 1)
        files.require_small(name, cells=pc.sum(counts).as_py())


def split_text(text: str, name: str, wanted: Sequence[object], options: Options) -> SplitTable:
    """Return the table in the text of the file `name`.

    `wanted` names the columns that will be asked for, which helps to find the header.
    """
    if text.isspace() or not text:
        raise ValueError(f"{name} is empty.")
    if len(text) > files.MOST_CELLS:
        files.require_small(name, cells=text.count("\n"))
    lines = pc.split_pattern(pa.array([text], TEXT), "\n").values
    lengths = pc.binary_length(lines).to_numpy()
    if lengths.max() > files.LONGEST_LINE:
        raise ValueError(
            f"{name}, line {np.argmax(lengths > files.LONGEST_LINE) + 1} is past the limit for a "
            f"line, which is {files.LONGEST_LINE // 2**20} MiB. Give each observation a line."
        )
    fitting = int(np.searchsorted(np.cumsum(lengths[:HEAD_LINES]), _HEAD_CHARACTERS))
    head = lines[: max(fitting, 5)].to_pylist()
    if not any(map(folded, head)):
        raise ValueError(f"{name} has no table in its first {HEAD_LINES:,} lines.")
    if ghcn.is_ghcn(head):
        columns, numbers = ghcn.read_ghcn(lines, name, wanted, options)
        return SplitTable(list(columns), list(columns.values()), numbers, None)
    head = list(map(without_label, head))
    separator, header = sniff(head, wanted, options.separator)
    _require_few_cells(lines, separator, name)

    def split(header: Header) -> tuple[list[str] | None, Records]:
        body = lines[header.body :]
        if separator != ALIGNED:
            return header.names, _split_delimited(
                body, header.body + 1, separator, name, '"' in text
            )
        title = "" if header.line is None else head[header.line]
        return _split_aligned(body, header.body + 1, title, name)

    def split_below_comments(start: int) -> tuple[list[str] | None, Records]:
        """Split the lines from `start` as data, and look for their names in the comments above."""
        start = next(
            (i for i in range(start, len(head)) if re.match(r"\s*[^\s#%]", head[i])), start
        )
        records = split(Header(None, None, start))[1]
        width = int(np.bincount(_widths(records.cells)[:HEAD_LINES], minlength=1).argmax())
        return names_in_comments(head[:start], head[start:], width, wanted), records

    if header.line is None:
        return arrange(*split_below_comments(header.body), name, separator)
    try:
        names, records = split(header)
    except ValueError:
        # The wanted names may stand in a comment that is prose, or only a part of the header.
        if not re.match(r"\s*[#%]", head[header.line]):
            raise
        names, records = split_below_comments(header.body)
    return arrange(names, records, name, separator)
