"""The large tasks of Table 1 in Wilkinson et al. (2020), beside the paper and a baseline.

Each finished fold is kept in a file, and a later run goes on with the folds that are missing.
Delete a task's files after changing the task or the library.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gpflow
import harness
import numpy as np
import pandas as pd
import scipy.ndimage
import scipy.stats
import tensorflow as tf
from gpflow.kernels import Cosine, Matern12, Matern32, Matern52, Periodic, SquaredExponential

import tfp_stgp as stgp
from tfp_stgp.files.writing import replace_file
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
    pseudo_points: np.ndarray | None = None  # None puts a state at every place.
    thinning: int = 1  # The model is given one row in this many.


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


def blurred_counts(X: np.ndarray, Y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Take the rate on a grid to be the training counts, blurred over five cells."""
    shape = [len(np.unique(column)) for column in X.T]
    counts, cells = (
        scipy.ndimage.gaussian_filter(np.reshape(x * ~test, shape), 5).ravel()
        for x in (Y[:, 0], 1.0)
    )
    # A twentieth of the rate is the overall one, so that no rate is zero.
    rate = 0.95 * counts / cells + 0.05 * Y[~test].mean()
    return scipy.stats.poisson.logpmf(Y[test, 0], rate[test])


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


def audio_gaps_thinned(directory: Path) -> Task:
    """At 2.2 kHz, what the three tones leave out looks like noise. `audio_gap.py` shows why."""
    return audio_gaps(directory)._replace(thinning=20)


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


def rainforest_full(directory: Path) -> Task:
    """This is the paper's model, with a state at each of the 250 places across the plot."""
    trees = read(directory, "rainforest_trees.csv").to_numpy()
    binned = stgp.likelihoods.bin_events(trees, [500, 250], [(0, 1000), (0, 500)])
    kernel = stgp.kernels.Separable(Matern32(1.0, 20.0), Matern32(1.0, 20.0))
    gpflow.set_trainable(kernel.space.variance, False)
    scoring = "0.309", {"one rate": one_rate, "blurred counts": blurred_counts}, by_value(binned.Y)
    return Task(binned.X, binned.Y, kernel, gpflow.likelihoods.Poisson(), CVI(), 250, *scoring)


def rainforest(directory: Path) -> Task:
    """Pseudo-points 8 m apart stand for the 250 places, which makes a step many times cheaper."""
    return rainforest_full(directory)._replace(pseudo_points=np.linspace(1, 499, 63)[:, None])


USUAL_TASKS = binary, rainforest, airline, audio, audio_gaps, audio_gaps_thinned
TASKS = {task.__name__: task for task in (*USUAL_TASKS, rainforest_full)}


def build(task: Task, rows: np.ndarray) -> Any:
    rows = rows & (np.arange(len(rows)) % task.thinning == 0)
    arguments = (task.X[rows], task.Y[rows]), task.kernel, task.likelihood
    if task.pseudo_points is None:
        return stgp.models.MarkovVGP(*arguments, inference=task.rule)
    model = stgp.models.MarkovSVGP(*arguments, task.pseudo_points, inference=task.rule)
    gpflow.set_trainable(model.inducing_variable, False)
    return model


def run_fold(task: Task, fold: int, path: Path) -> None:
    """Fit the task's model to the other folds, and write its score on this one to the path."""
    began, test = time.process_time(), task.fold_of_row == fold
    model = build(task, ~test)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of the cap on steps
        history = stgp.fit(model, max_steps=task.steps, progress=False)
    parameters = gpflow.utilities.parameter_dict(model)
    result = {
        "NLPD": -np.mean(model.predict_log_density((task.X[test], task.Y[test]))),
        "steps": history.steps,
        "converged": history.converged,
        "CPU seconds": time.process_time() - began,
        "parameters": {name: x.numpy().tolist() for name, x in parameters.items() if x.trainable},
    }
    replace_file(path, lambda draft: draft.write_text(json.dumps(result, indent=1)))
    print(path.stem, result, file=sys.stderr, flush=True)


def table_row(name: str, task: Task, paths: list[Path]) -> list[Any]:
    """Average the finished folds. The baselines on all ten show whether those folds are typical."""
    finished = [fold for fold, path in enumerate(paths) if path.exists()]
    if not finished:
        return [name, type(task.rule).__name__, 0, "", task.paper, "", ""]
    results = pd.DataFrame(json.loads(paths[fold].read_text()) for fold in finished)
    baselines = []
    for label, baseline in task.baselines.items():
        tests = (task.fold_of_row == fold for fold in range(10))
        scores = np.array([-np.mean(baseline(task.X, task.Y, test)) for test in tests])
        on_all = f" ({scores.mean():.3f})" if len(finished) < 10 else ""
        baselines.append(f"{label} {scores[finished].mean():.3f}{on_all}")
    return [
        name,
        type(task.rule).__name__,
        f"{len(finished)}, {results['converged'].sum()}",
        f"{results['NLPD'].mean():.3f}",
        task.paper,
        ", ".join(baselines),
        f"{results['steps'].mean():.0f}, {results['CPU seconds'].mean():.0f}",
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    usual = [task.__name__ for task in USUAL_TASKS]
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=usual)
    parser.add_argument("--folds", type=int, choices=range(1, 11), default=10, help="of the ten")
    parser.add_argument("--results-dir", type=Path, default=harness.HERE / ".folds")
    parser.add_argument("--report", action="store_true", help="print the table, and fit nothing")
    arguments = parser.parse_args()
    arguments.results_dir.mkdir(parents=True, exist_ok=True)
    paths = {
        name: [arguments.results_dir / f"{name}-{fold}.json" for fold in range(10)]
        for name in arguments.tasks
    }
    # The tasks take turns, so that a run which is cut short has some folds of each.
    for fold in range(0 if arguments.report else arguments.folds):
        for name in arguments.tasks:
            if not paths[name][fold].exists():
                # The task is built afresh, so that each fold has the same starting values.
                run_fold(TASKS[name](arguments.data_dir), fold, paths[name][fold])
    rows = [table_row(name, TASKS[name](arguments.data_dir), paths[name]) for name in paths]
    header = ["task", "rule", "folds, converged", "NLPD", "the paper's best"]
    harness.print_table([*header, "baselines (on all ten folds)", "a fold's steps, CPU s"], rows)


if __name__ == "__main__":
    main()
