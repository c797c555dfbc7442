"""Writing folders so that an interruption leaves the old one whole."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def flush(path: Path) -> None:
    """Make a file, or a folder's entries, survive a power cut."""
    if path.is_file() or os.name == "posix":
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """An empty folder on the same file system, which is gone afterwards."""
    draft = path.parent / f".{path.name}.{uuid.uuid4().hex[:12]}.partial"
    draft.mkdir(parents=True)
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)
