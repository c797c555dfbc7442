"""celerite2 fits one series with SciPy's L-BFGS, and predicts. Runs in the peers' environment.

The gradient is by finite differences, as in celerite2's own tutorial, or through JAX.
"""

import json
import sys

import celerite2
import numpy as np
import scipy.optimize

job, through_jax = np.load(sys.argv[1]), sys.argv[2] == "jax"
t, y = job["t"], job["y"]


def process(module, values, t):
    variance, lengthscale, noise = values
    term = module.terms.Matern32Term(sigma=variance**0.5, rho=lengthscale, eps=1e-5)
    result = module.GaussianProcess(term)
    result.compute(t, diag=noise, check_sorted=False)
    return result


def loss(logs):
    return -process(celerite2, np.exp(logs), t).log_likelihood(y)


if through_jax:
    import jax

    jax.config.update("jax_enable_x64", True)
    import celerite2.jax

    @jax.jit
    @jax.value_and_grad
    def with_gradient(logs, t, y):
        return -process(celerite2.jax, jax.numpy.exp(logs), t).log_likelihood(y)

    on_device = jax.numpy.asarray(t), jax.numpy.asarray(y)

    def loss(logs):
        return tuple(map(np.asarray, with_gradient(logs, *on_device)))


# These are the tolerance and the memory of `stgp.fit`. SciPy's own step for finite differences is
# lost in the rounding of a long series.
options = {"ftol": 1e-9, "maxcor": 20, "eps": 1e-6}
found = scipy.optimize.minimize(
    loss, np.log(job["start"]), jac=through_jax or None, method="L-BFGS-B", options=options
)
mean = process(celerite2, np.exp(found.x), t).predict(y, job["queries"])
print(json.dumps({"loss": float(found.fun), "mean": mean.tolist()}), flush=True)
