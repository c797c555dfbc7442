"""Keeping XLA's compiled code from one run of the command to the next.

TensorFlow runs whatever it finds in its cache folder, without checking it. So each run gives it a
private folder, with links to the entries whose checksums are right, and afterwards moves the new
entries to the shared folder. Runs share only whole files that never change, so they need no lock.
"""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

FOLDER, OPT_OUT = "TFP_STGP_CACHE_DIR", "TFP_STGP_NO_CACHE"
MOST_BYTES = 2**27  # Every run reads the entries to check them, so more would slow the start.

_FLAG = "--tf_xla_persistent_cache_directory"
_FOR_CPU = "*__XLA_CPU_JIT.pb"  # The key says nothing of accelerators.
_ABANDONED_SECONDS = 24 * 3600
_CPU_LINES = re.compile(r"^(?:vendor_id|model name|flags|Features|CPU part)\s*:.*", re.MULTILINE)


def _digest(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(os.fsencode(part))
        digest.update(b"\0")
    return digest.hexdigest()[:32]


def _processor() -> str:
    """Describe this machine's processor, since machines that share a home folder may differ."""
    with contextlib.suppress(OSError):
        if lines := _CPU_LINES.findall(Path("/proc/cpuinfo").read_text()):
            return str(sorted(set(lines)))
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def _is_private(folder: Path) -> bool:
    """Return whether only the present user can read and write a folder."""
    if not hasattr(os, "getuid"):  # Windows keeps a user's folders private by other means.
        return True
    status = folder.lstat()
    mine = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return mine and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)


class Cache:
    """A folder of compiled programs.

    Each is a file called `key-checksum-name`. The key stands for the compiler, its flags and the
    processor, and TensorFlow chose the name.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._key = folder, ""
        self._users_flags = os.environ.get("TF_XLA_FLAGS", "")
        self._linked: set[str] = set()
        self.scratch = Path(tempfile.mkdtemp(prefix="run-", dir=folder))

    @classmethod
    def open(cls) -> "Cache | None":
        """Return the user's cache, or None if it is turned off or cannot be used."""
        flags = os.environ.get("TF_XLA_FLAGS", "").strip()
        names_a_file = bool(flags) and not flags.startswith("-")
        has_own = "tf_xla_persistent_cache" in flags
        if os.environ.get(OPT_OUT, "0") not in ("", "0") or names_a_file or has_own:
            return None
        with contextlib.suppress(OSError, RuntimeError):  # The second is for having no home.
            root = os.environ.get(FOLDER) or platformdirs.user_cache_dir("tfp-stgp", False)
            folder = Path(root).expanduser().absolute() / "compiled"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(folder) and shutil.disk_usage(folder).free > MOST_BYTES:
                return cls(folder)
        return None

    @property
    def flags(self) -> str:
        """The value for TF_XLA_FLAGS, which TensorFlow reads as it is imported."""
        escaped = re.sub(r'(["\\])', r"\\\1", str(self.scratch))
        return f'{self._users_flags} {_FLAG}="{escaped}"'.strip()

    def link_entries(self, compiler: str) -> None:
        """Link the intact entries for this compiler and processor into the run's own folder."""
        self._key = _digest(compiler, self._users_flags, _processor())
        for entry in self._entries(self._key):
            with contextlib.suppress(OSError):
                name = entry.name.split("-", 2)[2]
                if not entry.is_file() or entry.name != self._entry_name(name, entry):
                    entry.unlink()
                elif name not in self._linked:
                    self._link(entry, self.scratch / name)
                    self._linked.add(name)

    def close(self) -> None:
        """Move the newly compiled entries to the shared folder, and remove the run's own."""
        with contextlib.suppress(OSError):
            for new in self.scratch.glob(_FOR_CPU):
                if self._key and new.name not in self._linked:
                    new.replace(self._folder / self._entry_name(new.name, new))
        shutil.rmtree(self.scratch, ignore_errors=True)
        with contextlib.suppress(OSError):  # Another run may be tidying too.
            self._tidy()

    def _entries(self, key: str = "*") -> list[Path]:
        try:
            return list(self._folder.glob(f"{key}-*-{_FOR_CPU}"))
        except OSError:
            return []

    def _entry_name(self, name: str, file: Path) -> str:
        """Return the name, with the key and the checksum, under which a file is kept."""
        return f"{self._key}-{_digest(self._key, name, file.read_bytes())}-{name}"

    def _link(self, entry: Path, target: Path) -> None:
        try:
            target.hardlink_to(entry)
        except OSError:  # Some file systems have no links. Half a copy must not get the name.
            Path(shutil.copyfile(entry, self.scratch / "copy")).replace(target)

    def _tidy(self) -> None:
        """Remove the oldest entries, and the folders of runs that were killed."""
        room = MOST_BYTES
        for entry in sorted(self._entries(), key=lambda x: -x.lstat().st_mtime):
            room -= entry.lstat().st_size
            if room < 0:
                entry.unlink(missing_ok=True)
        for scratch in self._folder.glob("run-*"):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(scratch, ignore_errors=True)
