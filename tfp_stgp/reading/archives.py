"""The one table in a zip file."""

import io
import re
import zipfile
import zlib

from . import files
from .options import Options, option, some

SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.|Thumbs\.db$)|/$")
_ABOUT = re.compile(r"(?i)(^|/)(read_?me|licen[cs]e|metadat|citation)|\.(html?|pdf|xml|md|json)$")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, ValueError)


def _choose(members: list[zipfile.ZipInfo], name: str, options: Options) -> zipfile.ZipInfo:
    members = [x for x in members if not _CLUTTER.search(x.filename)]
    tables = [x for x in members if not _ABOUT.search(x.filename)] or members
    chosen = [x for x in members if x.filename == options.sheet] or tables
    if not chosen:
        raise ValueError(f"{name} is an empty zip file.")
    if len(chosen) > 1:
        raise ValueError(
            f"{name} holds the files {some([x.filename for x in chosen])}. Choose one, as in "
            f"{option('sheet', chosen[0].filename)}."
        )
    has_sheets = re.search(r"(?i)\.(xls[xm]|nc4?)$", chosen[0].filename)
    if options.sheet not in (None, chosen[0].filename) and not has_sheets:
        raise ValueError(
            f"{name} has no file {options.sheet!r}. Give {option('sheet', chosen[0].filename)}."
        )
    return chosen[0]


def unzipped(data: bytes, name: str, options: Options) -> tuple[str, bytes] | None:
    """The table's name and contents. None if the archive is a workbook."""
    damaged = ValueError(f"{name} is a truncated or damaged zip file or workbook. Copy it again.")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _DAMAGE as error:
        raise damaged from error
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None
    member = _choose(archive.infolist(), name, options)
    files.require_small(name, member.file_size)
    # Python unpacks the other methods with no limit on the size.
    if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is encrypted, or packed in a rare way. Unpack it first.")
    try:
        with archive.open(member) as file:
            contents = file.read(member.file_size + 1)
    except _DAMAGE as error:
        raise damaged from error
    return member.filename, files.gunzipped(contents, name)
