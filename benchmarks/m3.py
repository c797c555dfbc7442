"""Forecasts of the M3 competition's series through `fit_table`, and the cost of many series."""

import argparse
import json
import time
from typing import Any

import harness
import numpy as np
import pandas as pd

PERIOD_AND_HORIZON = {"monthly": (12, 18), "quarterly": (4, 8), "yearly": (1, 6)}
POINTS = 100


def forecast(train: pd.DataFrame, period: int, horizon: int) -> tuple[np.ndarray, float]:
    """Return the median and the 95% interval of each series' next steps, and the seconds taken."""
    import tfp_stgp as stgp

    fit_table, began = stgp.fit_table, time.perf_counter()  # Imports are not timed, for anyone.
    season = period if period > 1 else None
    fitted = fit_table(train, time="step", target="y", series="series", period=season)
    found = fitted.forecast(horizon, quantiles=[0.5])
    seconds = time.perf_counter() - began
    return found.sort_values(["series", "step"])[["q0.5", "lower", "upper"]].to_numpy(), seconds


def seasonal_naive(train: pd.DataFrame, period: int, horizon: int) -> np.ndarray:
    last = train.groupby("series").tail(period).y.to_numpy().reshape(-1, period)
    return last[:, np.arange(horizon) % period].reshape(-1, 1)


def scores(found: np.ndarray, train: pd.DataFrame, test: pd.DataFrame, period: int) -> list[str]:
    """Return the MASE and, if there is an interval, its coverage."""
    scales = train.groupby("series").y.diff(period).abs().groupby(train.series).mean()
    y = test.y.to_numpy()
    mase = np.mean(np.abs(found[:, 0] - y) / scales[test.series].to_numpy())
    if found.shape[1] == 1:
        return [f"{mase:.3f}", ""]
    return [f"{mase:.3f}", f"{np.mean((found[:, 1] <= y) & (y <= found[:, 2])):.1%}"]


def rows_of(table: pd.DataFrame, frequency: str, peer_dir: Any) -> list[list[Any]]:
    """Return each method's scores and times. Peers run only if they have a folder."""
    (period, horizon), count = PERIOD_AND_HORIZON[frequency], table.series.nunique()
    train, test = (table.loc[table.test == x, ["series", "step", "y"]] for x in (0, 1))
    (found, first), (_, again) = (forecast(train, period, horizon) for _ in range(2))
    results = {
        "fit_table": (found, f"{first:.1f}", f"{max(first - again, 0):.1f}"),
        "seasonal naive": (seasonal_naive(train, period, horizon), "", ""),
    }
    if peer_dir:
        arrays = {"series": pd.factorize(train.series)[0], "step": train.step, "y": train.y}
        options: dict[str, Any] = {"period": period, "horizon": horizon, **arrays}
        peers = harness.run_peer(peer_dir, "statsforecast", "run_statsforecast.py", **options)
        for name, x in peers.items():
            results[name] = np.array(x.gradient), f"{x.first + x.seconds:.1f}", f"{x.first:.1f}"
    return [
        [frequency, count, name, *scores(values, train, test, period), *seconds]
        for name, (values, *seconds) in results.items()
    ]


def accuracy(arguments: argparse.Namespace) -> None:
    whole = pd.read_csv(harness.data_file(arguments.data_dir, "m3.csv.gz"))
    peer_dir, rows = None if arguments.no_peers else arguments.peer_dir, []
    for frequency in arguments.frequencies:
        table = whole[whole.frequency == frequency].sort_values(["series", "step"])
        rows += rows_of(table, frequency, None if arguments.peer_sample else peer_dir)
        if arguments.peer_sample:
            some = np.random.default_rng(0).permutation(table.series.unique())
            table = table[table.series.isin(some[: arguments.peer_sample])]
            rows += rows_of(table, frequency, peer_dir)
    header = ["", "series", "method", "MASE", "95% coverage", "seconds", "of which compiling"]
    harness.print_table(header, rows)


def one_size(count: int) -> None:
    """Print the seconds and the peak memory of a fit and a forecast of so many series."""
    random, steps = np.random.default_rng(0), np.arange(POINTS)
    y = (
        100
        + np.cumsum(random.normal(size=(count, POINTS)), 1)
        + random.normal(size=(count, POINTS))
    )
    y += 5 * np.cos(np.pi * steps / 6 + random.uniform(0, 2 * np.pi, (count, 1)))
    columns = {"series": np.repeat(np.arange(count), POINTS), "step": np.tile(steps, count)}
    seconds = forecast(pd.DataFrame(columns | {"y": y.ravel()}), 12, 6)[1]
    print(json.dumps([seconds, harness.peak_gigabytes()]))


def scaling(arguments: argparse.Namespace) -> None:
    rows = []
    for count in arguments.sizes:
        seconds, gigabytes = harness.in_new_process(__file__, "--one-size", count)
        rows.append(
            [f"{count:,}", f"{seconds:.1f}", f"{1e3 * seconds / count:.2f}", f"{gigabytes:.2f}"]
        )
    harness.print_table([f"series of {POINTS} points", "seconds", "ms a series", "peak GB"], rows)


if __name__ == "__main__":
    options, parts = harness.parser(__doc__), {"accuracy": accuracy, "scaling": scaling}
    options.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    names = list(PERIOD_AND_HORIZON)
    options.add_argument("--frequencies", nargs="+", choices=names, default=names)
    options.add_argument("--no-peers", action="store_true")
    options.add_argument("--peer-sample", type=int, help="run the peers on this many series")
    options.add_argument("--sizes", nargs="+", type=int, default=[1000, 10_000, 100_000])
    options.add_argument("--one-size", type=int, help=argparse.SUPPRESS)
    given = options.parse_args()
    if given.one_size:
        one_size(given.one_size)
    else:
        for part in given.parts:
            parts[part](given)
