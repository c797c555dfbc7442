"""The one stopwatch, for us and for the peers."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float  # the median after the first call
    first: float  # the first call, which compiles
    answer: float


def measure(function: Callable[[], Any], repeats: int = 7) -> Timing:
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        answer = float(function())
        times.append(time.perf_counter() - began)
    return Timing(statistics.median(times[1:]), times[0], answer)
