"""Beyond memory and one machine: 10^9 points, two workers, and a timestamp on every row."""

import json
import os
import socket
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import harness
import numpy as np
from peers.record import chunk


class Record(Sequence):
    """Uneven points, each chunk from a seed of its own."""

    def __init__(self, chunks: int) -> None:
        self.chunks = chunks

    def __len__(self) -> int:
        return self.chunks

    def __getitem__(self, number: Any) -> Any:
        return tuple(x[:, None] for x in chunk(range(self.chunks)[number]))


def kernel(name: str) -> Any:
    import gpflow

    import tfp_stgp as stgp

    if name == "Matérn-3/2":
        return gpflow.kernels.Matern32(0.81, 1.2)
    random = np.random.default_rng(0)
    return stgp.kernels.LEG(*(random.normal(size=(rows, 3)) for rows in (3, 3, 1)))


def _long(name: str, chunks: str = "1000") -> list[str]:
    import tensorflow as tf

    import tfp_stgp as stgp

    own = kernel(name)

    def timed(record: Any) -> tuple[float, float, harness.Timing]:
        """Return the seconds to the value and to its gradient too, and both answers."""
        model, began = stgp.models.ChunkedGPR(record, own, noise_variance=0.1), time.perf_counter()
        with tf.GradientTape() as tape:
            value = model.log_marginal_likelihood()
        first_pass = time.perf_counter() - began
        slopes = np.hstack([np.ravel(x) for x in tape.gradient(value, own.trainable_variables)])
        answers = harness.Timing(0, 0, float(value), slopes.tolist())
        return first_pass, time.perf_counter() - began, answers

    short = timed(Record(2))[2]  # It compiles.
    value, both, _ = timed(Record(int(chunks)))
    row = [name, f"{value:.0f}", f"{both:.0f}", f"{both / value:.1f}×"]
    row.append(f"{harness.peak_gigabytes():.2f}")
    rows = tuple(map(np.vstack, zip(*Record(2), strict=True)))
    held = stgp.models.MarkovGPR(rows, own, noise_variance=0.1)
    usual = harness.time_objective(held.log_marginal_likelihood, own.trainable_variables)
    errors = abs(short.answer / usual.answer - 1), harness.gradients_differ(short, usual)
    in_memory = usual.seconds / 2 * int(chunks)
    return [*row, f"{both / in_memory:.1f}×", ", ".join(f"{x:.0e}" for x in errors)]


def _print_long(name: str) -> None:
    header = ["10^9 points", "value, s", "with gradient, s", "ratio", "peak GB"]
    header += ["per point, over MarkovGPR", "values, gradients differ by"]
    harness.print_table(header, [harness.in_new_process(__file__, "_long", name)])


def billion(_: Namespace) -> None:
    """The value and gradient, with the time that it takes to generate the chunks on each pass."""
    _print_long("Matérn-3/2")


def billion_leg(_: Namespace) -> None:
    _print_long("rank-3 LEG")


def joins(options: Namespace) -> None:
    """The 10^9-point value, against celerite2 on pieces that overlap each join."""
    import tfp_stgp as stgp

    model = stgp.models.ChunkedGPR(Record(1000), kernel("Matérn-3/2"), noise_variance=0.1)
    ours = float(model.log_marginal_likelihood())
    peer = harness.run_peer(options.peer_dir, "jax", "run_long.py", chunks=1000)
    whole, apart = peer["whole"].answer, peer["apart"].answer
    header = ["ours", "celerite2", "differ by, nats", "were the chunks independent"]
    row = [f"{ours:.2f}", f"{whole:.2f}", f"{abs(ours - whole):.2g}", f"{abs(apart - whole):.0f}"]
    harness.print_table(header, [row])


def _worker(core: str) -> list[float]:
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[int(core)]])
    import tensorflow as tf

    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    import tfp_stgp as stgp

    for record in (Record(2), Record(40)):
        model = stgp.models.ChunkedGPR(record, kernel("Matérn-3/2"), strategy=strategy)
        began = time.perf_counter()
        with tf.GradientTape() as tape:
            value = model.log_marginal_likelihood()
        slope = tape.gradient(value, model.kernel.lengthscales.unconstrained_variable)
    return [time.perf_counter() - began, float(value), float(slope)]


def workers(_: Namespace) -> None:
    def launch(hosts: list[str], index: int) -> Any:
        config = {"cluster": {"worker": hosts}, "task": {"type": "worker", "index": index}}
        command = [sys.executable, __file__, "_worker", str(index)]
        environment = {**os.environ, "TF_CONFIG": json.dumps(config)}
        return json.loads(subprocess.check_output(command, env=environment, timeout=900))

    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        hosts = [f"127.0.0.1:{x.getsockname()[1]}" for x in (a, b)]
    one = np.array(launch(hosts[:1], 0))
    with ThreadPoolExecutor(2) as pool:
        two = np.max(list(pool.map(launch, [hosts] * 2, range(2))), 0)
    row = [f"{one[0]:.1f}", f"{two[0]:.1f}", f"{one[0] / two[0]:.2f}×"]
    header = ["one worker, s", "two workers, s", "speed-up", "answers differ by"]
    harness.print_table(header, [[*row, f"{np.abs(two / one - 1)[1:].max():.0e}"]])


def _timestamps(batch_size: str, steps: str) -> list[str]:
    import gpflow
    from gpflow.kernels import Matern32, SquaredExponential

    import tfp_stgp as stgp

    random = np.random.default_rng(0)
    X = random.uniform(0, [1000, 5, 5], (1_010_000, 3))
    waves, phases = random.normal(size=(3, 30)) / [[4], [1.5], [1.5]], random.uniform(0, 7, 30)
    F = sum(np.cos(X @ w + p) for w, p in zip(waves.T, phases, strict=True))[:, None] / 15**0.5
    Y, new = F + 0.3 * random.normal(size=F.shape), slice(10**6, None)
    own = stgp.kernels.Separable(Matern32(1.0, 8.0), SquaredExponential(1.0, 1.2))
    parts = (X[: 10**6], Y[: 10**6]), own, gpflow.likelihoods.Gaussian(0.15), 30
    model, clock = stgp.models.MarkovSVGP(*parts, inducing_times=1000), []
    tick = lambda *_: clock.append(time.perf_counter())  # noqa: E731
    history = stgp.fit(
        model, batch_size=int(batch_size) or None, max_steps=int(steps), callbacks=[tick]
    )
    mean, variance = model.predict_y(X[new])
    return [
        f"{int(batch_size) or 10**6:,}",
        f"{np.median(np.diff(clock)):.1f}",
        f"{history.steps}, {history.seconds:.0f}",
        f"{harness.peak_gigabytes():.1f}",
        f"{harness.scores(mean, variance, F[new])[0]:.4f}",
        f"{harness.scores(mean, variance, Y[new])[1]:.1%}",
    ]


def timestamps(_: Namespace) -> None:
    rows = [harness.in_new_process(__file__, "_timestamps", *x) for x in ((0, 6), (20_000, 10))]
    header = ["rows in a step", "step, s", "steps, whole fit in s", "peak GB", "RMSE of f"]
    harness.print_table([*header, "95% coverage"], rows)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("_"):
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        harness.run_parts(__doc__, billion, billion_leg, joins, workers, timestamps)
