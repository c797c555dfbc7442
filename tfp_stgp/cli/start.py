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
    """If TensorFlow starts meanwhile, it uses the cache."""
    global _wants_cache, _cache
    _wants_cache, _cache = wanted, None
    try:
        yield
    finally:
        _wants_cache = False
        if _cache is not None:
            _cache.close()


def may_come_from_cache(error: Exception) -> bool:
    """TensorFlow raises if it cannot write an entry, as when the disk fills, or load one."""
    if _cache is None:
        return False
    kinds = "InternalError", "UnimplementedError", "DataLossError"
    return _cache.scratch.name in str(error) or type(error).__name__ in kinds


def start_tensorflow() -> None:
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
            _cache.lend(describe_compiler())
        # XLA announces its first use.
        tf.function(tf.square, jit_compile=True, autograph=False)(1.0)


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """TensorFlow's C++ writes to descriptor 2 before it reads any logging setting."""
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
    """Modules and cached graphs never die, so searching them for garbage is wasted."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(200_000, 50, 100)
        gc.enable()
