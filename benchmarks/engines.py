"""The three engines by size, which decides "auto", and their accuracy in float32."""

import gpflow
import harness
import numpy as np
import series
import tensorflow as tf
from gpflow.kernels import Matern32

import tfp_stgp as stgp

ENGINES = ["kalman", "scan", "cyclic_reduction"]


def station_model(engine: str) -> stgp.models.MarkovGPR:
    random = np.random.default_rng(0)
    X = np.column_stack(
        [np.repeat(np.arange(1000), 15), np.tile(random.uniform(0, 4, (15, 2)), (1000, 1))]
    )
    Y = np.sin(X.sum(1, keepdims=True) / 2) + 0.3 * random.normal(size=(len(X), 1))
    kernel = stgp.kernels.Separable(Matern32(lengthscales=3.0), Matern32())
    return stgp.models.MarkovGPR((X, Y), kernel, noise_variance=0.1, engine=engine)


def series_model(count: int, engine: str) -> stgp.models.MarkovGPR:
    return series.make_model(series.make_series(count), "Matérn-3/2", engine=engine)


CASES = {
    "100 points": lambda engine: series_model(100, engine),
    "10^4 points": lambda engine: series_model(10**4, engine),
    "10^6 points": lambda engine: series_model(10**6, engine),
    "1,000 times × 15 stations": station_model,
}


def answers(model: stgp.models.MarkovGPR) -> list[np.ndarray]:
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    gradient = tf.stack(tape.gradient(loss, model.trainable_variables))
    return [
        np.asarray(x, float)
        for x in (loss, gradient, *model.predict_f(model.data[0][::100] + 0.01))
    ]


def main() -> None:
    harness.parser(__doc__).parse_args()
    rows = []
    for name, build in CASES.items():
        timings = [
            harness.time_objective(m.training_loss, m.trainable_variables, 3)
            for m in map(build, ENGINES)
        ]
        rows.append([name, *(f"{1e3 * timing.seconds:.3g}" for timing in timings)])
    harness.print_table(["loss and gradient, ms", *ENGINES], rows)

    rows = []
    for name in list(CASES)[2:]:
        exact = answers(CASES[name]("kalman"))
        for engine in ENGINES:
            with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
                pairs = zip(answers(CASES[name](engine)), exact, strict=True)
            rows.append(
                [name, engine, *(f"{np.abs(a - b).max() / np.abs(b).max():.0e}" for a, b in pairs)]
            )
    print()
    harness.print_table(
        ["float32, relative error", "engine", "loss", "gradient", "mean", "variance"], rows
    )


if __name__ == "__main__":
    main()
