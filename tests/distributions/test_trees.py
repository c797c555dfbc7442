"""PEG and LEG on a tree, against a covariance built from SciPy's matrix exponential."""

import hypothesis
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import tensorflow as tf
from hypothesis import strategies
from support import assert_close, random_leg, value_and_gradient

from tfp_stgp.distributions import LEG, TreeLEG, TreePEG
from tfp_stgp.inference.engines.contraction import plan_rounds

pytestmark = pytest.mark.slow

N, R, B, LAMBDA = random_leg(2, 2)


def forest(count, reach, seed):
    """Each node hangs from one of the `reach` before it, or is a root. Then they are shuffled."""
    random = np.random.default_rng(seed)
    parents = np.maximum(np.arange(count) - random.integers(1, reach + 1, count), -1)
    order = random.permutation(count)
    shuffled = np.where(parents < 0, -1, np.argsort(order)[parents])[order]
    return shuffled, random.uniform(0.1, 2, count)


def state_covariance(parents, lengths):
    links, noise = np.zeros((len(parents), 2, len(parents), 2)), []
    for node, (parent, length) in enumerate(zip(parents, lengths, strict=True)):
        step = scipy.linalg.expm(-length / 2 * (N @ N.T + R - R.T)) * (parent >= 0)
        links[node, :, parent] = step
        noise.append(np.eye(2) - step @ step.T)
    spread = np.linalg.inv(np.eye(2 * len(parents)) - links.reshape(2 * len(parents), -1))
    return spread @ scipy.linalg.block_diag(*noise) @ spread.T


def with_moments(kind, parents, lengths):
    """The distribution, and the covariances of its signal and its noise."""
    state, each = state_covariance(parents, lengths), np.eye(len(parents))
    if kind is TreePEG:
        return TreePEG(parents, lengths, N, R), state, 0 * state
    signal = np.kron(each, B) @ state @ np.kron(each, B).T
    return TreeLEG(parents, lengths, N, R, B, LAMBDA), signal, np.kron(each, LAMBDA @ LAMBDA.T)


@hypothesis.given(
    strategies.sampled_from([TreePEG, TreeLEG]),
    strategies.integers(2, 30),
    strategies.sampled_from([1, 2, 10]),
    strategies.integers(0, 100),
)
def test_the_density_and_posterior_are_the_dense_gaussians(kind, count, reach, seed):
    process, signal, noise = with_moments(kind, *forest(count, reach, seed))
    value, seen = np.random.default_rng(seed).normal(size=2 * count), np.arange(2 * count) % 3 > 0
    gappy, observed = np.where(seen, value, np.nan).reshape(-1, 2), (signal + noise)[seen][:, seen]
    expected = scipy.stats.multivariate_normal(cov=observed).logpdf(value[seen])
    assert_close(process.log_prob(gappy), expected)
    gain, posterior = np.linalg.solve(observed, signal[seen]).T, process.posterior_marginals(gappy)
    assert_close(posterior.mean, (gain @ value[seen]).reshape(-1, 2))
    covariance = (signal - gain @ signal[seen]).reshape(count, 2, count, 2)
    assert_close(posterior.covariance, np.einsum("ipiq->ipq", covariance))


@pytest.mark.parametrize("kind", [TreePEG, TreeLEG])
def test_samples_are_seeded_and_have_the_right_law(kind):
    (process, signal, noise), count = with_moments(kind, *forest(14, 2, 0)), 8192
    draws = process.sample(count, seed=1).numpy()
    np.testing.assert_array_equal(draws, process.sample(count, seed=1))
    white = np.linalg.solve(np.linalg.cholesky(signal + noise), draws.reshape(count, -1).T)
    np.testing.assert_allclose(white @ white.T / count, np.eye(28), atol=6 / count**0.5)
    assert_close(process.variance(), np.diag(signal + noise).reshape(14, 2))
    assert not np.any(process.mean())


@pytest.mark.thorough
def test_a_tree_without_forks_is_a_line_in_batches_and_gradients():
    lengths, value = tf.Variable(forest(9, 1, 0)[1]), np.sin(np.arange(18.0)).reshape(9, 2)
    matrices = [tf.Variable(x) for x in (np.stack([N, 2 * N]), R, B, LAMBDA)]
    tree = TreeLEG(np.arange(9) - 1, lengths, *matrices)
    assert_close(tree[1].log_prob(value), tree.log_prob(value)[1])

    def on_line():
        return LEG(tf.cumsum(lengths), *matrices).log_prob(value)

    both = tf.function(lambda: tree.log_prob(value)), on_line
    for ours, theirs in zip(
        *(value_and_gradient(x, [lengths, *matrices]) for x in both), strict=True
    ):
        assert_close(ours, theirs)


@pytest.mark.parametrize("reach", [1, 2, 10**5])
def test_the_work_is_linear_and_the_depth_logarithmic(reach):
    rounds = plan_rounds(forest(10**5, reach, 0)[0])
    assert len(rounds) < 50 and sum(len(x.kept) for x in rounds) < 4 * 10**5


@pytest.mark.parametrize(
    ("parents", "lengths", "message"),
    [
        ([-1, 2, 1], [1, 1, 1], "has a cycle"),
        ([0], [1], "has a cycle"),
        ([-1, 3, 0], [1, 1, 1], r"parents\[1\] is 3"),
        ([-1, 0.5], [1, 1], r"parents\[1\] is 0.5"),
        ([], [], "an entry for each node"),
        ([-1, 0], [1], r"shape \[2\]"),
        ([-1, 0], [np.nan, -1], r"lengths\[1\] is -1"),
    ],
)
def test_bad_trees_are_named(parents, lengths, message):
    with pytest.raises(ValueError, match=message):
        TreePEG(parents, lengths, N, R)
