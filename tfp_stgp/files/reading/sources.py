"""The names and cells in a file, a DataFrame or an xarray object, before any cell is parsed."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from . import archives, files, netcdf, points, vectors
from .options import Options
from .splitting import SplitTable, split_text
from .workbooks import read_workbook

UNNAMED = "the table"


class Contents(NamedTuple):
    name: str  # for messages
    names: list[Any]
    cells: list[Any]  # of each column: text, or a Series of typed values
    rows: Any  # each row's line number, or its label in a DataFrame
    row_word: str = "row"
    frame: pd.DataFrame | None = None  # of a source that has typed columns
    labels: netcdf.Labels = netcdf.Labels()
    geometry: Any = None  # the name of a GeoDataFrame's column of shapes
    guessed_bytes: bytes | None = None  # of a file whose code page is a guess
    separator: str | None = None
    from_1904: bool = False  # as for `Column`


def load(source: Any, wanted: Sequence[Any], options: Options) -> Contents:
    """`wanted` names the columns that will be asked for, which helps to find the header."""
    if netcdf.is_xarray(source):
        return _of_dataset(source, UNNAMED, wanted, options, is_file=False)
    if isinstance(source, pd.DataFrame):
        is_geo = hasattr(source, "to_crs")  # Then its predictions are a GeoDataFrame too.
        return _with_points(_of_frame(source if is_geo else pd.DataFrame(source), UNNAMED), source)
    if isinstance(source, pd.Series | Mapping):
        return _of_frame(pd.DataFrame(source), UNNAMED)
    if hasattr(source, "read"):
        return _of_bytes(files.contents(source, UNNAMED), UNNAMED, wanted, options)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "A table must be a pandas DataFrame or a file's path, or an xarray Dataset or "
            f"DataArray, not {type(source).__name__}."
        )
    name = "standard input" if source == "-" else os.fspath(source)
    if source != "-" and netcdf.is_netcdf_path(source):
        return _of_netcdf(source, name, wanted, options)
    if source != "-" and vectors.is_vector_path(source):
        return _of_shapes(vectors.read_points(source, name, options), name)
    return _of_bytes(files.contents(source, name), name, wanted, options)


def _of_frame(frame: pd.DataFrame, name: str) -> Contents:
    """An index that has a name, or holds dates, counts as columns."""
    names, cells = list(frame.columns), [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, title in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if title is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            title = "index"
        if title is not None and title not in names:
            names.append(title)
            cells.append(pd.Series(values))
    return Contents(name, names, cells, frame.index, frame=frame)


def _with_points(contents: Contents, frame: pd.DataFrame) -> Contents:
    geometry = points.geometry_name(frame)
    if geometry is None or not points.holds_points(frame[geometry]):
        return contents._replace(geometry=geometry)
    degrees = points.is_geographic(frame)
    names = ["lon", "lat"] if degrees else ["x", "y"]
    if any(str(x).strip().casefold() in names for x in contents.names):
        names = [f"{geometry}_{x}" for x in names]
    own = points.Georeference((names[0], names[1]), getattr(frame, "crs", None))
    return contents._replace(
        names=[*contents.names, *names],
        cells=[*contents.cells, *map(pd.Series, points.coordinates(frame[geometry]).T)],
        labels=netcdf.Labels(space=tuple(names), degrees=degrees, georeference=own),
        geometry=geometry,
    )


def _of_shapes(shapes: Any, name: str) -> Contents:
    """Return the contents of a GIS file, whose points are shown as two columns of numbers."""
    shapes = shapes.set_axis(pd.RangeIndex(1, 1 + len(shapes)))
    contents = _with_points(_of_frame(pd.DataFrame(shapes), name), shapes)
    contents = contents._replace(row_word="feature")
    if not contents.labels.space:
        return contents
    columns = dict(zip(contents.names, contents.cells, strict=True))
    columns[contents.geometry] = columns.pop(contents.geometry)  # It goes last, past the frame.
    frame = pd.DataFrame({x: y.array for x, y in columns.items() if x != contents.geometry})
    return contents._replace(names=list(columns), cells=list(columns.values()), frame=frame)


def _of_dataset(
    dataset: Any, name: str, wanted: Sequence[Any], options: Options, is_file: bool
) -> Contents:
    frame, labels = netcdf.flattened(dataset, name, wanted, options, is_file)
    return _of_frame(frame, name)._replace(labels=labels)


def _of_netcdf(source: Any, name: str, wanted: Sequence[Any], options: Options) -> Contents:
    with netcdf.opened(source, name, wanted, options) as dataset:
        return _of_dataset(dataset, name, wanted, options, is_file=True)


def _of_cells(cells: SplitTable, name: str, row_word: str) -> Contents:
    contents = Contents(name, cells.names, cells.columns, cells.lines, row_word)
    return contents._replace(separator=cells.separator, from_1904=cells.from_1904)


def _of_bytes(data: bytes, name: str, wanted: Sequence[Any], options: Options) -> Contents:
    if vectors.is_zipped_shapefile(data):
        return _of_shapes(vectors.read_points(data, name, options), name)
    if data.startswith(archives.SIGNATURES) and (member := archives.unzipped(data, name, options)):
        name, data = f"{name} ({member[0]})", member[1]
        if archives.plain_path(options.sheet) == member[0]:
            options = dataclasses.replace(options, sheet=None)
    if data.startswith(netcdf.SIGNATURES):
        return _of_netcdf(data, name, wanted, options)
    if vectors.is_vector(data):
        return _of_shapes(vectors.read_points(data, name, options), name)
    if data.startswith(b"PAR1"):
        frame = files.parquet(data, name)
        named = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
        return _of_frame(frame.reset_index(drop=not named), name)
    if data.startswith(archives.SIGNATURES):
        return _of_cells(read_workbook(data, name, wanted, options), name, "row")
    text, guessed = files.text(data, name, options)
    contents = _of_cells(split_text(text, name, wanted, options), name, "line")
    return contents._replace(guessed_bytes=data if guessed else None)
