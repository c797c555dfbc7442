"""Arguments that change after a distribution is built, and streams of seeds."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support import assert_close, random_leg

import tfp_stgp as stgp
from tfp_stgp.distributions import LEG, MarkovGaussianProcess

psd = tfp.math.psd_kernels
TIMES = np.array([0.0, 0.4, 0.5, 1.9, 2.2, 4.0])
Y = np.sin(TIMES)[:, None]


def deferred(value):
    variable = tf.Variable(np.asarray(value) / 2)
    return tfp.util.DeferredTensor(variable, lambda x: 2 * x), variable


def plain(value):
    variable = tf.Variable(np.asarray(value))
    return variable, variable


def parameter(value):
    found = gpflow.Parameter(value)
    return found, found.unconstrained_variable


@pytest.mark.parametrize("live", [deferred, plain, parameter])
def test_every_argument_is_followed_as_in_tfp(live):
    (times, noise, amplitude, scale), variables = zip(
        *map(live, (TIMES[:, None], 0.1, 1.2, 0.8)), strict=True
    )
    kernel = psd.MaternThreeHalves(amplitude, scale)
    ours = MarkovGaussianProcess(kernel, times, noise)
    dense = tfp.distributions.GaussianProcess(
        kernel, times, observation_noise_variance=noise, jitter=0.0
    )

    def read(distribution, value):
        with tf.GradientTape() as tape:
            density = distribution.log_prob(value)
        return density, *map(tf.convert_to_tensor, tape.gradient(density, variables))

    traced = tf.function(lambda: read(ours, Y), autograph=False)
    traced()
    for variable in variables:
        variable.assign(1.5 * variable)
    variables[0].assign(tf.gather(variables[0], [3, 0, 5, 1, 4, 2]))
    for found in (read(ours, Y), traced()):
        for own, expected in zip(found, read(dense, Y[:, 0]), strict=True):
            assert_close(own, expected)
    assert len(ours.trainable_variables) == 4


def test_leg_follows_its_arguments():
    arguments, variables = zip(*map(deferred, (TIMES, *random_leg(2, 1))), strict=True)
    distribution = LEG(*arguments)
    for variable in variables:
        variable.assign(1.5 * variable)
    expected = LEG(*(2 * variable.numpy() for variable in variables))
    assert_close(distribution.log_prob(Y), expected.log_prob(Y))


def test_a_replaced_method_of_a_tfp_kernel_is_refused():
    kernel = psd.MaternThreeHalves(np.float64(1))
    kernel._apply = psd.MaternOneHalf(np.float64(1))._apply
    with pytest.raises(ValueError, match="no method replaced"):
        MarkovGaussianProcess(kernel, TIMES)


def samplers():
    kernel, X = gpflow.kernels.Matern32(), TIMES[:, None]
    programme = stgp.processes.Programme(f=stgp.processes.GP(kernel))
    model = stgp.models.MarkovGPR((X, Y), kernel)
    return [
        lambda seed: MarkovGaussianProcess(kernel, TIMES).sample(seed=seed),
        lambda seed: model.predict_f_samples(X, seed=seed),
        lambda seed: programme.sample(programme.inputs(f=X), seed=seed),
        lambda seed: stgp.kernels.LEG.from_data((X, Y), 2, seed=seed).N.numpy(),
    ]


def test_a_seed_stream_gives_new_draws_that_can_be_repeated():
    for sample in samplers():
        stream, again = (tfp.util.SeedStream(1, "salt") for _ in range(2))
        first, second = sample(stream), sample(stream)
        assert not np.allclose(first, second)
        np.testing.assert_array_equal(sample(again), first)
        np.testing.assert_array_equal(sample(again()), second)
        assert np.isfinite(sample(tfp.util.SeedStream(None, "salt"))).all()
