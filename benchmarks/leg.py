"""Loper et al. (2020): matching and learning kernels, Mauna Loa, grids and trees."""

import sys
import time
from pathlib import Path
from typing import Any

import gpflow
import harness
import numpy as np
import pandas as pd
import scipy.linalg
import tensorflow as tf
from gpflow.kernels import Matern32, RationalQuadratic, SquaredExponential
from matplotlib.figure import Figure
from peers.timing import measure

import tfp_stgp as stgp
from tfp_stgp.kernels import KLEG, LEG

RANKS = range(2, 7)
# These are the kernels of section 5.2. The second is the paper's 2 / (1 + τ²).
KERNELS = Matern32(), RationalQuadratic(2.0, 0.5**0.5), SquaredExponential()
# The paper states no noise, but without some the smoothest kernel's covariance is singular.
SPACING, NOISE_VARIANCE = 0.1, 0.01


def matching() -> None:
    rows = [
        [
            type(kernel).__name__,
            *(f"{100 * LEG.approximate(kernel, rank).approximation_error:.2g}" for rank in RANKS),
        ]
        for kernel in KERNELS
    ]
    harness.print_table(
        ["largest error, % of the variance", *(f"rank {rank}" for rank in RANKS)], rows
    )


def regular_times(count: int) -> np.ndarray:
    return SPACING * np.arange(count)[:, None]


def autocovariance(kernel: Any, noise_variance: Any, count: int) -> np.ndarray:
    times = regular_times(count)
    return kernel(times, times[:1]).numpy()[:, 0] + np.eye(1, count)[0] * noise_variance


def draw_series(kernel: Any, count: int, series: int, random: np.random.Generator) -> np.ndarray:
    """Return exact noisy draws as [count, series], by embedding the covariance in a circulant."""
    covariance = autocovariance(kernel, NOISE_VARIANCE, count + 1)
    spectrum = np.fft.rfft(np.concatenate([covariance, covariance[-2:0:-1]])).real
    white = np.fft.rfft(random.normal(size=(series, 2 * count)))
    return np.fft.irfft(np.sqrt(spectrum) * white)[:, :count].T


def dense_log_likelihood(covariance: np.ndarray, Y: np.ndarray) -> float:
    """Return the log-likelihood of the columns of Y, given their covariance at each lag."""
    root = np.linalg.cholesky(scipy.linalg.toeplitz(covariance))
    white = scipy.linalg.solve_triangular(root, Y, lower=True)
    return -0.5 * np.sum(white**2 + np.log(2 * np.pi * np.diag(root)[:, None] ** 2))


def autoregression(y: np.ndarray, order: int, count: int) -> np.ndarray:
    """Return the covariance at `count` lags of the Yule-Walker autoregression of y."""
    covariance = [y[lag:] @ y[: len(y) - lag] / len(y) for lag in range(order + 1)]
    weights = scipy.linalg.solve_toeplitz(covariance[:-1], covariance[1:])
    while len(covariance) < count:
        covariance.append(weights[::-1] @ covariance[-order:])
    return np.array(covariance)


def learning() -> None:
    """Fit 50,000 draws by likelihood, and score 50,000 others against the true kernel."""
    ranks, orders, length, rows, disagreement = (2, 3, 4), (2, 8), 1000, [], 0.0
    for kernel in KERNELS:
        random = np.random.default_rng(0)
        data = regular_times(50_000), draw_series(kernel, 50_000, 1, random)
        held_out = draw_series(kernel, length, 50, random)
        covariances = [autoregression(data[1][:, 0], order, length) for order in orders]
        for rank in ranks:
            model = stgp.models.MarkovGPR(data, LEG.from_data(data, rank), noise_variance=0.1)
            history = stgp.fit(model, progress=False)
            print(type(kernel).__name__, rank, history, file=sys.stderr)
            noise = model.likelihood.variance.numpy()
            covariances.append(autocovariance(model.kernel, noise, length))
            # The likelihood that was maximised is checked against the dense one.
            start = data[0][:length], data[1][:length]
            ours = stgp.models.MarkovGPR(start, model.kernel, noise_variance=noise)
            dense = dense_log_likelihood(covariances[-1], start[1])
            disagreement = max(disagreement, abs(float(ours.log_marginal_likelihood()) - dense))
        best = dense_log_likelihood(autocovariance(kernel, NOISE_VARIANCE, length), held_out)
        lost = [best - dense_log_likelihood(x, held_out) for x in covariances]
        rows.append([type(kernel).__name__, *(f"{1000 * x / held_out.size:.2f}" for x in lost)])
    models = [*(f"AR({order})" for order in orders), *(f"rank {rank}" for rank in ranks)]
    harness.print_table(["nats lost in 1,000 held-out points", *models], rows)
    print(f"The filter's log-likelihoods differ from the dense ones by at most {disagreement:.0e}.")


def mauna_loa(directory: Path, picture: Path | None) -> None:
    table = pd.read_csv(harness.data_file(directory, "mauna_loa_co2.csv")).dropna(subset="co2_ppm")
    X, Y = table[["decimal_year"]].to_numpy(), table[["co2_ppm"]].to_numpy()
    gap = (X[:, 0] >= 1980) & (X[:, 0] < 2000)
    data = X[~gap], Y[~gap]

    def build(seed: int) -> stgp.models.MarkovGPR:
        mean = gpflow.mean_functions.Constant(data[1].mean())
        return stgp.models.MarkovGPR(data, LEG.from_data(data, 5, seed=seed), mean, 0.1)

    began = time.perf_counter()
    model, _, losses = stgp.training.fit_best(build, 5, progress=False)
    seconds = time.perf_counter() - began
    mean, variance = (x.numpy() for x in model.predict_y(X))
    rmse, coverage, _ = harness.scores(mean[gap], variance[gap], Y[gap])

    def seasonal(values: np.ndarray) -> np.ndarray:
        series = pd.Series(values[:, 0])
        return (series - series.rolling(12, center=True).mean()).to_numpy()[gap]

    years = np.floor(X[gap, 0])
    each = [
        np.corrcoef(seasonal(mean)[years == y], seasonal(Y)[years == y])[0, 1]
        for y in np.unique(years)
    ]
    header = [
        "RMSE, ppm",
        "95% coverage",
        "yearly cycles correlated above 0.9",
        "lowest correlation",
        "losses of the five starts",
        "fit, s",
    ]
    row = [
        f"{rmse:.2f}",
        f"{coverage:.1%}",
        f"{np.sum(np.array(each) > 0.9)} of {len(each)}",
        f"{min(each):.3f}",
    ]
    harness.print_table(
        header, [[*row, ", ".join(f"{loss:.0f}" for loss in losses), f"{seconds:.0f}"]]
    )
    if picture:
        figure = Figure(figsize=(9, 4), layout="constrained")
        axes, width = figure.subplots(), 1.96 * np.sqrt(variance[:, 0])
        axes.fill_between(
            X[:, 0], mean[:, 0] - width, mean[:, 0] + width, alpha=0.3, lw=0, label="95% interval"
        )
        axes.plot(X, mean, lw=1, label="rank-5 LEG")
        axes.plot(*data, "k.", ms=2, label="trained on")
        axes.plot(X[gap], Y[gap], "r.", ms=2, label="held out")
        axes.set(xlim=(1972, 2008), ylim=(320, 392), xlabel="year", ylabel="CO₂, ppm")
        axes.legend()
        figure.savefig(picture, dpi=110)


def grids() -> None:
    random, rows = np.random.default_rng(0), []
    kernel = KLEG(*random.normal(size=(2, 2, 2, 3, 3)), random.normal(size=(1, 3)))
    for side in (250, 500, 1000):
        multiply = tf.function(
            kernel.operator(random.uniform(0, 50, (2, side))).matvec, autograph=False
        )
        x = tf.constant(random.normal(size=side**2))
        seconds = measure(lambda multiply=multiply, x=x: multiply(x)[0]).seconds
        rows.append([f"{side} × {side}", f"{seconds:.3g}", f"{1e9 * seconds / side**2:.0f}"])
    harness.print_table(["KLEG product, two terms of rank 3", "s", "ns per cell"], rows)


def regression_on_grids() -> None:
    """The cells are as dense at each size, so the solves take about as many steps."""
    N, R = np.full((1, 2, 2, 2), 0.3 * np.eye(2)), np.full((1, 2, 2, 2), 0.3 * np.eye(2, k=1))
    kernel, random, rows = KLEG(N, R, [[1.0, 0.0]]), np.random.default_rng(0), []
    for side in (125, 250, 500):
        grid = np.cumsum(random.uniform(0.5, 1.5, (2, side)), 1)
        Y = np.sin(grid[0][:, None] / 7) * np.cos(grid[1] / 9) + random.normal(0, 0.7, (side, side))
        Y[random.random(Y.shape) < 0.2] = np.nan

        def gradient(data: Any = (grid, Y, 0.5)) -> Any:
            with tf.GradientTape() as tape:
                value = kernel.log_marginal_likelihood(*data)
            return tape.gradient(value, kernel.trainable_variables)[0][0, 0, 0, 0]

        def draws(data: Any = (grid, Y, 0.5)) -> Any:
            return kernel.posterior_samples(*data, 4, seed=0)[0, 0, 0]

        seconds = [measure(work, 1).seconds for work in (gradient, draws)]
        rows.append([f"{side} × {side}", *(f"{x:.2f}, {1e6 * x / side**2:.0f}" for x in seconds)])
    harness.print_table(["s, µs per cell", "likelihood and gradient", "mean and 4 draws"], rows)


def trees() -> None:
    """Each node hangs from one of the 50 before it, so the tree is deep and has many forks."""
    random, rows = np.random.default_rng(0), []
    matrices = *random.normal(size=(2, 2, 2)), [[1.0, 0.5]], [[0.3]]
    for count in (10**4, 10**5, 10**6):
        parents = np.append(
            -1, np.maximum(np.arange(1, count) - random.integers(1, 51, count - 1), 0)
        )
        tree = stgp.distributions.TreeLEG(parents, random.exponential(size=count), *matrices)
        value = tree.sample(seed=0)
        works = (
            lambda tree=tree, y=value: tree.log_prob(y),
            lambda tree=tree: tree.sample(seed=1)[0, 0],
            lambda tree=tree, y=value: tree.posterior_marginals(y).mean[0, 0],
        )
        rows.append([f"{count:,}", *(f"{measure(work, 1).seconds:.2f}" for work in works)])
    harness.print_table(["nodes", "log_prob, s", "sample, s", "posterior_marginals, s"], rows)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--picture", type=Path, help="where to draw the Mauna Loa fit")
    parts = {x.__name__: x for x in (matching, learning, grids, regression_on_grids, trees)}
    parts["mauna_loa"] = lambda: mauna_loa(arguments.data_dir, arguments.picture)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
