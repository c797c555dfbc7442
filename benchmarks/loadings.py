"""Learned covariances among targets (Jura's cadmium) and among stations (Beijing's PM2.5)."""

import argparse
import dataclasses
import time
import warnings
from typing import Any

import harness
import numpy as np
import pandas as pd
import scipy.spatial

HEADER = ["MAE of the median", "95% coverage", "s (CPU s)"]


def scored(train: pd.DataFrame, test: pd.DataFrame, name: str, **roles: Any) -> list[str]:
    """The cells of one target's scores. The times are of the fit and the prediction together."""
    import tfp_stgp as stgp

    fit_table = stgp.fit_table
    began = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        predicted = fit_table(train, **roles, progress=False).predict(test, quantiles=[0.5])
    seconds = time.perf_counter() - began[0], time.process_time() - began[1]
    if "target" in predicted:
        predicted = predicted[predicted["target"] == name]
    truth = predicted[name]
    return [
        f"{np.mean(np.abs(predicted['q0.5'] - truth)):.4g}",
        f"{truth.between(predicted['lower'], predicted['upper']).mean():.1%}",
        f"{seconds[0]:.0f} ({seconds[1]:.0f})",
    ]


def baseline(name: str, predicted: Any, truth: pd.Series) -> list[str]:
    return [name, f"{np.mean(np.abs(np.asarray(predicted) - truth)):.4g}", "", ""]


def jura(options: argparse.Namespace) -> None:
    """Cadmium at 100 places where nickel and zinc are known."""
    table = pd.read_csv(harness.data_file(options.data_dir, "jura_metals.csv"))
    space, is_test = ["x_km", "y_km"], table["test"] == 1
    train, test, known = table.assign(Cd=table["Cd"].mask(is_test)), table[is_test], table[~is_test]
    rows = []
    for targets, likelihood in [
        (["Cd", "Ni", "Zn"], "auto"),
        (["Cd", "Ni", "Zn"], "lognormal"),
        (["Cd", "Ni", "Zn"], "gaussian"),
        ("Cd", "lognormal"),
    ]:
        cells = scored(train, test, "Cd", target=targets, space=space, likelihood=likelihood)
        rows.append([f"{', '.join(np.atleast_1d(targets))}; {likelihood}", *cells])

    design = np.column_stack([np.ones(len(table)), np.log(table[["Ni", "Zn"]])])
    line = np.linalg.lstsq(design[~is_test], np.log(known["Cd"]), rcond=None)[0]
    nearest = scipy.spatial.KDTree(known[space]).query(test[space], 5)[1]
    for name, predicted in {
        "least squares on the logs of Ni and Zn": np.exp(design[is_test] @ line),
        "median of the five nearest": np.median(known["Cd"].to_numpy()[nearest], 1),
    }.items():
        rows.append(baseline(name, predicted, test["Cd"]))
    harness.print_table(["Jura", *HEADER], rows)


def beijing(options: argparse.Namespace) -> None:
    """The readings that the imputation papers hide, mostly in long outages."""
    from tfp_stgp.tables import api

    path = harness.data_file(options.data_dir, "beijing_pm25.csv.gz")
    table = pd.read_csv(path, parse_dates=["time"])
    train, test = table[table["test"] == 0], table[table["test"] == 1]
    roles = {"time": "time", "target": "pm25", "space": ["lon", "lat"]}
    rows, defaults = [["the defaults", *scored(train, test, "pm25", **roles)]], api.SETTINGS
    api.SETTINGS = dataclasses.replace(defaults, network_stations=(0, 0))
    rows.append(["by distance alone", *scored(train, test, "pm25", **roles)])
    api.SETTINGS = defaults

    wide = train.pivot(index="time", columns="station", values="pm25")
    wide = wide.reindex(pd.date_range(table["time"].min(), table["time"].max(), freq="h"))
    city = wide.mean(axis=1).interpolate(limit_direction="both")
    offsets = wide.sub(city, axis=0).interpolate(limit_direction="both")
    cells = pd.MultiIndex.from_frame(test[["time", "station"]])
    for name, filled in {
        "the city's mean, plus a line across the station's offset": offsets.add(city, axis=0),
        "a line across each gap": wide.interpolate(limit_direction="both"),
    }.items():
        rows.append(baseline(name, filled.stack().reindex(cells), test["pm25"]))
    harness.print_table(["Beijing", *HEADER], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, jura, beijing)
