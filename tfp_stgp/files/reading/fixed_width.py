"""Cutting lines into cells by the positions of their characters."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import matches
from .dates import is_date

WIDEST = 2000  # characters in a line that is cut by position
CURE = "If its fields have fixed widths, read it with `pandas.read_fwf`, and pass the result."
_NUMBER = r"[-+]?\d*[.,]?\d+\.?"
_RUN_TOGETHER = r"^-?[\d.]*\d[A-Z]?-9{2,}|^-?\d*\.\d+-\d"  # as in 12-9999 and 1.5-2.5
_SAMPLE = 5000  # lines

Span = tuple[int, int]  # the start and the stop of a slice of each line


def _occupied_spans(lines: Sequence[str]) -> list[Span]:
    """Return the stretches between the positions at which every line is blank."""
    used = np.zeros(max(map(len, lines)) + 1, bool)
    for line in lines:
        used[: len(line)] |= np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
    edges = np.flatnonzero(np.diff(used, prepend=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _holds_several_numbers(cell: str) -> bool:
    """Return whether a cell holds several numbers or codes, and few other words but flags."""
    words = cell.split()
    if len(words) < 2:
        return False
    others = [x for x in words if not re.fullmatch(_NUMBER, x)]
    if not others:
        return True
    count = sum(bool(re.fullmatch(r"[-+\w.]*\d[A-Z]?", x[:40])) for x in words)
    rest_are_flags = all(len(x) < 4 or re.search(r"\d", x) for x in others)
    return (count > 3 or (count > 1 and rest_are_flags)) and not is_date(cell)


def _touching_numbers(cells: Sequence[str]) -> list[Span] | None:
    """Return the fields of right-aligned numbers in cells, where wide ones touch their neighbours.

    A field ends where a word ends. The result is None unless each boundary is seen between two
    words in some cell, and each field holds only numbers with one count of decimal places.
    """
    ends = {tuple(x.end() for x in re.finditer(r"\S+", cell)) for cell in cells}
    stops = sorted(set(itertools.chain(*ends)))
    if not set(itertools.pairwise(stops)) <= {x for each in ends for x in itertools.pairwise(each)}:
        return None
    fields = list(itertools.pairwise([0, *stops]))
    for start, stop in fields:
        numbers = {cell[start:stop].strip() for cell in cells} - {"", "*" * (stop - start)}
        if not start and all(re.fullmatch(rf"[A-Z]\w{{{stop - 1}}}", x) for x in numbers):
            continue  # A line may start with a station's code.
        places = {len(x.partition(".")[2]) for x in numbers}
        if len(places) > 1 or not all(re.fullmatch(_NUMBER, x) for x in numbers):
            return None
    return fields


def _named_spans(header: str, lines: Sequence[str]) -> list[Span]:
    """Return the occupied spans. One that lacks a name or values joins a neighbour a space away."""
    spans = _occupied_spans([header, *lines])

    def lacks_a_side(start: int, stop: int) -> bool:
        unnamed = bool(header) and not header[start:stop].strip()
        return unnamed or not any(line[start:stop].strip() for line in lines)

    index = 0
    while index < len(spans):
        left = index > 0 and spans[index][0] - spans[index - 1][1] == 1
        right = index + 1 < len(spans) and spans[index + 1][0] - spans[index][1] == 1
        if (left or right) and lacks_a_side(*spans[index]):
            index = index - 1 if left else index
            spans[index : index + 2] = [(spans[index][0], spans[index + 1][1])]
        else:
            index += 1
    return spans


def cut_by_position(header: str, lines: Sequence[str]) -> tuple[list[str], list[list[str]]] | None:
    """Return the names and each line's cells, or None if the positions do not settle them.

    `header` is empty for a file that has none, and then so are the names.
    """
    names: list[str] = []
    spans: list[Span] = []
    is_padded = len(lines) > 2 and len({len(x.rstrip()) for x in lines}) == 1
    for start, stop in _named_spans(header, lines):
        cells, own = [line[start:stop] for line in lines], [header[start:stop].strip()]
        fields: list[Span] | None = [(0, stop - start)]
        if any(map(_holds_several_numbers, set(cells))):
            fields, own = _touching_numbers(cells) if is_padded else None, own[0].split()
        if fields is None or (header and (len(own) != len(fields) or not all(own))):
            return None
        names += own if header else []
        spans += [(start + a, start + b) for a, b in fields]
    rows = [[line[start:stop].strip() for start, stop in spans] for line in lines]
    return (names, rows) if len(spans) > 1 else None


def touching_fields(lines: pa.Array, words: pa.Array, name: str) -> list[list[str]] | None:
    """Return each line's cells if they are not its `words`, though every line has as many words.

    That happens by chance in lines that are padded to one length, where fields touch or are blank.
    """
    lengths, count = pc.min_max(pc.utf8_length(lines)).as_py(), len(words[0])
    if len(lines) < 3 or not lengths["min"] == lengths["max"] <= WIDEST:
        return None
    sample = lines.take(np.arange(0, len(lines), len(lines) // _SAMPLE + 1))
    is_padded = matches(sample, "^ |  ").any() and not matches(sample, r"\t").any()
    if not is_padded or len(_occupied_spans(sample.to_pylist())) == count:
        return None
    cut = cut_by_position("", lines.to_pylist())
    if cut and len(cut[1][0]) > count:
        return cut[1]
    if matches(words.values, _RUN_TOGETHER).any():
        raise ValueError(
            f"{name} has numbers that touch, and its lines do not show where each ends. {CURE}"
        )
    return None
