"""The bound and its gradient on 2,159 times × 72 stations, beside a BayesNewton training step."""

import harness
import numpy as np
from gpflow.kernels import Matern32

import tfp_stgp as stgp

SETTINGS = {"time_scale": 5.0, "space_scale": 1.5, "noise": 0.1}


def main() -> None:
    arguments = harness.parser(__doc__).parse_args()
    random = np.random.default_rng(0)
    times, places = np.arange(2159.0), random.uniform(0, 5, (72, 2))
    Y = np.sin(times[:, None] / 4 + places.sum(1) / 2) + 0.3 * random.normal(size=(2159, 72))
    X = np.column_stack([np.repeat(times, 72), np.tile(places, (2159, 1))])
    # BayesNewton's kernel over space is a product over the axes.
    first, second = (
        Matern32(lengthscales=SETTINGS["space_scale"], active_dims=[i]) for i in (0, 1)
    )
    kernel = stgp.kernels.Separable(Matern32(lengthscales=SETTINGS["time_scale"]), first * second)
    model = stgp.models.MarkovSGPR(
        (X, Y.reshape(-1, 1)), kernel, 30, noise_variance=SETTINGS["noise"]
    )
    arrays = {"times": times, "places": places, "Y": Y, "Z": model.inducing_variable.Z.numpy()}
    theirs = harness.run_peer(
        arguments.peer_dir, "bayesnewton", "run_bayesnewton.py", **arrays, **SETTINGS
    )
    ours = harness.time_objective(model.elbo, model.trainable_variables)
    row = ["2,159 × 72, M = 30", "BayesNewton", *harness.comparison(ours, theirs["step"])]
    harness.print_table(["bound and gradient", "peer", *harness.COMPARISON], [row])


if __name__ == "__main__":
    main()
