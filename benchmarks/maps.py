"""Maps by `fit_table`'s defaults: simulated fields with a direction, and four real tasks.

The real tasks are also given to GPBoost, to GSTools and to the mean of the five nearest rows.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import harness
import numpy as np
import pandas as pd
import scipy.spatial
from peers.map_folds import score

ROWS, HELD_OUT, NOISE = 400, 600, 0.2
ANGLES = (0, 10, 30, 45, 75, 110, 135, 160)  # in degrees, anticlockwise from the first axis
SMOOTHNESSES = (0.5, 1.5, 2.5)
# The ranges along the angle and across it, as shares of the map's side.
SHAPES = {"10 to 1": (0.5, 0.05), "3 to 1": (0.3, 0.1), "no direction": (0.15, 0.15)}


def fit_map(X: np.ndarray, y: np.ndarray) -> Any:
    from tfp_stgp import fit_table

    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "value": y})
    return fit_table(table, target="value", space=["x", "y"], progress=False)


def predict(fitted: Any, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found = fitted.predict(pd.DataFrame(new, columns=["x", "y"]))
    return found["mean"].to_numpy(), found["std"].to_numpy() ** 2


def five_nearest(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its variance is its mean squared error on the rows, each left out in turn."""
    tree = scipy.spatial.KDTree(X)
    errors = y[tree.query(X, 6)[1][:, 1:]].mean(1) - y
    return y[tree.query(new, 5)[1]].mean(1), np.full(len(new), np.mean(errors**2))


def simulated_field(seed: int, ranges: Any, angle: float, smoothness: float) -> dict[str, float]:
    """Return the errors of the fit and of the baseline, as multiples of the true model's."""
    random, turn = np.random.default_rng(seed), np.radians(angle)
    X = random.random([ROWS + HELD_OUT, 2])
    points = X @ np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]) / ranges
    r = np.sqrt(2 * smoothness) * scipy.spatial.distance.cdist(points, points)
    K = np.exp(-r) * (1 + r * (smoothness > 1) + r * r / 3 * (smoothness > 2))
    f = np.linalg.cholesky(K + 1e-9 * np.eye(len(K))) @ random.normal(size=len(K))
    y = f + NOISE * random.normal(size=len(f))
    exact = K[ROWS:, :ROWS] @ np.linalg.solve(K[:ROWS, :ROWS] + NOISE**2 * np.eye(ROWS), y[:ROWS])

    def ratio(mean: np.ndarray) -> float:
        return float(np.linalg.norm(mean - f[ROWS:]) / np.linalg.norm(exact - f[ROWS:]))

    began, fitted = time.process_time(), fit_map(X[:ROWS], y[:ROWS])
    mean, variance = predict(fitted, X[ROWS:])
    return {
        "ratio": ratio(mean),
        "baseline": ratio(five_nearest(X[:ROWS], y[:ROWS], X[ROWS:])[0]),
        "coverage": harness.scores(mean, variance, y[ROWS:])[1],
        "turned": any(hasattr(x, "angle") for x in fitted.model.kernel.submodules),
        "seconds": time.process_time() - began,
    }


def angles(options: argparse.Namespace) -> None:
    rows, cases = [], [(angle, smoothness) for angle in ANGLES for smoothness in SMOOTHNESSES]
    for name, ranges in SHAPES.items():
        found = pd.DataFrame([simulated_field(i, ranges, *case) for i, case in enumerate(cases)])
        ratios = found["ratio"]
        rows.append(
            [
                *(name, len(found), f"{ratios.mean():.3f}", f"{ratios.max():.3f}"),
                *(np.sum(ratios > 1.1), found["turned"].sum(), f"{found['coverage'].mean():.1%}"),
                *(f"{found['baseline'].mean():.2f}", f"{found['seconds'].median():.2f}"),
            ]
        )
    header = ["ranges", "fields", "mean error / true model's", "worst", "above 1.1"]
    harness.print_table([*header, "given an angle", "coverage", "five nearest", "CPU s"], rows)


def compare(
    options: argparse.Namespace, title: str, table: pd.DataFrame, y: Any, folds: Any
) -> None:
    arrays = {"X": table[["x", "y"]].to_numpy(float), "y": np.array(y, float)}
    arrays["folds"] = np.array(folds, int)

    def peer(environment: str, script: str, **settings: Any) -> dict[str, float]:
        found = harness.run_peer(options.peer_dir, environment, script, **arrays, **settings)
        return {name: timing.answer for name, timing in found.items()}

    gstools = functools.partial(peer, "gstools", "run_gstools.py")
    makers: dict[str, Callable[[], dict[str, float]]] = {
        "tfp-stgp": lambda: score(lambda X, y, new: predict(fit_map(X, y), new), **arrays),
        "GPBoost": lambda: peer("gpboost", "run_gpboost_maps.py"),
        "GSTools": lambda: gstools(directional=False),
        "GSTools, with a direction": lambda: gstools(directional=True),
        "five nearest": lambda: score(five_nearest, **arrays),
    }
    rows = []
    for name, maker in makers.items():
        rmse, coverage, nlpd, seconds = maker().values()
        rows.append([name, f"{rmse:.4g}", f"{coverage:.1%}", f"{nlpd:.3f}", f"{seconds:.1f}"])
        print(*rows[-1], file=sys.stderr, flush=True)  # A peer may take minutes, or fail.
    print()
    harness.print_table([title, "RMSE", "coverage", "NLPD", "CPU s"], rows)


def read(options: argparse.Namespace, name: str) -> pd.DataFrame:
    return pd.read_csv(harness.data_file(options.data_dir, name))


def swiss(options: argparse.Namespace) -> None:
    table = read(options, "swiss_rainfall.csv")
    compare(options, "Swiss rain", table, table["rainfall"], table["test"] - 1)


def meuse(options: argparse.Namespace) -> None:
    table = read(options, "meuse.csv")
    folds = np.random.default_rng(0).permutation(len(table)) % 10
    compare(options, "meuse, log zinc, ten folds", table, np.log(table["zinc"]), folds)


def walker_samples(options: argparse.Namespace) -> None:
    table = read(options, "walker_lake.csv.gz")
    compare(options, "Walker Lake, samples", table, table["v"], -table["sampled"])


def walker_gaps(options: argparse.Namespace) -> None:
    table = read(options, "walker_lake.csv.gz")
    is_hidden = (table["x"] % 60).between(20, 49) & (table["y"] % 60).between(20, 49)
    compare(options, "Walker Lake, gaps", table, table["v"], is_hidden - 1)


if __name__ == "__main__":
    harness.run_parts(__doc__, angles, swiss, meuse, walker_samples, walker_gaps)
