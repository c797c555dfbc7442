"""`ChangePoints` with three parts: how its time grows, and what it costs beside their plain sum."""

import sys

import gpflow
import harness
import numpy as np
import series
from gpflow.kernels import ChangePoints, Matern32, Sum

import tfp_stgp as stgp


def make_model(count: int, changing: bool = True) -> stgp.models.MarkovGPR:
    X, Y = series.make_series(count)
    parts = [Matern32(series.VARIANCE, scale) for scale in series.LENGTHSCALES]
    locations = np.quantile(X, [1 / 3, 2 / 3]).tolist()
    kernel = ChangePoints(parts, locations, [0.5, 2.0]) if changing else Sum(parts)
    return stgp.models.MarkovGPR((X, Y), kernel, noise_variance=series.NOISE)


def timed(model: gpflow.models.GPModel, repeats: int = 7) -> harness.Timing:
    return harness.time_objective(model.training_loss, model.trainable_variables, repeats)


def main() -> None:
    harness.parser(__doc__).parse_args()
    small = make_model(500)
    dense = gpflow.models.GPR(small.data, small.kernel, likelihood=small.likelihood)
    ours, theirs = timed(small, 1), timed(dense, 1)
    errors = abs(ours.answer / theirs.answer - 1), harness.gradients_differ(ours, theirs)
    print(
        "On 500 rows, the loss and gradient differ from GPflow's by {:.0e} and {:.0e}.".format(
            *errors
        )
    )
    if not max(errors) < 1e-6:
        sys.exit("The answers differ, so the times would mean nothing.")
    rows = []
    for title, changing in ("`ChangePoints`", True), ("the sum of the same kernels", False):
        tenth, whole = (timed(make_model(count, changing)) for count in (10**5, 10**6))
        seconds = [f"{x.seconds:.3g}" for x in (tenth, whole)]
        rows.append([title, *seconds, f"{whole.seconds / tenth.seconds:.1f}", f"{whole.first:.1f}"])
    harness.print_table(["loss and gradient", "10^5, s", "10^6, s", "ratio", "first call, s"], rows)


if __name__ == "__main__":
    main()
