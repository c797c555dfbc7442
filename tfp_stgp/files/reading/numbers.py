"""Parsing numbers, with either decimal mark, and with any flags or thousands separators."""

import contextlib
import dataclasses
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import TEXT, Column, Kind, as_mask, matches
from .options import option, some

_MOST_WORDS = 8
# Letters after a number that mean estimated, provisional, revised, a break or unreliable. Others
# may be units. A flag ends its cell, so it is never the E of an exponent.
FLAG = r"(\d)( ?[EePpRr]| [bu]| [bdepu]{2,3})$"
_YES_AND_NO = {"1": ["true", "t", "yes", "y"], "0": ["false", "f", "no", "n"]}


def _number_pattern(decimal: str) -> str:
    """Return a regular expression for a number that has this decimal mark."""
    grouping = "[,' \u00a0\u202f’]" if decimal == "." else "[.' \u00a0\u202f’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+]?\d+)?$"


def decimal_mark(cells: pa.Array) -> str | None:
    """Return the decimal mark that most cells need, or None if every cell is read alike by both."""
    point, comma = (matches(cells, _number_pattern(mark)) for mark in ".,")
    points, commas = np.count_nonzero(point & ~comma), np.count_nonzero(comma & ~point)
    return None if not points + commas else "." if points >= commas else ","


def _floats(cells: pa.Array) -> np.ndarray:
    return np.array(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))


def _yes_and_no_as_digits(cells: pa.Array) -> pa.Array:
    """Replace yes and no, or true and false, by 1 and 0 if the column holds such labels.

    Other columns are left alone, because T is also a trace of rain, and N is north.
    """
    lower, kinds = pc.utf8_lower(cells), 0
    for digit, words in _YES_AND_NO.items():
        is_truth = pc.is_in(lower, pa.array(words, TEXT))
        lower, kinds = pc.if_else(is_truth, digit, lower), kinds + bool(pc.any(is_truth).as_py())
    # Beside both yes and no, another number is probably a code for no value.
    allowed = r"^[-+]?[\d.,]+$" if kinds == 2 else r"^[01]([.,]0*)?$"
    return lower if kinds and matches(lower.drop_null(), allowed).all() else cells


def _without_flags(cells: pa.Array) -> pa.Array:
    """Remove footnote marks and flags after numbers, and empty the cells that hold only a flag."""
    if not matches(cells, r"\D$").any():
        return cells
    cells = pc.replace_substring_regex(cells, r"(\d) ?[*#†‡]{1,3}$", r"\1")
    if matches(cells, r"\d$|\d[.,]\d|\d ").any():  # Otherwise 1E and 2E are labels.
        cells = pc.replace_substring_regex(cells, FLAG, r"\1")
    withheld = matches(cells, r"^(X|: [a-z]+)$")  # CDC writes the first, and Eurostat the second.
    numbers = cells.filter(matches(cells, r"^[-+.,]*\d"))
    if len(numbers) > withheld.sum() or len(pc.unique(numbers)) > 2:
        cells = pc.if_else(withheld, None, cells)
    return cells


def _refuse_words(column: Column, bad: np.ndarray, mark: str) -> None:
    """Raise an error for the cells in the mask `bad` [N], which are not numbers.

    A few words among many numbers may stand for no value, so the error offers `missing` for them.
    """
    text = column.text()
    words = pc.unique(text.filter(bad))[: _MOST_WORDS + 1].to_pylist()
    is_number = (as_mask(text.is_valid()) & ~bad) | (column.kinds() == Kind.NUMBER)
    numbers = len(pc.unique(column.labels().filter(is_number)))
    if not numbers and not any(x[0].isdigit() for x in words):
        why = f"is not a number, and nor is any other cell: the column holds {some(words, 3)}."
        column.refuse(bad, f"{why} Choose another column, or recode this one as numbers.")
    wanted = "a number with a decimal comma" if mark == "," else "a number"
    cure = "Correct it."
    are_few = len(words) <= min(_MOST_WORDS, numbers) or bad.sum() < is_number.sum() / 4
    can_paste = len(words) <= _MOST_WORDS and all(len(x) <= 40 and x.isprintable() for x in words)
    if are_few and can_paste:
        declared = column.options.also_missing(words)
        cure = f"Correct it or, if it means that there is no value, give {declared}."
    column.refuse(bad, f"is not {wanted}. {cure}")


def _from_text(column: Column) -> np.ndarray:
    """Return a column's text as floats [N], with NaN for cells that are missing or typed."""
    cells, given = column.text(), column.options.decimal
    suspect = column.separator == ";" or column.table_mark == ","  # 1.234 may be a whole number.
    likely = given or (decimal_mark(cells[:1000]) if suspect else ".")
    if likely == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(cells)
    # A spreadsheet may put an apostrophe, or a formula, around a number to keep it text.
    cells = pc.replace_substring_regex(cells, r"""^(?:'(.*)|="(.*)")$""", r"\1\2")
    if (full_width := matches(cells, "^[０-９．，＋－]+$")).any():
        cells = pc.if_else(full_width, pc.utf8_normalize(cells, "NFKC"), cells)
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    cells = _yes_and_no_as_digits(_without_flags(cells))
    mark = given or decimal_mark(cells)
    # In a workbook, or between commas, a "1,5" elsewhere is too little to make 1.234 whole.
    weak = column.table_mark == "," and column.separator in (",", None)
    if mark is None and not (weak and matches(cells, r"\.").any()):
        mark = column.table_mark
    if mark is None:
        column.refuse(
            matches(cells, "[.,]" if suspect else ",") & matches(cells, _number_pattern(".")),
            "may hold a decimal mark or a thousands separator. Say which mark is the decimal one: "
            f"{option('decimal', ',')}, or a point.",
        )
    mark = mark or "."
    bad = ~matches(cells, _number_pattern(mark)) & as_mask(cells.is_valid())
    if bad.any():
        _refuse_words(column, bad, mark)
    cells = pc.replace_substring_regex(cells, rf"[^-+\deEdD{mark}]|^\+", "")
    return _floats(pc.replace_substring_regex(pc.replace_substring(cells, ",", "."), "[dD]", "e"))


def _from_cells(column: Column) -> np.ndarray:
    """Return a column of text, with any typed numbers among it, as floats [N]."""
    kinds = column.kinds()
    column.refuse(
        ~np.isin(kinds, (Kind.EMPTY, Kind.TEXT, Kind.NUMBER)),
        "is a date or a time, where a number is needed. Correct it or, in "
        "a workbook, format the cell as a number.",
    )
    values = _from_text(column)
    if (typed := kinds == Kind.NUMBER).any():
        values[typed] = column.values(typed).astype(float)
    return values


def read_numbers(column: Column) -> np.ndarray:
    """Return a column as floats [N], with NaN for what is missing, or refuse its first bad cell."""
    typed = column.typed
    if typed is None:
        values = _from_cells(column)
    elif typed.dtype.kind in "biuf":
        values = typed.to_numpy(float, na_value=np.nan, copy=True)
    else:
        raise ValueError(
            f"Column {column.name!r} holds {typed.dtype}, where numbers are needed. Convert it or, "
            "in a workbook, format its cells as numbers."
        )
    for token in column.options.missing:
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):  # It may be a word.
            code = float(token.replace(",", "."))
            # A float32 column holds its codes only to seven digits.
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
    column.refuse(np.isinf(values), "is infinite. Correct it, or leave the cell empty.")
    return values


def read_part(column: Column) -> np.ndarray:
    """Return a part of a time as floats [N]. A short code for no value, such as 99, may be a real
    year here, so it is kept.
    """
    words = [x for x in column.options.missing if not re.fullmatch(r"\d{1,3}(\.0*)?", x)]
    options = dataclasses.replace(column.options, missing=words)
    return read_numbers(column._replace(options=options))


def read_counter(
    column: Column, what: str, least: int, most: int, whole: bool = True
) -> np.ndarray:
    """Return a part of a time as floats [N], and refuse any outside `least` to `most`.

    `what` names the part in the error, as in "a month".
    """
    values = read_part(column)
    bad = (values < least) | (values > most) | (whole & (values % 1 > 0))
    if bad.any():
        values[bad & np.isnan(read_numbers(column))] = np.nan
    column.refuse(bad & ~np.isnan(values), f"is not {what}, from {least} to {most}. Correct it.")
    return values
