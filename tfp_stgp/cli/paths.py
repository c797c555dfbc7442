"""Checks of the paths that the command will write to, so that a long fit is not wasted."""

import tempfile
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from pathlib import Path

from tfp_stgp.files.writing import is_stream

CSV = (".csv", ".txt", "")  # A device or a pipe has no ending.
NETCDF = (".nc", ".nc4")
GEOTIFF = (".tif", ".tiff")
PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# A folder may be called model.v2, but whoever gives one of these endings expects a file.
_OF_FILES = {*CSV, *NETCDF, *GEOTIFF, *PICTURES} - {""}
_OF_FILES |= {".tsv", ".xls", ".xlsx", ".parquet", ".json", ".html", ".zip", ".gz", ".tar"}
_OF_FILES |= {".gif", ".geojson", ".gpkg", ".shp", ".grib", ".zarr"}
_OF_FILES |= {".h5", ".hdf5", ".keras", ".pb", ".onnx", ".tflite", ".pkl", ".joblib", ".npz"}


def is_netcdf(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in NETCDF


def _require_writable(folder: Path, path: Path) -> None:
    """Refuse a path unless its folder, or the nearest one above that exists, takes new files."""
    try:
        nearest = next(x for x in (folder, *folder.parents) if x.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except (OSError, StopIteration) as error:
        raise ArgumentTypeError(f"cannot write to {path}; choose another") from error


def output_folder(text: str) -> Path:
    """Return the path of a folder to write, for argparse, or refuse one that cannot be used."""
    path = Path(text)
    _require_writable(path.absolute(), path)
    if path.suffix.lower() in _OF_FILES and not path.is_dir():
        raise ArgumentTypeError(
            f"the output is a folder, so {text} would be a wrong name; leave out {path.suffix}"
        )
    return path


def output_file(endings: Sequence[str]) -> Callable[[str], Path]:
    """Return argparse's check of a file to write, whose format one of these endings chooses."""

    def read(text: str) -> Path:
        path = Path(text)
        if path.is_dir() or text.endswith("/"):
            raise ArgumentTypeError(f"{text} is a folder; give the name of a file")
        if path.suffix.lower() not in endings:
            raise ArgumentTypeError(f"{text} must end in one of {', '.join(filter(None, endings))}")
        if not is_stream(path):
            _require_writable(path.absolute().parent, path)
        return path

    return read
