"""The command with its default settings on real tables, and the speed of reading."""

import io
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


def fit_and_predict(
    train: pd.DataFrame, test: pd.DataFrame, target: str, options: str
) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(f"{folder}/train.csv", index=False)
        test.dropna(subset=target).to_csv(f"{folder}/test.csv", index=False)
        clock, command = [time.perf_counter()], [sys.executable, "-m", "tfp_stgp"]
        for words in (
            f"fit train.csv --time date --target {target} --out model {options}",
            "predict model test.csv",
        ):
            output = subprocess.check_output(command + words.split(), cwd=folder, text=True)
            clock.append(time.perf_counter())
            if words.startswith("fit"):
                print(output, file=sys.stderr)
    predicted = pd.read_csv(io.StringIO(output))
    rmse = np.sqrt(np.mean((predicted["mean"] - predicted[target]) ** 2))
    covered = predicted[target].between(predicted["lower"], predicted["upper"])
    return [f"{rmse:.2f}", f"{covered.mean():.1%}", "{:.0f} / {:.0f}".format(*np.diff(clock))]


def noaa(arguments: Namespace) -> None:
    table = pd.read_csv(harness.data_file(arguments.data_dir, "noaa_daily_temperature.csv.gz"))
    test = np.random.default_rng(0).random(len(table)) < 0.1
    figures = fit_and_predict(table[~test], table[test], "tmax_f", "--space lon,lat")
    harness.print_table(
        ["NOAA", "RMSE", "95% coverage", "fit / predict, s"], [["defaults", *figures]]
    )


def mauna_loa(arguments: Namespace) -> None:
    table = pd.read_csv(harness.data_file(arguments.data_dir, "mauna_loa_co2.csv"))
    rows = [["--period 1y", *fit_and_predict(table[:-60], table[-60:], "co2_ppm", "--period 1y")]]
    past, truth = np.split(table["co2_filled_ppm"].to_numpy(), [-60])
    for years in (1, 5, 10):
        trend = (past[-12:].mean() - past[-12 * years - 12 : -12 * years].mean()) / years
        naive = np.ravel(past[-12:] + trend * np.arange(1, 6)[:, None])
        rows.append(
            [
                f"last year plus the trend of {years} year(s)",
                f"{np.sqrt(np.mean((naive - truth) ** 2)):.2f}",
                "",
                "",
            ]
        )
    harness.print_table(["Mauna Loa", "RMSE", "95% coverage", "fit / predict, s"], rows)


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
    harness.run_parts(__doc__, noaa, mauna_loa, reading)
