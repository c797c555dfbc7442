"""The engines against one big Gaussian over all states, with sites of either sign."""

from typing import NamedTuple

import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern12, Matern32
from support import assert_close, assert_same_objective

import tfp_stgp as stgp
from tfp_stgp.inference.engines import engine as engines
from tfp_stgp.inference.engines import paths
from tfp_stgp.inference.engines.chain import Block, Chain, Prior
from tfp_stgp.inference.engines.choices import Kalman
from tfp_stgp.inference.engines.joins import CyclicReduction, InTurn, Scan
from tfp_stgp.inference.engines.marginals import marginals
from tfp_stgp.inference.engines.plans import Laned, Sequential
from tfp_stgp.inference.engines.sites import Potentials

COUNT = 37


class Planned(NamedTuple):
    """The Kalman engine with pieces so short that a small record has several."""

    fixed: tuple

    def plan(self, *_):
        return self.fixed

    def recurse(self, matrices, offsets):
        return Kalman().recurse(matrices, offsets)


ENGINES = {
    "sequential": Planned(Sequential(8)),
    "lanes": Planned(Laned(3, 5, InTurn(), 4)),
    "scan": Planned(Laned(16, 1, Scan(), 1)),
    "cyclic reduction": Planned(Laned(16, 1, CyclicReduction(), 1)),
}


class Problem:
    """Two processes, seen together through singular and slightly negative precisions."""

    def __init__(self):
        random = np.random.default_rng(0)
        self.kernels = Matern32(0.8, 1.5), Matern12(0.5, 0.7)
        self.times = np.cumsum(random.integers(0, 5, COUNT) / 8)
        direction = random.normal(size=(COUNT, 2, 1))
        strength = random.choice([3.0, 0.0, -0.03], (COUNT, 1, 1))
        self.precision = tf.constant(strength * direction * direction.transpose(0, 2, 1))
        self.shift = tf.constant(random.normal(size=(COUNT, 2)))
        self.variables = [
            *(v for k in self.kernels for v in k.trainable_variables),
            self.shift,
            self.precision,
        ]

    def parts(self):
        prior = Prior(tuple(Block(stgp.sde.state_space(k)) for k in self.kernels), stacked=True)
        return Chain.at(prior, tf.constant(self.times), tf.float64), Potentials(
            self.shift, self.precision
        )

    def covariance(self, a, b):
        blocks = tf.stack([k(a[:, None], b[:, None]) for k in self.kernels])
        return tf.reshape(tf.einsum("pij,pq->ipjq", blocks, np.eye(2)), [2 * len(a), 2 * len(b)])

    def dense(self, new):
        """The log normaliser, and the mean and covariance of both processes at new times."""
        symmetric = (self.precision + tf.linalg.matrix_transpose(self.precision)) / 2
        J = tf.reshape(tf.einsum("ipq,ij->ipjq", symmetric, np.eye(COUNT)), [2 * COUNT] * 2)
        K, cross, h = (
            self.covariance(self.times, self.times),
            self.covariance(new, self.times),
            tf.reshape(self.shift, [-1, 1]),
        )
        system = np.eye(2 * COUNT) + J @ K
        alpha = tf.linalg.solve(system, h)
        value = 0.5 * (tf.reduce_sum(h * (K @ alpha)) - tf.math.log(tf.linalg.det(system)))
        explained = cross @ tf.linalg.solve(system, J) @ tf.transpose(cross)
        return value, (cross @ alpha)[:, 0], self.covariance(new, new) - explained


NEW = np.array([3.125, -1.0, 50.0, 0.5, 7.25, 7.25, 5.0625])
TIMES, WEIGHTS = tf.constant(np.repeat(NEW, 2)), tf.constant(np.tile(np.eye(2), (len(NEW), 1)))


@pytest.mark.parametrize("name", ENGINES)
def test_log_normaliser_and_its_gradient(name):
    problem = Problem()
    assert_same_objective(
        lambda: engines.log_normaliser(ENGINES[name], *problem.parts()),
        lambda: problem.dense(NEW)[0],
        problem.variables,
    )


@pytest.mark.parametrize(
    ("name", "stored"),
    [*((name, True) for name in ENGINES), ("sequential", False), ("lanes", False)],
)
def test_marginals_from_stored_and_replayed_messages(name, stored, monkeypatch):
    monkeypatch.setattr(engines, "STORED_MESSAGE_BYTES", np.inf if stored else 0)
    problem = Problem()
    smoothed = engines.smooth(ENGINES[name], *problem.parts())
    assert isinstance(smoothed.record.messages, engines.Stored if stored else engines.Replayed)
    mean, variance = marginals(smoothed, TIMES, WEIGHTS[:, None])
    _, dense_mean, dense_covariance = problem.dense(NEW)
    assert_close(mean[:, 0], dense_mean)
    assert_close(variance[:, 0, 0], np.diag(dense_covariance))


def test_paths_cross_pieces_and_windows(monkeypatch):
    monkeypatch.setattr(engines, "STORED_MESSAGE_BYTES", 0)
    problem, count = Problem(), 2**14  # So many columns that a window is shorter than a piece.
    monkeypatch.setattr(paths, "_WINDOW_ENTRIES", 16 * count)
    smoothed = engines.smooth(ENGINES["sequential"], *problem.parts())
    _, mean, covariance = problem.dense(NEW)
    assert_close(paths.joint_covariance(smoothed, TIMES, WEIGHTS), covariance)
    draws = paths.sample_posterior(smoothed, TIMES, WEIGHTS, count, tf.constant([0, 0])).numpy()
    np.testing.assert_allclose(draws.mean(1), mean, atol=5 / np.sqrt(count))
    np.testing.assert_allclose(np.cov(draws), covariance, atol=6 / np.sqrt(count))


def test_an_improper_posterior_is_not_a_number():
    problem = Problem()
    problem.precision = tf.tensor_scatter_nd_update(problem.precision, [[5]], [-50 * np.eye(2)])
    assert np.isnan(engines.log_normaliser(ENGINES["sequential"], *problem.parts()))


@pytest.mark.parametrize("scale", [0.5, 300.0], ids=["forgets", "remembers"])
def test_lanes_that_may_forget_their_start(scale):
    random, kernel = np.random.default_rng(0), Matern32(0.8, scale)
    times = tf.constant(np.cumsum(random.exponential(0.1, 1500)))
    sites = Potentials(*map(tf.constant, (random.normal(size=(1500, 1)), np.ones((1500, 1, 1)))))

    def value(plan):
        chain = Chain.at(Prior((Block(stgp.sde.state_space(kernel)),)), times, tf.float64)
        return engines.log_normaliser(Planned(plan), chain, sites)

    laned, plain = Laned(2, 400, InTurn(), 4), Sequential(256)
    assert_same_objective(
        lambda: value(laned), lambda: value(plain), kernel.trainable_variables, 1e-11
    )
