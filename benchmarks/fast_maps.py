"""Large maps and wide gaps: their time beside GPBoost's, and their error from the exact answer."""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import harness
import numpy as np
import pandas as pd
import real_tables
import scipy.linalg
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, VecchiaGPR

SIDE = 400  # of a map
CHECKED = 1000  # cells of a map that are compared with the exact answer


def lattice(low: Any, high: Any, side: int = SIDE) -> np.ndarray:
    return np.stack(np.meshgrid(*np.linspace(low, high, side).T), -1).reshape(-1, 2)


def cholesky(kernel: Any, X: np.ndarray, noise: float) -> np.ndarray:
    K = np.zeros([len(X), len(X)], order="F")
    for start in range(0, len(X), 500):
        K[start:, start : start + 500] = kernel(X[start:], X[start : start + 500])
    K[np.diag_indices(len(X))] += noise
    return scipy.linalg.cholesky(K, lower=True, overwrite_a=True, check_finite=False)


def exact(kernel: Any, root: np.ndarray, data: Any, queries: np.ndarray) -> tuple[Any, Any]:
    """Return the exact posterior's means [N, P] and variances [N]."""
    white, values = (
        scipy.linalg.solve_triangular(root, x, lower=True, check_finite=False)
        for x in (kernel(data[0], queries).numpy(), data[1])
    )
    return white.T @ values, kernel(queries, full_cov=False).numpy() - np.sum(white**2, 0)


def seconds(function: Callable[[], Any]) -> tuple[float, float, Any]:
    """Return the time of a second call, that of the first, which compiles, and the result."""
    times = []
    for _ in range(2):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return times[1], times[0], result


def race(
    options: argparse.Namespace,
    title: str,
    model: VecchiaGPR,
    queries: np.ndarray,
    peer: dict[str, Any],
    table_map: Callable[[], Any],
) -> None:
    """Time one map by GPBoost, by a model with the same kernel, and by a table of the same rows."""
    (X, Y), noise = (x.numpy() for x in model.data), float(model.likelihood.variance.numpy())
    checked = np.random.default_rng(0).choice(len(queries), CHECKED, replace=False)
    mean, variance = exact(model.kernel, cholesky(model.kernel, X, noise), (X, Y), queries[checked])
    theirs = harness.run_peer(
        *(options.peer_dir, "gpboost", "run_gpboost_fast_maps.py"),
        **{"X": X, "Y": Y, "queries": queries, "neighbours": 20, "prediction_neighbours": 40},
        **{"checked": checked, "exact_mean": mean[:, 0], "exact_variance": variance, **peer},
    )["map"]

    def row(name: str, later: float, first: float, means: Any = None) -> list[str]:
        error = "" if means is None else f"{np.sqrt(np.mean((means - mean).T ** 2 / variance)):.3f}"
        return [name, f"{later:.2f}", f"{theirs.seconds / later:.1f}×", f"{first:.1f}", error]

    rows = [
        [
            "GPBoost, with its default of 40 neighbours",
            f"{theirs.seconds:.2f}",
            "",
            "",
            f"{theirs.answer:.3f}",
        ]
    ]
    *times, (means, _) = seconds(lambda: model.predict_f(queries))
    rows.append(row("`VecchiaGPR`, the same kernel", *times, means.numpy()[checked]))
    model.cells, model.prediction_neighbours = False, 60
    posterior, some = model.posterior(), queries[::40]
    later, first, _ = seconds(lambda: posterior.predict_f(some))
    means = posterior.predict_f(queries[checked])[0].numpy()
    rows.append(row("60 neighbours, no cells; from a fortieth", 40 * later, first, means))
    rows.append(row("`fit_table`'s model", *seconds(table_map)[:2]))
    harness.print_table([title, "s", "speed-up", "first call, s", "from exact, in std"], rows)


def plane(options: argparse.Namespace) -> None:
    random, kernel = np.random.default_rng(0), Matern32(1.0, 0.1)
    X = random.uniform(0, 1, (5000, 2))
    Y = cholesky(kernel, X, 0.05) @ random.normal(size=(len(X), 1))
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": Y[:, 0]})
    fitted = stgp.fit_table(table, target="z", space=["x", "y"], progress=False)
    race(
        *(options, "160,000 cells from 5,000 rows"),
        *(VecchiaGPR((X, Y), kernel, noise_variance=0.05), lattice([0, 0], [1, 1])),
        {"kernel": "matern", "smoothness": 1.5, "parameters": [0.05, 1.0, 0.1]},
        lambda: fitted.grid(resolution=SIDE),
    )


def space_time(options: argparse.Namespace) -> None:
    table = real_tables.read(options.data_dir, "ozone")
    table = table[table["date"] < table["date"].min() + pd.Timedelta("45D")]
    fitted = stgp.fit_table(table, time="date", target="y", space=["lon", "lat"], progress=False)
    days = (table["date"] - table["date"].min()).dt.days
    X = np.column_stack([days, 85 * table["lon"], 111 * table["lat"]])  # days and kilometres
    Y = ((table["y"] - table["y"].mean()) / table["y"].std()).to_numpy()[:, None]
    places = lattice(X[:, 1:].min(0), X[:, 1:].max(0))
    race(
        *(options, f"160,000 cells on one day, from {len(X):,} readings of ozone"),
        VecchiaGPR((X, Y), Matern12(1.0, [2.0, 600.0, 600.0]), noise_variance=0.07),
        np.column_stack([np.full(len(places), 20.0), places]),
        {"kernel": "matern_space_time", "smoothness": 0.5, "parameters": [0.07, 1.0, 2.0, 600.0]},
        lambda: fitted.grid(table["date"].min() + pd.Timedelta("20D"), resolution=SIDE),
    )


def gap(options: argparse.Namespace) -> None:
    """A square of 110 × 110 pixels has a hole of 46 × 46, which leaves 9,984 rows."""
    pixels = lattice([0, 0], [109, 109], 110)
    hidden = np.all(np.abs(pixels - 54.5) < 23, 1)
    pixels, count = pixels[np.argsort(hidden, kind="stable")], np.sum(~hidden)
    walker = pd.read_csv(harness.data_file(options.data_dir, "walker_lake.csv.gz"))
    image = walker.pivot(index="x", columns="y", values="v").to_numpy()
    corners = [(x, y) for x in (0, 150) for y in (0, 95, 190)]
    windows = np.column_stack([image[tuple((pixels + x).astype(int).T)] for x in corners])
    cases = {
        "six windows of Walker Lake": (Matern12(0.9, 20.0), 0.08, windows),
        "six smooth simulated fields": (Matern32(0.9, 30.0) + Matern12(0.1, 3.0), 0.02, None),
    }
    rows = []
    for name, (kernel, noise, values) in cases.items():
        root = cholesky(kernel, pixels if values is None else pixels[:count], noise)
        if values is None:
            values = root @ np.random.default_rng(0).normal(size=(len(pixels), 6))
        else:
            values = (values - image.mean()) / image.std()
        data, queries, truth = (pixels[:count], values[:count]), pixels[count:], values[count:]
        means = [exact(kernel, root[:count, :count], data, queries)[0]]
        for cells in (True, False):
            model = VecchiaGPR(data, kernel, noise_variance=noise, cells=cells)
            means.append(model.predict_f(queries)[0].numpy())
        errors = np.sqrt([np.mean((x - truth) ** 2, 0) for x in (*means, data[1].mean(0))])
        pooled, ratios = np.sqrt(np.mean(errors**2, 1)), errors / errors[0] - 1
        excess = [
            f"{size / pooled[0] - 1:+.1%} ({each.min():+.1%} to {each.max():+.1%})"
            for size, each in zip(pooled[1:], ratios[1:], strict=True)
        ]
        rows.append([name, f"{pooled[0]:.3f}", *excess])
    header = ["a gap among 9,984 rows", "exact RMSE", "with cells (range)", "without", "the mean"]
    harness.print_table(header, rows)


def scattered(_: argparse.Namespace) -> None:
    """2,000 queries from 20,000 rows, and one query to an export."""
    random, rows = np.random.default_rng(0), []
    stations = np.column_stack(
        [np.arange(22_000) // 200, np.tile(random.random((200, 2)), (110, 1))]
    )
    designs = {
        "in a plane": random.random((22_000, 3)) * [0, 1, 1],
        "at stations": random.permutation(stations),
        "at new times and places": random.random((22_000, 3)) * [30, 1, 1],
    }
    for name, points in designs.items():
        X, queries, row = points[2000:], points[:2000], [name]
        Y, kernel = random.normal(size=(len(X), 1)), Matern32(1.0, [3.0, 0.2, 0.2])
        for cells in (True, False):
            posterior = VecchiaGPR((X, Y), kernel, noise_variance=0.1, cells=cells).posterior()
            with tempfile.TemporaryDirectory() as folder:
                stgp.export(posterior, f"{folder}/served")
                served = tf.saved_model.load(f"{folder}/served")
            many = harness.measure(lambda x=posterior, at=queries: x.predict_f(at)[0][0, 0], 2)
            query = tf.constant(queries[:1])
            one = harness.measure(lambda x=served, at=query: x.predict(at)["f_mean"][0, 0], 50)
            assert abs(many.answer - one.answer) < 1e-9
            row += [f"{many.seconds:.2f}", f"{1000 * one.seconds:.1f}"]
        rows.append(row)
    header = ["scattered queries", "2,000, s", "one, ms", "without cells: 2,000, s", "one, ms"]
    harness.print_table(header, rows)


def dense(_: argparse.Namespace) -> None:
    """The dense solver, on a whole map and on cells that are too few to share anything."""
    random, rows = np.random.default_rng(0), []
    kernel = Matern32(0.7, 0.1) + Matern12(0.3, 0.05)
    for count, side in ((470, 280), (2500, SIDE)):
        X, queries = random.random((count, 2)), lattice([0, 0], [1, 1], side)
        Y = cholesky(kernel, X, 0.05) @ random.normal(size=(count, 1))
        posterior = MarkovGPR((X, Y), kernel, noise_variance=0.05, engine="dense").posterior()
        checked = random.choice(len(queries), 2 * CHECKED, replace=False)
        later, first, whole = seconds(lambda x=posterior, at=queries: x.predict_f(at))
        few, _, direct = seconds(lambda x=posterior, at=queries[checked]: x.predict_f(at))
        error = np.abs(np.take(whole, checked, 1) - direct).max()
        figures = (f"{x:.2f}" for x in (later, first, few * len(queries) / len(checked)))
        rows.append([f"{len(queries):,} cells from {count:,} rows", *figures, f"{error:.0e}"])
    header = ["dense solver", "s", "first call, s", "2,000 cells at a time, s", "answers differ by"]
    harness.print_table(header, rows)


def predict_tiles() -> list[float]:
    """Return the seconds for 10^7 cells in 40 tiles, and the peak memory after two and all."""
    random = np.random.default_rng(0)
    data = random.random((5000, 2)) * [8, 5], random.normal(size=(5000, 1))
    posterior = VecchiaGPR(data, Matern32(1.0, 0.5), noise_variance=0.05).posterior()
    began, peaks = time.perf_counter(), []
    for corner in np.ndindex(8, 5):
        posterior.predict_f(lattice(corner, np.add(corner, 0.998), 500))
        peaks.append(harness.peak_gigabytes())
    return [time.perf_counter() - began, peaks[1], peaks[-1]]


def tiles(_: argparse.Namespace) -> None:
    figures = (f"{x:.3g}" for x in harness.in_new_process(__file__, "predict_tiles"))
    header = ["in tiles of 250,000", "s", "peak after two tiles, GB", "after all, GB"]
    harness.print_table(header, [["10^7 cells from 5,000 rows", *figures]])


if __name__ == "__main__":
    if sys.argv[1:] == ["predict_tiles"]:
        print(json.dumps(predict_tiles()))
    else:
        harness.run_parts(__doc__, plane, space_time, gap, scattered, dense, tiles)
