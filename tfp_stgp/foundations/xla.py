"""Compiling our programs, and nobody else's, with the XLA option that suits them.

XLA's CPU backend compiles a loop as one kernel if its body is below a threshold. Raising that makes
our sweeps three times as fast, but it can make other loops far slower, or miscompile them. XLA has
only process-wide options, so ours is set while one of our programs compiles, and then put back.
Where the shared library does not offer the options, as on Windows, programs compile without ours.
"""

import contextlib
import ctypes
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import tensorflow as tf

OPT_OUT = "TFP_STGP_NO_XLA_FLAGS"
_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# Ours fits the body of a small state. Higher, loops with real matrix products lose the fast GEMM.
_OUR_THRESHOLD, _DEFAULT_THRESHOLD = 262144, 1024
_READ_FLAGS = "_ZN3xla28ParseDebugOptionFlagsFromEnvEb"  # xla::ParseDebugOptionFlagsFromEnv(bool)

_compiling = threading.RLock()


@functools.cache
def _flag_reader() -> Callable[[bool], None] | None:
    """XLA's function that reads XLA_FLAGS again, unless the option is not ours to set."""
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


@contextlib.contextmanager
def single_kernel_loops() -> Iterator[None]:
    """Whatever XLA compiles meanwhile gets our threshold."""
    with _compiling:
        if (read := _flag_reader()) is None:
            yield
            return
        _set_threshold(read, _OUR_THRESHOLD)
        try:
            yield
        finally:
            _set_threshold(read, _DEFAULT_THRESHOLD)


def describe_compiler() -> str:
    """All that decides the machine code of a program, but for the processor."""
    threshold = _OUR_THRESHOLD if _flag_reader() else None
    variables = [os.environ.get(name) for name in ("XLA_FLAGS", "TF_ENABLE_ONEDNN_OPTS")]
    build = tf.__version__, tf.__git_version__, sorted(tf.sysconfig.get_build_info().items())
    return repr((build, threshold, variables))


def has_accelerator() -> bool:
    return any(tf.config.get_visible_devices(kind) for kind in ("GPU", "TPU"))


def _local_cpus() -> int:
    """Each compiles apart. `list_logical_devices` would count those of other workers too."""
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


class Executable:
    """An XLA program that compiles at its first call, even if that call only builds a graph.

    Left alone it would compile at its first run, which may be deep in a graph of the user's.
    """

    def __init__(self, program: Any, signature: Sequence[tf.TensorSpec]) -> None:
        self._program, self._signature = program, signature
        self._in_graph: Any = None

    def __call__(self, *leaves: tf.Tensor) -> list[tf.Tensor]:
        if self._in_graph is None:
            with tf.init_scope():
                self._in_graph = self._compile()
        return (self._in_graph if tf.executing_eagerly() else self._program)(*leaves)

    def _compile(self) -> Any:
        # An eager call would compile apart from calls in graphs, so it goes through a graph too.
        in_graph = tf.function(lambda *leaves: self._program(*leaves), autograph=False)
        in_graph = in_graph.get_concrete_function(*self._signature)
        if has_accelerator():
            _warn_of_short_products(self._signature)
        elif all(spec.shape.is_fully_defined() for spec in self._signature):
            for number in range(_local_cpus()):
                with tf.device(f"CPU:{number}"), single_kernel_loops():
                    in_graph(*(tf.zeros(spec.shape, spec.dtype) for spec in self._signature))
        return in_graph
