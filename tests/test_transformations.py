"""Under each of TensorFlow's transformations, a derivative is right or it raises."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern12, Matern32
from gpflow.likelihoods import Gaussian
from support import assert_close, converge, dense_twin, series

import tfp_stgp as stgp
from tfp_stgp.foundations import blockwise_sums, tracing

tfd = tfp.distributions
X, Y = series(12)
CHAINS = tf.constant([0.0, 0.5, 1.0], tf.float64)


def kernel(log_lengthscale):
    return tfp.math.psd_kernels.MaternThreeHalves(length_scale=tf.exp(log_lengthscale))


def ours(log_lengthscale):
    return stgp.distributions.MarkovGaussianProcess(kernel(log_lengthscale), X, 0.1)


def dense(log_lengthscale):
    return tfd.GaussianProcess(
        kernel(log_lengthscale), X, observation_noise_variance=0.1, jitter=0.0
    )


def dense_mean(x):
    covariance = kernel(x).matrix(X, X)
    return tf.reduce_sum(covariance @ tf.linalg.solve(covariance + 0.1 * np.eye(len(X)), Y))


DENSITIES = lambda x: ours(x).log_prob(Y), lambda x: dense(x).log_prob(Y[:, 0])
POSTERIORS = lambda x: tf.reduce_sum(ours(x).posterior_marginals(Y).mean), dense_mean


def slope(function):
    def derivative(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = function(x)
        return tape.gradient(y, x)

    return derivative


def jacobian(function, x):
    with tf.GradientTape() as tape:
        tape.watch(x)
        y = tf.stack([function(member) for member in tf.unstack(x[:2])])
    return tape.jacobian(y, x)


def forward(function, x):
    with tf.autodiff.ForwardAccumulator(x, tf.ones_like(x)) as accumulator:
        y = function(x)
    return accumulator.jvp(y)


def mapped(function, how=tf.vectorized_map):
    return lambda x: how(function, x)


def graph(function):
    return tf.function(function, autograph=False)


TRANSFORMATIONS = {
    "vectorized_map": lambda f: slope(mapped(f))(CHAINS),
    "jacobian": lambda f: jacobian(f, CHAINS),
    "forward": lambda f: forward(f, CHAINS[1]),
    "map_fn": lambda f: graph(slope(mapped(f, tf.map_fn)))(CHAINS),
    "vectorized_map in a graph": lambda f: graph(slope(mapped(f)))(CHAINS),
    "vectorized_map of a graph": lambda f: slope(mapped(graph(f)))(CHAINS),
    "vectorized_map of a gradient": lambda f: mapped(slope(f))(CHAINS),
    "vectorized_map twice": lambda f: slope(mapped(mapped(f)))(tf.stack([CHAINS, -CHAINS])),
    "forward in a graph": lambda f: graph(lambda x: forward(f, x))(CHAINS[1]),
    "second": lambda f: slope(slope(f))(CHAINS[1]),
    "second of vectorized_map": lambda f: graph(slope(slope(mapped(f))))(CHAINS),
}


@pytest.mark.thorough(after=4)
@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_transformed_densities_equal_the_dense_ones(name):
    assert_close(*map(TRANSFORMATIONS[name], DENSITIES))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["vectorized_map", "map_fn"])
def test_transformed_posteriors_equal_the_dense_ones(name):
    assert_close(*map(TRANSFORMATIONS[name], POSTERIORS))


def test_forward_mode_refuses_the_rest():
    for function in (slope(DENSITIES[0]), POSTERIORS[0]):
        with pytest.raises(NotImplementedError, match="Use tf.GradientTape"):
            forward(function, CHAINS[1])
    with pytest.raises((TypeError, NotImplementedError)):  # TensorFlow's own limit
        forward(graph(DENSITIES[0]), CHAINS[1])


def test_forward_mode_does_not_spoil_the_programs_that_it_is_first_to_trace():
    cube, x = tracing.compiled(lambda x: x * x * x), CHAINS[1]
    assert [forward(slope(cube), x), forward(cube, x), slope(cube)(x)] == [3, 0.75, 0.75]


def test_chains_of_an_auto_batched_model_follow_the_likelihood():
    def gradient(process, values):
        prior = tfd.Normal(np.float64(0), 1)
        joint = tfd.JointDistributionSequentialAutoBatched([prior, lambda x: process(x)])
        return slope(lambda x: joint.log_prob([x, values]))(CHAINS)

    assert_close(gradient(ours, Y), gradient(dense, Y[:, 0]))


def curvature(model):
    return slope(slope(lambda _: model.training_loss()))(model.trainable_variables[0])


def test_chunks_refuse_second_derivatives():
    with pytest.raises(tf.errors.InvalidArgumentError, match="Take finite differences"):
        curvature(stgp.models.ChunkedGPR([series()], Matern32()))


@pytest.mark.thorough
def test_second_derivatives_through_learned_sites_raise():
    model = converge(stgp.models.MarkovVGP(series(), Matern12(), Gaussian()))
    with pytest.raises((tf.errors.InvalidArgumentError, TypeError)):  # TensorFlow's own limit
        curvature(model)


def test_sums_over_blocks_of_rows_refuse_second_derivatives():
    def total(x):
        def cubes(rows, x):
            return 0 * rows, [tf.gather(x, rows) ** 3]

        return blockwise_sums.scatter_in_blocks(cubes, 3, 2, [[1]], tf.float64, (), x)[0]

    assert_close(slope(total)(CHAINS), 3 * CHAINS**2)
    with pytest.raises(tf.errors.InvalidArgumentError, match="Take finite differences"):
        slope(slope(total))(CHAINS)


@pytest.mark.thorough
def test_predictions_under_vectorized_map_keep_their_gradient():
    model = stgp.models.MarkovGPR(series(), Matern32(), noise_variance=0.1)
    times = tf.constant([[[1.5]], [[4.0]], [[11.0]]], tf.float64)
    actual, expected = (
        slope(mapped(lambda x, own=own: own.predict_f(x)[0]))(times)
        for own in (model.posterior(), dense_twin(model))
    )
    assert_close(actual, expected)
