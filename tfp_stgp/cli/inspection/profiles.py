"""What one column holds: dates, numbers, times of day or text."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tfp_stgp.files.reading.censoring import has_limits, read_limits
from tfp_stgp.files.reading.codes import likely_codes
from tfp_stgp.files.reading.column import Column, Kind, is_word, matches, mostly
from tfp_stgp.files.reading.dates import TimeValues
from tfp_stgp.files.reading.header import is_coordinate
from tfp_stgp.files.reading.numbers import read_numbers
from tfp_stgp.files.reading.options import Options, listed
from tfp_stgp.files.reading.raw_table import taken
from tfp_stgp.files.reading.roles import is_clock, role_by_content
from tfp_stgp.files.reading.times import read_times

from .cures import Cured, offered, with_cures

DATES, NUMBERS, CLOCK, TEXT = "dates", "numbers", "clock", "text"
NESTED, EMPTY = "nested", "empty"
TIME_NAME = re.compile(r"(?i)time|date|datum|zeit|fecha|epoch|week|woche|period|^(t|ts|dt|ds)$")
_LIKE_A_NUMBER = r"""^['="]*[<>≤≥]?=? ?[-+−–]?[.,]?\d[\d.,' ]*([eEdD][-+]?\d+)?\W{0,3}\pL?$"""
_SAMPLE = 2000  # cells, spread over the column, that decide its kind


class Profile(NamedTuple):
    """A summary of one column."""

    name: str
    kind: str
    absent: int  # how many cells have no value
    values: np.ndarray | None = None  # [N] of numbers, with NaN for no value and for `codes`
    times: TimeValues | None = None  # of dates
    labels: pd.Series | None = None  # of text: how often each distinct cell occurs
    codes: tuple[Any, ...] = ()  # numbers and words that probably stand for no value
    read: Cured[Any] | None = None  # the options that dates or numbers needed, and the warnings
    has_limits: bool = False  # whether some numbers are limits, such as <0.5
    fault: str = ""  # why cells that look like dates or numbers could not be read


def _sample(column: Column) -> Column:
    """Return a column with only some evenly spaced cells."""
    count = len(column.cells)
    return column._replace(cells=taken(column.cells, np.arange(0, count, count // _SAMPLE + 1)))


def _read_dates(column: Column, given: Mapping[str, Any]) -> Cured[TimeValues]:
    """Read a time column. Numbers become dates if the reader suspects so and the name agrees."""

    def read(options: Options) -> TimeValues:
        return read_times(column._replace(options=options), None)

    found = with_cures(read, given)
    for message in found.warnings:
        form = offered(message).get("time_format")
        # A counter lies in the range of a spreadsheet's days more easily than in that of Unix time.
        if form and (form != "excel" or "dat" in column.name.lower()):
            again = with_cures(read, found.options | {"time_format": form})
            return again._replace(refusals=[*found.refusals, message])
    return found


def _as_dates(column: Column, sample: Column, given: Mapping[str, Any]) -> Profile | None:
    """Return the profile of a column of dates or durations, or None for any other."""
    if not (TIME_NAME.search(column.name) or role_by_content(sample.head(100)) == "date"):
        return None
    with contextlib.suppress(ValueError):
        tried = _read_dates(sample.head(200), given).result
        if tried.dated or tried.durations:
            try:
                found = _read_dates(column, given)
            except ValueError as error:
                return _as_text(column)._replace(fault=str(error))
            absent = int(np.isnan(found.result.values).sum())
            return Profile(column.name, DATES, absent, times=found.result, read=found)
    return None


def _holds_padded_codes(text: pa.Array) -> bool:
    """Return whether cells are codes such as 007 and 023, which are names and not numbers."""
    lengths = pc.unique(pc.utf8_length(text.drop_null())).to_pylist()
    is_padded = matches(text, r"^0\d\d").any() and not matches(text, r"[-+.,]").any()
    return bool(is_padded and len(lengths) == 1)


def _plain_numbers(column: Column) -> np.ndarray | None:
    """Return a text column's numbers [N] if every cell is a bare number, and otherwise None.

    This is the slow part of most profiles. It gives no warning, so it can run in a thread.
    """
    has_commas = column.separator == ";" or "," in (column.table_mark, column.options.decimal)
    if isinstance(column.cells, pd.Series) or has_commas or column.options.missing:
        return None
    with contextlib.suppress(pa.ArrowInvalid):
        pc.cast(column.cells[:_SAMPLE], pa.float64())  # A failure in every cell would be slow.
        values = pc.cast(column.cells, pa.float64()).to_numpy(zero_copy_only=False)
        return None if np.isinf(values).any() else np.asarray(values)
    return None


def _read_numbers(column: Column) -> tuple[np.ndarray, bool]:
    """Return a column's numbers [N], and whether some of them are limits such as <0.5."""
    try:
        return read_numbers(column), False
    except ValueError:
        if not has_limits(column):
            raise
        return read_limits(column)[0], True


def _as_numbers(
    column: Column, sample: Column, given: Mapping[str, Any], plain: np.ndarray | None
) -> Profile | None:
    """Return the profile of a column of numbers, or None. `plain` is from `_plain_numbers`."""
    text = sample.text()
    if not (np.any(sample.kinds() == Kind.NUMBER) or mostly(text, _LIKE_A_NUMBER)):
        return None
    if _holds_padded_codes(text):
        return None

    def read(options: Options) -> tuple[np.ndarray, bool]:
        return _read_numbers(column._replace(options=options)) if plain is None else (plain, False)

    try:
        found = with_cures(read, given)
    except ValueError as error:
        return _as_text(column)._replace(fault=str(error))
    (values, is_limited), declared = found.result, list(map(str, listed(given.get("missing"))))
    absent = int(np.isnan(values).sum())
    numbers = likely_codes(values, any_value=not is_coordinate(column.name))
    if numbers:
        values = np.where(
            np.isin(values.astype("float32"), np.array(numbers, "float32")), np.nan, values
        )
    words = [x for x in listed(found.options.get("missing")) if x not in declared and is_word(x)]
    result = Profile(column.name, NUMBERS, absent, values, read=found, has_limits=is_limited)
    return result._replace(codes=(*numbers, *words))


def _as_text(column: Column) -> Profile:
    counts = pc.value_counts(column.labels().drop_null())
    labels = pd.Series(counts.field("counts").to_numpy(), counts.field("values").to_pandas())
    kind = EMPTY if labels.empty else CLOCK if is_clock(column) else TEXT
    return Profile(column.name, kind, len(column.cells) - int(labels.sum()), labels=labels)


def _is_nested(cell: Any) -> bool:
    """Return whether a cell is a list, a record or bytes, as Parquet's may be."""
    return isinstance(cell, bytes) or not pd.api.types.is_hashable(cell)


def profiles_of(columns: Sequence[Column], given: Mapping[str, Any]) -> list[Profile]:
    """Return the profile of each column, which is read with the options that the user gave."""
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        numbers = pool.map(_plain_numbers, columns)
        return [_profile(x, given, y) for x, y in zip(columns, numbers, strict=True)]


def _profile(column: Column, given: Mapping[str, Any], plain: np.ndarray | None) -> Profile:
    sample = _sample(column)
    if isinstance(sample.cells, pd.Series) and any(map(_is_nested, sample.cells)):
        return Profile(column.name, NESTED, int(column.cells.isna().sum()))
    if not len(sample.labels().drop_null()):  # The few cells of a sparse column decide instead.
        filled = np.flatnonzero(column.labels().is_valid())
        sample = _sample(column._replace(cells=taken(column.cells, filled)))
    found = None
    if len(sample.cells) and not is_clock(sample):
        found = _as_dates(column, sample, given) or _as_numbers(column, sample, given, plain)
    return found or _as_text(column)
