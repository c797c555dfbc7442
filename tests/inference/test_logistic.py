"""The compiled expectation of binary labels, against plain cubature and SciPy."""

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
from support import assert_close

from tfp_stgp.inference.rules import logistic
from tfp_stgp.inference.rules.gaussians import Gaussian
from tfp_stgp.inference.rules.targets import Targets


def expectation(mean, variance, labels, observed):
    """Return the expected log-likelihood, and its gradients in the means and the variances."""
    Y, seen = tf.constant(labels), tf.constant(observed)
    targets = Targets(gpflow.likelihoods.Bernoulli(tf.sigmoid), Y, Y, seen)
    belief = Gaussian(*(tf.constant(x.reshape(1, 1, -1)) for x in (mean, variance)))
    with tf.GradientTape() as tape:
        tape.watch(belief)
        value = targets.expectation(belief, None)
    return value, *tape.gradient(value, belief)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 1e-4)])
def test_many_labels_get_the_answers_of_plain_cubature(monkeypatch, dtype, tolerance):
    random, shape = np.random.default_rng(0), (4500, 2)  # more than one tile
    mean = random.normal(size=shape) * random.choice([0, 1, 10, 1000], shape)
    variance = random.choice([0.01, 1, 30], shape)
    given = [x.astype(dtype) for x in (mean, variance, *(random.random((2, *shape)) < 0.7))]
    plain = expectation(*given)
    monkeypatch.setattr(logistic, "LEAST_SITES", 1)
    for ours, theirs in zip(expectation(*given), plain, strict=True):
        assert_close(ours, theirs, tolerance)


def test_the_series_for_the_logarithm_is_good_to_rounding_error():
    x = np.concatenate([np.linspace(0, 1, 1001), np.logspace(-200, 0, 201)])
    np.testing.assert_allclose(logistic._log1p(tf.constant(x)), np.log1p(x), rtol=1e-15)


def test_one_label_against_adaptive_quadrature(monkeypatch):
    monkeypatch.setattr(logistic, "LEAST_SITES", 1)
    value = expectation(*(np.array([[x]]) for x in (0.7, 0.25, 0.0, 1.0)))[0]
    assert_close(value, scipy.stats.norm(0.7, 0.5).expect(lambda f: scipy.special.log_expit(-f)))
