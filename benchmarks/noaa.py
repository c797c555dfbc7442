"""Daily maximum temperatures at 137 stations over four years: exact, and with pseudo-points."""

import json
import time
from pathlib import Path

import gpflow
import harness
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32

import tfp_stgp as stgp

WARM_UP_DAYS = 127
STEPS_ON_EVERYTHING = 20


def read(directory: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, Y, and which rows are held out."""
    table = pd.read_csv(
        harness.data_file(directory, "noaa_daily_temperature.csv.gz"), parse_dates=["date"]
    )
    table["day"] = (table.date - table.date.min()).dt.days
    table["held_out"] = np.random.default_rng(0).random(len(table)) < 0.1
    table = table.dropna(subset="tmax_f")
    return (
        table[["day", "lon", "lat"]].to_numpy(float),
        table[["tmax_f"]].to_numpy(float),
        table.held_out.to_numpy(),
    )


def make_kernel() -> gpflow.kernels.Kernel:
    kernel = stgp.kernels.Separable(
        Matern32(1.0, 5.0), Matern32(1.0, [15.0, 15.0])
    ) + stgp.kernels.Separable(Matern32(0.05, 1.0), Matern12(1.0, [3.0, 3.0]))
    for term in kernel.kernels:
        gpflow.set_trainable(term.space.variance, False)  # The time factor already has one.
    return kernel


def gradient(directory: Path) -> None:
    """Of the exact model, beside the rate at which this machine multiplies large matrices."""
    X, Y, test = read(directory)
    data = X[~test], (Y[~test] - Y.mean()) / Y.std()
    model = stgp.models.MarkovGPR(data, make_kernel(), noise_variance=0.02)
    ours = harness.time_objective(model.log_marginal_likelihood, model.trainable_variables, 2)
    square = tf.random.normal([2000, 2000], dtype=tf.float64)
    peak = 2 * 2000**3 / harness.measure(lambda: (square @ square)[0, 0]).seconds
    # For S stations, a step's products take 33 S³ forwards, 43 S³ to replay and 40 S³ back.
    steps, stations = len(np.unique(X[:, 0])), len(np.unique(X[:, 1:], axis=0))
    rate = 116 * stations**3 * steps / ours.seconds
    row = [f"{ours.seconds:.1f}", f"{rate / 1e9:.0f}", f"{rate / peak:.0%} of {peak / 1e9:.0f}"]
    answers = f"{ours.answer:.6f}", f"{np.linalg.norm(ours.gradient):.6f}"
    header = ["s", "GFLOP/s", "of a large product's", "value", "the gradient's norm"]
    harness.print_table(header, [[*row, *answers]])


def run(directory: Path, pseudo_points: int) -> list[str]:
    (X, Y, test), kernel = read(directory), make_kernel()
    centre, spread = Y[~test].mean(), Y[~test].std()
    Y, began = (Y - centre) / spread, time.perf_counter()
    early = ~test & (X[:, 0] < WARM_UP_DAYS)
    if pseudo_points:
        model = stgp.models.MarkovSGPR(
            (X[early], Y[early]), kernel, [pseudo_points] * 2, noise_variance=0.02
        )
    else:
        model = stgp.models.MarkovGPR((X[early], Y[early]), kernel, noise_variance=0.02)
    # Most of the way to the optimum can be walked on a short stretch of the record.
    stgp.fit(model, max_steps=100 if pseudo_points else 30)
    model.data = X[~test], Y[~test]
    stgp.fit(model, max_steps=STEPS_ON_EVERYTHING)
    fitted = time.perf_counter()
    rmse, coverage, _ = harness.scores(*model.predict_y(X[test]), Y[test])
    return [
        f"M = {pseudo_points} per term" if pseudo_points else "exact",
        f"{rmse * spread:.2f}",
        f"{coverage:.1%}",
        f"{fitted - began:.0f}",
        f"{time.perf_counter() - fitted:.0f}",
        f"{harness.peak_gigabytes():.1f}",
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--only", type=int, help="pseudo-points per term, or 0 for exact; prints JSON"
    )
    parser.add_argument("--gradient", action="store_true", help="time one exact gradient instead")
    arguments = parser.parse_args()
    if arguments.gradient:
        gradient(arguments.data_dir)
        return
    if arguments.only is not None:
        print(json.dumps(run(arguments.data_dir, arguments.only)))
        return
    rows = [
        harness.in_new_process(__file__, "--data-dir", arguments.data_dir, "--only", count)
        for count in (0, 10, 20, 50)
    ]
    harness.print_table(
        ["model", "RMSE, °F", "95% coverage", "fit, s", "predict, s", "peak memory, GB"], rows
    )


if __name__ == "__main__":
    main()
