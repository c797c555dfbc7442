"""This benchmark times small tables in new processes: first fits, and cross-validation on Meuse."""

import json
import os
import statistics
import sys
import time
from pathlib import Path

import harness
import numpy as np

REPEATS = 3


def time_first_fits() -> dict[str, float]:
    start = time.perf_counter()
    import gpflow  # noqa: F401

    importing = time.perf_counter() - start
    import pandas as pd

    from tfp_stgp import fit_table

    def time_one_table(seed: int) -> float:
        random = np.random.default_rng(seed)
        day, east, north = random.uniform(0, [30, 10, 10], (300, 3)).T
        value = np.sin(day / 5 + east / 3) + np.cos(north / 2) + random.normal(0, 0.3, 300)
        table = pd.DataFrame({"day": day, "east": east, "north": north, "value": value})
        start = time.perf_counter()
        fitted = fit_table(
            table, time="day", target="value", space=["east", "north"], progress=False
        )
        fitted.predict(table)
        return time.perf_counter() - start

    first, second = time_one_table(0), time_one_table(1)
    return {
        "import of GPflow, s": importing,
        "first table, s": first,
        "second table, s": second,
        "first table / import": first / importing,
        "second table / import": second / importing,
    }


def time_meuse(path: str) -> dict[str, float]:
    import pandas as pd

    from tfp_stgp import fit_table

    table = pd.read_csv(path)
    table = table.assign(time=0, log_zinc=np.log(table.zinc))
    fitted = fit_table(table, time="time", target="log_zinc", space=["x", "y"], progress=False)
    start = time.perf_counter()
    scores = fitted.evaluate(holdout="rows", folds=5, progress=False)
    seconds = time.perf_counter() - start
    return {"five folds of Meuse, s": seconds, "RMSE of log zinc": float(scores.rmse)}


def measure(checkouts: list[Path], meuse: Path) -> list[dict[str, float]]:
    """Return each checkout's figures. The checkouts take turns, so that they share any load."""
    runs = [
        [harness.in_new_process(__file__, "first-fits", checkout) for checkout in checkouts]
        for _ in range(REPEATS)
    ]
    return [
        {name: statistics.median(run[side][name] for run in runs) for name in runs[0][side]}
        | harness.in_new_process(__file__, "meuse", checkout, meuse)
        for side, checkout in enumerate(checkouts)
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--release", type=Path, help="another checkout to compare with")
    arguments = parser.parse_args()
    checkouts, header = [harness.HERE.parent], ["work", "this checkout"]
    if arguments.release:
        if not (arguments.release / "tfp_stgp").is_dir():
            parser.error(f"{arguments.release} holds no tfp_stgp.")
        checkouts.append(arguments.release)
        header += ["release", "release / this checkout"]
    figures = measure(checkouts, harness.data_file(arguments.data_dir, "meuse.csv"))
    rows = []
    for name in figures[0]:
        values = [side[name] for side in figures]
        if arguments.release:
            values.append(values[1] / values[0])
        rows.append([name, *(f"{value:.3g}" for value in values)])
    harness.print_table(header, rows)


if __name__ == "__main__":
    parts = {"first-fits": time_first_fits, "meuse": time_meuse}
    if len(sys.argv) > 2 and sys.argv[1] in parts:
        _, part, checkout, *paths = sys.argv
        sys.path.insert(0, os.path.abspath(checkout))
        print(json.dumps(parts[part](*paths)))
    else:
        main()
