"""Posteriors and samples for a batch of 64 lengthscales, beside its members one after another."""

import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import harness
import machine
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from peers.timing import Timing, measure

import tfp_stgp as stgp
from tfp_stgp.inference.engines import members

LENGTHSCALES, NOISE = tf.constant(np.linspace(0.5, 3, 64)), 0.1
# The numbers that must be written and read for each member and time, with a state of 2. For a
# posterior: the filter's history (10) and the messages (12), each both ways, three of data and two
# of results. For a sample: three normal draws both ways, and the result.
NUMBERS = {"posterior_marginals": 49, "sample": 7}


def kernel(lengthscales: tf.Tensor) -> Any:
    return tfp.math.psd_kernels.MaternThreeHalves(length_scale=lengthscales)


def timed(function: Callable[[tf.Tensor], tf.Tensor]) -> tuple[Timing, np.ndarray]:
    """Return the time of a function of the lengthscales under `tf.function`, and its result."""
    graph = tf.function(function, autograph=False)
    timing = measure(lambda: graph(LENGTHSCALES).numpy().flat[0], repeats=40, patience=2)
    return timing, graph(LENGTHSCALES).numpy()


def compare(count: int) -> list[list[str]]:
    """Return a row of the table for each method, on a series of `count` irregular points."""
    random = np.random.default_rng(0)
    times = np.cumsum(random.exponential(0.1, count))
    y = (np.sin(times) + np.sqrt(NOISE) * random.normal(size=count))[:, None]

    def posterior_marginals(lengthscales: tf.Tensor) -> tf.Tensor:
        batch = stgp.distributions.MarkovGaussianProcess(kernel(lengthscales), times, NOISE)
        mean, covariance = batch.posterior_marginals(y)
        return tf.concat([mean, covariance[..., 0]], -1)

    def sample(lengthscales: tf.Tensor) -> tf.Tensor:
        batch = stgp.distributions.MarkovGaussianProcess(kernel(lengthscales), times, NOISE)
        return batch.sample(seed=(0, 1))

    rows = []
    # Over a very short gap the process noise is singular to rounding. Its two factors then give the
    # same covariance, but may share out the normal draws differently.
    for method, tolerance in ((posterior_marginals, 1e-10), (sample, 1e-2)):
        ours, found = timed(method)
        with mock.patch.object(members, "lanes_for_queries", return_value=1):
            in_turn, expected = timed(method)
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        if not difference < tolerance:
            sys.exit(f"The answers of {method.__name__} differ by {difference:.0e}.")
        size = 8 * NUMBERS[method.__name__] * count * len(LENGTHSCALES)
        rows.append(
            [
                f"`{method.__name__}`, {count:,} points",
                *harness.comparison(ours, in_turn)[:-1],
                f"{difference:.0e}",
                machine.share(size, ours.seconds, machine.rates().memory),
            ]
        )
    return rows


if __name__ == "__main__":
    parser = harness.parser(__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=[1000])
    header = ["64 members", "in lanes, s", "in turn, s", "speed-up", "first calls, s"]
    harness.print_table(
        [*header, "answers differ by", "share of the memory rate"],
        [row for count in parser.parse_args().points for row in compare(count)],
    )
