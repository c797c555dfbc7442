"""The large tasks of Table 1 in Wilkinson et al. (2020), beside the paper and a baseline."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gpflow
import harness
import numpy as np
import pandas as pd
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Cosine, Matern12, Matern32, Matern52, Periodic, SquaredExponential

import tfp_stgp as stgp
from tfp_stgp.inference import CVI, ExtendedEP

# The log densities of the test rows, from X, Y and which rows those are.
Baseline = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Task(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    kernel: Any
    likelihood: Any
    rule: Any
    steps: int
    paper: str  # its best NLPD
    baselines: dict[str, Baseline]
    fold_of_row: np.ndarray


def by_value(Y: np.ndarray) -> np.ndarray:
    """Folds with a tenth of each value. Where events are rare, their number would set the score."""
    order = np.lexsort([np.random.default_rng(0).random(len(Y)), Y[:, 0]])
    return np.argsort(order) % 10


def at_random(Y: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(Y)) % 10


def one_rate(_: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    return scipy.stats.poisson.logpmf(Y[test], Y[~test].mean())


def one_chance(_: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    return scipy.stats.bernoulli.logpmf(Y[test], Y[~test].mean())


def one_gaussian(_: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    return scipy.stats.norm.logpdf(Y[test], Y[~test].mean(), Y[~test].std())


def interpolation(X: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Straight lines between samples. It is lent the spread of its own errors."""
    errors = Y[test, 0] - np.interp(X[test, 0], X[~test, 0], Y[~test, 0])
    return scipy.stats.norm.logpdf(errors, 0, np.sqrt(np.mean(errors**2)))


def read(directory: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(harness.data_file(directory / "classic", name))


def binary(_: Path) -> Task:
    random = np.random.default_rng(1)
    X = random.uniform(0, 70, (10_000, 1))
    signal = 12 * np.sin(4 * np.pi * X) / (0.25 * np.pi * X + 1)
    Y = 1.0 * (signal + 0.25 * random.normal(size=X.shape) > 0)
    kernel = stgp.kernels.Matern72(lengthscales=0.25)  # The signal's period is 0.5.

    def truth(_: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
        return scipy.stats.norm.logcdf((2 * Y - 1) * signal / 0.25)[test]

    baselines = {"one chance": one_chance, "the true chances": truth}
    likelihood = gpflow.likelihoods.Bernoulli(tf.sigmoid)
    return Task(X, Y, kernel, likelihood, CVI(), 250, "0.536", baselines, at_random(Y))


def audio(directory: Path) -> Task:
    Y = read(directory, "speech.csv.gz").to_numpy()
    carriers = [Matern12(0.1, 75.0) * Cosine(lengthscales=1000 / hz) for hz in (220, 440, 660)]
    kernel = gpflow.kernels.SeparateIndependent(carriers + [Matern52(0.5, 10.0) for _ in range(3)])
    gpflow.set_trainable([x.variance for x in kernel.submodules if hasattr(x, "variance")], False)
    X, likelihood = np.arange(len(Y))[:, None] / 44.1, stgp.likelihoods.Product(3, 0.3)
    baselines = {"interpolation": interpolation, "one Gaussian": one_gaussian}
    Y = Y / (0.5 * Y.std())
    return Task(X, Y, kernel, likelihood, ExtendedEP(), 120, "-0.570", baselines, at_random(Y))


def audio_gaps(directory: Path) -> Task:
    """A fold is every tenth stretch of 20 ms, starting well inside the recording."""
    task = audio(directory)
    return task._replace(paper="", fold_of_row=(task.X[:, 0] // 20 - 3).astype(int) % 10)


def airline(directory: Path) -> Task:
    dates = pd.to_datetime(read(directory, "airline_accidents.csv")["date"])
    days = (dates - dates.min()).dt.days.to_numpy()
    binned = stgp.likelihoods.bin_events(days, np.arange(days.max() + 2))
    kernel = Matern52(2.0, 2e4)
    for period in (365.25, 7.0):
        cycle = Periodic(SquaredExponential(), period)
        gpflow.set_trainable([cycle.period, cycle.base_kernel.variance], False)
        kernel += stgp.kernels.Approximate(cycle, 6) * Matern32(0.1, 1e4)
    scoring = "0.142", {"one rate": one_rate}, by_value(binned.Y)
    return Task(binned.X, binned.Y, kernel, gpflow.likelihoods.Poisson(), CVI(), 25, *scoring)


def rainforest(directory: Path) -> Task:
    trees = read(directory, "rainforest_trees.csv").to_numpy()
    binned = stgp.likelihoods.bin_events(trees, [500, 250], [(0, 1000), (0, 500)])
    kernel = stgp.kernels.Separable(Matern32(1.0, 20.0), Matern32(1.0, 20.0))
    gpflow.set_trainable(kernel.space.variance, False)
    scoring = "0.309", {"one rate": one_rate}, by_value(binned.Y)
    return Task(binned.X, binned.Y, kernel, gpflow.likelihoods.Poisson(), CVI(), 10, *scoring)


TASKS = {task.__name__: task for task in (binary, audio, audio_gaps, airline, rainforest)}


def score(task: Task, fold: int) -> dict[str, float]:
    """Each fold is fitted afresh, from the same starting values."""
    (X, Y, kernel, likelihood, rule, steps, *_), test = task, task.fold_of_row == fold
    model = stgp.models.MarkovVGP((X[~test], Y[~test]), kernel, likelihood, inference=rule)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of the cap on steps
        history = stgp.fit(model, max_steps=steps, progress=False)
    densities = {name: baseline(X, Y, test) for name, baseline in task.baselines.items()}
    densities["ours"] = model.predict_log_density((X[test], Y[test]))
    scores = {name: -np.mean(x) for name, x in densities.items()}
    print(fold, scores, history.message, model.trainable_parameters, file=sys.stderr)
    return {**scores, "steps": history.steps, "seconds": history.seconds}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--folds", type=int, choices=range(1, 11), default=10, help="of the ten")
    arguments, rows = parser.parse_args(), []
    for name in arguments.tasks:
        tasks = [TASKS[name](arguments.data_dir) for _ in range(arguments.folds)]
        mean, task = pd.DataFrame(map(score, tasks, range(10))).mean(), tasks[0]
        baselines = ", ".join(f"{x} {mean[x]:.3f}" for x in task.baselines)
        scores = f"{mean['ours']:.3f}", task.paper, baselines
        cost = f"{mean['steps']:.0f}, {mean['seconds']:.0f}"
        rows.append([name, type(task.rule).__name__, arguments.folds, *scores, cost])
    header = ["task", "rule", "folds", "NLPD", "the paper's best", "baselines"]
    harness.print_table([*header, "a fold's steps, s"], rows)


if __name__ == "__main__":
    main()
