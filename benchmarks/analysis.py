"""Whether a table's intervals hold the truth, and what totals and residuals cost."""

import json
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import real_tables
import scipy.spatial.distance

import tfp_stgp as stgp

_SLOPE = 0.7
_ROLES = {"time": "date", "target": "y", "space": ["lon", "lat"], "progress": False}


def _simulation(seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Readings at 25 stations for 20 steps, and a square of cells at one step with their truth."""
    random, side = np.random.default_rng(seed), np.linspace(2, 8, 7)
    places = np.vstack([random.uniform(0, 10, (25, 2)), [(a, b) for a in side for b in side]])
    r = np.sqrt(3) * scipy.spatial.distance.cdist(places, places) / 3
    over_time = np.exp(-np.abs(np.subtract.outer(*[np.arange(20)] * 2)) / 4)
    roots = [np.linalg.cholesky(x) for x in (over_time, (1 + r) * np.exp(-r))]
    field = roots[0] @ random.normal(size=(20, len(places))) @ roots[1].T
    t, place = (x.ravel() for x in np.indices(field.shape))
    table = pd.DataFrame({"t": t, "a": places[place, 0], "b": places[place, 1]})
    table["x"] = np.sin(table.a + t / 3) + random.normal(0, 0.5, len(t))
    table["truth"] = 10 + _SLOPE * table.x + field.ravel()
    table["y"] = table.truth + random.normal(0, 0.4, len(t))
    return table[place < 25], table[(place >= 25) & (t == 12)]


def coverage(_: Namespace) -> None:
    """The default model, fitted afresh to each. The baselines take rows as independent."""
    held = []
    for seed in range(100):
        rows, cells = _simulation(seed)
        roles = {"time": "t", "target": "y", "space": ["a", "b"], "covariates": "x"}
        with warnings.catch_warnings(action="ignore"):
            fitted = stgp.fit_table(rows, **roles, method="neighbours", progress=False)
        slope, total = fitted.parameters().loc["x"], fitted.aggregate(cells).iloc[0]
        line, errors = np.polyfit(rows.x, rows.y, 1, cov=True)
        each = fitted.sample(cells, 200, seed=0).var(0)
        held.append(
            [
                slope.lower < _SLOPE < slope.upper,
                abs(line[0] - _SLOPE) < 1.96 * errors[0, 0] ** 0.5,
                total.lower < cells.truth.sum() < total.upper,
                abs(total["mean"] - cells.truth.sum()) < 1.96 * each.sum() ** 0.5,
            ]
        )
    shares = [f"{x:.0%}" for x in np.mean(held, 0)]
    rows = [["a coefficient", *shares[:2]], ["the total of 49 cells", *shares[2:]]]
    harness.print_table(["95% intervals that hold", "ours", "if independent"], rows)


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def total_of_a_map(directory: str, method: str) -> list[float]:
    table = real_tables.read(Path(directory), "ozone")
    fitted = stgp.fit_table(table, **_ROLES, method=method)
    days = np.sort(table.date.unique())[-10:]
    axes = days, *(np.linspace(x.min(), x.max(), 100) for x in (table.lon, table.lat))
    cells = pd.MultiIndex.from_product(axes, names=["date", "lon", "lat"]).to_frame(index=False)
    fitted.aggregate(cells[::50])  # compiles
    seconds = _seconds(lambda: fitted.aggregate(cells)), harness.peak_gigabytes()
    return [*seconds, _seconds(lambda: fitted.predict(cells))]


def totals(options: Namespace) -> None:
    rows = []
    for method in ("neighbours", "pseudo-points"):
        total, memory, each = harness.in_new_process(__file__, "total", options.data_dir, method)
        rows.append([method, f"{total:.1f}", f"{each:.1f}", f"{total / each:.2f}", f"{memory:.1f}"])
    header = ["ozone, 100 × 100 × 10 cells", "aggregate, s", "predict, s", "ratio", "peak GB"]
    harness.print_table(header, rows)


def residuals(options: Namespace) -> None:
    """One NOAA station is made to read 8 °F too high and too low in turn, for three months."""
    table = real_tables.read(options.data_dir, "NOAA")
    at_station = (table.lon == table.lon[0]) & (table.lat == table.lat[0])
    faulty = at_station & table.date.between("1992-04-01", "1992-06-30")
    table.loc[faulty, "y"] += 8 * (-1) ** table.date.dt.day[faulty]
    fitted, found = stgp.fit_table(table, **_ROLES, period="1y"), []
    ours = _seconds(lambda: found.append(fitted.residuals()))
    each, (left_out,) = _seconds(lambda: fitted.predict(table)), found
    quarters = (left_out.z**2).groupby([left_out.lon, left_out.date.dt.to_period("Q")]).mean()
    rank = quarters.rank(ascending=False)[table.lon[0], pd.Period("1992Q2")]
    row = [f"{len(table):,}", f"{ours:.0f}", f"{each:.0f}", f"{ours / each:.2f}"]
    row += [f"{left_out.z.std():.2f}", f"{rank:.0f} of {len(quarters):,}"]
    header = ["rows", "residuals, s", "predict, s", "ratio", "std of z", "the fault's rank"]
    harness.print_table(header, [row])


if __name__ == "__main__":
    if sys.argv[1:2] == ["total"]:
        print(json.dumps(total_of_a_map(*sys.argv[2:])))
    else:
        harness.run_parts(__doc__, coverage, totals, residuals)
