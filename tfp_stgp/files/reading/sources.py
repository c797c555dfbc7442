"""Loading any source of a table: an object in memory, a file, or many files.

A file's content decides its format, and not its name.
"""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from . import archives, columnar, files, geojson, joining, members, netcdf, vectors
from .column import TEXT, Column
from .contents import Contents, of_cells, of_frame, of_shapes, with_points
from .delimited import TextSplitter
from .header import bare, folded
from .joining import FILE
from .matching import rows_where
from .members import Member
from .options import Options, collecting_warnings, some, warn
from .workbooks import read_workbook

UNNAMED, _STANDARD_INPUT = "the table", "standard input"
# These formats are opened where they lie, so only the part that is read must be small.
_READ_IN_PLACE = netcdf.SIGNATURES + vectors.SIGNATURES + columnar.SIGNATURES
_BLANK = re.compile(rb"(\xef\xbb\xbf|\xff\xfe)?\s*")
_DEEPEST_ARCHIVE = 3
_MOST_FILES_WARNED_OF = 3


class _File(NamedTuple):
    """A file that holds one table, with any gzip or archive around it removed."""

    member: Member
    source: Path | bytes
    options: Options  # `sheet` is None if it was used to choose this file from an archive.


def load(source: Any, wanted: Sequence[Any], options: Options) -> Contents:
    """Return the names and cells of a source.

    :param wanted: the columns that will be asked for, which help to find the header.
    """
    if isinstance(source, Contents):
        return source
    if netcdf.is_xarray(source):
        return _of_dataset(source, UNNAMED, wanted, options, is_file=False)
    if isinstance(source, pd.DataFrame):
        is_geo = hasattr(source, "to_crs")  # Then its predictions are a GeoDataFrame too.
        contents = of_frame(source if is_geo else pd.DataFrame(source), UNNAMED)
        return with_points(contents, source, getattr(source, "crs", None))
    if isinstance(source, pd.Series | Mapping):
        return of_frame(pd.DataFrame(source), UNNAMED)
    if columnar.is_table(source):
        stored = [columnar.of_object(source, UNNAMED)]
        return of_frame(columnar.read(stored, wanted, options, files.Budget(UNNAMED))[0], UNNAMED)
    if hasattr(source, "read") or isinstance(source, str) and source == "-":
        name = UNNAMED if hasattr(source, "read") else _STANDARD_INPUT
        data = files.contents(source, name)
        return _of_files([Member(name, name, 0, lambda: data)], name, wanted, options, False)
    if isinstance(source, Iterator):  # `Path.glob` gives one, in no order.
        source = sorted(source, key=str)
    if members.is_several(source):
        name = members.name_of(source)
        return _of_files(members.on_disk(source, name), name, wanted, options, True)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "A table must be a pandas DataFrame or a file's path, or a list of paths, a table of "
            f"polars or Arrow, or an xarray Dataset or DataArray, not {type(source).__name__}."
        )
    name, path = os.fspath(source), Path(source).expanduser()
    return _of_files([Member(path.name, name, 0, path)], name, wanted, options, False)


def _of_dataset(
    dataset: Any, name: str, wanted: Sequence[Any], options: Options, is_file: bool
) -> Contents:
    frame, labels = netcdf.flattened(dataset, name, wanted, options, is_file)
    return of_frame(frame, name)._replace(labels=labels)


def _unpacked(
    found: Sequence[Member], options: Options, budget: files.Budget, depth: int = 0
) -> Iterator[_File]:
    """Yield the files that hold tables, with each archive replaced by the files within it."""
    starts = [files.first_bytes(x.source) if isinstance(x.source, Path) else b"" for x in found]
    in_place = [x.startswith(_READ_IN_PLACE) for x in starts]
    # The stated sizes refuse too large a table before any of it is read.
    budget.require_room(sum(x.size for x, stays in zip(found, in_place, strict=True) if not stays))
    for member, stays in zip(found, in_place, strict=True):
        if stays and isinstance(member.source, Path):
            yield _File(member, member.source, options)
            continue
        data = member.read(budget)
        held = archives.members_of(data, member.name)
        if held is None or vectors.is_zipped_shapefile(data, member.name):
            budget.spend(len(data))
            yield _File(member, data, options)
            continue
        if depth == _DEEPEST_ARCHIVE:
            raise ValueError(f"{member.name} lies within too many archives. Unpack it first.")
        held, used_sheet = archives.tables_among(held, member.name, options)
        if len(found) > 1:
            held = [x._replace(path=f"{member.path}/{x.path}") for x in held]
        inner = dataclasses.replace(options, sheet=None) if used_sheet else options
        yield from _unpacked(held, inner, budget, depth + 1)


def _of_file(file: _File, wanted: Sequence[Any], splitter: TextSplitter) -> Contents:
    """Return the contents of a file in any format but the columnar ones."""
    (member, source, options), start = file, files.first_bytes(file.source)
    name = member.name
    if start.startswith(netcdf.SIGNATURES):
        with netcdf.opened(source, name, wanted, options) as dataset:
            return _of_dataset(dataset, name, wanted, options, is_file=True)
    if (
        isinstance(source, Path)
        or start.startswith(vectors.SIGNATURES)
        or vectors.is_zipped_shapefile(source, name)
    ):
        shapes = vectors.read_points(source, name, options)
        return of_shapes(shapes, getattr(shapes, "crs", None), name)
    if geojson.is_geojson(source):
        return of_shapes(*geojson.read_points(source, name, options), name)
    if start.startswith(archives.ZIP_SIGNATURES):
        return of_cells(read_workbook(source, name, wanted, options), name, "row")
    text, is_guessed = files.text(source, name, options)
    contents = of_cells(splitter.split(text, name), name, "line")
    return contents._replace(guessed_bytes=source if is_guessed else None)


def _read_columnar(
    found: Sequence[_File], wanted: Sequence[Any], options: Options, budget: files.Budget
) -> dict[int, Contents]:
    """Return the contents of the columnar files, by their index. They share a choice of columns."""
    stored = {
        index: columnar.of_file(file.source, file.member.name)
        for index, file in enumerate(found)
        if files.first_bytes(file.source).startswith(columnar.SIGNATURES)
    }
    frames = columnar.read(list(stored.values()), wanted, options, budget) if stored else []
    return {i: of_frame(x, stored[i].name) for i, x in zip(stored, frames, strict=True)}


def _require_few_cells(found: Sequence[_File], name: str) -> None:
    """Refuse too many cells in all the text files, before any of them is split."""
    texts = [x.source for x in found if isinstance(x.source, bytes) and b"\0" not in x.source[:512]]
    if sum(map(len, texts)) > files.MOST_CELLS:
        cells = 0
        for data in texts:
            cells += data.count(b"\n") + data.count(max(b",;\t|", key=data[-10_000:].count))
            files.require_small(name, cells=cells)


def _is_other_text(file: _File, main: Contents) -> bool:
    """Return whether a file that cannot be split is prose, and not a faulty part of the table."""
    if not isinstance(file.source, bytes) or main.separator is None:
        return False
    try:
        head = folded(files.text(file.source, "", file.options)[0][:100_000])
    except ValueError:
        return False
    has_header = not str(main.names[0]).startswith("column_")
    return has_header and 2 * sum(folded(x) in head for x in main.names) < len(main.names)


def _read_several(
    found: Sequence[_File], wanted: Sequence[Any], options: Options, budget: files.Budget
) -> dict[int, Contents]:
    """Return the contents of the files that are parts of one table, by their index.

    Empty files, and files of another kind such as a list of stations, get a warning.
    """
    _require_few_cells(found, budget.name)
    stored = _read_columnar(found, wanted, options, budget)
    in_memory = [(x.member.name, x.source) for x in found if isinstance(x.source, bytes)]
    splitter = TextSplitter(wanted, options, in_memory)
    parts, errors, remarks, empty = {}, {}, {}, []
    for index, file in enumerate(found):
        if isinstance(file.source, bytes) and _BLANK.fullmatch(file.source):
            empty.append(file.member.name)
            continue
        with collecting_warnings() as remarks[index]:
            try:
                parts[index] = stored.get(index) or _of_file(file, wanted, splitter)
            except ValueError as error:
                errors[index] = error
                continue
        part = parts[index]
        cells = len(part.rows) * len(part.names)
        # The bytes of the other files were counted as they were read.
        budget.spend(
            8 * cells if isinstance(file.source, Path) and index not in stored else 0, cells
        )
    if not parts:
        raise next(iter(errors.values()), ValueError(f"Every file of {budget.name} is empty."))
    main = joining.main_table(list(parts.values()), wanted)
    for index, failure in errors.items():
        if not _is_other_text(found[index], main):
            raise failure
    kept = {i: x for i, x in parts.items() if joining.is_same_kind(x.names, main, wanted)}
    if empty:
        warn(f"These files are empty, and are left out: {some(empty, 5)}.")
    if others := [found[i].member.name for i in remarks if i not in kept]:
        warn(
            f"These files are left out, because they do not have the columns of {main.name}: "
            f"{some(others, 5)}."
        )
    _repeat_warnings([remarks[i] for i in kept if remarks[i]], budget.name)
    return kept


def _repeat_warnings(by_file: Sequence[Sequence[str]], name: str) -> None:
    """Pass on the warnings about the first few files, and count the files that have more."""
    for remarks in by_file[:_MOST_FILES_WARNED_OF]:
        for remark in remarks:
            warn(remark)
    if later := by_file[_MOST_FILES_WARNED_OF:]:
        last = later[-1][0]
        warn(f"More files of {name} have warnings ({len(later):,} in all). The last is: {last}")


def _partitions(found: Sequence[Member]) -> dict[str, list[str | None]]:
    """Return the value that each file has for each key of a partitioned folder."""
    each = [x.partitions for x in found]
    return {key: [x.get(key) for x in each] for key in dict.fromkeys(y for x in each for y in x)}


def _in_chosen_partitions(found: Sequence[Member], name: str, options: Options) -> Sequence[Member]:
    """Return the files that `where` keeps, so that the other partitions are never read."""
    for key, value in options.where.items():
        if labels := {folded(x): y for x, y in _partitions(found).items()}.get(folded(key)):
            column = Column(str(key), pa.array(labels, TEXT), str, options)
            found = [found[i] for i in rows_where(column, value, name)]
    return found


def _of_files(
    listed: Sequence[Member], name: str, wanted: Sequence[Any], options: Options, is_several: bool
) -> Contents:
    """Return the table in some files, with columns for their names and any partitions.

    A lone file gets the column of names only if it is wanted, as a model's later tables need.
    """
    budget = files.Budget(name)
    found = list(_unpacked(_in_chosen_partitions(listed, name, options), options, budget))
    keys = _partitions([x.member for x in found])
    wants_file = FILE in map(bare, wanted) and name not in (UNNAMED, _STANDARD_INPUT)
    to_add = [*keys, FILE] if wants_file else list(keys)
    wanted = [x for x in wanted if bare(x) not in map(bare, to_add)]
    if options.needed is not None:  # The files may have such columns themselves.
        options = dataclasses.replace(options, needed=[*options.needed, *to_add])
    if len(found) > 1:
        parts = _read_several(found, wanted, options, budget)
    else:
        parts = _read_columnar(found, wanted, options, budget)
        parts = parts or {0: _of_file(found[0], wanted, TextSplitter(wanted, options))}
    kept = [found[i].member for i in parts]
    own = {bare(x) for names in {tuple(y.names) for y in parts.values()} for x in names}
    added = {x: y for x, y in _partitions(kept).items() if bare(x) not in own}
    names = members.short_names(kept)
    # A partition's files have names such as part-0.parquet, which say nothing.
    if (wants_file and FILE not in own) or ((is_several or len(kept) > 1) and not keys):
        added[FILE if FILE not in own else f"{FILE}_name"] = list(names)
    if len(parts) == 1 and not added:
        return parts.popitem()[1]
    return joining.joined(list(parts.values()), names, added, name, options)
