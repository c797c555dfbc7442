"""New York vehicle thefts, a tenth held out, beside GPflow's SVGP given the same time."""

import time
from pathlib import Path
from typing import Any

import gpflow
import harness
import numpy as np
import pandas as pd
import scipy.cluster.vq
import tensorflow as tf
from gpflow.kernels import Matern32

import tfp_stgp as stgp


def parts(Y: np.ndarray) -> dict[str, Any]:
    """The same prior for everyone."""
    return {
        "kernel": stgp.kernels.Separable(Matern32(1.0, 12.0), Matern32(1.0, [2.0, 2.0])),
        "likelihood": gpflow.likelihoods.Poisson(),
        "mean_function": gpflow.mean_functions.Constant(np.log(Y.mean())),
    }


def svgp(X: np.ndarray, Y: np.ndarray, count: int, seconds: float) -> tuple[Any, int]:
    """Natural gradients and Adam on minibatches, until the time is up."""
    began, random, scale = time.perf_counter(), np.random.default_rng(0), np.array([12.0, 2, 2])
    Z = scale * scipy.cluster.vq.kmeans2(X / scale, count, minit="points", seed=0)[0]
    model = gpflow.models.SVGP(**parts(Y), inducing_variable=Z, num_data=len(X))
    gpflow.set_trainable([model.q_mu, model.q_sqrt], False)
    natural, adam = gpflow.optimizers.NaturalGradient(0.1), tf.keras.optimizers.Adam(0.05)

    @tf.function(autograph=False)
    def step(batch: Any) -> None:
        natural.minimize(lambda: model.training_loss(batch), [(model.q_mu, model.q_sqrt)])
        with tf.GradientTape() as tape:
            loss = model.training_loss(batch)
        adam.apply(tape.gradient(loss, model.trainable_variables), model.trainable_variables)

    steps = 0
    while time.perf_counter() - began < seconds:
        rows = random.choice(len(X), 1024, replace=False)
        step((X[rows], Y[rows]))
        steps += 1
    return model, steps


def split(directory: Path) -> tuple[Any, Any]:
    """The training and the test rows."""
    table = pd.read_csv(harness.data_file(directory, "nyc_vehicle_theft_counts.csv"))
    dates = pd.to_datetime(table["date"])
    # Months, and kilometres east and north.
    X = np.column_stack([12 * dates.dt.year + dates.dt.month, 84.3 * table.lon, 111.1 * table.lat])
    X, Y = X - X.mean(0), table[["count"]].to_numpy(float)
    test = np.random.default_rng(0).random(len(X)) < 0.1
    return (X[~test], Y[~test]), (X[test], Y[test])


def main() -> None:
    (train, test), rows = split(harness.parser(__doc__).parse_args().data_dir), []

    def report(name: str, model: Any, steps: int, seconds: float) -> None:
        score = -np.mean(model.predict_log_density(test))
        rows.append([name, steps, f"{seconds:.0f}", f"{score:.3f}"])

    model = stgp.models.MarkovSVGP(train, **parts(train[1]), mean_field=True)
    history = stgp.fit(model, max_steps=100, progress=False)
    report("MarkovSVGP, all 259 cells, mean-field", model, history.steps, history.seconds)
    for count in (250, 500, 1000):
        report(f"GPflow SVGP, M = {count}", *svgp(*train, count, history.seconds), history.seconds)
    harness.print_table(["model", "steps", "s", "NLPD"], rows)


if __name__ == "__main__":
    main()
