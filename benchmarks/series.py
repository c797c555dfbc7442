"""A long series: beside celerite2 and tinygp, at regular times, and in batches."""

import argparse
import math
from pathlib import Path
from unittest import mock

import harness
import machine
import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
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


def time_ours(model: stgp.models.MarkovGPR, gradient: bool) -> harness.Timing:
    """The gradient is in the logs of the parameters, as the peers' is."""
    if not gradient:
        return harness.time_objective(model.log_marginal_likelihood, repeats=15)
    of_terms = [x for term in model.kernel.kernels for x in (term.variance, term.lengthscales)]
    parameters = [*of_terms, model.likelihood.variance]
    variables = [x.unconstrained_variable for x in parameters]
    timing = harness.time_objective(model.log_marginal_likelihood, variables, 15)
    values, raw = ([x.numpy() for x in group] for group in (parameters, variables))
    in_logs = np.multiply(timing.gradient, values) / scipy.special.expit(raw)
    return timing._replace(gradient=in_logs.tolist())


def races(peer_dir: Path) -> list[harness.Race]:
    """Each against its peer at its best. It also prints what our XLA option gains the peers."""
    X, Y = make_series(10**6)
    given = {"t": X[:, 0], "y": Y[:, 0], "variance": VARIANCE, "noise": NOISE}
    installed, tuned = (
        harness.run_peer(peer_dir, "jax", "run_series.py", x, lengthscales=LENGTHSCALES, **given)
        for x in (False, True)
    )
    found, rows = [], []
    for name, (_, peer) in KERNELS.items():
        model = make_model((X, Y), name)
        for work in (name, f"{name}, with gradient"):
            ours, both = time_ours(model, work != name), (installed[work], tuned[work])
            found.append(harness.Race(work, peer, ours, min(both)))
            rows.append([work, peer, *(f"{x.seconds / ours.seconds:.1f}×" for x in both)])
    harness.print_table(["speed-up", "peer", "as installed", "with our XLA option"], rows)
    return found


def peers(options: argparse.Namespace) -> None:
    harness.print_races("log-likelihood", races(options.peer_dir))


def operations(size: int) -> int:
    """Count the arithmetic for one point of the value and gradient, under one Matérn kernel.

    The filter runs twice and its adjoint once. Nothing is saved for symmetry, an exponential counts
    as 25 operations, and the extra columns of a lane that remembers its start are left out.
    """
    entries, product = size**2, size**2 * (2 * size - 1)
    transition = 25 + entries * (2 * size - 1) + entries * (4 * size - 1)
    moments = 2 * product + product // size  # A m and A P A'
    forward = transition + moments + 3 * entries + 3 * size + 10
    return 2 * forward + transition + moments + product + 17 * entries + 10 * size


def bytes_moved(size: int) -> int:
    """Count three readings of a point's data, and its history: zeroed, written and read."""
    return 8 * (3 * 3 + 3 * (size**2 + 2 * size + 2))


def limits(_: argparse.Namespace) -> None:
    """The shares of the machine's rates that the value and gradient reach."""
    data, rates, rows = make_series(10**6), machine.rates(), []
    for name, size in (("Matérn-3/2", 2), ("Matérn-5/2", 3)):
        seconds = time_ours(make_model(data, name), gradient=True).seconds / 10**6
        work = (operations(size), rates.elementwise), (bytes_moved(size), rates.memory)
        shares = [x for count, rate in work for x in (count, machine.share(count, seconds, rate))]
        rows.append([name, f"{1e9 * seconds:.0f}", *shares])
    header = ["a point, with gradient", "ns", "operations"]
    header += [
        f"of {rates.elementwise / 1e9:.0f} GFLOP/s",
        "bytes",
        f"of {rates.memory / 1e9:.0f} GB/s",
    ]
    harness.print_table(header, rows)


def regular(_: argparse.Namespace) -> None:
    """Beside irregular times, and beside the plain sweep of the same rows for the answers."""
    (uneven, Y), rows = make_series(10**6), []
    X, gappy = 0.1 * np.arange(10.0**6)[:, None], Y.copy()
    gappy[np.random.default_rng(0).random(len(Y)) < 1e-3] = np.nan
    for name in ("Matérn-5/2", "state-8 sum"):
        irregular = time_ours(make_model((uneven, Y), name), gradient=True)
        for label, values in (("complete", Y), ("0.1% missing", gappy)):
            ours = time_ours(make_model((X, values), name), gradient=True)
            with mock.patch("tfp_stgp.inference.solvers.regular.LEAST_WORK", np.inf):
                plain = time_ours(make_model((X, values), name), gradient=True)
            seconds = f"{ours.seconds:.3g}", f"{irregular.seconds / ours.seconds:.1f}×"
            errors = abs(ours.answer / plain.answer - 1), harness.gradients_differ(ours, plain)
            rows.append(
                [f"{name}, {label}", *seconds, f"{ours.first:.1f}", *(f"{x:.0e}" for x in errors)]
            )
    header = ["regular times, with gradient", "s", "against irregular", "first call, s"]
    harness.print_table([*header, "answers differ by", "gradients differ by"], rows)


def chains(_: argparse.Namespace) -> None:
    """`log_prob` and its gradient on 10^4 points, for a batch of lengthscales."""
    (X, Y), timings = make_series(10**4), {}
    for shape in ((), (8,), (32,)):
        scale = tf.Variable(np.linspace(1, 2, math.prod(shape)).reshape(shape))
        kernel = tfp.math.psd_kernels.MaternThreeHalves(length_scale=scale)
        process = stgp.distributions.MarkovGaussianProcess(kernel, X, NOISE)
        timings[math.prod(shape)] = harness.time_objective(
            lambda process=process: tf.reduce_sum(process.log_prob(Y)), [scale], 40
        )
    rows = [
        [count, f"{1000 * x.seconds:.1f}", f"{x.seconds / timings[1].seconds:.1f}×"]
        + [f"{abs(x.gradient[0] / timings[1].gradient[0] - 1):.0e}"]
        for count, x in timings.items()
    ]
    harness.print_table(["chains", "ms", "over one chain", "the first's gradient differs by"], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, peers, limits, regular, chains)
