"""Exported models, streaming updates, and many small fits in one process."""

import argparse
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
import pandas as pd
import tensorflow as tf

import tfp_stgp as stgp
from tfp_stgp.foundations import tracing
from tfp_stgp.tables.data.cells import read_inputs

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
    trace = tracing._Program.__init__
    tracing._Program.__init__ = lambda *given, **options: (
        traces.append(len(times)) or trace(*given, **options)
    )
    for step in range(1000):
        began = time.perf_counter()
        posterior = posterior.update([[last + 0.1 * step]], [[RANDOM.normal()]])
        times.append(1000 * (time.perf_counter() - began))
    tracing._Program.__init__ = trace
    early, late = np.median(times[:100]), np.median(times[-100:])
    return [
        [
            "1,000 one-row updates: last / first hundred, ms",
            f"{late:.2f} / {early:.2f}",
            f"{late / early:.2f}",
        ],
        ["traces after the first update", str(np.count_nonzero(traces)), ""],
    ]


def arrays(_: argparse.Namespace) -> None:
    harness.print_table(["work", "measured", "ratio"], [*fits(), *requests(), *updates()])


def station_table(days: int, stations: int = 10) -> pd.DataFrame:
    day, station = np.divmod(np.arange(days * stations), stations)
    east, north = RANDOM.uniform(0, 10, (2, stations))[:, station]
    x, kind = RANDOM.normal(size=len(day)), RANDOM.choice(["a", "b", "c"], len(day))
    f = np.sin(day / 9 + east / 4) + 0.3 * x + 0.5 * (kind == "a")
    columns = {"date": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D")}
    columns |= {"east": east, "north": north, "x": x, "kind": kind}
    columns |= {"station": [f"s{i}" for i in station], "level": RANDOM.normal(f, 0.3)}
    columns |= {"count": RANDOM.poisson(5 * np.exp(f)), "amount": RANDOM.gamma(4, np.exp(f))}
    return pd.DataFrame(columns)


def both_signatures(fitted: Any, rows: pd.DataFrame) -> list[list[str]]:
    """Return the median times of `predict` and of `serving_default`, which are asked in turn."""
    with tempfile.TemporaryDirectory() as folder:
        stgp.export(fitted, f"{folder}/1")
        loaded = tf.saved_model.load(f"{folder}/1")
    by_name, by_matrix = loaded.signatures["predict"], loaded.signatures["serving_default"]
    X = read_inputs(fitted.scaling.columns.open(rows), fitted.scaling.columns)
    expected, cells = fitted.predict(rows), rows.assign(date=X[:, 0])
    specs, found = by_name.structured_input_signature[1], []
    for count, repeats in ((1, 200), (1000, 30)):
        named = {x: tf.constant(cells[x][:count].tolist(), specs[x].dtype) for x in specs}
        matrix = tf.constant(X[:count])
        for name, values in by_name(**named).items():
            np.testing.assert_allclose(values, expected[name][:count], 1e-4, 1e-6)
        np.testing.assert_allclose(by_matrix(X=matrix)["y_mean"][:, 0], expected["mean"][:count])
        times = [(seconds(by_name, **named), seconds(by_matrix, X=matrix)) for _ in range(repeats)]
        new, old = 1000 * np.median(times, 0)
        found.append([f"{count:,}", f"{new:.2f}", f"{old:.2f}", f"{new / old:.2f}"])
    return found


def tables(_: argparse.Namespace) -> None:
    many, one, lines = station_table(100), station_table(1000, stations=1), []
    in_space = {"space": ["east", "north"], "covariates": ["x", "kind"]}
    for name, table, options in [
        ("Gaussian, 10 stations", many, {"target": "level", **in_space}),
        ("an average, 10 series", many, {"target": "level", "series": "station"}),
        ("Poisson, 10 stations", many, {"target": "count", "likelihood": "poisson", **in_space}),
        ("gamma, one series", one, {"target": "amount", "likelihood": "gamma"}),
    ]:
        fitted = stgp.fit_table(table, time="date", progress=False, **options)
        rows = table.sample(frac=1, random_state=0)
        rows["date"] += pd.Timedelta("10D")
        lines += [[name, *line] for line in both_signatures(fitted, rows)]
    harness.print_table(["model", "rows", "`predict`, ms", "`serving_default`, ms", "ratio"], lines)


if __name__ == "__main__":
    harness.run_parts(__doc__, arrays, tables)
