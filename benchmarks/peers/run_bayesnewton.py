"""One BayesNewton training step on a grid of stations. Runs in the peer's environment."""

import json
import sys

import bayesnewton
import numpy as np
import objax
from timing import measure

data = np.load(sys.argv[1])
times, places, Y, Z = data["times"], data["places"], data["Y"], data["Z"]
Matern32 = bayesnewton.kernels.Matern32
kernel = bayesnewton.kernels.SpatioTemporalKernel(
    temporal_kernel=Matern32(variance=1.0, lengthscale=float(data["time_scale"])),
    spatial_kernel=bayesnewton.kernels.Separable(
        [Matern32(variance=1.0, lengthscale=float(data["space_scale"])) for _ in range(2)]
    ),
    z=Z,
    sparse=True,
    opt_z=True,
    conditional="Full",
)
model = bayesnewton.models.MarkovVariationalGP(
    kernel=kernel,
    likelihood=bayesnewton.likelihoods.Gaussian(variance=float(data["noise"])),
    X=times[:, None],
    R=np.tile(places, (len(times), 1, 1)),
    Y=Y,
)
optimiser = objax.optimizer.Adam(model.vars())
energy = objax.GradValues(model.energy, model.vars())


@objax.Function.with_vars(model.vars() + optimiser.vars())
def step():
    model.inference(lr=1.0)
    gradients, values = energy()
    optimiser(0.0, gradients)  # A step of length zero keeps the bound comparable with ours.
    return -values[0]


print(json.dumps({"step": measure(objax.Jit(step), 3)}))
