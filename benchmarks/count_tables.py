"""Tables of counts, labels and amounts: three real ones, and simulated ones of any size."""

from pathlib import Path
from typing import Any, NamedTuple

import harness
import numpy as np
import pandas as pd

_WAVES = 400
_EARTH_KM = 6371.0


class Task(NamedTuple):
    """A task holds the rows to fit, the rows to score, and the options of `fit_table`."""

    train: pd.DataFrame
    test: pd.DataFrame
    options: dict[str, Any]


def _with_a_tenth_held_out(table: pd.DataFrame, **options: Any) -> Task:
    held = np.random.default_rng(0).random(len(table)) < 0.1
    seen = table[options["target"]].notna().to_numpy()
    return Task(table[seen & ~held], table[seen & held], options)


def ozone_labels(directory: Path) -> Task:
    """Return the task of telling whether a reading of ozone is above 60 ppb."""
    table = pd.read_csv(harness.data_file(directory, "midwest_ozone.csv.gz"), parse_dates=["date"])
    table["high"] = (table.ozone_ppb > 60).astype(float).where(table.ozone_ppb.notna())
    roles = {"time": "date", "target": "high", "space": ["lon", "lat"]}
    return _with_a_tenth_held_out(table.drop(columns="ozone_ppb"), **roles, likelihood="bernoulli")


def thefts(directory: Path) -> Task:
    """Return the monthly vehicle thefts in 259 cells of New York."""
    file = harness.data_file(directory, "nyc_vehicle_theft_counts.csv")
    roles = {"time": "date", "target": "count", "space": ["lon", "lat"]}
    table = pd.read_csv(file, parse_dates=["date"])
    return _with_a_tenth_held_out(table, **roles, likelihood="poisson")


def flu(directory: Path) -> Task:
    """Return seven years of weekly influenza cases in 140 districts, and the next 16 weeks."""
    table = pd.read_csv(harness.data_file(directory, "german_flu.csv.gz"))
    roles = {"time": "week", "target": "cases", "space": ["x", "y"], "exposure": "population"}
    options = roles | {"likelihood": "negative-binomial", "period": 52}
    return Task(table[table.week <= 364], table[table.week.between(365, 380)], options)


def days_and_kilometres(table: pd.DataFrame) -> np.ndarray:
    """Return the time and the place [N, 4] of rows that have a date, a longitude and a latitude."""
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy()).T
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    days = (table["date"] - pd.Timestamp("2000")) / pd.Timedelta("1D")
    return np.column_stack([days, *(_EARTH_KM * points)])


def scattered(family: str, rows: int, mean: float, seed: int = 0) -> Task:
    """Return rows at random times and places, whose log rate is a Matérn-3/2 field.

    The column `truth` holds each row's expected value, which averages `mean`.
    """
    random = np.random.default_rng(seed)
    X = random.uniform(0, [100, 50, 50], (rows + rows // 9, 3))
    frequencies = random.standard_normal((3, _WAVES)) / np.sqrt(random.chisquare(3, _WAVES) / 3)
    frequencies /= np.array([[40], [12], [12]])
    phases = random.uniform(0, 2 * np.pi, _WAVES)
    waves = [np.cos(part @ frequencies + phases).sum(1) for part in np.array_split(X, 100)]
    rate = np.exp(0.8 * np.sqrt(2 / _WAVES) * np.concatenate(waves))
    rate *= mean / rate.mean()
    if family == "tweedie":  # It has a power of 1.5 and a dispersion of 2.
        values = random.gamma(random.poisson(np.sqrt(rate)), np.sqrt(rate))
    else:
        values = random.poisson(rate)
    table = pd.DataFrame(X, columns=["t", "x", "y"]).assign(value=values, truth=rate)
    options = {"time": "t", "target": "value", "space": ["x", "y"], "likelihood": family}
    return Task(table[:rows], table[rows:], options)
