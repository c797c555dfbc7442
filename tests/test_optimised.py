"""The other tests turn the compilers' optimisers off, so they cannot see a miscompiled loop."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def answers(name):
    import gpflow
    from gpflow.kernels import Constant, Cosine, Matern12, Matern32, Matern52
    from support import random_leg, value_and_gradient

    import tfp_stgp as stgp

    kernel = {
        "state 8": lambda: Matern32(0.8, 1.2) + Matern52(0.8, 5.0) + Matern52(0.8, 0.4),
        "state 1": Matern12,
        "state 2": Matern32,
        "state 3": Matern52,
        "state 5": lambda: Matern32() * Cosine() + Matern12(),
        "never forgets": lambda: Matern32() + Constant(),
        "state 12": lambda: Matern52() * Matern32() * Cosine(),
        "two outputs": lambda: stgp.kernels.LEG(*random_leg(3, 2)[:3]),
        "sites": Matern52,
    }[name]()
    random = np.random.default_rng(0)
    X = np.cumsum(random.exponential(0.1, (21_000, 1)), 0)
    Y = np.sin(X) + 0.3 * random.normal(size=(len(X), 1 + (name == "two outputs")))
    Y[5000:5300] = np.nan
    if name == "sites":
        model = stgp.models.MarkovVGP((X, Y > 0), kernel, gpflow.likelihoods.Bernoulli())
        model.update_sites(2)
        return [float(model.elbo()), *np.ravel(model.predict_f(X[::4000]))]
    model = stgp.models.MarkovGPR((X, Y), kernel, noise_variance=0.1)
    value, gradient = value_and_gradient(model.training_loss, model.trainable_variables)
    return [value, *gradient]


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    "name",
    [*(f"state {n}" for n in (8, 1, 2, 3, 5, 12)), "never forgets", "two outputs", "sites"],
)
def test_optimised_lanes_equal_the_plain_filter(name, monkeypatch):
    environ = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    found = json.loads(subprocess.check_output([sys.executable, __file__, name], env=environ))
    monkeypatch.setattr("tfp_stgp.inference.engines.choices._LANED_RECORD", 10**9)
    np.testing.assert_allclose(found, answers(name), rtol=1e-8)


if __name__ == "__main__":
    print(json.dumps(answers(sys.argv[1])))
