"""Keras's training mode, and the scale of the loss that Keras is told."""

import warnings

import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from gpflow.kernels import Matern32
from gpflow.likelihoods import Poisson
from support import assert_close, counts, dense_twin, series, stations

import tfp_stgp as stgp
from tfp_stgp import models
from tfp_stgp.training import KerasModel, training_mode

pytestmark = pytest.mark.slow

X, Y = series()
X, Y = X[np.argsort(X[:, 0])], Y[np.argsort(X[:, 0])]


def network(library=keras, momentum=0.5, **options):
    layers = library.layers
    first = layers.BatchNormalization(momentum=momentum, dtype="float64")
    rest = layers.Dense(8, "tanh"), layers.Dropout(0.3), layers.Dense(1, **options)
    library.utils.set_random_seed(0)
    return library.Sequential([first, *rest]), first


class Own(gpflow.functions.MeanFunction):
    def __init__(self, layer, **options):
        super().__init__()
        self.layer, self.options = layer, options

    def __call__(self, X):
        return tf.cast(self.layer(X, **self.options), X.dtype)


def adam_steps(model, steps, **options):
    adam = keras.optimizers.Adam(0.02)
    return stgp.fit(model, optimizer=adam, max_steps=steps, progress=False, **options)


@pytest.mark.parametrize("library", [keras, tf_keras])
@pytest.mark.parametrize("wrap", [lambda x: x, Own])
def test_the_loss_is_that_of_batch_statistics_and_predictions_are_not(library, wrap):
    layer = library.layers.BatchNormalization(dtype="float64")
    model = models.MarkovGPR((X, Y), Matern32(), wrap(layer))

    def loss_about(mean, variance):
        residuals = Y - (X - mean) / np.sqrt(variance + layer.epsilon)
        return gpflow.models.GPR((X, residuals), Matern32()).training_loss()

    with training_mode(model):
        assert_close(model.training_loss(), loss_about(X.mean(), X.var()))
    assert_close(layer.moving_mean.numpy(), [0.01 * X.mean()], 1e-6)
    moving = layer.moving_mean.numpy(), layer.moving_variance.numpy()
    assert_close(model.training_loss(), loss_about(*moving))


@pytest.mark.parametrize("library", [keras, tf_keras])
def test_dropout_drops_unless_its_caller_says_not_to(library):
    for options, share in (({}, 0.5), ({"training": False}, 0)):
        mean = Own(library.layers.Dropout(0.5), **options)
        model, ones = models.MarkovGPR((X, Y), Matern32(), mean), tf.ones([4000, 1], tf.float64)
        with training_mode(model):
            assert np.mean(mean(ones) == 0) == pytest.approx(share, abs=0.05)
        assert np.all(mean(ones) == 1)


@pytest.mark.parametrize("library", [keras, tf_keras])
def test_each_evaluation_moves_the_averages_once(library):
    mean, normalisation = network(library)
    model = models.MarkovGPR((X, Y), Matern32(), mean)
    adam_steps(model, 2, validation_data=(X[:5], Y[:5]))
    assert_close(normalisation.moving_mean.numpy(), [(1 - 0.5**3) * X.mean()], 1e-6)
    expected = dense_twin(model).predict_f(X)
    assert_close(model.predict_f(X), expected)
    assert_close(model.posterior().predict_f(X), expected)


def test_the_probe_for_activity_penalties_stays_out_of_the_averages():
    mean, normalisation = network(momentum=0.0)
    model = models.MarkovGPR((X, Y), Matern32(), mean)
    with training_mode(model):
        model.log_prior_density()
    assert normalisation.moving_mean.numpy() == 0


BUILDERS = {
    "sites": lambda mean: models.MarkovVGP((X, counts(X)), Matern32(), Poisson(), mean),
    "regression": lambda mean: models.MarkovGPR((X, Y), Matern32(), mean),
    "neighbours": lambda mean: models.VecchiaGPR((X, Y), Matern32(), mean),
    "neighbours with sites": lambda mean: models.VecchiaVGP(
        (X, counts(X)), Matern32(), Poisson(), mean
    ),
}


@pytest.mark.parametrize(("name", "batch_size"), [*((x, None) for x in BUILDERS), ("sites", 30)])
@pytest.mark.thorough(after=2)
def test_keras_trains_in_training_mode_and_leaves_the_model_ready(name, batch_size):
    mean, normalisation = network()
    model = BUILDERS[name](mean)
    trainer = KerasModel(model)
    trainer.compile(keras.optimizers.Adam(0.02))
    trainer.fit(epochs=12, batch_size=batch_size, verbose=0)
    assert_close(normalisation.moving_mean.numpy(), [X.mean()], 0.2 if batch_size else 1e-3)
    assert_close(trainer.predict(X, verbose=0), model.predict_y(X), 1e-6)
    if "sites" in name:
        assert model.update_sites(0).change < 1e-3


@pytest.mark.thorough
def test_sites_converge_once_the_parameters_stop():
    model = BUILDERS["sites"](network()[0])
    assert adam_steps(model, 3000).converged
    assert model.update_sites(0).change < 1e-6


def test_a_fit_that_needs_a_fixed_objective_says_so():
    mean, normalisation = network()
    space = stgp.kernels.FeatureMap(Matern32(), network()[0])
    for model, optimizer, cause in (
        (BUILDERS["regression"](mean), None, "needs a fixed objective.*Adam"),
        (BUILDERS["sites"](mean), None, "needs a fixed objective.*Adam"),
        (models.ChunkedGPR([(X, Y)], Matern32(), mean_function=mean), "adam", "two passes"),
        (models.MarkovGPR(stations(), stgp.kernels.Separable(Matern32(), space)), "adam", "kernel"),
    ):
        optimizer = optimizer and keras.optimizers.get(optimizer)
        with pytest.warns(UserWarning, match=f"BatchNormalization and Dropout.*{cause}"):
            history = stgp.fit(model, optimizer=optimizer, max_steps=0, progress=False)
        assert_close(history.loss, [model.training_loss()])
    assert normalisation.moving_mean.numpy() == 0
    plain = keras.Sequential([keras.layers.Dense(1), keras.layers.Dropout(0.0)])
    with warnings.catch_warnings(action="error", category=UserWarning):
        stgp.fit(BUILDERS["regression"](plain), max_steps=0, progress=False)


def test_loss_and_val_loss_agree_where_rows_are_independent():
    # So far apart, and with so little signal, each row has the density N(0, 1) seen or unseen.
    times, values = 100.0 * np.arange(40)[:, None], np.where(X < 9, Y, np.nan)
    expected = np.nanmean(0.5 * values**2) + 0.5 * np.log(2 * np.pi)
    data, still = (times, values), keras.optimizers.SGD(0.0)
    trainer = KerasModel(models.MarkovGPR(data, Matern32(1e-12)))
    trainer.compile(still)
    logs = trainer.fit(validation_data=data, verbose=0).history
    assert_close([logs["loss"], logs["val_loss"]], [[expected]] * 2, 1e-6)
    told = keras.callbacks.History()
    options = {"validation_data": data, "callbacks": [told], "progress": False}
    history = stgp.fit(trainer.model, optimizer=still, max_steps=1, **options)
    assert_close([history.mean_loss, history.val_loss], [[expected] * 2] * 2)
    assert_close(told.history["loss"], [expected])
    assert_close(history.loss[0], expected * np.isfinite(values).sum())
