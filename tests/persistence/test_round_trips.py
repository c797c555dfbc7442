"""Whatever `save` accepts must load."""

import dataclasses
import json
import random

import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern32
from keras.layers import Dense
from support import series

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR

tfb, tfd = tfp.bijectors, tfp.distributions
X, Y = series()
ZERO, ONE = np.float64(0), np.float64(1)


def reloaded(model, folder, custom=None):
    stgp.save(model, folder)
    return stgp.load(folder, custom)


def with_mean(mean):
    return MarkovGPR((X, Y), Matern32(), mean)


def functional(body):
    x = keras.Input([1])
    return keras.Model(x, body(x))


def sequential(*layers):
    return keras.Sequential([keras.Input([1]), *layers])


def compiled():
    network = sequential(Dense(2, "tanh"), Dense(1))
    network.compile("adam", "mse", metrics=["mae"])
    network.optimizer.build(network.trainable_variables)
    return network


NETWORKS = {
    "compiled": compiled,
    "compiled inside another": lambda: functional(compiled()),
    "residual": lambda: functional(lambda x: x + Dense(1)(x)),
    "operations": lambda: functional(lambda x: keras.ops.sin(2 * Dense(3)(x)[..., :1]) - x / 3),
    "activation as an operation": lambda: functional(lambda x: keras.activations.relu(Dense(1)(x))),
    "libraries' functions": lambda: sequential(Dense(2, tf.sin), Dense(1, keras.ops.cos)),
    "layer as an activation": lambda: sequential(Dense(1, keras.layers.LeakyReLU(0.1))),
    "state": lambda: sequential(
        keras.layers.Normalization(mean=1.0, variance=4.0),
        Dense(3, kernel_initializer="orthogonal"),
        keras.layers.BatchNormalization(),
        keras.layers.Dropout(0.5),
        Dense(1, kernel_initializer=keras.initializers.Constant(np.ones((3, 1)))),
    ),
    "recurrent": lambda: sequential(
        keras.layers.RepeatVector(2), keras.layers.Bidirectional(keras.layers.GRU(1)), Dense(1)
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_networks(name, tmp_path):
    model = with_mean(NETWORKS[name]())
    np.testing.assert_array_equal(
        reloaded(model, tmp_path).mean_function(X), model.mean_function(X)
    )


def bump(x):
    return tf.exp(-(x**2))


def total(weights):
    return tf.reduce_sum(weights)


class Halve(keras.constraints.Constraint):
    def __call__(self, weights):
        return weights / 2


@keras.saving.register_keras_serializable("round_trips")
class Cubes(keras.regularizers.Regularizer):
    def __call__(self, weights):
        return tf.reduce_sum(weights**3)

    def get_config(self):
        return {}


def test_regularisers_and_constraints_are_kept(tmp_path):
    network = sequential(
        Dense(2, kernel_regularizer=keras.regularizers.L2(3.0), kernel_constraint="non_neg"),
        Dense(2, bump, kernel_regularizer=total, kernel_constraint=Halve()),
        Dense(1, kernel_regularizer=Cubes()),
    )
    model = with_mean(network)
    stgp.save(model, tmp_path)
    with pytest.raises(ValueError, match=r"custom_objects=\[Halve, bump, total\]"):
        stgp.load(tmp_path)
    loaded = stgp.load(tmp_path, [Halve, bump, total])
    assert loaded.log_prior_density() == model.log_prior_density() != 0
    copy = loaded.mean_function.network
    first, second, third = (x.kernel.numpy() for x in network.layers)
    np.testing.assert_allclose(
        copy.losses, [3 * np.sum(first**2), np.sum(second), np.sum(third**3)], atol=1e-5
    )
    constrained = [x.kernel.constraint(tf.constant([-2.0, 2.0])) for x in copy.layers[:2]]
    np.testing.assert_array_equal(constrained, [[0, 2], [-1, 1]])
    np.testing.assert_array_equal(copy(X), network(X))


def test_a_network_keeps_the_float_type_that_it_was_built_under(tmp_path):
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float64")
    try:
        model = with_mean(keras.Sequential([keras.Input([1], dtype="float64"), Dense(1)]))
    finally:
        keras.config.set_dtype_policy(policy)
    np.testing.assert_array_equal(
        reloaded(model, tmp_path).mean_function(X), model.mean_function(X)
    )


class Twice(tfb.Bijector):
    def __init__(self):
        super().__init__(
            forward_min_event_ndims=0, is_constant_jacobian=True, parameters={}, name="twice"
        )

    def _forward(self, x):
        return 2 * x

    def _inverse(self, y):
        return y / 2

    def _forward_log_det_jacobian(self, x):
        return tf.math.log(tf.constant(2, x.dtype))


PRIORS = {
    "transformed": lambda: tfd.TransformedDistribution(tfd.Normal(ZERO, ONE), tfb.Exp()),
    "nested": lambda: tfb.Invert(tfb.Log())(tfb.Shift(ONE)(tfd.Normal(ZERO, ONE))),
    "own bijector": lambda: tfb.Chain([Twice(), tfb.Exp()])(tfd.Normal(ZERO, ONE)),
    "quadrature": lambda: tfd.PoissonLogNormalQuadratureCompound(ZERO, ONE),
    "mixture": lambda: tfd.MixtureSameFamily(
        tfd.Categorical(np.zeros(2)), tfd.Gamma(np.array([1.0, 2.0]), ONE)
    ),
}


def with_prior(prior):
    model = with_mean(None)
    model.kernel.variance.prior = prior
    return model


@pytest.mark.parametrize("name", PRIORS)
def test_priors(name, tmp_path):
    model = with_prior(PRIORS[name]())
    assert reloaded(model, tmp_path, [Twice]).log_prior_density() == model.log_prior_density()


def test_the_first_release_wrote_tfps_own_function_as_the_users(tmp_path):
    model = with_prior(PRIORS["transformed"]())
    stgp.save(model, tmp_path)
    manifest = json.loads((tmp_path / "model.json").read_text())
    manifest["custom"] = ["_default_kwargs_split_fn"]
    (entry,) = (x for x in manifest["objects"] if "distribution" in x.get("arguments", ()))
    entry["arguments"]["kwargs_split_fn"] = {"custom": "_default_kwargs_split_fn"}
    (tmp_path / "model.json").write_text(json.dumps(manifest))
    assert stgp.load(tmp_path).log_prior_density() == model.log_prior_density()


@dataclasses.dataclass(frozen=True)
class Settings:
    _name: str


class Noted(gpflow.functions.Zero):
    def __init__(self):
        super().__init__()
        self._names, self.settings = ["a", "b"], Settings("mine")


def test_every_attribute_of_an_own_class(tmp_path):
    mean = reloaded(with_mean(Noted()), tmp_path, [Noted, Settings]).mean_function
    assert mean._names == ["a", "b"] and mean.settings == Settings("mine")


class Forgetful(keras.layers.Layer):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def call(self, x):
        return self.factor * x

    def get_config(self):
        return {}


def selu(x):
    return x + 1


def shared_between_nested_networks():
    layer = Dense(1)
    return functional(lambda x: functional(layer)(x) + functional(layer)(x))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: sequential(Forgetful(2.0)), "would not load again.*factor"),
        (shared_between_nested_networks, "must not be shared"),
        (lambda: sequential(Dense(1, selu)), "selu would load as Keras's own"),
        (lambda: sequential(keras.layers.Lambda(bump)), "model.mean_function.network.*Lambda"),
    ],
)
def test_what_would_not_load_is_refused_and_replaces_nothing(network, message, tmp_path):
    stgp.save(with_mean(None), tmp_path)
    before = {x: x.read_bytes() for x in tmp_path.iterdir()}
    with pytest.raises(TypeError, match=message):
        stgp.save(with_mean(network()), tmp_path)
    assert {x: x.read_bytes() for x in tmp_path.iterdir()} == before


def test_saving_draws_no_random_numbers(tmp_path):
    model = with_mean(sequential(Dense(1), keras.layers.Dropout(0.5)))
    state = random.getstate()
    stgp.save(model, tmp_path)
    assert random.getstate() == state
