"""Forecasts of `fit_table` with its defaults, beside those that need no model."""

import time
from argparse import Namespace

import harness
import numpy as np
import pandas as pd

import tfp_stgp as stgp

_LEADS, _ORIGINS = 7, 25


def _rmse(errors: object) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def mauna_loa(options: Namespace) -> None:
    """Five years ahead. One forecast's errors move together, so coverage needs several."""
    table, rows = pd.read_csv(harness.data_file(options.data_dir, "mauna_loa_co2.csv")), []
    for end in range(len(table) - 60, len(table) - 420, -60):
        past, future = table[:end], table[end : end + 60]
        fitted = stgp.fit_table(past, time="date", target="co2_ppm", period="1y", progress=False)
        scores, filled = fitted.evaluate(future), past["co2_filled_ppm"].to_numpy()
        trend = (filled[-12:].mean() - filled[-132:-120].mean()) / 10
        naive = np.ravel(filled[-12:] + trend * np.arange(1, 6)[:, None])
        errors = scores.rmse, _rmse(naive - future["co2_ppm"])
        rows.append(
            [past["date"].iloc[-1], *(f"{x:.2f}" for x in errors), f"{scores.coverage:.0%}"]
        )
    header = ["from", "RMSE, ppm", "last year plus the ten-year trend", "coverage"]
    harness.print_table(header, rows)


def _climatology(past: pd.DataFrame, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Each station's own level and three harmonics, from a table with a column for each."""

    def design(days: pd.DatetimeIndex) -> np.ndarray:
        angles = np.outer(2 * np.pi * days.dayofyear / 365.25, [1, 2, 3])
        return np.column_stack([np.ones(len(days)), np.cos(angles), np.sin(angles)])

    def of_station(values: pd.Series) -> pd.Series:
        values = values.dropna()
        coefficients = np.linalg.lstsq(design(values.index), values, rcond=None)[0]
        return pd.Series(design(dates) @ coefficients, dates)

    return past.apply(of_station)


def noaa(options: Namespace) -> None:
    """Fitted on three years. Each origin in the fourth adds the days up to it with `update`."""
    file = harness.data_file(options.data_dir, "noaa_daily_temperature.csv.gz")
    table = pd.read_csv(file, parse_dates=["date"]).dropna(subset="tmax_f")
    table = table[["date", "lon", "lat", "tmax_f"]]
    seen = pd.Timestamp("1992-12-31")
    roles = {"time": "date", "target": "tmax_f", "space": ["lon", "lat"], "period": "1y"}
    fitted = stgp.fit_table(table[table["date"] <= seen], **roles, progress=False)
    print(fitted)
    wide = table.pivot_table("tmax_f", "date", ["lon", "lat"])
    usual = _climatology(wide[:seen].dropna(axis=1, thresh=365), wide.index).stack([0, 1])
    parts = []
    for origin in pd.date_range("1993-01-07", periods=_ORIGINS, freq="14D"):
        fitted, seen = fitted.update(table[table["date"].between(seen, origin, "right")]), origin
        last = origin + pd.Timedelta(days=_LEADS)
        ahead = fitted.predict(table[table["date"].between(origin, last, "right")])
        ahead["lead"] = (ahead["date"] - origin).dt.days
        ahead = ahead.join(wide.loc[origin].rename("persistence"), ["lon", "lat"])
        parts.append(ahead.join(usual.rename("climatology"), ["date", "lon", "lat"]).dropna())
    rows = []
    for lead, part in pd.concat(parts).groupby("lead"):
        errors = (_rmse(part[x] - part["tmax_f"]) for x in ("mean", "persistence", "climatology"))
        covered = part["tmax_f"].between(part["lower"], part["upper"]).mean()
        rows.append([lead, *(f"{x:.2f}" for x in errors), f"{covered:.1%}"])
    header = ["days ahead", "RMSE, °F", "persistence", "climatology", "coverage"]
    harness.print_table(header, rows)


def pacific(_: Namespace) -> None:
    """The demo's stations forecast every cell for six months, from an origin in each quarter."""
    sea, stations = stgp.datasets.sea_temperatures(), stgp.datasets.sea_stations()
    table, rows = sea.as_table(), []
    roles = {"time": "date", "target": "temperature", "space": ["lon", "lat"], "period": "1y"}
    for end in range(27, 49, 3):
        past = stations[stations["date"] < sea.months[end]]
        fitted = stgp.fit_table(past, **roles, progress=False)
        ahead = table["date"].between(sea.months[end], sea.months[end + 5])
        scores, truth = fitted.evaluate(table[ahead]), sea.celsius[end : end + 6]
        # The baselines know every cell's past, and the model only the stations'.
        usual = [sea.celsius[month % 12 : end : 12].mean(0) for month in range(end, end + 6)]
        errors = scores.rmse, _rmse(sea.celsius[end - 1] - truth), _rmse(usual - truth)
        rows.append(
            [str(sea.months[end - 1]), *(f"{x:.2f}" for x in errors), f"{scores.coverage:.0%}"]
        )
    harness.print_table(["from", "RMSE, °C", "persistence", "climatology", "coverage"], rows)


def long_record(_: Namespace) -> None:
    """78,000 simulated daily rows at 12 stations, with noise of standard deviation 0.5."""
    random = np.random.default_rng(0)
    day, station = (x.ravel() for x in np.indices((6500, 12)))
    x, y = random.uniform(0, 100, (2, 12))[:, station]
    weather = pd.DataFrame(random.normal(size=(6500, 3))).ewm(span=5).mean().to_numpy()[day]
    field = 5 * np.sum(weather * np.column_stack([x * 0 + 1, np.sin(x / 40), np.sin(y / 40)]), 1)
    values = 8 * np.sin(2 * np.pi * day / 365.25) + field + random.normal(0, 0.5, len(day))
    dates = pd.Timestamp("2000") + pd.to_timedelta(day, "D")
    table = pd.DataFrame({"date": dates, "x": x, "y": y, "value": values})
    test, began = random.random(len(day)) < 0.1, time.perf_counter()
    roles = {"time": "date", "target": "value", "space": ["x", "y"], "period": "1y"}
    fitted = stgp.fit_table(table[~test], **roles, progress=False)
    rmse = fitted.evaluate(table[test]).rmse
    print(fitted)
    row = [type(fitted.model).__name__, f"{time.perf_counter() - began:.0f}", f"{rmse:.3f}"]
    harness.print_table(["model", "fit and prediction, s", "RMSE"], [row])


if __name__ == "__main__":
    harness.run_parts(__doc__, mauna_loa, noaa, pacific, long_record)
