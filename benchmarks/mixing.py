"""`InfiniteLMM` on 33 years of Pacific sea temperature anomalies."""

import time
from argparse import Namespace
from typing import Any

import gpflow
import harness
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32, Matern52

import tfp_stgp as stgp

RANK, PSEUDO_POINTS, HELD_OUT = 4, 150, 60


def read(arguments: Namespace) -> tuple[np.ndarray, np.ndarray]:
    """X [months, cells, 3], and the anomalies [months, cells]."""
    table = pd.read_csv(harness.data_file(arguments.data_dir, "pacific_sst_anomaly.csv.gz"))
    grid = table.pivot(index="date", columns=["lon", "lat"], values="sst_anomaly_c")
    months, places = np.arange(len(grid))[:, None, None], np.array(grid.columns.tolist(), float)
    return np.concatenate([months + 0 * places[:, :1], places + 0 * months], 2), grid.to_numpy()


def build(X: np.ndarray, Y: np.ndarray) -> Any:
    series = [Matern32(0.1, 8.0) + Matern12(0.02, 3.0) for _ in range(RANK)]
    bases = [Matern52(1.0, [40.0, 12.0]) for _ in range(RANK)]
    model = stgp.models.InfiniteLMM(
        (X.reshape(-1, 3), Y.reshape(-1, 1)), series, bases, PSEUDO_POINTS
    )
    gpflow.set_trainable([model.inducing_variable, *(x.variance for x in bases)], False)
    return model


def rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def whole(arguments: Namespace) -> None:
    X, Y = read(arguments)
    history = stgp.fit(model := build(X, Y))
    lon, lat = X[0, :, 1:].T
    nino = Y[:, (np.abs(lat) <= 5) & (np.abs(lon - 215) <= 25)].mean(1)
    found = [
        np.corrcoef(nino, model.predict_latents(principal=x)[0][:, 0])[0, 1] for x in (True, False)
    ]
    row = [
        f"{Y.size:,}",
        f"{history.steps}, {history.message}",
        f"{history.seconds:.0f}",
        f"{harness.peak_gigabytes():.1f}",
        "{:.3f} / {:.3f}".format(*found),
    ]
    harness.print_table(
        ["rows", "steps", "s", "GB", "Niño 3.4 correlation: principal / as fitted"], [row]
    )
    dates = np.datetime64("1970-01") + np.arange(len(Y))
    stgp.plotting.modes(model, dates=dates, names=["lon", "lat"])[0, 0].figure.savefig("modes.png")


def sparse(arguments: Namespace) -> None:
    X, Y = read(arguments)
    kept = np.random.default_rng(0).random(Y.shape) < 0.05
    history = stgp.fit(model := build(X[kept], Y[kept]))
    left, sizes, right = np.linalg.svd(Y, full_matrices=False)
    best = rms((left[:, :RANK] * sizes[:RANK] @ right[:RANK] - Y)[~kept])
    rmse, coverage, _ = harness.scores(*model.predict_y(X[~kept]), Y[~kept][:, None])
    row = [
        f"{rmse:.4f}",
        f"{best:.4f}",
        f"{rmse / best:.3f}",
        f"{coverage:.1%}",
        f"{history.seconds:.0f}",
    ]
    harness.print_table(["RMSE from 5%", "SVD of all", "ratio", "95% coverage", "fit, s"], [row])


def linear_inverse_model(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Section 4.1.1 of Tebbutt (2022): the leading EOFs [J, cells], and their monthly step."""
    eofs = np.linalg.svd(Y, full_matrices=False)[2][:RANK]
    x = Y @ eofs.T
    return eofs, x[1:].T @ x[:-1] @ np.linalg.inv(x.T @ x)


def hindcasts(arguments: Namespace) -> None:
    """Everything is fitted before the last five years. Each start then sees only its own past."""
    X, Y = read(arguments)
    cut, leads = len(Y) - HELD_OUT, np.arange(1, 13)
    stgp.fit(model := build(X[:cut], Y[:cut]))
    eofs, step = linear_inverse_model(Y[:cut])
    errors: dict[str, list[Any]] = {}
    for start in range(cut, len(Y)):
        ahead = leads[leads + start <= len(Y)]
        model.data = X[:start].reshape(-1, 3), Y[:start].reshape(-1, 1)
        mean = model.predict_f(X[start + ahead - 1].reshape(-1, 3))[0]
        states = [np.linalg.matrix_power(step, lead) @ eofs @ Y[start - 1] for lead in ahead]
        for name, found in {
            "InfiniteLMM": np.reshape(mean, (len(ahead), -1)),
            "linear inverse model": states @ eofs,
            "persistence": Y[start - 1],
            "climatology": Y[:cut].mean(0),
        }.items():
            squares = np.mean((found - Y[start + ahead - 1]) ** 2, 1)
            errors.setdefault(name, []).append(
                np.pad(squares, (0, 12 - len(ahead)), constant_values=np.nan)
            )
    rows = [
        [name, *(f"{x:.3f}" for x in np.sqrt(np.nanmean(own, 0)))] for name, own in errors.items()
    ]
    harness.print_table(["RMSE, °C, by months ahead", *leads], rows)


def growth(arguments: Namespace) -> None:
    (X, Y), seconds = read(arguments), []
    for copies in (1, 10):
        later = [X + [len(Y) * i, 0, 0] for i in range(copies)]
        model, clock = build(np.vstack(later), np.tile(Y, (copies, 1))), []
        tick = lambda *_, clock=clock: clock.append(time.perf_counter())  # noqa: E731
        stgp.fit(model, max_steps=12, callbacks=[tick], progress=False)
        seconds.append(np.median(np.diff(clock)))
    row = [*(f"{x:.3f}" for x in seconds), f"{seconds[1] / seconds[0]:.1f}"]
    harness.print_table(["step for 399 months, s", "for 3,990 months", "ratio"], [row])


def shortfalls(model: Any) -> list[float]:
    """Return how far three conditionals' ELBOs lie below the exact one's, on 200 new draws.

    They are mean-field, the closed form and the model's own, all under the model's outer factor.
    """
    problem, state = model.as_problem(), model._state()
    half = np.random.default_rng(1).normal(size=(100, sum(problem.outer.sizes)))
    white = tf.constant(np.vstack([half, -half]))

    def bound(coupling: str, learned: Any = None) -> float:
        approximation = problem.approximation._replace(coupling=coupling)
        changed = problem._replace(approximation=approximation, learned=learned)
        return float(changed.inner_bound(state, problem.rows, white))

    exact = bound("exact")
    return [exact - x for x in (bound("none"), bound("pseudo"), bound("pseudo", problem.learned))]


def learned(arguments: Namespace) -> None:
    """Fit a fifth of the bundled sea temperatures, with and without learned pseudo-observations."""
    X, Y = stgp.datasets.sea_temperatures().as_rows()
    kept, rows = np.random.default_rng(0).random(len(X)) < 0.2, []
    for approximation, learn, batch_size in [
        ("exact_latents", False, None),
        ("dpo_latents", False, None),
        ("dpo_latents", True, None),
        ("dpo_latents", True, 2000),
    ]:
        model = stgp.models.InfiniteLMM(
            (X[kept], Y[kept]),
            [Matern32(lengthscales=6.0) for _ in range(2)],
            [Matern52(lengthscales=[30.0, 5.0]) for _ in range(2)],
            30,
            approximation=approximation,
            bias=Y[kept].mean(),
            learn_pseudo_observations=learn,
        )
        gpflow.set_trainable(model.inducing_variable, False)
        clock: list[float] = []
        tick = lambda *_, clock=clock: clock.append(time.process_time())  # noqa: E731
        history = stgp.fit(
            model, batch_size=batch_size, max_steps=300, callbacks=[tick], progress=False
        )
        gaps = (
            ["-"] if approximation == "exact_latents" else map("{:.2f}".format, shortfalls(model))
        )
        rows.append(
            [
                approximation,
                learn,
                batch_size,
                history.steps,
                f"{1000 * np.median(np.diff(clock)):.0f}",
                f"{model.elbo():.2f}",
                " / ".join(gaps),
                f"{rms(model.predict_f(X[~kept])[0] + model.bias - Y[~kept]):.4f}",
            ]
        )
    header = ["approximation", "learned", "batch", "steps", "CPU ms a step", "ELBO"]
    harness.print_table([*header, "below exact: mean-field / closed / own", "RMSE, °C"], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, whole, sparse, hindcasts, growth, learned)
