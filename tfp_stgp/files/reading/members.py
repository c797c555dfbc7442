"""Finding the files of one table in a list of paths, a glob, a folder or an archive."""

import glob
import os
import re
import urllib.parse
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import files
from .options import some, warn

CLUTTER = re.compile(
    r"(?i)(^|/)(__MACOSX/|\._|~\$|_temporary/|_(committed|started)_)"
    r"|(^|/)(\.DS_Store|Thumbs\.db|desktop\.ini|_SUCCESS|_(common_)?metadata)$"
)
# A file that matches one of these gives way to any file that does not.
_UNLIKELY = [
    re.compile(r"(^|/)\.(?!\./)"),
    re.compile(
        r"(?i)(^|/)(read_?me|licen[cs]e|metadat|citation)"
        r"|\.(html?|pdf|xml|md|rst|docx?|rtf|png|jpe?g|gif|svg|tiff?|py|r|sh|ipynb|ya?ml|toml"
        r"|crc|md5|sha\d+|shx|dbf|prj|cpg|qmd|sb[nx])$"
    ),
    re.compile(r"(?i)\.json$"),
]
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Member(NamedTuple):
    """One file of a table."""

    path: str  # within its folder or archive, with forward slashes
    name: str  # for messages
    size: int  # in bytes, as the file or its archive states it
    source: Path | Callable[[], bytes]  # its path, or a function that unpacks it

    def read(self, budget: files.Budget) -> bytes:
        """Return the file's bytes, unpacked if they are gzipped."""
        if isinstance(self.source, Path):
            return files.contents(self.source, self.name, budget)
        budget.require_room(self.size)
        return files.gunzipped(self.source(), self.name, budget)

    @property
    def partitions(self) -> dict[str, str | None]:
        """The keys and values of the folders above it that are named as `year=2020` is."""
        pairs = [x.partition("=") for x in self.path.split("/")[:-1] if x.find("=") > 0]
        unquote = urllib.parse.unquote
        return {unquote(x): None if y == _NO_PARTITION else unquote(y) for x, _, y in pairs}


def likely_tables(paths: Iterable[str]) -> list[str]:
    """Return the paths that are not hidden files, documents or an operating system's clutter."""
    chosen = [x for x in paths if not CLUTTER.search(x)]
    for unlikely in _UNLIKELY:
        chosen = [x for x in chosen if not unlikely.search(x)] or chosen
    return chosen


def short_names(members: Sequence[Member]) -> list[str]:
    """Return each file's own name or, if two files share one, each file's path."""
    names = [x.path.rpartition("/")[2] for x in members]
    return names if len(set(names)) == len(names) else [x.path for x in members]


def is_pattern(path: Any) -> bool:
    """Return whether a path is a glob. The name of a file that exists is none."""
    path = os.path.expanduser(path)
    return bool(re.search(r"[*?]|\[.+\]", path)) and not os.path.lexists(path)


def is_several(source: Any) -> bool:
    """Return whether a source is a folder, a glob, or a list of paths."""
    if isinstance(source, list | tuple | set):
        return all(isinstance(x, str | os.PathLike) for x in source)
    is_path = isinstance(source, str | os.PathLike) and source != "-"
    return is_path and (os.path.isdir(os.path.expanduser(source)) or is_pattern(source))


def name_of(source: Any) -> str:
    """Return what a message calls a source for which `is_several` holds."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if not source:
        raise ValueError("The list of files is empty. Give at least one path.")
    first = min(map(os.fspath, source))
    return first if len(source) == 1 else f"{first} (and {len(source) - 1:,} more)"


def _in_folder(folder: str, name: str) -> list[str]:
    """Return the likely tables at any depth of a folder, in the order of their paths."""
    if os.path.isdir(os.path.join(folder, "_delta_log")):
        raise ValueError(
            f"{folder} is a Delta Lake table, whose folder also keeps deleted rows. In Python, "
            "give polars.scan_delta(path) instead."
        )
    found: list[str] = []
    for parent, folders, names in os.walk(folder, onerror=_raise):
        folders[:] = [x for x in folders if not x.startswith(".")]
        within = Path(parent).relative_to(folder).as_posix()
        found += [x if within == "." else f"{within}/{x}" for x in names]
        files.require_few_files(name, len(found))
    if not (tables := likely_tables(sorted(found))):
        raise ValueError(f"The folder {folder} holds no file.")
    return [os.path.join(folder, x) for x in tables]


def _raise(error: OSError) -> None:
    raise error


def _matches(pattern: str, name: str) -> Iterator[str]:
    count = 0
    for count, path in enumerate(glob.iglob(pattern, recursive=True), 1):
        files.require_few_files(name, count)
        yield path
    if not count:
        raise FileNotFoundError(f"No file matches {pattern}.")


def on_disk(source: Any, name: str) -> list[Member]:
    """Return the files of a source for which `is_several` holds. A list keeps its own order."""
    given = [source] if isinstance(source, str | os.PathLike) else source
    texts = [os.path.expanduser(x) for x in (sorted(given) if isinstance(given, set) else given)]
    named = [y for x in texts for y in (sorted(_matches(x, name)) if is_pattern(x) else [x])]
    if absent := [x for x in named if not os.path.exists(x)]:
        raise FileNotFoundError(f"There is no file {absent[0]}.")
    likely = set(likely_tables(map(os.path.basename, named)))
    paths, skipped = list[str](), list[str]()
    for path in named:
        if os.path.isdir(path):
            paths += _in_folder(path, name)
        else:
            (paths if os.path.basename(path) in likely else skipped).append(path)
        files.require_few_files(name, len(paths))
    if not paths:
        raise ValueError(f"{name} holds no table.")
    if skipped := [x for x in skipped if not CLUTTER.search(os.path.basename(x))]:
        warn(f"These files are not named like tables, and are left out: {some(skipped, 5)}.")
    distinct = {os.path.abspath(x): x for x in paths}
    root = Path(os.path.commonpath([os.path.dirname(x) for x in distinct]))
    # A partition's key is kept even if all the files share it, unless its folder was asked for.
    asked = {os.path.abspath(x) for x in texts}
    while "=" in root.name and str(root) not in asked:
        root = root.parent
    found = []
    for absolute, as_given in distinct.items():
        within, file = absolute[len(str(root)) :].replace(os.sep, "/").lstrip("/"), Path(absolute)
        found.append(Member(within, as_given, files.stated_size(file), file))
    return found
