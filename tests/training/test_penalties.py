"""Keras regularisers and constraints in networks, under every way of training."""

import gpflow
import keras
import numpy as np
import pytest
import scipy.optimize
import tensorflow as tf
import tf_keras
from gpflow.kernels import Matern32, SquaredExponential
from gpflow.likelihoods import Gaussian
from support import assert_close, scattered, series

import tfp_stgp as stgp
from tfp_stgp.models import ChunkedGPR, MarkovGPR, MarkovSGPR, MarkovSVGP, MarkovVGP

pytestmark = pytest.mark.slow

X, NOISE = series()
Y = NOISE - 0.5 * X
LIBRARIES = pytest.mark.parametrize("library", [keras, tf_keras], ids=["Keras 3", "tf_keras"])


def line(library=keras, slope=0.3, **options):
    start = library.initializers.Constant(slope)
    return library.layers.Dense(
        1, use_bias=False, kernel_initializer=start, dtype="float64", **options
    )


def regression(mean):
    return MarkovGPR((X, Y), Matern32(), mean)


class Twice(gpflow.functions.MeanFunction):
    def __init__(self, layer):
        super().__init__()
        self.first, self.second = layer, layer

    def __call__(self, X):
        return (self.first(X) + self.second(X)) / 2


@LIBRARIES
@pytest.mark.parametrize("hold", [lambda x: x, Twice])
def test_penalties_join_the_loss_once(library, hold):
    l2 = library.regularizers.L2
    layer = line(library, kernel_regularizer=l2(8.0), activity_regularizer=l2(2.0))
    model, plain = regression(hold(layer)), regression(line(library))
    model.predict_f(X[:2])
    for loss in (model.training_loss, model.training_loss_closure()):
        with tf.GradientTape() as tape:
            extra = loss() - plain.training_loss()
        assert_close(extra, 0.3**2 * (8 + 2 * np.mean(X**2)), 1e-6)
    with tf.GradientTape() as tape:
        extra = -model.log_prior_density()
    assert_close(tape.gradient(extra, layer.kernel), [[0.6 * (8 + 2 * np.mean(X**2))]], 1e-6)
    assert_close(model.log_marginal_likelihood(), plain.log_marginal_likelihood())


class Charging(keras.layers.Layer):
    def call(self, X):
        self.add_loss(tf.reduce_sum(X))
        return X


def test_add_loss_sees_every_row():
    model = regression(keras.Sequential([line(), Charging(dtype="float64")]))
    assert_close(-model.log_prior_density(), 0.3 * X.sum(), 1e-6)


def with_features(**options):
    space = stgp.kernels.FeatureMap(SquaredExponential(), line(**options))
    return MarkovSGPR(scattered(), stgp.kernels.Separable(Matern32(), space), 4)


def test_features_and_chunks_take_weight_penalties_and_refuse_the_others():
    def chunked(**options):
        return ChunkedGPR([(X, Y)], Matern32(), mean_function=line(**options))

    for build, weights in ((with_features, 2), (chunked, 1)):
        model = build(kernel_regularizer=keras.regularizers.L1(2.0))
        assert_close(-model.log_prior_density(), 0.6 * weights, 1e-6)
        gpflow.set_trainable(model, False)
        assert model.log_prior_density() == 0
        with pytest.raises(ValueError, match="activity regulariser"):
            build(activity_regularizer="l2").log_prior_density()


def test_gpflows_models_say_that_they_leave_penalties_out():
    space = stgp.kernels.FeatureMap(SquaredExponential(), line(kernel_regularizer="l2"))
    model = gpflow.models.GPR((X, Y), space)
    model.training_loss()
    with pytest.warns(UserWarning, match="GPflow leaves out"):
        stgp.fit(model, max_steps=0, progress=False)


def own_loop(model):
    optimizer, variables = keras.optimizers.Adam(0.1), model.trainable_variables
    for _ in range(8):
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        optimizer.apply_gradients(zip(tape.gradient(loss, variables), variables, strict=True))


def through_keras(model):
    trainer = stgp.training.KerasModel(model)
    trainer.compile(keras.optimizers.Adam(0.1))
    trainer.fit(epochs=20, verbose=0)


def fit(optimizer=lambda: None, **options):
    return lambda model: stgp.fit(
        model, optimizer=optimizer(), max_steps=20, progress=False, **options
    )


def with_sites(mean):
    return MarkovVGP((X, Y), Matern32(), Gaussian(), mean_function=mean)


def sparse(mean):
    return MarkovSVGP((X, Y), Matern32(), Gaussian(), inducing_times=5, mean_function=mean)


WAYS = pytest.mark.parametrize(
    ("build", "train"),
    [
        (regression, fit()),
        (regression, own_loop),
        (with_sites, fit()),
        (regression, fit(lambda: tf_keras.optimizers.Adam(0.1))),
        (regression, through_keras),
        (with_sites, through_keras),
        (sparse, fit(batch_size=20)),
    ],
)


@WAYS
@pytest.mark.thorough(after=3)
def test_a_non_negative_weight_stops_at_zero(build, train):
    layer = line(kernel_constraint=keras.constraints.NonNeg())
    train(build(layer))
    jitter = 0.05 if build is sparse else 0  # One batch's gradient may point away from the bound.
    assert 0 <= layer.kernel.numpy() <= jitter


@WAYS
@pytest.mark.thorough(after=1)
def test_a_penalty_outweighs_the_data(build, train):
    layer = line(kernel_regularizer=lambda w: 1e6 * tf.reduce_sum((w - 0.9) ** 2))
    train(build(layer))
    assert 0.7 < layer.kernel.numpy() < 1.2


@pytest.mark.parametrize(
    ("build", "library", "name"),
    [
        (MarkovGPR, keras, "MaxNorm"),
        (MarkovGPR, tf_keras, "NonNeg"),
        (MarkovVGP, keras, "UnitNorm"),
        (MarkovGPR, keras, "NonNeg"),
    ],
)
@pytest.mark.thorough(after=2)
def test_the_default_optimiser_finds_the_constrained_optimum(build, library, name):
    def basis(X):
        return tf.concat([tf.sin(X), tf.cos(X)], 1)

    class Waves(gpflow.functions.MeanFunction):
        def __init__(self):
            super().__init__()
            self.layer = line(library, kernel_constraint=getattr(library.constraints, name)())

        def __call__(self, X):
            return self.layer(basis(X))

    B, kernel = basis(X).numpy(), Matern32(0.1)
    y = NOISE + B @ [[4.0], [-2.0]]
    model = build((X, y), kernel, likelihood=Gaussian(1.0), mean_function=Waves())
    gpflow.set_trainable([kernel, model.likelihood], False)
    history = stgp.fit(model, progress=False)

    precision = np.linalg.inv(kernel(X) + np.eye(len(X)))
    allowed = {
        "MaxNorm": {"type": "ineq", "fun": lambda w: 4 - w @ w},
        "UnitNorm": {"type": "eq", "fun": lambda w: 1 - w @ w},
        "NonNeg": {"type": "ineq", "fun": lambda w: w},
    }
    best = scipy.optimize.minimize(
        lambda w: (y[:, 0] - B @ w) @ precision @ (y[:, 0] - B @ w),
        [0.3, 0.3],
        constraints=allowed[name],
        tol=1e-10,
    )
    assert history.converged
    assert_close(model.mean_function.layer.kernel.numpy()[:, 0], best.x, 2e-3)
