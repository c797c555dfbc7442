"""Counting the cores, and refusing the states in which TensorFlow would crash or hang."""

import os
import re
import sys
from importlib import metadata

_forked_from_tensorflow = False


def available_cores() -> int:
    """Return the number of cores that this process may run on, which a scheduler may limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _note_fork() -> None:
    global _forked_from_tensorflow
    module = sys.modules.get("tensorflow.python.eager.context")
    context = module.context_safe() if module else None
    _forked_from_tensorflow = bool(context and context._initialized)  # noqa: SLF001


def watch_forks() -> None:
    """Make each forked child note whether TensorFlow had started in its parent."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_process() -> None:
    """Raise in a forked process, which lacks TensorFlow's threads and would wait for ever."""
    if _forked_from_tensorflow:
        raise RuntimeError(
            "This process was forked from one in which TensorFlow had started, so it would hang. "
            'Start workers with "spawn", as in multiprocessing.get_context("spawn").Pool().'
        )


def _release(distribution: str) -> tuple[int, ...] | None:
    try:
        return tuple(int(part) for part in re.findall(r"\d+", metadata.version(distribution))[:2])
    except metadata.PackageNotFoundError:
        return None


def refuse_crashing_versions() -> None:
    """Raise if these versions of TensorFlow and NumPy would crash on converting an array."""
    tensorflow, numpy = _release("tensorflow") or _release("tensorflow-cpu"), _release("numpy")
    if tensorflow and numpy and tensorflow >= (2, 22) and numpy < (2, 0):
        raise ImportError(
            "TensorFlow 2.22 and later crash with NumPy 1, which GPflow requires. "
            "Run: pip install 'tensorflow<2.22' 'tf-keras<2.22'"
        )
