"""Writing folders so that an interruption leaves the old one whole."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

# A draft that a killed process left, and what a new file system starts with.
_NOT_CONTENT = re.compile(r"\..*\.[0-9a-f]{12}\.partial|lost\+found")


def is_url(path: str | os.PathLike[str]) -> bool:
    # One slash is enough, since pathlib drops the second. One letter would be a drive.
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", os.fspath(path)) is not None


def local(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path)).resolve()


def contents(names: Iterable[str]) -> list[str]:
    """Those of a folder's entries that someone put there."""
    return [name for name in names if not _NOT_CONTENT.fullmatch(name)]


def flush(path: Path) -> None:
    """Make a file, or a folder's entries, survive a power cut."""
    if path.is_file() or os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def draft_name(name: str) -> str:
    return f".{name}.{uuid.uuid4().hex[:12]}.partial"


@contextlib.contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """An empty folder on the same file system, which is gone afterwards."""
    draft = path.parent / draft_name(path.name)
    draft.mkdir(parents=True)
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def draft_for(folder: Path) -> contextlib.AbstractContextManager[Path]:
    """Inside the folder if that exists: it may be a mount point, or have a read-only parent."""
    return draft_beside(folder / "draft" if folder.exists() else folder)
