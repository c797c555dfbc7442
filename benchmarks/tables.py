"""How soon the command answers from a saved model, and the speed of reading."""

import subprocess
import sys
import tempfile
import time
from argparse import Namespace

import harness
import numpy as np
import pandas as pd
from peers.timing import measure

from tfp_stgp.tables import read_table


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


def reading(_: Namespace) -> None:
    rows, random = [], np.random.default_rng(0)
    for count in (10**6, 10**7):
        table = pd.DataFrame(
            random.uniform(0, 90, (10**6, 3)).round(4), columns=["lon", "lat", "y"]
        )
        table.insert(0, "date", pd.date_range("2000", periods=10**6, freq="min"))
        with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
            file.write(
                "date,lon,lat,y\n" + table.to_csv(index=False, header=False) * (count // 10**6)
            )
            file.flush()
            ours = measure(
                lambda: read_table(file.name, time="date", numbers=["lon", "lat", "y"])["y"].sum(),
                3,
            )
            rows.append(
                [
                    f"{count:,} rows",
                    *harness.comparison(
                        ours, measure(lambda: pd.read_csv(file.name)["y"].sum(), 3)
                    ),
                ]
            )
    harness.print_table(["reading", *harness.COMPARISON], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, saved_model, reading)
