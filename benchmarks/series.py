"""A million irregular points through MarkovGPR, beside celerite2 and tinygp."""

from pathlib import Path

import harness
import numpy as np
from gpflow.kernels import Matern32, Matern52, Sum

import tfp_stgp as stgp

VARIANCE, NOISE, LENGTHSCALES = 0.81, 0.1, [1.2, 5.0, 0.4]
KERNELS = {
    "Matérn-3/2": ([Matern32], "celerite2"),
    "Matérn-5/2": ([Matern52], "tinygp"),
    "state-8 sum": ([Matern32, Matern52, Matern52], "tinygp"),
}


def make_series(count: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    t = np.cumsum(random.exponential(0.1, count))
    return t[:, None], (np.sin(t) + np.sqrt(NOISE) * random.normal(size=count))[:, None]


def make_model(
    data: tuple[np.ndarray, np.ndarray], name: str, **options: str
) -> stgp.models.MarkovGPR:
    terms = [
        cls(VARIANCE, scale) for cls, scale in zip(KERNELS[name][0], LENGTHSCALES, strict=False)
    ]
    return stgp.models.MarkovGPR(data, Sum(terms), noise_variance=NOISE, **options)


def races(peer_dir: Path) -> list[harness.Race]:
    X, Y = make_series(10**6)
    settings = {"variance": VARIANCE, "noise": NOISE, "lengthscales": LENGTHSCALES}
    theirs = harness.run_peer(peer_dir, "jax", "run_series.py", t=X[:, 0], y=Y[:, 0], **settings)
    rows = []
    for name, (_, peer) in KERNELS.items():
        model = make_model((X, Y), name)
        for work, variables in (
            (name, None),
            (f"{name}, with gradient", model.trainable_variables),
        ):
            ours = harness.time_objective(model.log_marginal_likelihood, variables, 15)
            rows.append(harness.Race(work, peer, ours, theirs[work]))
    return rows


if __name__ == "__main__":
    harness.print_races("log-likelihood", races(harness.parser(__doc__).parse_args().peer_dir))
