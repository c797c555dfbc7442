"""celerite2 and tinygp on one series. Runs in the peers' environment."""

import json
import sys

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
sigma, noise = float(np.sqrt(data["variance"])), float(data["noise"])


def with_celerite(module, parameters, t, y):
    term = module.terms.Matern32Term(sigma=parameters[0], rho=parameters[1], eps=1e-5)
    process = module.GaussianProcess(term)
    process.compute(t, diag=parameters[2], check_sorted=False)
    return process.log_likelihood(y)


def with_tinygp(classes, parameters, t, y):
    sigmas, scales, noise = parameters
    terms = [cls(scale=scales[i], sigma=sigmas[i]) for i, cls in enumerate(classes)]
    kernel = sum(terms[1:], terms[0])
    return tinygp.GaussianProcess(kernel, t, diag=noise, assume_sorted=True).log_probability(y)


def timed(function, parameters, gradient, repeats):
    compiled = jax.jit(jax.value_and_grad(function) if gradient else lambda *a: (function(*a),))
    inputs = jnp.asarray(t), jnp.asarray(y)
    return measure(lambda: jax.block_until_ready(compiled(parameters, *inputs))[0], repeats)


first = (sigma, float(scales[0]), noise)
results = {
    "Matérn-3/2": measure(lambda: with_celerite(celerite2, first, t, y), 15),
    "Matérn-3/2, with gradient": timed(
        lambda *a: with_celerite(celerite2.jax, *a), first, True, 15
    ),
}
for name, classes in {
    "Matérn-5/2": [quasisep.Matern52],
    "state-8 sum": [quasisep.Matern32, quasisep.Matern52, quasisep.Matern52],
}.items():
    parameters = jnp.full(len(classes), sigma), jnp.asarray(scales[: len(classes)]), noise
    for suffix in ("", ", with gradient"):
        results[name + suffix] = timed(
            lambda *a, classes=classes: with_tinygp(classes, *a), parameters, bool(suffix), 3
        )
print(json.dumps(results))
