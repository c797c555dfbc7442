"""Log house prices at 20,832 places: separable, sum-separable, and GPflow's SGPR in equal time."""

import time
from typing import Any

import gpflow
import harness
import numpy as np
import pandas as pd
from gpflow.kernels import Matern32
from scipy.cluster.vq import kmeans2

import tfp_stgp as stgp

PSEUDO_POINTS, STEPS = 75, 40


def make_kernel(*space_scales: float) -> gpflow.kernels.Kernel:
    terms = [
        stgp.kernels.Separable(Matern32(0.5, 500.0), Matern32(1.0, [s, s])) for s in space_scales
    ]
    for term in terms:
        gpflow.set_trainable(term.space.variance, False)
    return gpflow.kernels.Sum(terms)


def main() -> None:
    directory = harness.parser(__doc__).parse_args().data_dir
    table = pd.read_csv(
        harness.data_file(directory, "king_county_house_sales.csv.gz"), parse_dates=["date"]
    )
    east, north = (table.lon - table.lon.mean()) * 75.0, (table.lat - table.lat.mean()) * 111.2
    X = np.column_stack(
        [(table.date - table.date.min()).dt.days, east, north]
    )  # days and kilometres
    Y = np.log(table[["price_usd"]].to_numpy(float))
    test = np.random.default_rng(0).random(len(table)) < 0.1
    centre, spread = Y[~test].mean(), Y[~test].std()
    data = X[~test], (Y[~test] - centre) / spread
    rows = []

    def report(name: str, model: Any, history: stgp.training.History) -> float:
        mean, variance = model.predict_y(X[test])
        rmse, coverage, nlpd = harness.scores(centre + spread * mean, spread**2 * variance, Y[test])
        figures = f"{rmse:.4f}", f"{nlpd:.4f}", f"{coverage:.1%}", f"{-history.loss[-1]:.0f}"
        rows.append([name, *figures, history.steps, f"{history.seconds:.0f}"])
        return history.seconds

    for name, scales in (("separable", [4.0]), ("sum-separable", [10.0, 2.0])):
        counts = [PSEUDO_POINTS] * len(scales)
        model = stgp.models.MarkovSGPR(data, make_kernel(*scales), counts, noise_variance=0.4)
        budget = report(
            f"{name}, M = {PSEUDO_POINTS} per term", model, stgp.fit(model, max_steps=STEPS)
        )

    for count in (150, 500):
        units = np.array([100.0, 1, 1])
        Z = kmeans2(data[0] / units, count, minit="++", seed=0)[0] * units
        model = gpflow.models.SGPR(data, make_kernel(10.0, 2.0), Z, noise_variance=0.4)
        end = time.perf_counter() + budget
        history = stgp.fit(model, callbacks=[lambda *_, end=end: time.perf_counter() > end])
        report(f"GPflow SGPR, sum-separable, {count} points", model, history)
    header = ["model", "RMSE of log price", "NLPD", "95% coverage", "bound", "steps", "fit, s"]
    harness.print_table(header, rows)


if __name__ == "__main__":
    main()
