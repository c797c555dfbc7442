"""Victoria's half-hourly electricity demand, forecast a week ahead from five origins.

Every method knows the week's temperatures and working days, and all the rows before the origin.
"""

import functools
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import harness
import holidays
import numpy as np
import pandas as pd

import tfp_stgp as stgp

ORIGINS = pd.to_datetime(["2014-04-14", "2014-06-09", "2014-09-01", "2014-11-03", "2014-12-22"])
WEEK = 7 * 48  # rows
PLAIN = {"covariates": ["workday", "temperature_c"], "period": ["1d", "1w"]}
FULL = {
    "covariates": "workday",
    "smooth": "temperature_c",
    "period": ["1d", "1w"],
    "holidays": "AU-VIC",
    "varying": {"workday": "1d", "temperature_c": "1d", "1d": "time"},
}

Score = tuple[float, float, float]  # RMSE, coverage of the 95% interval, and seconds


def _rmse(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _degrees(table: pd.DataFrame) -> dict[str, np.ndarray]:
    celsius = table["temperature_c"].to_numpy()
    return {"cold": np.maximum(18 - celsius, 0), "heat": np.maximum(celsius - 22, 0)}


def _last_week(past: pd.DataFrame, future: pd.DataFrame) -> Score:
    return _rmse(past["demand_gw"].to_numpy()[-WEEK:] - future["demand_gw"]), np.nan, np.nan


def _least_squares(past: pd.DataFrame, future: pd.DataFrame) -> Score:
    def design(table: pd.DataFrame) -> np.ndarray:
        cell = 2 * table["time"].dt.hour + table["time"].dt.minute // 30 + 48 * table["workday"]
        return np.column_stack([np.eye(96)[cell], *_degrees(table).values()])

    recent = past[-8 * WEEK :]
    weights = np.linalg.lstsq(design(recent), recent["demand_gw"], rcond=None)[0]
    return _rmse(design(future) @ weights - future["demand_gw"]), np.nan, np.nan


def _prophet(options: Namespace, past: pd.DataFrame, future: pd.DataFrame) -> Score:
    """Prophet has no curves, so it also gets the degrees of cold and of heat."""
    table, listed = pd.concat([past, future]), holidays.AU(subdiv="VIC", years=2014)
    found = harness.run_peer(
        *(options.peer_dir, "prophet", "run_prophet.py"),
        ds=table["time"].to_numpy(),
        y=table["demand_gw"].to_numpy(),
        workday=table["workday"].to_numpy(),
        temperature=table["temperature_c"].to_numpy(),
        **_degrees(table),
        holidays=np.array([(str(date), name) for date, name in listed.items()]),
        fitted=len(past),
    )
    return found["rmse"].answer, found["coverage"].answer, found["rmse"].seconds


def _ours(options: dict[str, Any], past: pd.DataFrame, future: pd.DataFrame) -> Score:
    began = time.perf_counter()
    fitted = stgp.fit_table(past, time="time", target="demand_gw", progress=False, **options)
    found, truth = fitted.predict(future), future["demand_gw"]
    covered = truth.between(found["lower"], found["upper"]).mean()
    return _rmse(found["mean"] - truth), covered, time.perf_counter() - began


def _report(options: Namespace, methods: dict[str, Callable[..., Score]]) -> None:
    file = harness.data_file(options.data_dir, "victoria_demand.csv.gz")
    table, rows = pd.read_csv(file, parse_dates=["time"]), []
    splits = [(table[table["time"] < x], table[table["time"] >= x][:WEEK]) for x in ORIGINS]
    for name, method in methods.items():
        errors, coverage, seconds = np.transpose([method(*split) for split in splits])
        figures = [f"{x:.3f}" for x in (*errors, errors.mean())]
        figures += [f"{coverage.mean():.0%}", f"{seconds.sum():.0f}"]
        rows.append([name, *("" if "nan" in x else x for x in figures)])
    header = ["RMSE, GW", *ORIGINS.strftime("%d %b"), "mean", "coverage", "all five, s"]
    harness.print_table(header, rows)


def baselines(options: Namespace) -> None:
    _report(options, {"last week": _last_week, "least squares on eight weeks": _least_squares})


def prophet(options: Namespace) -> None:
    _report(options, {"Prophet": functools.partial(_prophet, options)})


def plain(options: Namespace) -> None:
    _report(options, {"ours, with slopes and periods": functools.partial(_ours, PLAIN)})


def full(options: Namespace) -> None:
    _report(options, {"ours, with smooth, varying and holidays": functools.partial(_ours, FULL)})


if __name__ == "__main__":
    harness.run_parts(__doc__, baselines, prophet, plain, full)
