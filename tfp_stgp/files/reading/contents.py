"""The names and cells that a source holds, before any cell is parsed."""

from typing import Any, NamedTuple

import pandas as pd

from . import netcdf, points
from .splitting import SplitTable

ROWS_PER_FILE = 2**40  # A joined table's row number is file * ROWS_PER_FILE + line.


class Contents(NamedTuple):
    """The columns of a source, and what a message needs in order to name one of its rows."""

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
    from_1904: bool = False  # whether it is a workbook that counts its days from 1904
    files: tuple[tuple[str, str], ...] = ()  # the `name` and `row_word` of each joined file

    def row_name(self, row: Any) -> str:
        """Return the words for one of `rows`, such as "a.csv, line 7"."""
        if not self.files:
            return f"{self.name}, {self.row_word} {row}"
        file, line = divmod(int(row), ROWS_PER_FILE)
        return "{}, {} {}".format(*self.files[file], line)


def of_frame(frame: pd.DataFrame, name: str) -> Contents:
    """Return a DataFrame's contents. An index that has a name, or holds dates, is a column too."""
    names, cells = list(frame.columns), [frame.iloc[:, i] for i in range(frame.shape[1])]
    for level, title in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if title is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            title = "index"
        if title is not None and title not in names:
            names.append(title)
            cells.append(pd.Series(values))
    return Contents(name, names, cells, frame.index, frame=frame)


def of_cells(cells: SplitTable, name: str, row_word: str) -> Contents:
    """Return the contents of a text file or a workbook that has been split into columns."""
    contents = Contents(name, cells.names, cells.columns, cells.lines, row_word)
    return contents._replace(separator=cells.separator, from_1904=cells.from_1904)


def with_points(contents: Contents, frame: pd.DataFrame, crs: Any) -> Contents:
    """Add the points of the frame, if it has a column of them, as two columns of numbers."""
    geometry = points.geometry_name(frame)
    if geometry is None or not points.holds_points(frame[geometry]):
        return contents._replace(geometry=geometry)
    degrees = points.is_geographic(crs)
    names = ["lon", "lat"] if degrees else ["x", "y"]
    if any(str(x).strip().casefold() in names for x in contents.names):
        names = [f"{geometry}_{x}" for x in names]
    own = points.Georeference((names[0], names[1]), crs)
    return contents._replace(
        names=[*contents.names, *names],
        cells=[*contents.cells, *map(pd.Series, points.coordinates(frame[geometry]).T)],
        labels=netcdf.Labels(space=tuple(names), degrees=degrees, georeference=own),
        geometry=geometry,
    )


def of_shapes(shapes: pd.DataFrame, crs: Any, name: str) -> Contents:
    """Return the contents of a GIS file, whose points are shown as columns of numbers."""
    shapes = shapes.set_axis(pd.RangeIndex(1, 1 + len(shapes)))
    contents = with_points(of_frame(pd.DataFrame(shapes), name), shapes, crs)
    contents = contents._replace(row_word="feature")
    if not contents.labels.space:
        return contents
    columns = dict(zip(contents.names, contents.cells, strict=True))
    if (heights := pd.Series(points.heights(shapes[contents.geometry]))).notna().any():
        is_taken = any(str(x).strip().casefold() == "z" for x in columns)
        columns[f"{contents.geometry}_z" if is_taken else "z"] = heights
    columns[contents.geometry] = columns.pop(contents.geometry)  # It goes last, past the frame.
    frame = pd.DataFrame({x: y.array for x, y in columns.items() if x != contents.geometry})
    return contents._replace(names=list(columns), cells=list(columns.values()), frame=frame)
