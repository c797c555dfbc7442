"""Reading tables that are stored by column: Parquet, Feather, and Arrow's and polars's objects.

Their columns can be read one at a time, so a fit reads only those that it needs.
"""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from . import files
from .header import bare, position
from .options import Options, listed, some, warn
from .roles import named_role

_PARQUET, _FEATHER, _OLD_FEATHER, _STREAM = b"PAR1", b"ARROW1", b"FEA1", b"\xff\xff\xff\xff"
SIGNATURES = (_PARQUET, _FEATHER, _OLD_FEATHER, _STREAM)
_SAMPLE_ROWS, _MOST_LABELS, _MOST_LABEL_COLUMNS, _MOST_SEARCHED = 1000, 100, 8, 100


class StoredTable(NamedTuple):
    """A table whose names and size are known, and whose columns are yet to be read."""

    name: str  # for messages
    schema: pa.Schema
    rows: int
    sizes: dict[str, int]  # the bytes of each column, if the format states them
    batches: Callable[[list[str]], Iterable[pa.RecordBatch]]  # It reads the named columns.
    head: "StoredTable | None" = None  # its first rows, if `batches` cannot stop after a few


def is_table(source: Any) -> bool:
    """Return whether an object is a table of Arrow's or polars's, or can export itself as one."""
    return hasattr(source, "__arrow_c_stream__") or _is_dataset(source) or _is_lazy(source)


def _is_dataset(source: Any) -> bool:
    module = sys.modules.get("pyarrow.dataset")
    return module is not None and isinstance(source, module.Dataset)


def _is_lazy(source: Any) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(source, polars.LazyFrame)


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(
            f"{name} is truncated or damaged, or is not a Parquet or Arrow table: {error}"
        ) from error


def of_object(source: Any, name: str) -> StoredTable:
    """Open an object for which `is_table` holds."""
    if _is_lazy(source):
        return _of_lazy(source, name)._replace(head=_of_lazy(source.head(_SAMPLE_ROWS), name))
    with _reporting_damage(name):
        if _is_dataset(source):
            return _of_dataset(source, source.schema, name)
        table = source.to_arrow() if hasattr(source, "to_arrow") else source
        table = table if isinstance(table, pa.Table) else pa.table(table)

    def selected(names: list[str]) -> Any:
        return table.select(
            [i for i, x in enumerate(table.column_names) if x in names]
        ).to_batches()

    return StoredTable(name, table.schema, len(table), {}, selected)


def _of_lazy(query: Any, name: str) -> StoredTable:
    """Open a polars LazyFrame, whose query then runs only for the columns that are read."""
    polars = sys.modules["polars"]
    schema = polars.DataFrame(schema=query.collect_schema()).to_arrow().schema

    def collected(names: list[str]) -> Any:
        return query.select(names).collect().to_arrow().to_batches()

    return StoredTable(name, schema, query.select(polars.len()).collect().item(), {}, collected)


def _of_dataset(dataset: Any, schema: pa.Schema, name: str) -> StoredTable:
    return StoredTable(
        name, schema, dataset.count_rows(), {}, lambda names: dataset.to_batches(columns=names)
    )


def _of_parquet(source: Any, name: str) -> StoredTable:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(source) as file:
        about, schema = file.metadata, file.schema_arrow
    sizes = dict.fromkeys(schema.names, 0)
    for group in map(about.row_group, range(about.num_row_groups)):
        for chunk in map(group.column, range(about.num_columns)):
            path = chunk.path_in_schema  # That of a nested column goes on after a dot.
            owner = path if path in sizes else path.partition(".")[0]
            sizes[owner] = sizes.get(owner, 0) + chunk.total_uncompressed_size

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        # The file is opened anew, since a folder may hold more files than can be open at once.
        with pyarrow.parquet.ParquetFile(source, metadata=about) as file:
            yield from file.iter_batches(columns=None if names == schema.names else names)

    return StoredTable(name, schema, about.num_rows, sizes, batches)


def of_file(source: Path | bytes, name: str) -> StoredTable:
    """Open a file that starts with one of the `SIGNATURES`."""
    import pyarrow.dataset
    import pyarrow.feather
    import pyarrow.fs

    start = files.first_bytes(source)
    where = pa.py_buffer(source) if isinstance(source, bytes) else str(source.resolve())
    with _reporting_damage(name):
        if start.startswith(_PARQUET):
            return _of_parquet(where, name)
        if start.startswith(_FEATHER):
            system = None if isinstance(source, bytes) else pyarrow.fs.LocalFileSystem()
            fragment = pyarrow.dataset.IpcFileFormat().make_fragment(where, system)
            return _of_dataset(fragment, fragment.physical_schema, name)
        if start.startswith(_OLD_FEATHER):
            return of_object(pyarrow.feather.read_table(where), name)
        with pa.ipc.open_stream(where) as stream:
            batches = _within_limit(stream, files.Budget(name))
            return of_object(pa.Table.from_batches(batches, stream.schema), name)


def _within_limit(batches: Iterable[pa.RecordBatch], budget: files.Budget) -> Iterator[Any]:
    """Count the batches as they come, since compressed text does not state its size."""
    for batch in batches:
        budget.spend(batch.nbytes)
        yield batch


def _index_names(schema: pa.Schema) -> list[str]:
    """Return the columns in which pandas stored a DataFrame's index."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    return [x for x in stored if isinstance(x, str)]


def _label_columns(table: StoredTable, unused: list[str]) -> list[str]:
    """Return a few unused columns that may tell rows apart, so that pooling gets its warning."""

    def may_be_label(name: str) -> bool:
        kind = table.schema.field(table.schema.names.index(name)).type
        is_short = table.sizes.get(name, 0) <= 64 * table.rows + 1024
        return is_short and not (pa.types.is_floating(kind) or pa.types.is_nested(kind))

    found = [x for x in unused if named_role(x)]
    if candidates := [x for x in unused if x not in found and may_be_label(x)][:_MOST_SEARCHED]:
        with contextlib.suppress(Exception):  # A fault in a column that is not needed is no error.
            head = next(iter((table.head or table).batches(candidates))).slice(0, _SAMPLE_ROWS)
            found += [x for x in candidates if len(pc.unique(head[x])) <= _MOST_LABELS]
    return found[:_MOST_LABEL_COLUMNS]


def _needed_names(tables: Sequence[StoredTable], asked: Sequence[Any]) -> set[str]:
    """Return the columns that are asked for, by name or position, and those of an index."""
    names = list(dict.fromkeys(x for table in tables for x in table.schema.names))
    spellings = set(map(bare, asked))
    # Every column up to a position is kept, so that the position still holds.
    last = max((position(x) or 0 for x in spellings - set(map(bare, names))), default=0)
    needed = {x for x in names if bare(x) in spellings} | set(names[:last])
    return needed.union(*(_index_names(x.schema) for x in tables))


def _cost(tables: Sequence[StoredTable], names: set[str]) -> tuple[int, int]:
    """Return the bytes and the cells in these columns of all the tables."""
    size = sum(y for table in tables for x, y in table.sizes.items() if x in names)
    return size, sum(x.rows * len(names.intersection(x.schema.names)) for x in tables)


def _chosen_names(
    tables: Sequence[StoredTable], name: str, wanted: Sequence[Any], options: Options
) -> set[str]:
    """Return the columns to read. All are read if the caller gets its rows back, and they fit."""
    every = {x for table in tables for x in table.schema.names}
    needed = _needed_names(tables, [*wanted, *(options.needed or ())])
    # A misspelt name's error lists every column, and reshaping uses columns that are not named.
    spellings = set(map(bare, every))
    is_known = all(bare(x) in spellings or position(x) for x in wanted)
    is_reshaped = bool(listed(options.wide)) or options.stations is not None
    if options.needed is not None and wanted and is_known and not is_reshaped:
        unused = [x for x in tables[0].schema.names if x not in needed]
        with_labels = needed.union(_label_columns(tables[0], unused))
        return with_labels if files.is_small(*_cost(tables, with_labels)) else needed
    if files.is_small(*_cost(tables, every)) or not needed or listed(options.wide):
        return every
    files.require_small(name, *_cost(tables, needed))
    warn(f"{name} is too large to read whole, so only its columns {some(sorted(needed))} are read.")
    return needed


def _as_frame(table: StoredTable, chosen: set[str], budget: files.Budget) -> pd.DataFrame:
    """Read the chosen columns. An index that has a name, or holds dates, becomes a column."""
    names = [x for x in table.schema.names if x in chosen] or table.schema.names[:1]
    with _reporting_damage(table.name):
        batches = list(_within_limit(table.batches(names), budget))
        empty = pa.schema([x for x in table.schema if x.name in names])
        read = pa.Table.from_batches(batches, None if batches else empty)
        frame = read.replace_schema_metadata(table.schema.metadata).to_pandas(date_as_object=False)
    is_named = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
    return frame.reset_index(drop=not is_named)


def read(
    tables: Sequence[StoredTable], wanted: Sequence[Any], options: Options, budget: files.Budget
) -> list[pd.DataFrame]:
    """Return the same columns of each table. Their size is checked before any is read."""
    chosen = _chosen_names(tables, budget.name, wanted, options)
    size, cells = _cost(tables, chosen)
    budget.require_room(size, cells)
    return [_as_frame(table, chosen, budget) for table in tables]
