"""Putting an export in place, on a disk or on any file system that `tf.io.gfile` knows."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import tensorflow as tf

from .folders import LOCK, contents, draft_for, draft_name, is_url, local, locked, publish

gfile = tf.io.gfile
_GRAPH, _EXTRA = "saved_model.pb", "assets.extra"
_MARKER = "tfp-stgp"


def destination(path: str | os.PathLike[str]) -> str:
    """Return the folder to export to, after checking that it is vacant or holds an export."""
    folder = os.fspath(path).removeprefix("file://")
    if not is_url(folder):
        folder = str(local(folder))
    elif "://" in folder:
        folder = folder.rstrip("/")
    else:
        raise ValueError(
            f"{folder} has lost a slash, as a URL does in a Path. Pass it as a string."
        )
    with _as_os_errors(folder):
        try:
            _require_replaceable(folder)
        except FileExistsError:
            if not Path(folder, LOCK).exists():
                raise
            with locked(Path(folder)):  # Another export may have been halfway through its swap.
                _require_replaceable(folder)
    return folder


def _require_replaceable(folder: str) -> None:
    vacant = not gfile.exists(folder) or (gfile.isdir(folder) and not _entries(folder))
    if not vacant and not gfile.exists(f"{folder}/{_EXTRA}/{_MARKER}"):
        raise FileExistsError(
            f"Nothing was exported, because {folder} holds something other than an earlier "
            "export. Choose another path."
        )


def write_extra(export: str, name: str, text: str) -> None:
    """Write a text file in a SavedModel's `assets.extra`, which TensorFlow does not read."""
    gfile.makedirs(f"{export}/{_EXTRA}")
    with gfile.GFile(f"{export}/{_EXTRA}/{name}", "w") as file:
        file.write(f"{text}\n")


@contextlib.contextmanager
def replacing(folder: str) -> Iterator[str]:
    """Yield a path to write a SavedModel to, and then move it into `folder` in place of the old."""
    with _as_os_errors(folder), _draft(folder) as draft:
        new, old = f"{draft}/new", f"{draft}/old"
        yield new
        write_extra(new, _MARKER, "Exported by tfp-stgp.")
        if is_url(folder):
            _swap(folder, new, old)
        else:
            publish(Path(new), Path(folder), lambda: _swap(folder, new, old))


@contextlib.contextmanager
def _as_os_errors(folder: str) -> Iterator[None]:
    """Turn TensorFlow's file errors into Python's."""
    try:
        yield
    except tf.errors.OpError as error:
        kind = PermissionError if isinstance(error, tf.errors.PermissionDeniedError) else OSError
        raise kind(f"Cannot export to {folder}: {error.message}") from error


@contextlib.contextmanager
def _draft(folder: str) -> Iterator[str]:
    """Yield a temporary folder on the destination's file system, and delete it afterwards."""
    if not is_url(folder):
        with draft_for(local(folder)) as path:
            yield str(path)
        return
    draft = f"{folder}/{draft_name('draft')}"
    try:
        yield draft
    finally:
        with contextlib.suppress(tf.errors.OpError):
            gfile.rmtree(draft)


def _entries(folder: str) -> list[str]:
    """Return a folder's entries in the order in which to move them in.

    The marker comes first and the graph last, so any folder that has a graph is a whole export.
    """
    names = contents(name.rstrip("/") for name in gfile.listdir(folder))
    # ram:// also lists the name endings of sibling folders whose names start with this one's.
    if is_url(folder):
        names = [name for name in names if gfile.exists(f"{folder}/{name}")]
    return sorted(names, key=lambda name: (name == _GRAPH, name != _EXTRA))


def _swap(folder: str, new: str, old: str) -> None:
    """Move the folder's entries to `old` and those of `new` into it, or undo that on an error.

    The entries move one by one, because a mount point or a bucket cannot be renamed.
    """
    _require_replaceable(folder)  # Another writer may have filled it since the first check.
    gfile.makedirs(old)
    moves = [(f"{folder}/{name}", f"{old}/{name}") for name in reversed(_entries(folder))]
    moves += [(f"{new}/{name}", f"{folder}/{name}") for name in _entries(new)]
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            _move(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if gfile.exists(target):
                _move(target, source)
        raise


def _move(source: str, target: str) -> None:
    if not is_url(source):
        os.rename(source, target)
    elif gfile.isdir(source):  # Not every file system moves a folder's files with it.
        gfile.makedirs(target)
        for name in _entries(source):
            _move(f"{source}/{name}", f"{target}/{name}")
        with contextlib.suppress(tf.errors.OpError):  # An empty folder does no harm.
            gfile.rmtree(source)
    else:
        gfile.rename(source, target, overwrite=True)
