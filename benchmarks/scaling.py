"""Time and peak memory at full size and at a tenth of it, each in a process of its own."""

import json

import harness
import numpy as np
import series
from gpflow.kernels import Matern32, SquaredExponential
from peers.timing import Timing, measure

import tfp_stgp as stgp


def bound(fraction: float) -> Timing:
    """The largest case of Tebbutt, Solin and Turner (2021): 45 of 50 places at 10^5 times."""
    random, times = np.random.default_rng(0), int(10**5 * fraction)
    places = np.argsort(random.random((times, 50)), axis=1)[:, :45] * (10 / 49)
    X = np.column_stack([np.repeat(np.arange(times) * 0.1, 45), places.ravel()])
    Y = np.sin(X.sum(1, keepdims=True)) + 0.3 * random.normal(size=(len(X), 1))
    kernel = stgp.kernels.Separable(Matern32(), SquaredExponential())
    model = stgp.models.MarkovSGPR(
        (X, Y), kernel, np.linspace(0, 10, 20)[:, None], noise_variance=0.1
    )
    return harness.time_objective(model.elbo, model.trainable_variables, repeats=5)


def predictions(fraction: float) -> Timing:
    X, Y = series.make_series(int(10**6 * fraction))
    model = series.make_model((X, Y), "Matérn-3/2")
    queries = np.random.default_rng(1).uniform(0, X.max(), (len(X) // 10, 1))
    return measure(lambda: np.mean(model.predict_f(queries)[1]))


CASES = {
    "bound": (bound, "bound and gradient, 10^5 times × 45 of 50 places, M = 20"),
    "predictions": (predictions, "10^5 predictions with variances from 10^6 points"),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--case", choices=CASES, help="run only this case, and print JSON")
    parser.add_argument("--fraction", type=float, default=1.0)
    arguments = parser.parse_args()
    if arguments.case:
        timing = CASES[arguments.case][0](arguments.fraction)
        print(json.dumps([timing.seconds, harness.peak_gigabytes()]))
        return
    rows = []
    for case, (_, title) in CASES.items():
        (tenth, _), (whole, memory) = (
            harness.in_new_process(__file__, "--case", case, "--fraction", part)
            for part in (0.1, 1)
        )
        rows.append(
            [title, f"{whole:.3g}", f"{tenth:.3g}", f"{whole / tenth:.1f}", f"{memory:.2f}"]
        )
    harness.print_table(["work", "whole, s", "a tenth, s", "ratio", "peak memory, GB"], rows)


if __name__ == "__main__":
    main()
