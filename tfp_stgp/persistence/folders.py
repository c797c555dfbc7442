"""Writing files and folders so that neither an interruption nor another writer damages them.

A writer fills a draft of its own, and then moves it into place under the folder's lock. It also
holds a lock on its draft, which tells others not to clear that away. The operating system frees
both locks if the writer dies. Readers take no lock, so they need no right to write.
"""

import contextlib
import errno
import os
import re
import shutil
import threading
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import filelock

LOCK = ".tfp-stgp.lock"
_DRAFT_ENDING = r"\.[0-9a-f]{12}\.partial"
# These are drafts, locks, and what a new file system starts with.
_NOT_CONTENT = re.compile(rf"\..*{_DRAFT_ENDING}(\.lock)?|{re.escape(LOCK)}|lost\+found")
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP


def is_url(path: str | os.PathLike[str]) -> bool:
    # One slash is enough, since pathlib drops the second. One letter would be a drive.
    return re.match(r"[A-Za-z][A-Za-z0-9+.-]+:/", os.fspath(path)) is not None


def local(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path, with any `~` expanded."""
    return Path(os.path.expanduser(path)).resolve()


def contents(names: Iterable[str]) -> list[str]:
    """Return the names without drafts, lock files and `lost+found`."""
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
def _holding(lock: filelock.BaseFileLock, timeout: float = -1) -> Iterator[bool]:
    """Hold a lock inside this context, and yield whether the file system has locks at all."""
    try:
        lock.acquire(timeout)
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    try:
        yield lock.is_locked
    finally:
        lock.release()


def _lock_at(path: Path) -> filelock.BaseFileLock:
    # Whoever may write in a shared folder must be able to open the lock, whatever our umask.
    return filelock.FileLock(path, mode=path.parent.stat().st_mode & 0o666)


class _HeldFolders(threading.local):
    """The folders whose locks this thread holds."""

    def __init__(self) -> None:
        self.folders: set[Path] = set()


_held = _HeldFolders()


@contextlib.contextmanager
def locked(folder: Path, on_wait: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Keep other writers out of a folder inside this context. A thread may nest these calls.

    The lock's file stays. If it were deleted, two writers could each lock a file of that name.
    """
    if folder in _held.folders:
        yield
        return
    with contextlib.ExitStack() as stack:
        lock = _lock_at(folder / LOCK)
        try:
            has_locks = stack.enter_context(_holding(lock, timeout=0))
        except filelock.Timeout:
            on_wait()
            has_locks = stack.enter_context(_holding(lock))
        if not has_locks:
            warnings.warn(
                f"The file system of {folder} has no locks, so two writers could undo each "
                "other's work. Let them write there one at a time.",
                RuntimeWarning,
                stacklevel=1,
            )
        _held.folders.add(folder)
        stack.callback(_held.folders.discard, folder)
        yield


@contextlib.contextmanager
def _claiming(draft: Path) -> Iterator[bool]:
    """Mark a draft as in use inside this context, or raise `filelock.Timeout` if it already is."""
    path = draft.with_name(f"{draft.name}.lock")
    with _holding(_lock_at(path), timeout=0) as has_locks:
        try:
            yield has_locks
        finally:
            with contextlib.suppress(OSError):  # On Windows, releasing the lock deletes it.
                path.unlink()


def _clear_abandoned_drafts(path: Path) -> None:
    """Delete the drafts of a path whose writers have died."""
    with contextlib.suppress(OSError):
        for name in os.listdir(path.parent):
            if re.fullmatch(re.escape(f".{path.name}") + _DRAFT_ENDING, name):
                with contextlib.suppress(OSError), _claiming(path.parent / name) as has_locks:
                    if has_locks:
                        shutil.rmtree(path.parent / name)


@contextlib.contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """Yield an empty folder on the same file system as the path, and delete it afterwards."""
    path.parent.mkdir(parents=True, exist_ok=True)
    _clear_abandoned_drafts(path)
    draft = path.parent / draft_name(path.name)
    with _claiming(draft):  # The claim comes first, so that no draft in use is seen without one.
        draft.mkdir()
        try:
            yield draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def draft_for(folder: Path) -> contextlib.AbstractContextManager[Path]:
    """Return a context that yields a draft of a folder."""
    if not folder.exists():
        return draft_beside(folder)
    _clear_abandoned_drafts(folder)
    # The draft goes inside, because the folder may be a mount point or have a read-only parent.
    return draft_beside(folder / "draft")


def publish(draft: Path, folder: Path, move_in: Callable[[], object]) -> None:
    """Rename a draft to a new folder, or call `move_in` under the lock of one that exists."""
    if not folder.exists():
        try:
            draft.rename(folder)
        except OSError:
            if not folder.is_dir():  # Otherwise another writer has just made it.
                raise
        else:
            return
    with locked(folder):
        move_in()
