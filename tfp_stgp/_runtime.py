"""Process-wide set-up that has to happen before TensorFlow computes anything."""

import os
import re
from collections.abc import MutableMapping
from importlib import metadata

OPT_OUT = "TFP_STGP_NO_XLA_FLAGS"
_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Fits the loop body of a small state. Higher, loops with real matrix products lose the fast GEMM.
_THRESHOLD = 262144


def request_single_kernel_loops(environ: MutableMapping[str, str] = os.environ) -> None:
    """Ask XLA's CPU backend to compile small loops as one kernel, keeping the user's own flags."""
    flags = environ.get("XLA_FLAGS", "").strip()
    if environ.get(OPT_OUT, "0") not in ("", "0") or _OPTION in flags:
        return
    if flags and not flags.startswith("-"):
        return  # XLA reads this as the name of a file of flags.
    option = f"{_OPTION}={_THRESHOLD}"
    merged, found = re.subn(rf"({_FLAG}[\"']?)([^\s\"']?)", lambda m: _prepend(m, option), flags)
    environ["XLA_FLAGS"] = merged if found else f"{flags} {_FLAG}{option}".strip()


def _prepend(match: re.Match[str], option: str) -> str:
    flag, first_character = match.groups()
    return f"{flag}{option},{first_character}" if first_character else f"{flag}{option}"


def _release(distribution: str) -> tuple[int, ...] | None:
    try:
        return tuple(int(part) for part in re.findall(r"\d+", metadata.version(distribution))[:2])
    except metadata.PackageNotFoundError:
        return None


def refuse_crashing_versions() -> None:
    """Raise rather than segfault on the first NumPy array that TensorFlow converts."""
    tensorflow, numpy = _release("tensorflow") or _release("tensorflow-cpu"), _release("numpy")
    if tensorflow and numpy and tensorflow >= (2, 22) and numpy < (2, 0):
        raise ImportError(
            "TensorFlow 2.22 and later crash with NumPy 1, which GPflow requires. "
            "Run: pip install 'tensorflow<2.22' 'tf-keras<2.22'"
        )
