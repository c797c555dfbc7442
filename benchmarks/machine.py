"""This machine's arithmetic and memory rates in float64, against which other benchmarks are set."""

import functools
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import harness
import numpy as np


class Rates(NamedTuple):
    """The best rates measured on all the cores together. A multiply-add is two operations."""

    matrix_product: float  # operations a second in a product of two large matrices
    elementwise: float  # operations a second in one fused XLA loop over arrays in cache
    memory: float  # bytes read plus bytes written a second, for arrays too large for the cache


def _best_seconds(work: Callable[[int], Any], threads: int = 1, repeats: int = 5) -> float:
    """Return the shortest time in which `work(i)` runs on each of some threads at once."""
    times = []
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(repeats + 1):
            began = time.perf_counter()
            list(pool.map(work, range(threads)))
            times.append(time.perf_counter() - began)
    return min(times[1:])


def _matrix_product_rate(size: int = 1200) -> float:
    """Return the faster of NumPy's rate and TensorFlow's."""
    import tensorflow as tf

    array = np.random.default_rng(0).random((size, size))
    tensor = tf.constant(array)
    return 2 * size**3 / min(_best_seconds(lambda _, x=x: x @ x) for x in (array, tensor))


def _elementwise_rate(cores: int, size: int = 1024, degree: int = 8, rounds: int = 50_000) -> float:
    """Time a polynomial, which is evaluated over and over on an array that stays in cache."""
    import tensorflow as tf

    from tfp_stgp.foundations.tracing import compiled

    @compiled
    def iterate(x: tf.Tensor) -> tf.Tensor:
        def polynomial(index: tf.Tensor, x: tf.Tensor) -> Any:
            value = x
            for power in range(degree):
                value = value * x + 0.1 / (power + 1)
            return index + 1, value

        return tf.while_loop(lambda index, _: index < rounds, polynomial, (0, x))[1]

    start = tf.constant(np.linspace(0, 0.1, size))
    return 2 * degree * size * rounds * cores / _best_seconds(lambda _: iterate(start), cores)


def _memory_rate(cores: int, size: int = 2**24) -> float:
    arrays = np.ones((cores, 2, size))
    return arrays.nbytes / _best_seconds(lambda i: np.negative(arrays[i, 0], arrays[i, 1]), cores)


@functools.cache
def rates() -> Rates:
    """Measure the three rates, which takes about two seconds."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return Rates(_matrix_product_rate(), _elementwise_rate(cores), _memory_rate(cores))


def share(amount: float, seconds: float, rate: float) -> str:
    """Format the operations or bytes done in some seconds as a percentage of one of the rates."""
    return f"{amount / seconds / rate:.0%}"


if __name__ == "__main__":
    harness.parser(__doc__).parse_args()
    harness.print_table(
        ["matrix products, GFLOP/s", "elementwise multiply-adds, GFLOP/s", "memory, GB/s"],
        [[f"{rate / 1e9:.1f}" for rate in rates()]],
    )
