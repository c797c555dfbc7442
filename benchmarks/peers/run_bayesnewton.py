"""One BayesNewton training step: a site update and an Adam step. Runs in the peer's environment."""

import json
import sys
import time

import bayesnewton
import numpy as np
import objax
from timing import Timing, measure

data = np.load(sys.argv[1])
times, Y, name = data["times"], data["Y"], str(data["likelihood"])
Matern32 = bayesnewton.kernels.Matern32
likelihood = {
    "gaussian": lambda: bayesnewton.likelihoods.Gaussian(variance=float(data["noise"])),
    "poisson": bayesnewton.likelihoods.Poisson,
    "bernoulli": lambda: bayesnewton.likelihoods.Bernoulli(link="logit"),
}[name.replace("gaps", "gaussian")]()
if "places" in data:
    kernel = bayesnewton.kernels.SpatioTemporalKernel(
        temporal_kernel=Matern32(variance=1.0, lengthscale=float(data["time_scale"])),
        spatial_kernel=bayesnewton.kernels.Separable(
            [Matern32(variance=1.0, lengthscale=float(data["space_scale"])) for _ in range(2)]
        ),
        z=data["Z"],
        sparse=True,
        opt_z=True,
        conditional="Full",
    )
    places = {"R": np.tile(data["places"], (len(times), 1, 1))}
else:
    kernel, places = bayesnewton.kernels.Matern52(1.0, float(data["time_scale"])), {}
model = bayesnewton.models.MarkovVariationalGP(
    kernel=kernel, likelihood=likelihood, X=times[:, None], Y=Y, **places
)
optimiser = objax.optimizer.Adam(model.vars())
energy = objax.GradValues(model.energy, model.vars())


@objax.Function.with_vars(model.vars() + optimiser.vars())
def step(rate):
    model.inference(lr=1.0)
    gradients, values = energy()
    optimiser(rate, gradients)
    return -values[0], gradients


compiled = objax.Jit(step)
# The sites first settle at the starting parameters, where the two libraries can be compared.
began = time.perf_counter()
bound, gradients = compiled(0.0)
bound, first = float(bound), time.perf_counter() - began
for _ in range(int(data["settling"]) - 1):
    bound, gradients = compiled(0.0)
names = model.vars().subset(objax.TrainVar).keys()
(slope,) = [
    -float(x)
    for key, x in zip(names, gradients, strict=True)
    if key.endswith("transformed_lengthscale") and "spatial" not in key
]
moving = measure(lambda: compiled(float(data["rate"]))[0])
assert moving.answer != bound
print(json.dumps({"step": Timing(moving.seconds, first, float(bound), [slope])}))
