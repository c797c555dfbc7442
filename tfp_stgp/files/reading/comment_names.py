"""Taking the columns' names from the comments above a table that has no header of its own."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .fixed_width import Span
from .header import folded

_MOST_LINES = 3  # over which a name may be spread
_MARK = re.compile(r"\s*(#+|%+|//)")
_LABEL = re.compile(r"(?i)^([#%]+) *(data[ _])?(columns?|fields|variables)( are)? *[:=]")
_NUMBERED = re.compile(r"(?i)\s*(?:col(?:umn)?\.? *)?(\d+) *[-:.)=] +(\S.*)")
_PHRASE = re.compile(r"\S+( \S+)*")


def without_label(line: str) -> str:
    """Return a comment with any "Columns:" before its names blanked out."""
    return _LABEL.sub(lambda match: match[1].ljust(match.end()), line)


def _comments(above: Sequence[str]) -> list[str]:
    """Return the comments that end these lines, last first, with their marks blanked out."""
    comments = []
    for line in reversed(above):
        if mark := _MARK.match(line):
            comments.append((" " * mark.end() + line[mark.end() :]).expandtabs())
        elif line.strip():
            break
    return comments


def _column_spans(lines: Sequence[str], width: int) -> list[Span]:
    """Return where each column's words stand, in those of the lines that have `width` words."""
    words = [[x.span() for x in re.finditer(r"\S+", line.expandtabs())] for line in lines]
    spans = np.array([x for x in words if len(x) == width]).reshape(-1, width, 2)
    return list(zip(spans[..., 0].min(0), spans[..., 1].max(0), strict=True)) if len(spans) else []


def _phrases_by_column(line: str, spans: Sequence[Span], is_last: bool) -> dict[int, str]:
    """Return the phrase that stands above each column, or nothing if the line is prose.

    In the last line, a phrase above several columns may have a word for each.
    """
    found: list[tuple[int, str]] = []
    for phrase in _PHRASE.finditer(line):
        gaps = [max(start - phrase.end(), phrase.start() - stop) for start, stop in spans]
        below, words = [i for i, gap in enumerate(gaps) if gap < -1], phrase[0].split()
        if len(below) < 2:
            found.append((int(np.argmin(gaps)), phrase[0]))
        elif is_last and len(words) == len(below):
            found += zip(below, (x.strip("(),") for x in words), strict=True)
        else:
            return {}
    return dict(found) if len(dict(found)) == len(found) else {}


def _by_position(comments: Sequence[str], spans: Sequence[Span]) -> list[list[str]]:
    """Return the parts of each column's name, from the top line down."""
    parts: list[list[str]] = [[] for _ in spans]
    start = next((i for i, x in enumerate(comments) if re.search(r"\w", x)), len(comments))
    has_gaps = False
    for count, line in enumerate(comments[start:][:_MOST_LINES] if spans else []):
        phrases, is_spread = _phrases_by_column(line, spans, not count), "  " in line.strip()
        # The last line may continue a single name. Any other line with no wide gap is prose.
        if not phrases or (count and not is_spread):
            break
        has_gaps |= is_spread
        for index, phrase in phrases.items():
            parts[index].insert(0, phrase)
    return parts if has_gaps and 2 * sum(map(bool, parts)) >= len(parts) else []


def _year_and_month(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return those names for the first two columns if that is plainly what they hold."""
    months = {row[1] for row in rows if re.fullmatch(r"(18|19|20)\d\d", row[0])}
    is_monthly = {x.lstrip("0") for x in months} == set(map(str, range(1, 13)))
    return ["year", "month"] if is_monthly else []


def _letters(name: Any) -> str:
    return re.sub(r"[\W_]", "", folded(name))


def names_in_comments(
    above: Sequence[str], lines: Sequence[str], width: int, wanted: Sequence[Any]
) -> list[str] | None:
    """Return a name for each of `width` columns, which is empty if it has none, or else None.

    The comments `above` the first `lines` of data may number the names, as in "Column 1: year", or
    put them over their columns, on up to three lines. A column takes the spelling in `wanted` that
    is its whole name, or one line of it.
    """
    comments = _comments(above)
    numbered = [(int(x[1]), x[2].strip()) for x in map(_NUMBERED.match, comments[::-1]) if x]
    if width > 1 and [number for number, _ in numbered] == list(range(1, width + 1)):
        parts = [[name] for _, name in numbered]
    elif not (parts := _by_position(comments, _column_spans(lines, width))):
        return None
    if not any(parts[:2]):
        rows = [x for x in map(str.split, lines) if len(x) == width]
        for own, name in zip(parts, _year_and_month(rows), strict=False):
            own.append(name)
    names = [" ".join(x) for x in parts]
    spellings = [
        {_letters(x) for x in (*own, "".join(own), f"column_{i}")} for i, own in enumerate(parts, 1)
    ]
    for name in wanted:
        holders = [i for i, own in enumerate(spellings) if _letters(name) in own - {""}]
        if len(holders) == 1 and folded(name) not in map(folded, names):
            names[holders[0]] = str(name)
    return names
