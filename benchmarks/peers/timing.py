"""The one stopwatch, for us and for the peers."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float  # the median after the first call
    first: float  # the first call, which compiles
    answer: float
    gradient: Sequence[float] = ()


def measure(function: Callable[[], Any], repeats: int = 7, patience: float = 10) -> Timing:
    """After the first call it repeats that often, or until `patience` seconds have gone."""
    times = []
    while len(times) <= repeats and sum(times[1:]) < patience:
        began = time.perf_counter()
        answer = float(function())
        times.append(time.perf_counter() - began)
    return Timing(statistics.median(times[1:]), times[0], answer)
