"""The fixed-width files of NOAA's Global Historical Climatology Network, which have no header.

A line of GHCN-Daily (.dly) holds a month of one element at one station, and a line of GHCN-Monthly
(.dat) holds a year. Each value takes five characters, and is followed by three one-letter flags.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from . import files
from .column import TEXT, Column, matches
from .header import folded
from .options import Options, listed, option

_VALUE = r"(?:(?: {4}\d| {3}[-\d]\d| {2}[-\d]\d\d| [-\d]\d{3}|[-\d]\d{4})[ -~]{3})"
_DAILY = rf"[-\w]{{11}}\d{{4}}(0[1-9]|1[0-2])[A-Z][A-Z\d*]{{3}}{_VALUE}"
_MONTHLY = rf"[-\w]{{11}}\d{{4}}[A-Z]{{4}}{_VALUE}"
_FLAGS = ("mflag", "qflag", "sflag")  # of the measurement, its quality and its source
_PASSED = "ok"  # This stands for a blank quality flag, so that `where` can ask for it.


def is_ghcn(head: Sequence[str]) -> bool:
    """Return whether a file's first lines start as GHCN's do."""
    first = next((x for x in head if x.strip()), "")
    return bool(re.match(f"{_DAILY}{{2}}|{_MONTHLY}{{2}}", first))


def _field(characters: np.ndarray) -> pa.Array:
    """Return each row of an array of bytes [N, width] as trimmed text."""
    rows = np.ascontiguousarray(characters).view(f"S{characters.shape[1]}").ravel()
    return pc.ascii_trim_whitespace(pa.array(rows).cast(TEXT))


def read_ghcn(
    lines: pa.Array, name: str, wanted: Sequence[Any], options: Options
) -> tuple[dict[str, Any], np.ndarray]:
    """Return the columns id, element, time and value, and the line of each row.

    There is a row for each value that is not -9999. A flag is a column too if it is `wanted`.
    """
    numbers = np.flatnonzero(matches(lines, r"\S")) + 1
    lines = pc.ascii_rtrim_whitespace(lines.take(numbers - 1))
    is_daily = bool(re.match(_DAILY, lines[0].as_py()))
    pattern, start, count = (_DAILY, 21, 31) if is_daily else (_MONTHLY, 19, 12)
    files.require_small(name, cells=4 * count * len(lines))
    lines = pc.ascii_rpad(lines, start + 8 * count)
    if not (fits := matches(lines, f"^{pattern}{{{count}}}$")).all():
        raise ValueError(
            f"{name}, line {numbers[fits.argmin()]} is not a line of GHCN's {count} values like "
            "the first, so the file is truncated or was edited. Copy it again, or remove the line."
        )
    characters = np.frombuffer("".join(lines.to_pylist()).encode(), "S1").reshape(len(lines), -1)
    slots = characters[:, start:].reshape(-1, 8)
    line, slot = np.divmod(np.arange(len(slots)), count)
    months = 12 * (np.asarray(_field(characters[:, 11:15]).cast(pa.int64())) - 1970)
    if is_daily:
        months = (months + np.asarray(_field(characters[:, 15:17]).cast(pa.int64())) - 1)[line]
        times = months.astype("M8[M]").astype("M8[D]") + slot
    else:
        months = months[line] + slot
        times = months.astype("M8[M]")
    values = _field(slots[:, :5])
    kept = ~matches(values, "^-9999$") & (times.astype("M8[M]").astype(int) == months)
    line, slots = line[kept], slots[kept]
    columns = {
        "id": _field(characters[:, :11]).take(line),
        "element": _field(characters[:, start - 4 : start]).take(line),
        "time": pd.Series(times[kept].astype("M8[us]")),
        "value": values.filter(kept),
    }
    flags = {flag: _field(slots[:, i : i + 1]) for i, flag in enumerate(_FLAGS, 5)}
    flags["qflag"] = pc.replace_substring_regex(flags["qflag"], "^$", _PASSED)
    columns |= {flag: cells for flag, cells in flags.items() if flag in map(folded, wanted)}
    if "qflag" not in columns:
        failed = slots[:, 6] != b" "
        for key in filter(options.where.__contains__, ("id", "element")):
            chosen = pa.array([str(x).upper() for x in listed(options.where[key])], TEXT)
            failed &= np.asarray(pc.is_in(columns[key], chosen))
        column = Column(
            "value", columns["value"], lambda i: f"{name}, line {numbers[line[i]]}", options
        )
        cure = option("where", options.where | {"qflag": _PASSED})
        column.warn(failed, f"failed a quality check, but is used. To leave it out, give {cure}.")
    return columns, numbers[line]
