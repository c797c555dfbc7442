"""NumPy lets go of Python's lock, so tiles of blocks can be worked on side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .._runtime import available_cores

_MOST_THREADS = 4
Result = TypeVar("Result")


def in_threads(function: Callable[[Any], Result], tiles: Sequence[Any]) -> list[Result]:
    if len(tiles) < 2:
        return list(map(function, tiles))
    with ThreadPoolExecutor(min(available_cores(), _MOST_THREADS)) as pool:
        return list(pool.map(function, tiles))
