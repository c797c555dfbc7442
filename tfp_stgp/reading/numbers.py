"""Reading numbers, with either decimal mark."""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .column import TEXT, Column, Kind, flags, matches
from .options import option

_SENTINELS = [
    # Two to seven nines, with the point anywhere after the second: -99, -99.9, -999 and so on.
    *(-(10**digits - 1) / 10**places for digits in range(2, 8) for places in range(digits - 1)),
    *(999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, -32767.0, -32768.0, 32767.0, 65535.0),
    *(-888.0, -8888.0, -7777.0, 1e20, 1e30, -1e30, 9.96921e36, -9.96921e36),
]
_TRUTHS = {"1": ["true", "t", "yes", "y"], "0": ["false", "f", "no", "n"]}


def _grammar(decimal: str) -> str:
    grouping = "[,' \u00a0\u202f’]" if decimal == "." else "[.' \u00a0\u202f’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({grouping}\d{{3}})+)"
    return rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eEdD][-+]?\d+)?$"


def decimal_mark(cells: pa.Array) -> str | None:
    """The mark that most cells need, if any cell needs one."""
    point, comma = (matches(cells, _grammar(mark)) for mark in ".,")
    points, commas = np.count_nonzero(point & ~comma), np.count_nonzero(comma & ~point)
    return None if not points + commas else "." if points >= commas else ","


def _floats(cells: pa.Array) -> np.ndarray:
    return np.array(pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False))


def _from_text(column: Column) -> np.ndarray:
    cells, given = column.text(), column.options.decimal
    suspect = column.separator == ";" or column.table_mark == ","  # 1.234 may be a whole number.
    likely = given or (decimal_mark(cells[:1000]) if suspect else ".")
    if likely == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(cells)
    # A spreadsheet may put an apostrophe, or a formula, around a number to keep it text.
    cells = pc.replace_substring_regex(cells, r"""^(?:'(.*)|="(.*)")$""", r"\1\2")
    cells = pc.replace_substring_regex(cells, "^[−–]", "-")
    for digit, words in _TRUTHS.items():
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(words, TEXT)), digit, cells)
    mark = given or decimal_mark(cells)
    # In a workbook, or between commas, a "1,5" elsewhere is too little to make 1.234 whole.
    weak = column.table_mark == "," and column.separator in (",", None)
    if mark is None and not (weak and matches(cells, r"\.").any()):
        mark = column.table_mark
    if mark is None:
        column.refuse(
            matches(cells, "[.,]" if suspect else ",") & matches(cells, _grammar(".")),
            "may hold a decimal mark or a thousands separator. Say which mark is the decimal one: "
            f"{option('decimal', ',')}, or a point.",
        )
    mark = mark or "."
    bad = ~matches(cells, _grammar(mark)) & flags(cells.is_valid())
    if bad.any():
        wanted = "a number with a decimal comma" if mark == "," else "a number"
        cure = option("missing", cells[int(bad.argmax())].as_py()[:20])
        why = f"is not {wanted}. Correct it or, if it means that there is no value, give {cure}."
        column.refuse(bad, why)
    cells = pc.replace_substring_regex(cells, rf"[^-+\deEdD{mark}]|^\+", "")
    return _floats(pc.replace_substring_regex(pc.replace_substring(cells, ",", "."), "[dD]", "e"))


def _from_cells(column: Column) -> np.ndarray:
    """Text, with any typed numbers among it."""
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
    """Floats, with NaN for what is missing."""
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
        with contextlib.suppress(ValueError):  # It may be a word.
            code = float(token.replace(",", "."))
            # A float32 column holds its codes only to seven digits.
            values[(values == code) | (values == float(np.float32(code)))] = np.nan
    column.refuse(np.isinf(values), "is infinite. Correct it, or leave the cell empty.")
    return values


def warn_of_sentinels(column: Column, values: np.ndarray) -> None:
    """A usual code for no value, far from all the other values."""
    seen = values[~np.isnan(values)]
    for code in {seen.min(), seen.max()} if len(seen) else ():
        if not np.isclose(code, _SENTINELS, rtol=1e-6, atol=0).any():
            continue
        rest = seen[seen != code]
        if len(rest):
            apart = np.abs(rest - code).min() > 0.5 * np.ptp(rest) or code < 0 <= rest.min()
        else:
            apart = abs(code) > 900
        shown = int(code) if code == int(code) and abs(code) < 1e9 else float(f"{code:.7g}")
        column.warn(
            apart & (values == code),
            "looks like a code for a missing value, but is used as a number. If it is one, give "
            f"{option('missing', shown)}.",
        )
