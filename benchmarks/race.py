"""`fit_table` with its defaults against GPBoost, on six real tables. It draws docs/race.png."""

import json
import sys
import time
from pathlib import Path

import harness
import matplotlib.pyplot as plt
import numpy as np
import real_tables
from real_tables import TABLES, Result

_TOO_LARGE_FOR_GPBOOST = {"Pacific"}  # It would take hours.


def ours(directory: str, name: str) -> list[float]:
    """A `Result`, with compilation and without the import, and then the peak memory."""
    import tfp_stgp as stgp

    table, fit_table = real_tables.read(Path(directory), name), stgp.fit_table
    train, test = table[table["held"] == ""], table[table["held"] != ""]
    began = time.perf_counter(), time.process_time()
    roles = {"time": "date", "target": "y", "space": ["lon", "lat"], "period": TABLES[name][2]}
    fitted = fit_table(train, **roles, progress=False)
    fitted_at = time.perf_counter()
    predicted = fitted.predict(test)
    seconds = time.perf_counter() - began[0], time.process_time() - began[1]
    print(f"{name}, fitted in {fitted_at - began[0]:.1f} s: {fitted}", file=sys.stderr)

    _, coverage, nlpd = harness.scores(predicted["mean"], predicted["std"] ** 2, predicted["y"])
    rmse = np.sqrt(((predicted["mean"] - predicted["y"]) ** 2).groupby(predicted["held"]).mean())
    result = Result(*seconds, rmse["row"], rmse.get("place", np.nan), nlpd, coverage)
    return [*result, harness.peak_gigabytes()]


def _pooled_rmse(result: Result, share_of_places: float) -> float:
    squares = np.nan_to_num([result.rmse_rows, result.rmse_places]) ** 2
    return float(np.sqrt(squares @ [1 - share_of_places, share_of_places]))


def _cells(result: Result) -> list[str]:
    rmse = " / ".join(f"{x:.4g}" for x in (result.rmse_rows, result.rmse_places) if x == x)
    times = f"{result.seconds:.1f} ({result.cpu_seconds:.0f})"
    return [rmse, f"{result.nlpd:.3f}", f"{result.coverage:.1%}", times]


def draw(points: dict[str, dict[str, tuple[float, float]]], path: Path) -> None:
    """For each table and side: seconds, and the RMSE as a share of the baseline's."""
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for name, sides in points.items():
        ax.plot(*zip(*sides.values(), strict=True), color="0.8", zorder=0)
        ax.annotate(name, sides["tfp-stgp"], (-7, -3), textcoords="offset points", ha="right")
    for side, marker in (("tfp-stgp", "o"), ("GPBoost", "s")):
        if own := [sides[side] for sides in points.values() if side in sides]:
            ax.scatter(*zip(*own, strict=True), marker=marker, label=side)
    ax.set(xscale="log", xlabel="seconds to fit and predict, on two cores")
    ax.set(ylabel="held-out RMSE, over that of the five nearest rows")
    ax.set_xlim(left=ax.get_xlim()[0] / 2)
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument(
        "--smoothness", nargs="*", type=float, default=[0.5, 1.5], help="GPBoost's; the best counts"
    )
    parser.add_argument("--reuse", action="store_true", help="GPBoost's last results")
    parser.add_argument("--picture", type=Path, default=harness.HERE.parent / "docs" / "race.png")
    options, rows, points = parser.parse_args(), [], {}
    for name in options.tables:
        table = real_tables.read(options.data_dir, name)
        baseline = real_tables.five_nearest(table, name)
        share = np.mean(table["held"][table["held"] != ""] == "place")
        *figures, memory = harness.in_new_process(__file__, "ours", options.data_dir, name)
        sides = {"tfp-stgp": Result(*figures)}
        rows.append([name, "tfp-stgp", *_cells(sides["tfp-stgp"]), "", f"{memory:.1f}"])
        if options.smoothness and name not in _TOO_LARGE_FOR_GPBOOST:
            peers = {
                x: real_tables.gpboost(options, name, x, options.reuse) for x in options.smoothness
            }
            best = min(peers, key=lambda x: peers[x].nlpd)
            sides["GPBoost"] = peers[best]
            rows[-1][-2] = f"{peers[best].seconds / figures[0]:.1f}×"
            rows.append(["", f"GPBoost, {best}", *_cells(peers[best]), "", ""])
        rows.append(["", "five nearest rows", f"{baseline:.4g}", *[""] * 5])
        points[name] = {
            side: (x.seconds, _pooled_rmse(x, share) / baseline) for side, x in sides.items()
        }
    header = ["table", "by", "RMSE, rows / places", "NLPD", "coverage", "s (CPU s)", "speed-up"]
    harness.print_table([*header, "GB"], rows)
    draw(points, options.picture)


if __name__ == "__main__":
    if sys.argv[1:2] == ["ours"]:
        print(json.dumps(list(map(float, ours(*sys.argv[2:])))))
    else:
        main()
