"""Threads for work on tiles of small matrices. NumPy releases Python's lock, so they overlap."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

from tfp_stgp.foundations.runtime import available_cores

_MOST_THREADS = 4
Result = TypeVar("Result")


@functools.cache
def _thread_pools() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  The controller sees only the libraries that are loaded.

    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread, for work on small matrices.

    NumPy and SciPy each have a pool of threads that spin as they wait, and so starve each other.
    """
    return _thread_pools().limit(limits=1, user_api="blas")


def in_threads(function: Callable[[Any], Result], tiles: Sequence[Any]) -> list[Result]:
    """Return the function's result for each tile, in order, computed by a few threads."""
    if len(tiles) < 2:
        return list(map(function, tiles))
    with ThreadPoolExecutor(min(available_cores(), _MOST_THREADS)) as pool:
        return list(pool.map(function, tiles))
