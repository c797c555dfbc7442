"""celerite2 and tinygp on one series. Runs in the peers' environment."""

import json
import sys
from functools import partial

import jax

jax.config.update("jax_enable_x64", True)

import celerite2  # noqa: E402
import celerite2.jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import tinygp  # noqa: E402
from timing import measure  # noqa: E402
from tinygp.kernels import quasisep  # noqa: E402

data = np.load(sys.argv[1])
t, y, scales = data["t"], data["y"], data["lengthscales"]
variance, noise = float(data["variance"]), float(data["noise"])


def with_celerite(module, logs, t, y):
    """The parameters are the logs of each term's variance and lengthscale, and of the noise."""
    variance, scale, noise = (np if module is celerite2 else jnp).exp(logs)
    process = module.GaussianProcess(
        module.terms.Matern32Term(sigma=variance**0.5, rho=scale, eps=1e-5)
    )
    process.compute(t, diag=noise, check_sorted=False)
    return process.log_likelihood(y)


def with_tinygp(classes, logs, t, y):
    values = jnp.exp(logs)
    terms = [
        cls(scale=values[2 * i + 1], sigma=values[2 * i] ** 0.5) for i, cls in enumerate(classes)
    ]
    kernel = sum(terms[1:], terms[0])
    return tinygp.GaussianProcess(kernel, t, diag=values[-1], assume_sorted=True).log_probability(y)


def logs_of(terms):
    return np.log([*(x for scale in scales[:terms] for x in (variance, scale)), noise])


def timed(function, terms, gradient):
    compiled = jax.jit(jax.value_and_grad(function) if gradient else lambda *a: (function(*a), ()))
    inputs, last = tuple(map(jnp.asarray, (logs_of(terms), t, y))), []

    def run():
        last[:] = jax.block_until_ready(compiled(*inputs))
        return last[0]

    return measure(run, 15, patience=4)._replace(gradient=np.ravel(last[1]).tolist())


results = {
    "Matérn-3/2": measure(lambda: with_celerite(celerite2, logs_of(1), t, y), 15),
    "Matérn-3/2, with gradient": timed(partial(with_celerite, celerite2.jax), 1, True),
}
for name, classes in {
    "Matérn-5/2": [quasisep.Matern52],
    "state-8 sum": [quasisep.Matern32, quasisep.Matern52, quasisep.Matern52],
}.items():
    for suffix in ("", ", with gradient"):
        results[name + suffix] = timed(partial(with_tinygp, classes), len(classes), bool(suffix))
print(json.dumps(results))
