"""The large tasks of Table 1 in Wilkinson et al. (2020), with a seeded tenth held out."""

from pathlib import Path
from typing import Any, NamedTuple

import gpflow
import harness
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.kernels import Cosine, Matern12, Matern32, Matern52, Periodic, SquaredExponential

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP


class Task(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    kernel: Any
    likelihood: Any
    rule: Any
    steps: int


def read(directory: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(harness.data_file(directory / "classic", name))


def binary(_: Path) -> Task:
    random = np.random.default_rng(1)
    X = random.uniform(0, 70, (10_000, 1))
    signal = 12 * np.sin(4 * np.pi * X) / (0.25 * np.pi * X + 1)
    Y = 1.0 * (signal + 0.25 * random.normal(size=X.shape) > 0)
    kernel = stgp.kernels.Matern72(lengthscales=0.25)  # The signal's period is 0.5.
    return Task(X, Y, kernel, gpflow.likelihoods.Bernoulli(tf.sigmoid), CVI(), 250)


def audio(directory: Path) -> Task:
    Y = read(directory, "speech.csv.gz").to_numpy()
    carriers = [Matern12(0.1, 75.0) * Cosine(lengthscales=1000 / hz) for hz in (220, 440, 660)]
    kernel = gpflow.kernels.SeparateIndependent(carriers + [Matern52(0.5, 10.0) for _ in range(3)])
    gpflow.set_trainable([x.variance for x in kernel.submodules if hasattr(x, "variance")], False)
    X, likelihood = np.arange(len(Y))[:, None] / 44.1, stgp.likelihoods.Product(3, 0.3)
    return Task(X, Y / (0.5 * Y.std()), kernel, likelihood, ExtendedEP(), 120)


def airline(directory: Path) -> Task:
    dates = pd.to_datetime(read(directory, "airline_accidents.csv")["date"])
    days = (dates - dates.min()).dt.days.to_numpy()
    binned = stgp.likelihoods.bin_events(days, np.arange(days.max() + 2))
    kernel = Matern52(2.0, 2e4)
    for period in (365.25, 7.0):
        cycle = Periodic(SquaredExponential(), period)
        gpflow.set_trainable([cycle.period, cycle.base_kernel.variance], False)
        kernel += stgp.kernels.Approximate(cycle, 6) * Matern32(0.1, 1e4)
    return Task(binned.X, binned.Y, kernel, gpflow.likelihoods.Poisson(), CVI(), 25)


def rainforest(directory: Path) -> Task:
    trees = read(directory, "rainforest_trees.csv").to_numpy()
    binned = stgp.likelihoods.bin_events(trees, [500, 250], [(0, 1000), (0, 500)])
    kernel = stgp.kernels.Separable(Matern32(1.0, 20.0), Matern32(1.0, 20.0))
    gpflow.set_trainable(kernel.space.variance, False)
    return Task(binned.X, binned.Y, kernel, gpflow.likelihoods.Poisson(), ExtendedEP(), 10)


TASKS = {task.__name__: task for task in (binary, audio, airline, rainforest)}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--stratified", action="store_true", help="a tenth of each value of Y")
    arguments, rows = parser.parse_args(), []
    for name in arguments.tasks:
        X, Y, kernel, likelihood, rule, steps = TASKS[name](arguments.data_dir)
        draws = np.random.default_rng(0).random(len(X))
        test = draws < 0.1
        if arguments.stratified:
            test[:] = False
            test[np.lexsort([draws, Y[:, 0]])[5::10]] = True
        model = stgp.models.MarkovVGP((X[~test], Y[~test]), kernel, likelihood, inference=rule)
        history = stgp.fit(model, max_steps=steps)
        scores = -model.predict_log_density((X[test], Y[test])).numpy()
        score = f"{scores.mean():.3f} ± {scores.std() / len(scores) ** 0.5:.3f}"
        done = f"{history.steps}{'' if history.converged else ' (the cap)'}"
        rows.append(
            [name, f"{len(X):,}", type(rule).__name__, score, done, f"{history.seconds:.0f}"]
        )
    harness.print_table(["task", "rows", "rule", "NLPD", "steps", "s"], rows)


if __name__ == "__main__":
    main()
