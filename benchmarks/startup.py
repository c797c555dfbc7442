"""From a built model to its first gradient, beside GPflow's dense GPR. Each in a new process."""

import json
import statistics
import sys

import harness
from peers.timing import Timing

SIDES = "ours", "dense"
WAYS = {"default": "tf.function", "plain": "tf.function without AutoGraph"}


def first_gradient(side: str, way: str) -> Timing:
    import gpflow
    import series

    import tfp_stgp as stgp

    build = stgp.models.MarkovGPR if side == "ours" else gpflow.models.GPR
    model = build(series.make_series(1000), gpflow.kernels.Matern32(0.81, 1.2), noise_variance=0.1)
    variables = model.trainable_variables
    return harness.time_objective(model.training_loss, variables, 3, autograph=way == "default")


def races() -> list[harness.Race]:
    rows = []
    for way, title in WAYS.items():
        runs = [[harness.in_new_process(__file__, x, way) for x in SIDES] for _ in range(3)]
        sides = zip(*runs, strict=True)
        medians = (Timing(*map(statistics.median, zip(*x, strict=True))) for x in sides)
        rows.append(harness.Race(title, "GPflow", *medians))
    return rows


if __name__ == "__main__":
    if sys.argv[-1] in WAYS:
        print(json.dumps(first_gradient(*sys.argv[1:])))
    else:
        harness.parser(__doc__).parse_args()
        harness.print_races("gradient, 1,000 points", races())
