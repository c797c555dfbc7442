"""The one table in a zip file."""

import io
import posixpath
import re
import zipfile
import zlib

from . import files
from .options import Options, option, some

SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_CLUTTER = re.compile(r"(?i)(^|/)(__MACOSX/|\._|(\.DS_Store|Thumbs\.db|desktop\.ini)$)")
_HIDDEN = re.compile(r"(^|/)\.(?!\./)")
_ABOUT = re.compile(r"(?i)(^|/)(read_?me|licen[cs]e|metadat|citation)|\.(html?|pdf|xml|md|json)$")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, ValueError)


def plain_path(path: object) -> str:
    """Return one spelling for ./a/b.csv, /a//b.csv, and a/b.csv with Windows's slashes."""
    return posixpath.normpath(str(path).replace("\\", "/")).lstrip("/")


def paths_in(data: bytes) -> list[str]:
    """Return the paths of the files in a zip. Anything else, or a damaged zip, has none."""
    if not data.startswith(SIGNATURES):
        return []
    try:
        paths = map(plain_path, zipfile.ZipFile(io.BytesIO(data)).namelist())
    except _DAMAGE:
        return []
    return [x for x in paths if not _CLUTTER.search(x)]


def _choose(
    members: list[zipfile.ZipInfo], name: str, options: Options
) -> tuple[str, zipfile.ZipInfo]:
    """Return the path and the entry of the file that `sheet` names, or else of the one table."""
    held = {plain_path(x.filename): x for x in members if not x.filename.endswith(("/", "\\"))}
    paths = [x for x in held if not _CLUTTER.search(x)]
    asked = None if options.sheet is None else plain_path(options.sheet)
    chosen = [x for x in paths if x == asked] or paths
    for unlikely in (_HIDDEN, _ABOUT):
        chosen = [x for x in chosen if not unlikely.search(x)] or chosen
    if not chosen:
        raise ValueError(f"{name} is an empty zip file.")
    cure = option("sheet", chosen[0])
    if len(chosen) > 1:
        raise ValueError(f"{name} holds the files {some(chosen)}. Choose one, as in {cure}.")
    has_sheets = re.search(r"(?i)\.(xls[xm]|nc4?)$", chosen[0])
    if asked not in (None, chosen[0]) and not has_sheets:
        raise ValueError(f"{name} has no file {options.sheet!r}. Give {cure}.")
    return chosen[0], held[chosen[0]]


def unzipped(data: bytes, name: str, options: Options) -> tuple[str, bytes] | None:
    """The table's name and contents. None if the archive is a workbook."""
    damaged = ValueError(f"{name} is a truncated or damaged zip file or workbook. Copy it again.")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _DAMAGE as error:
        raise damaged from error
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    path, member = _choose(archive.infolist(), name, options)
    files.require_small(name, member.file_size)
    # Python unpacks the other methods with no limit on the size.
    if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is encrypted, or packed in a rare way. Unpack it first.")
    try:
        with archive.open(member) as file:
            contents = file.read(member.file_size + 1)
    except _DAMAGE as error:
        raise damaged from error
    return path, files.gunzipped(contents, name)
