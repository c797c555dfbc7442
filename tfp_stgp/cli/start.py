"""Starting TensorFlow for the command: quietly, quickly, and with the code compiled before."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator

from .cache import Cache

_wants_cache = False
_cache: Cache | None = None


@contextlib.contextmanager
def keeping_compiled_code(wanted: bool) -> Iterator[None]:
    """Make TensorFlow use the cache of compiled code, if it is started within this context."""
    global _wants_cache, _cache
    _wants_cache, _cache = wanted, None
    try:
        yield
    finally:
        _wants_cache = False
        if _cache is not None:
            _cache.close()


def may_come_from_cache(error: Exception) -> bool:
    """Return whether one of TensorFlow's errors could be the cache's fault.

    TensorFlow raises one if it cannot load an entry, or cannot write one, as when the disk is full.
    """
    if _cache is None:
        return False
    kinds = "InternalError", "UnimplementedError", "DataLossError"
    return _cache.scratch.name in str(error) or type(error).__name__ in kinds


def start_tensorflow() -> None:
    """Import TensorFlow and GPflow without their messages, unless they are imported already."""
    global _cache
    if "tensorflow" in sys.modules:  # The process is someone else's, and so are its settings.
        return
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if _wants_cache and (_cache := Cache.open()):
        os.environ["TF_XLA_FLAGS"] = _cache.flags
    with _silenced(), _without_collecting():
        import check_shapes

        check_shapes.set_rewrite_docstrings(None)  # It takes seconds as GPflow is imported.
        import gpflow  # noqa: F401
        import tensorflow as tf

        from tfp_stgp.foundations.xla import describe_compiler

        tf.get_logger().setLevel("ERROR")
        tf.debugging.disable_traceback_filtering()  # It wraps every operation that is traced.
        if _cache is not None:
            _cache.link_entries(describe_compiler())
        # XLA announces its first use.
        tf.function(tf.square, jit_compile=True, autograph=False)(1.0)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """Discard standard error, which TensorFlow's C++ writes to before it reads any setting."""
    sys.stderr.flush()
    original = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
            yield
    finally:
        sys.stderr.flush()
        os.dup2(original, 2)
        os.close(original)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause garbage collection, which would search in vain among new modules and graphs."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(200_000, 50, 100)
        gc.enable()
