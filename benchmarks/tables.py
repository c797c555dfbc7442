"""How soon the command answers from a saved model, and how fast tables are read and inspected."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from peers.timing import measure

from tfp_stgp.tables import read_table

_HEADER = "date,lon,lat,y\n"


def _seconds(*words: str, folder: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, *words], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def saved_model(options: Namespace) -> None:
    """`tfp-stgp predict` on 1,000 rows, beside importing GPflow. Each is the best of three."""
    table = pd.read_csv(harness.data_file(options.data_dir, "noaa_daily_temperature.csv.gz"))
    test = np.isin(np.arange(len(table)), np.random.default_rng(0).permutation(len(table))[:1000])
    with tempfile.TemporaryDirectory() as folder:
        table[~test].to_csv(f"{folder}/train.csv", index=False)
        table[test].to_csv(f"{folder}/test.csv", index=False)
        fit = "fit train.csv --time date --target tmax_f --space lon,lat --period 1y --out model"
        _seconds("-m", "tfp_stgp", *fit.split(), folder=folder)
        commands = ["-m", "tfp_stgp", "predict", "model", "test.csv"], ["-c", "import gpflow"]
        runs = [[_seconds(*x, folder=folder) for x in commands] for _ in range(4)]
    ours, importing = np.min(runs[1:], 0)
    row = [f"{runs[0][0]:.1f}", f"{ours:.1f}", f"{importing:.1f}", f"{ours / importing:.2f}"]
    harness.print_table(["first predict, s", "later, s", "import gpflow, s", "ratio"], [row])


def _readings() -> pd.DataFrame:
    """Return a million rows of a time, a place and a reading."""
    numbers = np.random.default_rng(0).uniform(0, 90, (10**6, 3)).round(4)
    table = pd.DataFrame(numbers, columns=["lon", "lat", "y"])
    table.insert(0, "date", pd.date_range("2000", periods=10**6, freq="min"))
    return table


def _our_sum(source: Path) -> float:
    return read_table(source, time="date", numbers=["lon", "lat", "y"])["y"].sum()


def reading(_: Namespace) -> None:
    """One CSV file. We parse its dates, and pandas leaves them as text."""
    rows, body = [], _readings().to_csv(index=False, header=False)
    with tempfile.TemporaryDirectory() as folder:
        for millions in (1, 10):
            (path := Path(folder, "a.csv")).write_text(_HEADER + body * millions)
            ours = measure(lambda path=path: _our_sum(path), 3)
            theirs = measure(lambda path=path: pd.read_csv(path)["y"].sum(), 3)
            rows.append([f"{millions * 10**6:,} rows", *harness.comparison(ours, theirs)])
    harness.print_table(["reading", *harness.COMPARISON], rows)


def many_files(_: Namespace) -> None:
    """A million rows in 1,000 CSV files, beside `pandas.read_csv` and `pandas.concat`."""
    lines = _readings().to_csv(index=False, header=False).splitlines(keepends=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for i in range(1000):
            (folder / f"{i:04}.csv").write_text(_HEADER + "".join(lines[1000 * i : 1000 * (i + 1)]))
        ours = measure(lambda: _our_sum(folder), 3)
        theirs = measure(
            lambda: pd.concat(map(pd.read_csv, sorted(folder.iterdir())))["y"].sum(), 3
        )
    row = ["1,000 files", *harness.comparison(ours, theirs)]
    harness.print_table(["reading", *harness.COMPARISON], [row])


def inspecting(_: Namespace) -> None:
    """`tfp-stgp inspect` on 100 MB, beside pandas. Each is a new process, and the best of three."""
    random, count = np.random.default_rng(0), 2_100_000
    days, stations = np.divmod(np.arange(count), 300)
    network = pd.DataFrame({"date": np.datetime64("2000-01-01") + days})
    network["station"] = np.array([f"S{i:03}" for i in range(300)])[stations]
    network[["lon", "lat"]] = random.uniform(0, 90, (300, 2)).round(4)[stations]
    network[["tmax", "tmin", "rain"]] = random.normal(15, 8, (count, 3)).round(2)
    numbers = pd.DataFrame(random.normal(size=(1_250_000, 10)).round(4)).add_prefix("v")
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("stations", network), ("numbers", numbers.rename_axis("t"))):
            table.to_csv(path := Path(folder, "a.csv"), index=name == "numbers")
            reading = "import pandas; pandas.read_csv('a.csv')"
            commands = ["-m", "tfp_stgp", "inspect", "a.csv"], ["-c", reading]
            runs = [[_seconds(*x, folder=folder) for x in commands] for _ in range(3)]
            ours, theirs = np.min(runs, 0)
            size = f"{name}, {path.stat().st_size / 1e6:.0f} MB"
            rows.append([size, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"])
    harness.print_table(["file", "inspect, s", "pandas.read_csv, s", "ratio"], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, saved_model, reading, many_files, inspecting)
