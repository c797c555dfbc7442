"""Turning a file into bytes and text, within the limits on the size of a table."""

import codecs
import contextlib
import gzip
import io
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .options import Options

MOST_BYTES = 2**31 - 2**24
MOST_CELLS = 2**28
MOST_COLUMNS = 2**15
MOST_FILES = 100_000
LONGEST_LINE = 2**22
_BLOCK = 2**24
_GZIP = b"\x1f\x8b"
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


def is_small(size: int = 0, cells: int = 0) -> bool:
    """Return whether a table of so many bytes and cells is within the limits."""
    return size <= MOST_BYTES and cells <= MOST_CELLS


def require_small(name: str, size: int = 0, cells: int = 0) -> None:
    """Refuse a table of so many bytes and cells, if it is past the limits."""
    if not is_small(size, cells):
        raise ValueError(
            f"{name} is past the limit for a table, which is {MOST_BYTES / 2**30:.2g} GiB unpacked "
            f"and {MOST_CELLS:,} cells in all its files. Keep only the rows and columns that you "
            "need."
        )


def require_few_files(name: str, count: int) -> None:
    """Refuse a table that is spread over too many files."""
    if count > MOST_FILES:
        raise ValueError(
            f"{name} is past the limit for a table, which is {MOST_FILES:,} files. Choose fewer."
        )


class Budget:
    """Counts the bytes and cells of all the files of one table against the limits."""

    def __init__(self, name: str) -> None:
        self.name, self._size, self._cells = name, 0, 0

    def require_room(self, size: int = 0, cells: int = 0) -> None:
        """Refuse the table if so many more bytes and cells would take it past the limits."""
        require_small(self.name, self._size + size, self._cells + cells)

    def spend(self, size: int = 0, cells: int = 0) -> None:
        """Count so many more bytes and cells, and refuse the table if that is too many."""
        self.require_room(size, cells)
        self._size, self._cells = self._size + size, self._cells + cells


def require_narrow(place: str, columns: int) -> None:
    """Refuse a table with too many columns. `place` names the file or the line in the message."""
    if columns > MOST_COLUMNS:
        raise ValueError(
            f"{place} is past the limit of {MOST_COLUMNS:,} columns. Give each observation a row."
        )


def code_pages(data: bytes) -> Iterator[tuple[str, str]]:
    """Yield each common legacy encoding that can decode a file, with the start of the text."""
    for encoding in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            yield encoding, data.decode(encoding)[:100_000]


def _read_within_limit(file: Any, budget: Budget) -> bytes:
    """Read a stream of unknown length, and stop with an error once it passes the limit."""
    blocks: list[bytes] = []
    while block := file.read(_BLOCK):
        blocks.append(block.encode() if isinstance(block, str) else block)
        budget.require_room(sum(map(len, blocks)))
    return b"".join(blocks)


def first_bytes(source: Path | bytes) -> bytes:
    """Return the start of a file, which tells its format. A pipe is left unread, and has none."""
    if isinstance(source, bytes):
        return source[:16]
    if not source.is_file():
        return b""
    with source.open("rb") as file:
        return file.read(16)


def stated_size(path: Path) -> int:
    """Return the size of a file on disk or, for a .gz, the size that it states unpacked."""
    size = path.stat().st_size
    if size < 18 or path.suffix != ".gz" or not first_bytes(path).startswith(_GZIP):
        return size
    with path.open("rb") as file:
        file.seek(-4, io.SEEK_END)
        stated = int.from_bytes(file.read(), "little")
    # A truncated file ends in noise. Deflate packs at most 1,032 bytes into one.
    return stated if stated <= 1032 * size else size


def contents(source: Any, name: str, budget: Budget | None = None) -> bytes:
    """Return the bytes of a path, an open file, or standard input for "-". A gzip is unpacked."""
    budget = budget or Budget(name)
    if hasattr(source, "read") or str(source) == "-":
        data = _read_within_limit(source if hasattr(source, "read") else sys.stdin.buffer, budget)
    else:
        path = Path(source).expanduser()
        if not path.exists():
            raise FileNotFoundError(f"There is no file {name}.")
        if path.is_dir():
            raise IsADirectoryError(f"{name} is a folder. Give a file.")
        budget.require_room(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else _read_within_limit(file, budget)
    return gunzipped(data, name, budget)


def gunzipped(data: bytes, name: str, budget: Budget) -> bytes:
    """Return the bytes unpacked if they are gzipped, and otherwise as they are."""
    if not data.startswith(_GZIP):
        return data
    try:
        return _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(data)), budget)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"{name} is a truncated or damaged gzip file. Copy it again.") from error


def _encoding_of(data: bytes) -> str:
    """Return the Unicode encoding that a file's first bytes suggest."""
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
    """Return a file's text with plain line ends, and whether its encoding is only a guess."""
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
