"""The Vecchia models: against GPBoost and the dense likelihood, and as the record grows."""

import argparse
import itertools
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gpflow
import harness
import machine
import numpy as np
import real_tables
import tensorflow as tf
import thefts as theft_data
from gpflow.kernels import Matern12, Matern32, SquaredExponential

import tfp_stgp as stgp
from tfp_stgp.kernels import Separable
from tfp_stgp.models import VecchiaGPR


def simulated(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Scattered over a square, at a thousand rows to a unit of time."""
    random = np.random.default_rng(seed)
    X = random.uniform(0, [count / 1000, 10, 10], (count, 3))
    X = X[np.argsort(X[:, 0])]
    return X, np.sin(X @ [[1], [0.7], [1.3]]) + 0.3 * random.normal(size=(count, 1))


def three_terms(X: np.ndarray) -> gpflow.kernels.Kernel:
    """Regional, local, and each place's own level, for a target of unit variance."""
    spread, times = np.linalg.norm(X[:, 1:].std(0)), np.unique(X[:, 0])
    step = max(np.median(np.diff(times)), np.ptp(times) / 1500)
    kernel = (
        Separable(Matern12(0.5, 3 * step), Matern32(1.0, spread / 2))
        + Separable(Matern12(0.2, step), Matern12(1.0, spread / 10))
        + Separable(Matern12(0.2, np.ptp(times)), Matern12(1.0, spread / 10))
    )
    for term in kernel.kernels:
        gpflow.set_trainable(term.space.variance, False)
        for part in (term.time, term.space):  # Lengthscales move by ratios.
            value = part.lengthscales.numpy()
            part.lengthscales = gpflow.Parameter(
                value, transform=gpflow.utilities.positive(base="exp")
            )
    return kernel


def operations(size: int, with_gradient: bool) -> float:
    """Return the least arithmetic for one block of `size` rows of three columns under Matérn-3/2.

    A pair of rows takes 15 operations and an exponential, which counts as 25. The gradient takes
    two triangular solves, and the pair again with 10 more operations.
    """
    pairs = size * (size + 1) / 2
    return size**3 / 3 + 40 * pairs + with_gradient * (2 * size**2 + 50 * pairs)


def likelihood(options: argparse.Namespace) -> None:
    """The orders of the rows differ, so the two answers agree only to the method's error."""
    X, Y = simulated(100_000)
    model = VecchiaGPR((X, Y), Matern32(1.0, 2.0), noise_variance=0.1)
    arrays = {"X": X, "Y": Y, "neighbours": 30, "smoothness": 1.5, "parameters": [0.1, 1, 2]}
    peer = harness.run_peer(options.peer_dir, "gpboost", "run_gpboost.py", **arrays)
    rows = []
    for work, variables in (("value", None), ("gradient", model.trainable_variables)):
        ours = harness.time_objective(model.log_marginal_likelihood, variables, 5)
        amount = len(X) * operations(31, work == "gradient")
        share = machine.share(amount, ours.seconds, machine.rates().elementwise)
        rows.append([work, *harness.comparison(ours, peer[work]), share])
        if abs(ours.answer - peer[work].answer) > 0.005 * len(X):
            sys.exit(f"The answers differ: {ours.answer} and {peer[work].answer}.")
    header = ["10^5 rows, 30 neighbours", *harness.COMPARISON, "share of the arithmetic rate"]
    harness.print_table(header, rows)


def error(options: argparse.Namespace) -> None:
    """Nats a row below the dense log-likelihood, on each table's first 2,000 rows."""
    counts, rows = (5, 10, 20, 30, 60), []

    def report(name: str, model: Any) -> None:
        dense = gpflow.models.GPR(model.data, model.kernel, likelihood=model.likelihood)
        exact, gaps = dense.training_loss(), []
        for model.neighbours in counts:
            gaps.append(f"{(model.training_loss() - exact) / 2000:.4f}")
        rows.append([name, *gaps])

    for name in real_tables.TABLES:
        X, Y, _ = real_tables.arrays(real_tables.read(options.data_dir, name), name)
        X, Y = (x[np.argsort(X[:, 0], kind="stable")[:2000]] for x in (X, Y))
        if name != "Pacific":  # Its first rows are all at one time.
            model = VecchiaGPR((X, (Y - Y.mean()) / Y.std()), three_terms(X), noise_variance=0.1)
            stgp.fit(model, progress=False)
            report(name, model)
    X = simulated(2000)[0]
    for name, kernel, noise in (
        ("smooth, with little noise", SquaredExponential(1.0, 2.0), 1e-4),
        ("weak and wide, under much noise", Matern32(0.1, 4.0), 1.0),
    ):
        root = np.linalg.cholesky(kernel(X) + noise * np.eye(2000))
        Y = root @ np.random.default_rng(0).normal(size=(2000, 1))
        report(name, VecchiaGPR((X, Y), kernel, noise_variance=noise))
    harness.print_table(["neighbours", *map(str, counts)], rows)


def grow(count: str) -> list[float]:
    X, Y = simulated(int(count))
    queries, began = X[:: len(X) // 100_000] + 0.01, [time.perf_counter()]
    model = VecchiaGPR((X, Y), Matern32(1.0, [1.0, 1.0, 1.0]), noise_variance=0.5)
    del X, Y
    stgp.fit(model, progress=False)
    began.append(time.perf_counter())
    mean = model.predict_f(queries)[0]
    began.append(time.perf_counter())
    model.log_marginal_likelihood()
    began.append(time.perf_counter())
    rmse = np.sqrt(np.mean((mean - np.sin(queries @ [[1], [0.7], [1.3]])) ** 2))
    return [*np.diff(began), harness.peak_gigabytes(), rmse]


def growth(_: argparse.Namespace) -> None:
    rows = [
        [f"{count:,}", *(f"{x:.3g}" for x in harness.in_new_process(__file__, "grow", count))]
        for count in (10**6, 10**7)
    ]
    header = [
        "rows",
        "fit, s",
        "10^5 predictions, s",
        "all neighbours and the value, s",
        "GB",
        "RMSE",
    ]
    harness.print_table(header, rows)


def count_thefts(directory: str, kind: str, terms: str) -> list[float]:
    train, test = theft_data.split(Path(directory))
    began, parts = time.perf_counter(), theft_data.parts(train[1])
    if terms == "three":
        parts["kernel"] = three_terms(train[0])
    markov = {"mean_field": True} if kind == "MarkovSVGP" else {}
    model = getattr(stgp.models, kind)(train, **parts, **markov)
    history = stgp.fit(model, max_steps=100, progress=False)
    score = -np.mean(model.predict_log_density(test))
    return [history.steps, time.perf_counter() - began, score]


def thefts(options: argparse.Namespace) -> None:
    rows = []
    for terms, kind in itertools.product(("one", "three"), ("VecchiaVGP", "MarkovSVGP")):
        figures = harness.in_new_process(__file__, "thefts", options.data_dir, kind, terms)
        rows.append([kind, terms, *(f"{x:.4g}" for x in figures)])
    harness.print_table(["model", "terms", "steps", "s", "NLPD"], rows)


def draw(kind: str) -> list[float]:
    data, kernel = simulated(10_000), Separable(Matern32(1.0, 2.0), Matern32(1.0, 2.0))
    options = {} if kind == "VecchiaGPR" else {"inducing_variable": 50}
    model = getattr(stgp.models, kind)(
        (data[0].round(1), data[1]), kernel, noise_variance=0.1, **options
    )
    axes = np.arange(10.0), *[np.linspace(0, 10, 100)] * 2
    cells, posterior = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3), model.posterior()
    began = time.perf_counter()
    draws = posterior.predict_f_samples(cells, 200, seed=0)
    seconds, variance = time.perf_counter() - began, posterior.predict_f(cells[::37])[1]
    return [
        seconds,
        harness.peak_gigabytes(),
        np.mean(np.var(draws[:, ::37], 0, ddof=1) / variance),
    ]


def draws(_: argparse.Namespace) -> None:
    rows = [
        [kind, *(f"{x:.3g}" for x in harness.in_new_process(__file__, "draw", kind))]
        for kind in ("VecchiaGPR", "MarkovSGPR")
    ]
    harness.print_table(["200 draws of 100 × 100 × 10", "s", "GB", "variance / predict_f's"], rows)


def latency(_: argparse.Namespace) -> None:
    rows, query = [], tf.constant([[5.0, 5.0, 5.0]], tf.float64)
    for count in (10**4, 10**6):
        model = VecchiaGPR(simulated(count), Matern32(1.0, 2.0), noise_variance=0.1)
        with tempfile.TemporaryDirectory() as folder:
            stgp.export(model, f"{folder}/served")
            served = tf.saved_model.load(f"{folder}/served")
        timing = harness.measure(lambda at=served: at.predict(query)["f_mean"][0, 0], 200)
        assert abs(timing.answer - model.predict_f(query)[0]) < 1e-9
        rows.append([f"{count:,}", f"{1000 * timing.seconds:.2f}"])
    harness.print_table(["rows", "one exported prediction, ms"], rows)


if __name__ == "__main__":
    alone = {"grow": grow, "draw": draw, "thefts": count_thefts}
    if len(sys.argv) > 1 and sys.argv[1] in alone:
        print(json.dumps(list(map(float, alone[sys.argv[1]](*sys.argv[2:])))))
    else:
        parts = likelihood, error, growth, thefts, draws, latency
        harness.run_parts(__doc__, *parts)
