"""Exported models, streaming updates, and many small fits in one process."""

import gc
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gpflow
import harness
import numpy as np
import tensorflow as tf

import tfp_stgp as stgp
from tfp_stgp import _tracing

RANDOM = np.random.default_rng(0)


def seconds(function: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def series(count: int) -> Any:
    X = np.cumsum(RANDOM.exponential(0.1, count))[:, None]
    Y = np.sin(X) + 0.3 * RANDOM.normal(size=X.shape)
    return stgp.models.MarkovGPR((X, Y), gpflow.kernels.Matern32(), noise_variance=0.1)


def resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def fits() -> list[list[str]]:
    times, memory = [], []
    for count in RANDOM.integers(50, 500, 200):
        times.append(seconds(lambda count=count: stgp.fit(series(count), progress=False)))
        memory.append(resident_megabytes() if len(times) % 50 == 0 else 0)
    first, median = times[0], statistics.median(times)
    return [
        [
            "200 small fits: median / first, s",
            f"{median:.3f} / {first:.2f}",
            f"{median / first:.2f}",
        ],
        ["memory after each 50 of them, MB", ", ".join(f"{x:.0f}" for x in memory if x), ""],
    ]


def requests() -> list[list[str]]:
    loaded, latency = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**4, 10**6):
            stgp.export(series(count), f"{folder}/{count}")
            loaded[count] = tf.saved_model.load(f"{folder}/{count}")

    def ask(count: int, rows: int) -> float:
        X = tf.constant(RANDOM.uniform(0, 0.1 * count, (rows, 1)))
        return seconds(loaded[count].signatures["serving_default"], X=X)

    for count in loaded:
        latency[count] = 1000 * statistics.median(ask(count, 1) for _ in range(300))
    sizes = RANDOM.permutation(np.unique(np.geomspace(1, 20_000, 125).astype(int))[-100:])
    firsts = [ask(10**6, size) for size in sizes]
    medians = [statistics.median(ask(10**6, size) for _ in range(7)) for size in sizes]
    small, large = latency.values()
    return [
        [
            "one-row request: 10^6 / 10^4 points, ms",
            f"{large:.2f} / {small:.2f}",
            f"{large / small:.2f}",
        ],
        [
            "100 new sizes: worst first request / its median",
            "",
            f"{np.max(np.divide(firsts, medians)):.2f}",
        ],
    ]


def updates() -> list[list[str]]:
    model, times, traces = series(10**6), [], []
    posterior, last = model.posterior(), float(model.data[0][-1, 0])
    trace = _tracing._Program.__init__
    _tracing._Program.__init__ = lambda *given, **options: (
        traces.append(len(times)) or trace(*given, **options)
    )
    for step in range(1000):
        began = time.perf_counter()
        posterior = posterior.update([[last + 0.1 * step]], [[RANDOM.normal()]])
        times.append(1000 * (time.perf_counter() - began))
    _tracing._Program.__init__ = trace
    early, late = np.median(times[:100]), np.median(times[-100:])
    return [
        [
            "1,000 one-row updates: last / first hundred, ms",
            f"{late:.2f} / {early:.2f}",
            f"{late / early:.2f}",
        ],
        ["traces after the first update", str(np.count_nonzero(traces)), ""],
    ]


if __name__ == "__main__":
    harness.parser(__doc__).parse_args()
    harness.print_table(["work", "measured", "ratio"], [*fits(), *requests(), *updates()])
