"""The peak memory of writing a GeoTIFF of 10^7 cells, from a model of 5,000 simulated rows."""

import json
import math
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import rasterio
import scipy.spatial

import tfp_stgp as stgp

CORNER, SIDE, NOISE = np.array([500_000, 5_600_000]), 50_000, 0.2
MOST_GIGABYTES = 2


def field(places: np.ndarray) -> np.ndarray:
    """Return a sum of random waves, which is nearly a Matérn-3/2 field of unit variance."""
    random = np.random.default_rng(0)
    waves = random.normal(size=(2, 500)) / np.sqrt(random.chisquare(3, 500) / 3) / (SIDE / 15)
    return np.cos((places - CORNER) @ waves + random.uniform(0, 2 * np.pi, 500)).sum(1) / 250**0.5


def samples(count: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    places = CORNER + random.uniform(0, SIDE, (count, 2))
    values = field(places) + random.normal(0, NOISE, count)
    return pd.DataFrame(places, columns=["x", "y"]).assign(value=values)


def fit(folder: Path, rows: int) -> None:
    roles = {"target": "value", "space": ["x", "y"], "crs": "EPSG:32632"}
    stgp.save(stgp.fit_table(samples(rows), **roles, progress=False), folder / "model")


def write(folder: Path, side: int) -> list[float]:
    """Return the cost of a map, and how some of its cells compare with `predict` and the truth."""
    model, path = stgp.load(folder / "model"), folder / "map.tif"
    began = time.perf_counter()
    model.grid(resolution=50)
    compiled, loaded = time.perf_counter(), harness.peak_gigabytes()
    model.to_geotiff(path, resolution=side)
    seconds, peak = time.perf_counter() - compiled, harness.peak_gigabytes()

    rows, columns = np.random.default_rng(2).integers(0, side, (2, 2000))
    with rasterio.open(path) as file:
        places = np.transpose(rasterio.transform.xy(file.transform, rows, columns))
        mean, std = (file.read(band)[rows, columns] for band in (1, 2))
    direct = model.predict(pd.DataFrame(places, columns=["x", "y"]))
    differs = max(np.abs(direct["mean"] - mean).max(), np.abs(direct["std"] - std).max())
    nearest = scipy.spatial.KDTree(model.data[["x", "y"]]).query(places)[1]
    guesses = mean, model.data["value"].to_numpy()[nearest]
    errors = [np.sqrt(np.mean((guess - field(places)) ** 2)) for guess in guesses]
    return [peak, loaded, seconds, compiled - began, path.stat().st_size / 1e6, differs, *errors]


def main() -> None:
    options = harness.parser(__doc__)
    options.add_argument("--rows", type=int, default=5000)
    options.add_argument("--cells", type=float, nargs="+", default=[1e6, 1e7])
    arguments, table = options.parse_args(), []
    # Each step has a process of its own, so that a peak is that of one map alone.
    with tempfile.TemporaryDirectory() as folder:
        harness.in_new_process(__file__, "fit", folder, arguments.rows)
        for side in (math.ceil(cells**0.5) for cells in arguments.cells):
            table.append([side**2, *harness.in_new_process(__file__, "write", folder, side)])
    header = ["cells", "peak, GB", "before the map, GB", "s", "compiling, s", "file, MB"]
    header += ["differs from predict by", "RMSE", "nearest sample's RMSE"]
    harness.print_table(header, [[f"{x[0]:,}", *(f"{y:.3g}" for y in x[1:])] for x in table])
    if any(row[6] > 1e-5 for row in table):
        sys.exit("The file differs from `predict`, so these figures mean nothing.")
    if any(row[1] > MOST_GIGABYTES for row in table):
        sys.exit(f"A map took more than {MOST_GIGABYTES} GB.")


if __name__ == "__main__":
    if step := {"fit": fit, "write": write}.get(sys.argv[1] if sys.argv[1:] else ""):
        print(json.dumps(step(Path(sys.argv[2]), int(sys.argv[3]))))
    else:
        main()
