"""From a path to bytes, text or a DataFrame. The content decides the format, not the name."""

import codecs
import contextlib
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from .options import Options

MOST_BYTES = 2**31 - 2**24
MOST_CELLS = 2**28
MOST_COLUMNS = 2**15
LONGEST_LINE = 2**22
_BLOCK = 2**24
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"%PDF": "a PDF",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zX": "compressed with xz",
}
FORMATS = "Save it as CSV or TSV (which may be gzipped or zipped), xlsx, Parquet or NetCDF."
_CODE_PAGES = ("cp1251", "cp1250", "shift_jis", "gb18030", "euc_kr", "cp850", "latin-1")


def require_small(name: str, size: int = 0, cells: int = 0) -> None:
    if size > MOST_BYTES or cells > MOST_CELLS:
        raise ValueError(
            f"{name} is past the limit for a table, which is {MOST_BYTES / 2**30:.2g} GiB unpacked "
            f"and {MOST_CELLS:,} cells. Keep only the rows and columns that you need."
        )


def require_narrow(place: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"{place} is past the limit of {MOST_COLUMNS:,} columns. Give each observation a row."
        )


def code_pages(data: bytes) -> Iterator[tuple[str, str]]:
    """The usual ones that can decode a file, each with the start of its text."""
    for encoding in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            yield encoding, data.decode(encoding)[:100_000]


def _read_within_limit(file: Any, name: str) -> bytes:
    blocks: list[bytes] = []
    while block := file.read(_BLOCK):
        blocks.append(block.encode() if isinstance(block, str) else block)
        require_small(name, sum(map(len, blocks)))
    return b"".join(blocks)


def contents(source: Any, name: str) -> bytes:
    """Of a path, an open file, or standard input for "-", unpacked if it is gzipped."""
    if hasattr(source, "read") or str(source) == "-":
        data = _read_within_limit(source if hasattr(source, "read") else sys.stdin.buffer, name)
    else:
        path = Path(source).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"There is no file {name}.")
        if path.is_dir():
            raise IsADirectoryError(f"{name} is a folder. Give the file that holds the table.")
        require_small(name, path.stat().st_size)
        with path.open("rb") as file:
            data = _read_within_limit(file, name)
    return gunzipped(data, name)


def gunzipped(data: bytes, name: str) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), name)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{name} is a truncated or damaged gzip file. Copy it again.") from error


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    # In UTF-16, every other byte of a Latin text is zero.
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def text(data: bytes, name: str, options: Options) -> tuple[str, bool]:
    """The text with plain line ends, and whether its code page is a guess."""
    if what := _FOREIGN.get(data[:4]):
        raise ValueError(f"{name} is {what}. {FORMATS}")
    encoding, guessed = options.encoding or _encoding_of(data), False
    try:
        decoded = data.decode(encoding)
    except UnicodeError as error:
        if options.encoding or encoding != "utf-8":
            cure = "Copy it again."
            if options.encoding:
                cure = "Name another encoding or, to have it worked out, none."
            raise ValueError(
                f"{name} is not in {encoding}, or is truncated ({error}). {cure}"
            ) from error
        # Digits and separators are the same in every legacy code page.
        decoded, guessed = data.decode("cp1252", "replace"), True
    decoded = decoded.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\r" in decoded:
        decoded = decoded.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if (nul := decoded.find("\x00")) >= 0:
        line = decoded.count("\n", 0, nul) + 1
        raise ValueError(
            f"{name}, line {line} holds a NUL character, so the file is damaged or is not text. "
            f"Remove the character. Is the file of another kind? {FORMATS}"
        )
    return decoded, guessed


def parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        require_small(name, size, about.num_rows * about.num_columns)
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{name} is a truncated or damaged Parquet file: {error}") from error
