"""Joining the tables of several files into one, with their columns matched by name.

Cells are joined before they are parsed, so one file's 13/02/2020 settles another's 01/02/2020.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from . import files, netcdf
from .column import TEXT, Column, matches
from .contents import ROWS_PER_FILE, Contents
from .header import bare, folded
from .numbers import decimal_mark, read_numbers
from .options import Options, some, warn
from .points import is_geographic

FILE = "file"  # the column that holds each row's file
_MOST_REPORTED = 5  # groups of columns that some files lack


def main_table(parts: Sequence[Contents], wanted: Sequence[Any]) -> Contents:
    """Return a file of the kind that holds the most wanted names or, failing that, most rows."""
    kinds = collections.defaultdict(list)
    for part in parts:
        kinds[tuple(part.names)].append(part)

    def merit(names: tuple[Any, ...]) -> tuple[int, int]:
        held = set(map(bare, names)).intersection(map(bare, wanted))
        return len(held), sum(len(x.rows) for x in kinds[names])

    return kinds[max(kinds, key=merit)][0]


def is_same_kind(names: Sequence[Any], main: Contents, wanted: Sequence[Any]) -> bool:
    """Return whether a file has all the wanted columns of the main one, or half of all theirs."""
    if list(names) == main.names:
        return True
    own, usual = set(map(bare, names)), set(map(bare, main.names))
    needed = usual.intersection(map(bare, wanted))
    return bool(needed and needed <= own) or 2 * len(own & usual) >= min(len(own), len(usual))


def _matched(parts: Sequence[Contents]) -> dict[Any, tuple[Any, dict[int, Any]]]:
    """Return each joined column's name, and its cells in each file that has it, by file's index.

    Case and spaces in a name are ignored, unless they tell two columns of one file apart.
    """
    headers = {tuple(x.names) for x in parts}
    counts = [collections.Counter(map(folded, set(names))) for names in headers]
    exact = {name for count in counts for name in count if count[name] > 1}
    keys = {}
    for names in headers:
        spelled = [x if folded(x) in exact else folded(x) for x in names]
        occurrences: Any = collections.defaultdict(itertools.count)  # One file may repeat a name.
        keys[names] = [(x, next(occurrences[x])) for x in spelled]
    columns: dict[Any, tuple[Any, dict[int, Any]]] = {}
    for index, part in enumerate(parts):
        for key, name, cells in zip(keys[tuple(part.names)], part.names, part.cells, strict=True):
            columns.setdefault(key, (name, {}))[1][index] = cells
    return columns


def _warn_of_differences(
    columns: Sequence[tuple[Any, dict[int, Any]]], names: Sequence[str], table: str
) -> None:
    """Name the columns that some files lack, and the files."""
    groups = collections.defaultdict(list)
    for column, held in columns:
        if len(held) < len(names):
            groups[tuple(held)].append(column)
    sentences = []
    for holders, lacked in list(groups.items())[:_MOST_REPORTED]:
        having = set(holders)
        is_rare = 2 * len(having) < len(names)
        shown = [x for i, x in enumerate(names) if (i in having) == is_rare]
        sentences.append(f"{some(lacked)} {'only' if is_rare else 'not'} in {some(shown, 3)}")
    if others := [x for lacked in list(groups.values())[_MOST_REPORTED:] for x in lacked]:
        sentences.append(f"{some(others)} in only some")
    if sentences:
        warn(
            f"The columns of {table} differ between files: {'; '.join(sentences)}. Where a file "
            "lacks a column, its rows have no value there."
        )


def _concatenated(held: Mapping[int, Any], starts: np.ndarray) -> Any:
    """Return one column from its cells in some files. File i starts at the row `starts[i]`."""
    if not any(isinstance(x, pd.Series) for x in held.values()):
        lengths = enumerate(np.diff(starts))
        return pa.concat_arrays([held[i] if i in held else pa.nulls(n, TEXT) for i, n in lengths])
    pieces = {i: x if isinstance(x, pd.Series) else x.to_pandas() for i, x in held.items()}
    if len({x.dtype for x in pieces.values()}) > 1:  # A column of no values has no say in the type.
        pieces = {i: x for i, x in pieces.items() if x.notna().any()} or pieces
    kinds = {x.dtype.kind for x in pieces.values()}
    if len(kinds) > 1 and not kinds <= set("iuf"):
        pieces = {i: x.astype(object) for i, x in pieces.items()}
    joined = pd.concat(pieces.values(), ignore_index=True)
    if len(joined) == starts[-1]:
        return joined
    rows = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in pieces])
    return joined.set_axis(rows).reindex(pd.RangeIndex(starts[-1]))


def _with_decimal_points(part: Contents, options: Options) -> Contents:
    """Rewrite a text file's numbers with decimal points, if the file has decimal commas."""
    if part.separator is None or not len(part.rows):
        return part
    mark = decimal_mark(pa.concat_arrays([x[:1000] for x in part.cells[:200]]))
    if mark == "." or (mark is None and part.separator != ";"):
        return part
    cells = list(part.cells)
    for index, name in enumerate(part.names):
        if matches(cells[index], r"^[-+]?[\d.]*,\d|^[-+]?\d+\.\d{3}$").any():
            named = (name, cells[index], lambda row: part.row_name(part.rows[row]), options)
            column = Column(*named, separator=part.separator, table_mark=mark)
            if mark is None:  # Its 1,234 could be either, so an error asks which.
                read_numbers(column)
            with contextlib.suppress(ValueError):  # It holds words too, and is not numbers.
                cells[index] = pc.cast(pa.array(read_numbers(column), from_pandas=True), TEXT)
    return part._replace(cells=cells)


def _shared_labels(parts: Sequence[Contents], options: Options) -> netcdf.Labels:
    """Return what the files say of their columns. They must agree on units and on the CRS."""
    first = next((x for x in parts if x.labels.georeference), parts[0])
    own, units = first.labels.georeference, first.labels.units
    for part in parts:
        theirs, stated = part.labels.georeference, part.labels.units
        # Times have been decoded, so each file may count them from its own date.
        unlike = [x for x, y in units.items() if stated.get(x, y) != y and " since " not in y]
        differing = [f"the units of {x!r}" for x in unlike]
        if own and theirs and str(own.crs) != str(theirs.crs):
            differing.append("their coordinate reference system")
        if options.time_format == "excel" and part.from_1904 != first.from_1904:
            differing.append("the year from which they count days")
        if differing:
            raise ValueError(
                f"{first.name} and {part.name} differ in {differing[0]}. Convert one of them, or "
                "read them apart."
            )
    return first.labels


def _with_varying_places(labels: netcdf.Labels, columns: Mapping[Any, Any]) -> netcdf.Labels:
    """Make the coordinates the default `space`, if each file is of one place and they differ."""
    own = labels.georeference
    if labels.space or own is None or not all(x in columns for x in own.columns):
        return labels
    if all(pd.Series(columns[x]).nunique() < 2 for x in own.columns):
        return labels
    return labels._replace(space=own.columns, degrees=is_geographic(own.crs))


def _repeated(labels: Sequence[str | None], lengths: np.ndarray, is_typed: bool) -> Any:
    """Return a column that holds each file's label in each of its rows."""
    cells = pa.array(labels, TEXT)
    if is_typed and all(re.fullmatch(r"0|-?[1-9]\d{0,14}", x) for x in labels if x is not None):
        cells = cells.cast(pa.int64())
    cells = cells.take(np.repeat(np.arange(len(labels)), lengths))
    return cells.to_pandas() if is_typed else cells


def joined(
    parts: Sequence[Contents],
    names: Sequence[str],
    added: Mapping[str, Sequence[str | None]],
    name: str,
    options: Options,
) -> Contents:
    """Return the rows of all the files, in order.

    :param names: the short name of each file, for warnings.
    :param added: further columns, each with one value for each file. They come last.
    :param name: what messages call the whole table.
    """
    separators = {x.separator for x in parts if x.separator}
    if len(separators) > 1 and options.decimal is None:
        parts, separators = [_with_decimal_points(x, options) for x in parts], {","}
    labels, matched = _shared_labels(parts, options), list(_matched(parts).values())
    lengths = np.array([len(x.rows) for x in parts])
    starts = np.concatenate([[0], np.cumsum(lengths)])
    files.require_narrow(name, len(matched))
    files.require_small(name, cells=int(starts[-1]) * len(matched))
    _warn_of_differences(matched, names, name)
    is_typed = all(x.frame is not None for x in parts)
    columns = [(column, _concatenated(held, starts)) for column, held in matched]
    columns += [(x, _repeated(y, lengths, is_typed)) for x, y in added.items()]
    # A column of points goes last, and is no part of the frame.
    geometry = next((x.geometry for x in parts if x.geometry is not None), None)
    hidden = [x for x in columns if x[0] == geometry and labels.space]
    columns = [x for x in columns if not (x[0] == geometry and labels.space)]
    frame = None
    if is_typed:
        frame = pd.DataFrame({i: cells for i, (_, cells) in enumerate(columns)}, copy=False)
        frame = frame.set_axis([column for column, _ in columns], axis=1)
    return Contents(
        name,
        names=[column for column, _ in columns + hidden],
        cells=[cells for _, cells in columns + hidden],
        rows=np.concatenate([i * ROWS_PER_FILE + np.asarray(x.rows) for i, x in enumerate(parts)]),
        frame=frame,
        labels=_with_varying_places(labels, dict(columns)),
        geometry=geometry,
        guessed_bytes=next((x.guessed_bytes for x in parts if x.guessed_bytes), None),
        separator=min(separators, default=None),
        from_1904=parts[0].from_1904,
        files=tuple((x.name, x.row_word) for x in parts),
    )
