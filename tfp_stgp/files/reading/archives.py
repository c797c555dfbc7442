"""Listing and unpacking the files in a zip or a tar archive."""

import fnmatch
import functools
import io
import posixpath
import re
import tarfile
import zipfile
import zlib

from . import files
from .members import CLUTTER, Member, likely_tables
from .options import Options, option

ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_HAS_SHEETS = re.compile(r"(?i)\.(xls[xm]|nc4?|gpkg|zip)$")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, ValueError)


def _plain_path(path: object) -> str:
    """Return one spelling for ./a/b.csv, /a//b.csv, and a/b.csv with Windows's slashes."""
    return posixpath.normpath(str(path).replace("\\", "/")).lstrip("/")


def _damaged(name: str) -> ValueError:
    return ValueError(f"{name} is a truncated or damaged archive or workbook. Copy it again.")


def _unzipped(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> bytes:
    # Python unpacks the other methods with no limit on the size.
    if entry.flag_bits & 1 or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is encrypted, or packed in a rare way. Unpack it first.")
    try:
        with archive.open(entry) as file:
            return file.read(entry.file_size + 1)
    except _DAMAGE as error:
        raise _damaged(name) from error


def _in_zip(data: bytes, name: str) -> list[Member] | None:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _DAMAGE as error:
        raise _damaged(name) from error
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    found = []
    for entry in archive.infolist():
        if not entry.filename.endswith(("/", "\\")):
            title = f"{name} ({(path := _plain_path(entry.filename))})"
            unpack = functools.partial(_unzipped, archive, entry, title)
            found.append(Member(path, title, entry.file_size, unpack))
    return found


def _in_tar(data: bytes, name: str) -> list[Member]:
    found: list[Member] = []
    try:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
            for entry in filter(tarfile.TarInfo.isfile, archive):
                span = slice(entry.offset_data, entry.offset_data + entry.size)
                path = _plain_path(entry.name)
                unpack = functools.partial(bytes, memoryview(data)[span])
                found.append(Member(path, f"{name} ({path})", entry.size, unpack))
                files.require_few_files(name, len(found))
    except tarfile.TarError as error:
        raise _damaged(name) from error
    return found


def members_of(data: bytes, name: str) -> list[Member] | None:
    """Return the files in an archive, none of them unpacked. A workbook or other file has None."""
    if data.startswith(ZIP_SIGNATURES):
        found = _in_zip(data, name)
    else:
        found = _in_tar(data, name) if data[257:263] in (b"ustar\x00", b"ustar ") else None
    if found is None:
        return None
    files.require_few_files(name, len(found))
    return sorted({x.path: x for x in found if not CLUTTER.search(x.path)}.values())


def tables_among(members: list[Member], name: str, options: Options) -> tuple[list[Member], bool]:
    """Return an archive's files that hold the table, and whether `sheet` chose them.

    `sheet` may be a file's path or a glob. Otherwise it is meant for workbooks in the archive.
    """
    if not members:
        raise ValueError(f"{name} is an empty zip or tar file.")
    by_path = {x.path: x for x in members}
    if options.sheet is not None:
        asked = _plain_path(options.sheet)
        matching = [x for x in by_path if fnmatch.fnmatchcase(x, asked)]
        if paths := [asked] if asked in by_path else likely_tables(matching):
            return [by_path[x] for x in paths], True
    paths = likely_tables(by_path)
    if options.sheet is not None and not any(map(_HAS_SHEETS.search, paths)):
        raise ValueError(f"{name} has no file {options.sheet!r}. Give {option('sheet', paths[0])}.")
    return [by_path[x] for x in paths], False
