"""Finding the rows at the edges of a table that are not data: units above, and notes below."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from .censoring import SIGN
from .column import is_word
from .header import is_value, value_columns
from .options import warn

_MOST_ABOVE, _MOST_BELOW, _SAMPLE = 5, 200, 50
_WIDTH = re.compile(r"\d*[sdnSDN]")  # as in the second line of an RDB file
_CLOSING = re.compile(r"\W*(end( of \w+)?|eof|eod|ende|fin)\W*", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|avg|m(ax|in)(imum)?):?", re.IGNORECASE)


def warn_of_lines(name: str, lines: np.ndarray, what: str) -> None:
    """Issue one warning for some line numbers of a file, if there are any. `what` ends the
    sentence.
    """
    if len(lines):
        more = f" (and {len(lines) - 1:,} more)" if len(lines) > 1 else ""
        warn(f"{name}, line {lines[0]}{more} {what}.")


def _cells(row: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [row[i] if i < len(row) else "" for i in columns]


def _starts_with_word_and_lacks_values(row: Sequence[str], columns: Sequence[int]) -> bool:
    """Return whether the first of a row's value `columns` holds a word, and most hold no value."""
    cells = _cells(row, columns)
    if any(map(is_value, row)):  # Beside a date or a number, a limit such as <0.5 is a value too.
        cells = [bare if is_value(bare := re.sub(SIGN, "", x)) else x for x in cells]
    return is_word(cells[0]) and 2 * sum(map(is_value, cells)) < len(cells)


def _is_widths(row: Sequence[str]) -> bool:
    """Return whether a row gives the columns' widths, as in 5s, 20d."""
    return all(_WIDTH.fullmatch(cell) for cell in row if cell)


def _is_units(row: Sequence[str], columns: Sequence[int]) -> bool:
    """Return whether a row is a rule, or has words where the value `columns` should have values."""
    if len(row) > 1 and set("".join(row)) == {"-"}:
        return True
    if not any(map(is_value, row)):
        return any(map(is_word, _cells(row, columns)))
    return len(columns) > 2 and _starts_with_word_and_lacks_values(row, columns)


def _is_note(row: Sequence[str], columns: Sequence[int], width: int) -> bool:
    """Return whether a row at the end of a table is a closing word, a total or a footnote."""
    if _CLOSING.fullmatch("".join(row)[:100]):
        return True
    if len(row) > 3 and ": " in row[0] and not any(row[1:]):  # Such as "Source: our office,,,".
        return not is_value(row[0])
    if columns[0] == 0:
        is_summary = bool(_SUMMARY.fullmatch(row[0]))
        return width > 1 and (is_summary or _starts_with_word_and_lacks_values(row, columns))
    return len(row) != width and not any(map(is_value, _cells(row, columns)))


def without_margins(
    kept: np.ndarray, row: Callable[[int], list[str]], lines: np.ndarray, name: str, named: bool
) -> np.ndarray:
    """Return the mask `kept` [N] without any units above or notes below, and warn of those.

    `row(i)` gives a row's cells, and `lines` [N] their line numbers. `named` says whether a header
    stands above them.
    """
    indices = np.flatnonzero(kept).tolist()
    sample = [row(i) for i in indices[len(indices) // 2 :][:_SAMPLE]]
    early = [row(i) for i in indices[: min(len(indices) // 2, _SAMPLE)]]
    columns = value_columns(early + sample)
    if not columns:
        return kept
    width = int(np.bincount([len(x) for x in early + sample]).argmax())
    kept, units = kept.copy(), []
    notes: list[int] = []
    for index in indices[:-1][: _MOST_ABOVE if named else 0]:
        if not _is_widths(row(index)):
            if not _is_units(row(index), columns):
                break
            units.append(index)
        kept[index] = False
    for index in reversed(np.flatnonzero(kept)[1:][-_MOST_BELOW:].tolist()):
        if not _is_note(row(index), columns, width):
            break
        if not _CLOSING.fullmatch("".join(row(index))[:100]):
            notes.insert(0, index)
        kept[index] = False
    warn_of_lines(name, lines[units], "holds no values, and is taken for a row of units")
    warn_of_lines(name, lines[notes], "is not like the rows above, and is taken for a footnote")
    return kept
