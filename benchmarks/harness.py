"""Timing, peak memory, and peers that run in environments of their own."""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import venv
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from peers.timing import Timing, measure

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

HERE = Path(__file__).parent
OUR_XLA_OPTION = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=262144"
ENVIRONMENTS = {
    "jax": ["celerite2==0.3.3", "tinygp==0.3.1", "jax", "jaxlib"],
    "stheno": ["stheno"],
    "statsforecast": ["statsforecast"],
    "gpboost": ["gpboost==1.8.0"],
    "gstools": ["gstools==1.7.0"],
    "prophet": ["prophet==1.5.0"],
    "bayesnewton": [
        "bayesnewton==1.3.4",
        "jax==0.4.13",
        "jaxlib==0.4.13",
        "objax==1.7.0",
        "numba",
        "matplotlib",
        "numpy<2",
        "scipy<1.12",
        "tensorflow_probability==0.21",
    ],
}


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data-dir", type=Path, default=HERE.parent.parent / "shared" / "data")
    result.add_argument("--peer-dir", type=Path, default=HERE / ".peers", help="their environments")
    return result


def run_parts(description: str | None, *parts: Callable[[argparse.Namespace], None]) -> None:
    named, options = {part.__name__: part for part in parts}, parser(description)
    options.add_argument("--parts", nargs="+", choices=named, default=list(named))
    arguments = options.parse_args()
    for name in arguments.parts:
        named[name](arguments)


def data_file(directory: Path, name: str) -> Path:
    if not (directory / name).exists():
        sys.exit(f"{directory / name} is missing. Give its folder with --data-dir.")
    return directory / name


def peer_python(directory: Path, environment: str) -> Path:
    """Return the interpreter of a peer's environment, which is installed the first time."""
    python = directory / environment / "bin" / "python"
    if not (directory / environment / "ready").exists():
        venv.create(directory / environment, with_pip=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", *ENVIRONMENTS[environment]], check=True
        )
        (directory / environment / "ready").touch()
    return python


def run_peer(
    directory: Path, environment: str, script: str, tuned: bool = False, **arrays: Any
) -> dict[str, Timing]:
    """Run `peers/<script>` on the arrays, in the peer's own environment.

    :param tuned: gives it the XLA option with which our own programs compile.
    """
    variables = {**os.environ, "XLA_FLAGS": OUR_XLA_OPTION} if tuned else None
    python = peer_python(directory, environment)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/input.npz", **arrays)
        command = [python, HERE / "peers" / script, f"{folder}/input.npz"]
        output = subprocess.check_output(command, env=variables)
    return {name: Timing(*row) for name, row in json.loads(output.splitlines()[-1]).items()}


def in_new_process(script: str, *arguments: object) -> Any:
    """The JSON on the last line of a script's output. A new process has its own peak memory."""
    command = [sys.executable, script, *map(str, arguments)]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def time_objective(
    objective: Callable[[], Any], variables: Any = None, repeats: int = 7, autograph: bool = False
) -> Timing:
    """Time an objective under `tf.function`, with its gradient if `variables` are given."""
    import tensorflow as tf

    @tf.function(autograph=autograph)
    def evaluate() -> Any:
        if variables is None:
            return objective(), []
        with tf.GradientTape() as tape:
            value = objective()
        return value, list(map(tf.convert_to_tensor, tape.gradient(value, variables)))

    timing = measure(lambda: evaluate()[0], repeats)
    return timing._replace(gradient=[x for part in evaluate()[1] for x in np.ravel(part).tolist()])


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def comparison(ours: Timing, theirs: Timing) -> list[str]:
    return [
        f"{ours.seconds:.3g}",
        f"{theirs.seconds:.3g}",
        f"{theirs.seconds / ours.seconds:.1f}×",
        f"{ours.first:.1f} / {theirs.first:.1f}",
        f"{abs(ours.answer / theirs.answer - 1):.0e}",
    ]


COMPARISON = ["ours, s", "peer, s", "speed-up", "first call, ours / peer, s", "answers differ by"]


class Race(NamedTuple):
    work: str
    peer: str
    ours: Timing
    theirs: Timing


def gradients_differ(ours: Timing, theirs: Timing) -> float:
    """Relative to the largest entry, or 0 if either has no gradient."""
    if not (ours.gradient and theirs.gradient):
        return 0.0
    return np.abs(np.subtract(ours.gradient, theirs.gradient)).max() / np.abs(theirs.gradient).max()


def print_races(title: str, races: list[Race]) -> None:
    rows, wrong = [], []
    for work, peer, ours, theirs in races:
        slopes = gradients_differ(ours, theirs)
        rows.append([work, peer, *comparison(ours, theirs), f"{slopes:.0e}" if slopes else ""])
        if not (abs(ours.answer / theirs.answer - 1) < 1e-6 and slopes < 1e-4):
            wrong.append(work)
    print_table([title, "peer", *COMPARISON, "gradients differ by"], rows)
    if wrong:
        sys.exit(f"The answers differ for {wrong}, so these times mean nothing.")


def scores(mean: Any, variance: Any, truth: np.ndarray) -> tuple[float, float, float]:
    """RMSE, coverage of the 95% interval, and mean negative log predictive density."""
    errors, variance = np.asarray(mean) - truth, np.asarray(variance)
    return (
        float(np.sqrt(np.mean(errors**2))),
        float(np.mean(np.abs(errors) < 1.959964 * np.sqrt(variance))),
        float(np.mean(np.log(2 * np.pi * variance) + errors**2 / variance) / 2),
    )
