"""A training step, which is a site update and an optimiser's step, beside BayesNewton's."""

import json
import statistics
import time
from collections.abc import Iterable
from pathlib import Path

import harness
import machine
import numpy as np
from peers.timing import Timing

SETTINGS = {"time_scale": 5.0, "space_scale": 1.5, "noise": 0.1, "rate": 0.01}
CASES = {  # title, times, stations, and the steps in which the sites settle
    "gaussian": ("2,159 × 72, M = 30, Gaussian", 2159, 72, 1),
    "gaps": ("2,159 × 72, M = 30, Gaussian, 5% missing", 2159, 72, 1),
    "poisson": ("182 × 447, M = 30, Poisson", 182, 447, 8),
    "bernoulli": ("10^5 binary points, Matérn-5/2", 100_000, 0, 12),
}


def simulate(name: str) -> dict[str, np.ndarray]:
    random, (_, count, stations, _) = np.random.default_rng(0), CASES[name]
    if not stations:
        times = np.cumsum(random.exponential(0.1, count))
        return {"times": times, "Y": 1.0 * (np.sin(times / 4) > random.logistic(size=count))}
    times, places = np.arange(float(count)), random.uniform(0, 5, (stations, 2))
    F = np.sin(times[:, None] / 4 + places.sum(1) / 2)
    Y = random.poisson(np.exp(F)) if name == "poisson" else F + 0.3 * random.normal(size=F.shape)
    if name == "gaps":
        Y[random.random(Y.shape) < 0.05] = np.nan
    return {"times": times, "places": places, "Y": 1.0 * Y}


def ours(name: str) -> dict[str, object]:
    """In a process of its own, so that the first step pays for all of its compilation."""
    import gpflow
    import tensorflow as tf
    from gpflow.kernels import Matern32, Matern52

    import tfp_stgp as stgp

    data, result = simulate(name), {}
    times, Y = data["times"], data["Y"].reshape(-1, 1)
    likelihood = {
        "gaussian": gpflow.likelihoods.Gaussian(SETTINGS["noise"]),
        "gaps": gpflow.likelihoods.Gaussian(SETTINGS["noise"]),
        "poisson": gpflow.likelihoods.Poisson(),
        "bernoulli": gpflow.likelihoods.Bernoulli(tf.sigmoid),
    }[name]
    if "places" in data:
        places = data["places"]
        X = np.column_stack([np.repeat(times, len(places)), np.tile(places, (len(times), 1))])
        # BayesNewton's kernel over space is a product over the axes.
        first, second = (Matern32(1.0, SETTINGS["space_scale"], active_dims=[i]) for i in (0, 1))
        kernel = stgp.kernels.Separable(Matern32(1.0, SETTINGS["time_scale"]), first * second)
        model = stgp.models.MarkovSVGP((X, Y), kernel, likelihood, 30)
        result["Z"] = model.inducing_variable.Z.numpy().tolist()
    else:
        kernel = Matern52(1.0, SETTINGS["time_scale"])
        model = stgp.models.MarkovVGP((times[:, None], Y), kernel, likelihood)
    start, clock = gpflow.utilities.read_values(model), [time.perf_counter()]
    stgp.fit(
        model,
        optimizer=tf.keras.optimizers.Adam(SETTINGS["rate"]),
        max_steps=10,
        callbacks=[lambda *_: clock.append(time.perf_counter())],
        progress=False,
    )
    first_step, *later = np.diff(clock)
    lengthscale = getattr(kernel, "time", kernel).lengthscales
    assert lengthscale.numpy() != SETTINGS["time_scale"]

    # The answers are compared at the starting parameters, with the sites settled.
    gpflow.utilities.multiple_assign(model, start)
    model.update_sites(30)
    with tf.GradientTape() as tape:
        bound = model.as_problem().training_reading(model.site_store.read().sites).objective
    slope = float(tape.gradient(bound, lengthscale.unconstrained_variable))
    return {"step": [statistics.median(later), first_step, float(bound), [slope]], **result}


def operations(times: int, stations: int, points: int = 30) -> float:
    """Count the arithmetic of a step with the full state, which is twice as large as `points`.

    At each time the matrix products take 22 M³ operations in the filter, 30 M³ in its replay and
    24 M³ in the adjoint, and four Cholesky factors with their inverses take 2/3 M³ each. Three more
    products go between the rows and the state.
    """
    return times * ((22 + 30 + 24 + 8 / 3) * points**3 + 3 * 2 * stations * points**2)


def print_shares(rows: list[harness.Race]) -> None:
    """Print the share of the machine's arithmetic that the cases with the full state reach."""
    counts = {CASES[name][0]: operations(*CASES[name][1:3]) for name in ("gaps", "poisson")}
    table = []
    for work, _, step, _ in (row for row in rows if row.work in counts):
        share = machine.share(counts[work], step.seconds, machine.rates().matrix_product)
        table.append([work, f"{counts[work] / step.seconds / 1e9:.1f}", share])
    harness.print_table(["training step", "GFLOP/s", "share of large matrix products"], table)


def races(peer_dir: Path, cases: Iterable[str] = CASES) -> list[harness.Race]:
    rows = []
    for name in cases:
        own, (title, *_, settling) = harness.in_new_process(__file__, "--ours", name), CASES[name]
        step = Timing(*own.pop("step"))
        given = {**simulate(name), **SETTINGS, **own, "likelihood": name, "settling": settling}
        peer = harness.run_peer(peer_dir, "bayesnewton", "run_bayesnewton.py", **given)
        rows.append(harness.Race(title, "BayesNewton", step, peer["step"]))
    return rows


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--ours", choices=CASES, help="time our side of one case alone")
    if (arguments := parser.parse_args()).ours:
        print(json.dumps(ours(arguments.ours)))
    else:
        harness.print_races("training step", results := races(arguments.peer_dir, arguments.cases))
        print_shares(results)
