"""Whole jobs: from a new process to a converged fit and its predictions, beside celerite2.

Each side imports its libraries, reads the series, fits a Matérn-3/2 kernel and the noise by L-BFGS
from the same start, and predicts the mean at 1,000 times. We also give the variance there, which
celerite2 could do only with a matrix of rows × queries.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time

import harness
import numpy as np

START = {"variance": 1.0, "lengthscale": 1.0, "noise": 0.5}
MOST_FOR_DIFFERENCES = 10**6  # Past this, finite differences are the slower way for celerite2.


def make_job(count: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    t = np.cumsum(random.exponential(0.1, count))
    y = np.sin(t) + np.sqrt(0.1) * random.normal(size=count)
    return {"t": t, "y": y, "queries": np.linspace(t[0], t[-1], 1000), "start": [*START.values()]}


def run_ours(path: str) -> dict[str, object]:
    """Do the job in this process, and return the answers and the seconds of each stage."""
    began = time.perf_counter()
    import gpflow

    import tfp_stgp as stgp

    imported, job = time.perf_counter(), np.load(path)
    variance, lengthscale, noise = job["start"]
    kernel = gpflow.kernels.Matern32(variance, lengthscale)
    data = job["t"][:, None], job["y"][:, None]
    model = stgp.models.MarkovGPR(data, kernel, noise_variance=noise)
    history = stgp.fit(model, progress=False)
    fitted = time.perf_counter()
    mean, _ = model.predict_f(job["queries"][:, None])
    stages = np.diff([began, imported, fitted, time.perf_counter()])
    return {"loss": history.loss[-1], "mean": np.ravel(mean).tolist(), "stages": stages.tolist()}


def timed(command: list[object]) -> dict:
    """Return the JSON that a new process prints, with the seconds until it printed it."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) as process:
        line = process.stdout.readline()
        seconds = time.perf_counter() - began
    return json.loads(line) | {"seconds": seconds}


def compare(count: int, options: argparse.Namespace) -> list[str]:
    python = harness.peer_python(options.peer_dir, "jax")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/job.npz", **make_job(count))
        ours = timed([sys.executable, __file__, "--one", path])
        script = harness.HERE / "peers" / "run_celerite_job.py"
        gradients = ("differences", "jax") if count <= MOST_FOR_DIFFERENCES else ("jax",)
        peers = [timed([python, script, path, gradient]) for gradient in gradients]
    best = min(peers, key=lambda peer: peer["seconds"])
    return [
        f"{count:,}",
        f"{ours['seconds']:.1f}",
        " + ".join(f"{stage:.1f}" for stage in ours["stages"]),
        " / ".join(f"{peer['seconds']:.1f}" for peer in peers),
        f"{best['seconds'] / ours['seconds']:.2f}×",
        f"{abs(ours['loss'] / best['loss'] - 1):.0e}",
        f"{np.abs(np.subtract(ours['mean'], best['mean'])).max():.0e}",
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--sizes", type=float, nargs="+", default=[300, 1e3, 1e5, 1e6, 1e7])
    parser.add_argument("--one", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(run_ours(options.one)), flush=True)
        return
    header = ["points", "ours, s", "import + fit + predict", "celerite2, s: differences / JAX"]
    header += ["speed-up", "losses differ by", "means differ by"]
    harness.print_table(header, [compare(int(size), options) for size in options.sizes])


if __name__ == "__main__":
    main()
