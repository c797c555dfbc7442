"""Six real tables, the rows that are held out of each, and GPBoost's answers for them."""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import harness
import numpy as np
import pandas as pd
import scipy.spatial

EARTH_KM = 6371.0
TABLES = {  # file, target, period
    "ozone": ("midwest_ozone", "ozone_ppb", None),
    "houses": ("king_county_house_sales", "price_usd", None),
    "wind": ("jason3_wind", "wind_m_s", None),
    "precipitation": ("colorado_precipitation", "precipitation", "1y"),
    "NOAA": ("noaa_daily_temperature", "tmax_f", "1y"),
    "Pacific": ("pacific_sst_anomaly", "sst_anomaly_c", None),
}


class Result(NamedTuple):
    seconds: float
    cpu_seconds: float
    rmse_rows: float
    rmse_places: float  # NaN where places do not repeat
    nlpd: float
    coverage: float


def read(directory: Path, name: str) -> pd.DataFrame:
    """With date, lon, lat, y, and `held`: "", "row" or "place".

    A tenth of the rows are held out, and so are a tenth of the places if they repeat.
    """
    file, target, _ = TABLES[name]
    table = pd.read_csv(harness.data_file(directory, f"{file}.csv.gz"), parse_dates=["date"])
    table = table.dropna(subset=[target]).reset_index(drop=True)
    random = np.random.default_rng(0)
    held = np.where(random.random(len(table)) < 0.1, "row", "")
    place = table.groupby(["lon", "lat"]).ngroup().to_numpy()
    if len(table) >= 5 * (count := place.max() + 1):
        held = np.where(np.isin(place, random.permutation(count)[: count // 10]), "place", held)
    y = np.log(table[target]) if "usd" in target else table[target]
    return table[["date", "lon", "lat"]].assign(y=y, held=held)


def arrays(table: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Days and kilometres, the target, and a design of an intercept and three harmonics."""
    days = ((table["date"] - table["date"].min()) / pd.Timedelta("1D")).to_numpy()
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy()).T
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    angles = np.outer(2 * np.pi * days / 365.25, np.arange(1, 4 if TABLES[name][2] else 1))
    design = np.column_stack([np.ones(len(days)), np.cos(angles), np.sin(angles)])
    return np.column_stack([days, *(EARTH_KM * points)]), table[["y"]].to_numpy(float), design


def five_nearest(table: pd.DataFrame, name: str) -> float:
    """The RMSE of the mean of the five nearest rows, at the best of three stretches of time."""
    (X, Y, _), test, errors = arrays(table, name), table["held"].to_numpy() != "", []
    for stretch in (0.01, 1, 100):
        scaled = X / [X[:, 0].std() / stretch, *[np.linalg.norm(X[:, 1:].std(0))] * 3]
        rows = scipy.spatial.KDTree(scaled[~test]).query(scaled[test], 5, workers=-1)[1]
        errors.append(np.sqrt(np.mean((Y[~test][rows].mean(1) - Y[test]) ** 2)))
    return min(errors)


def gpboost(options: argparse.Namespace, name: str, smoothness: float, reuse: bool) -> Result:
    """A run can take half an hour, so the last result is kept beside GPBoost's environment."""
    kept = options.peer_dir / f"gpboost-{name}-{smoothness}.json"
    if not (reuse and kept.exists()):
        table = read(options.data_dir, name)
        (X, Y, design), held = arrays(table, name), table["held"].to_numpy()
        test = held != ""
        peer = harness.run_peer(
            *(options.peer_dir, "gpboost", "run_gpboost.py"),
            **{"X": X[~test], "Y": Y[~test], "design": design[~test]},
            **{"X_test": X[test], "Y_test": Y[test], "design_test": design[test]},
            **{"new_place": held[test] == "place", "neighbours": 20, "smoothness": smoothness},
        )
        kept.write_text(json.dumps([peer[field].answer for field in Result._fields]))
    return Result(*json.loads(kept.read_text()))
