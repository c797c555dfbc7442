"""Compiling the library's XLA programs, with an option that other programs do not see.

XLA's CPU backend compiles a loop as one kernel if its body is below a threshold. A higher threshold
makes our Kalman filters three times as fast, but it can make other loops far slower, or miscompile
them. XLA's options belong to the whole process, so ours is set while one of our programs compiles,
and is then put back. Where XLA's shared library does not offer the options, as on Windows, programs
compile without ours.

Tracing holds Python's lock and compiling does not. So a program that is called while a graph is
being traced compiles on another thread, and the trace waits for it at its end.
"""

import contextlib
import contextvars
import ctypes
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import tensorflow as tf
from tensorflow.python.framework import ops

from .context import setting

OPT_OUT = "TFP_STGP_NO_XLA_FLAGS"
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Ours fits the body of a small state. Higher, loops with real matrix products lose the fast GEMM.
_OUR_THRESHOLD, _DEFAULT_THRESHOLD = 262144, 1024
_READ_FLAGS = "_ZN3xla28ParseDebugOptionFlagsFromEnvEb"  # xla::ParseDebugOptionFlagsFromEnv(bool)

_option_lock = threading.Lock()
_compilations_under_way = 0
_in_foreground = contextvars.ContextVar("in_foreground", default=False)


@functools.cache
def _flag_reader() -> Callable[[bool], None] | None:
    """Return XLA's function that reads XLA_FLAGS again, or None if we must leave the
    option alone.
    """
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("-")
    if os.environ.get(OPT_OUT, "0") not in ("", "0") or _OPTION in flags or names_a_file:
        return None
    for library in Path(tf.sysconfig.get_lib()).glob("libtensorflow_framework.*"):
        with contextlib.suppress(OSError, AttributeError):
            read = ctypes.PYFUNCTYPE(None, ctypes.c_bool)((_READ_FLAGS, ctypes.PyDLL(str(library))))
            read(False)  # The user's own flags come first.
            return read
    return None


def _set_threshold(read: Callable[[bool], None], threshold: int) -> None:
    users = os.environ.get("XLA_FLAGS")
    os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options={_OPTION}={threshold}"
    try:
        read(True)
    finally:
        if users is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = users


def _count_compilations(change: int) -> None:
    """Set our threshold as the first compilation starts, and put XLA's back as the last ends."""
    global _compilations_under_way
    with _option_lock:
        was_idle = _compilations_under_way == 0
        _compilations_under_way += change
        if (was_idle or _compilations_under_way == 0) and (read := _flag_reader()):
            _set_threshold(read, _OUR_THRESHOLD if was_idle else _DEFAULT_THRESHOLD)


@contextlib.contextmanager
def single_kernel_loops() -> Iterator[None]:
    """Give our threshold to whatever XLA compiles inside the `with` block."""
    _count_compilations(+1)
    try:
        yield
    finally:
        _count_compilations(-1)


def compiling_in_foreground(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """If `wanted`, make a program that cannot be compiled raise at its call, even in a trace."""
    return setting(_in_foreground, wanted or _in_foreground.get())


def _outermost_trace() -> tf.Graph | None:
    """Return the outermost graph that this thread is tracing, or None in eager mode."""
    if tf.executing_eagerly():
        return None
    outermost = None
    for graph in reversed(ops._default_graph_stack.stack):  # noqa: SLF001
        if getattr(graph, "_scope_exit_callbacks", None) is None:
            break
        outermost = graph
    return outermost


def describe_compiler() -> str:
    """Return a text that names all that decides a program's machine code, but for the processor."""
    threshold = _OUR_THRESHOLD if _flag_reader() else None
    variables = [os.environ.get(name) for name in ("XLA_FLAGS", "TF_ENABLE_ONEDNN_OPTS")]
    build = tf.__version__, tf.__git_version__, sorted(tf.sysconfig.get_build_info().items())
    return repr((build, threshold, variables))


def has_accelerator() -> bool:
    return any(tf.config.get_visible_devices(kind) for kind in ("GPU", "TPU"))


def _local_cpus() -> int:
    """Return the number of this process's CPU devices, each of which compiles separately.

    `list_logical_devices` would count those of other workers too.
    """
    cpu, *_ = tf.config.list_physical_devices("CPU")
    return len(tf.config.get_logical_device_configuration(cpu) or [cpu])


def _warn_of_short_products(signature: Sequence[tf.TensorSpec]) -> None:
    single = any(spec.dtype == tf.float32 for spec in signature)
    if single and tf.config.experimental.tensor_float_32_execution_enabled():
        warnings.warn(
            "On TPUs, and on GPUs from Ampere on, TensorFlow multiplies float32 matrices to three "
            "digits or fewer, which ruins a Kalman filter. Call "
            "tf.config.experimental.enable_tensor_float_32_execution(False) at the start of your "
            "program, or use float64.",
            RuntimeWarning,
            stacklevel=1,
        )


class _Compilation:
    """A function that makes XLA compile, running on a thread of its own under our threshold."""

    def __init__(self, compile_program: Callable[[], None]) -> None:
        # The option is set and reset on the caller's thread, because `setenv` is not thread-safe.
        self._option = contextlib.ExitStack()
        self._option.enter_context(single_kernel_loops())
        worker = ThreadPoolExecutor(1)
        self._future: Future[None] = worker.submit(compile_program)
        worker.shutdown(wait=False)

    def wait(self) -> None:
        """Return once the program is compiled, or raise the error that XLA gave."""
        try:
            self._future.result()
        finally:
            self._option.close()

    @property
    def has_failed(self) -> bool:
        return self._future.done() and self._future.exception() is not None


class Executable:
    """An XLA program that compiles at its first call, even if that call only builds a graph.

    Left alone it would compile at its first run, which may be deep in a graph of the user's, where
    our option cannot be set for it alone.
    """

    def __init__(self, program: Any, signature: Sequence[tf.TensorSpec]) -> None:
        self._program, self._signature = program, signature
        self._in_graph: Any = None
        self._compilation: _Compilation | None = None

    def __call__(self, *leaves: tf.Tensor) -> list[tf.Tensor]:
        if self._in_graph is None or (self._compilation and self._compilation.has_failed):
            trace = None if _in_foreground.get() else _outermost_trace()
            with tf.init_scope():
                self._start_compiling()
            if self._compilation and trace is not None:
                trace._add_scope_exit_callback(self._compilation.wait)  # noqa: SLF001
            elif self._compilation:
                self._compilation.wait()
        return (self._in_graph if tf.executing_eagerly() else self._program)(*leaves)

    def _start_compiling(self) -> None:
        # An eager call would compile apart from calls in graphs, so it goes through a graph too.
        in_graph = tf.function(lambda *leaves: self._program(*leaves), autograph=False)
        self._in_graph = in_graph.get_concrete_function(*self._signature)
        if has_accelerator():
            _warn_of_short_products(self._signature)
        elif all(spec.shape.is_fully_defined() for spec in self._signature):
            self._compilation = _Compilation(self._run_on_zeros)

    def _run_on_zeros(self) -> None:
        for number in range(_local_cpus()):
            with tf.device(f"CPU:{number}"):
                self._in_graph(*(tf.zeros(spec.shape, spec.dtype) for spec in self._signature))
