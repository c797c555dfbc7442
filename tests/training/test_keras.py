import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from gpflow.kernels import Matern32, SquaredExponential
from support import assert_close, counts, dense_twin, scattered, series

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovSGPR, MarkovVGP
from tfp_stgp.training import KerasModel

pytestmark = pytest.mark.slow

X, Y = series()
QUIET = {"verbose": 0}


def regression():
    return MarkovGPR((X, Y), Matern32())


def poisson():
    return MarkovVGP((X, counts(X)), Matern32(), gpflow.likelihoods.Poisson())


def compiled(model, rate=0.05, **options):
    adapter = KerasModel(model)
    adapter.compile(keras.optimizers.Adam(rate), **options)
    return adapter


def values(model):
    return [variable.numpy() for variable in model.trainable_variables]


def assert_all_moved(model, before):
    assert all(np.any(old != new) for old, new in zip(before, values(model), strict=True))


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize("optimizers", [keras.optimizers, tf_keras.optimizers])
def test_a_plain_loop_with_site_updates(optimizers):
    model, optimizer = poisson(), optimizers.Adam(0.05)
    before = values(model)

    @tf.function
    def step():
        model.update_sites()
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        gradients = tape.gradient(loss, model.trainable_variables)
        optimizer.apply_gradients(zip(gradients, model.trainable_variables, strict=True))
        return loss

    losses = [step() for _ in range(20)]
    assert losses[-1] < losses[5] < losses[0]
    assert_all_moved(model, before)


@pytest.mark.parametrize("build", [regression, poisson])
@pytest.mark.thorough(after=1)
def test_fit_evaluate_predict_and_keras_own_callbacks(build, tmp_path):
    model = build()
    before, adapter = values(model), compiled(model, metrics=["mae"])
    held_out = X[:9] + 0.1, model.data[1].numpy()[:9][::-1]
    callbacks = [
        keras.callbacks.EarlyStopping(patience=4, restore_best_weights=True),
        keras.callbacks.TensorBoard(str(tmp_path / "logs"), histogram_freq=1),
        keras.callbacks.ModelCheckpoint(
            tmp_path / "best.weights.h5", save_best_only=True, save_weights_only=True
        ),
        keras.callbacks.ModelCheckpoint(tmp_path / "best.keras", save_best_only=True),
    ]
    logs = adapter.fit(epochs=50, validation_data=held_out, callbacks=callbacks, **QUIET).history
    assert len(logs["loss"]) < 50 and logs["loss"][-1] < logs["loss"][0]
    assert_all_moved(model, before)
    best = -np.mean(model.predict_log_density(held_out))
    assert_close(best, min(logs["val_loss"]), 1e-6)
    error = np.mean(np.abs(model.predict_y(held_out[0])[0] - held_out[1]))
    assert_close(adapter.evaluate(*held_out, **QUIET), [best, error], 1e-6)
    assert_close(adapter.predict(X, **QUIET), model.predict_y(X))
    assert list((tmp_path / "logs" / "validation").glob("events.*"))

    fresh = build()
    KerasModel(fresh).load_weights(tmp_path / "best.weights.h5")
    whole = keras.models.load_model(tmp_path / "best.keras", compile=False)
    for restored in (fresh, whole.model):
        assert_close(restored.training_loss(), model.training_loss())


def test_given_data_become_the_models_and_timestamps_keep_their_digits():
    model, late = regression(), X + 1.7e9
    adapter = compiled(model)
    logs = adapter.fit(late, Y, epochs=2, validation_split=0.25, **QUIET).history
    np.testing.assert_array_equal(model.data[0], late[:30])
    assert_close(
        logs["val_loss"][-1], -np.mean(model.predict_log_density((late[30:], Y[30:]))), 1e-6
    )
    assert_close(adapter.predict(late, **QUIET), model.predict_y(late))
    with pytest.raises(ValueError, match="minibatches"):
        adapter.fit(X, Y, batch_size=8)
    with pytest.raises(ValueError, match="leave `loss` out"):
        adapter.compile("adam", "mse")


@pytest.mark.parametrize(("build", "library"), [(regression, keras), (poisson, tf_keras)])
def test_stgp_fit_takes_the_same_callbacks(build, library, tmp_path):
    model = build()
    held_out = X[:9] + 0.1, model.data[1].numpy()[:9][::-1]
    callbacks = [
        library.callbacks.EarlyStopping(patience=2, restore_best_weights=True),
        keras.callbacks.TensorBoard(str(tmp_path)),
        keras.callbacks.ModelCheckpoint(tmp_path / "last.weights.h5", save_weights_only=True),
        keras.callbacks.CSVLogger(tmp_path / "log.csv"),
    ]
    history = stgp.fit(model, callbacks=callbacks, validation_data=held_out, progress=False)
    assert history.message == "a callback asked to stop"
    assert_close(-np.mean(model.predict_log_density(held_out)), min(history.val_loss[1:]))
    assert_close(
        np.loadtxt(tmp_path / "log.csv", delimiter=",", skiprows=1)[:, 1], history.mean_loss[1:]
    )
    assert list((tmp_path / "train").glob("events.*")) and (tmp_path / "last.weights.h5").exists()


def network(outputs, library=keras):
    return library.Sequential([library.layers.Dense(3, "tanh"), library.layers.Dense(outputs)])


@pytest.mark.parametrize("train", ["stgp", "keras"])
@pytest.mark.thorough(after=1)
def test_networks_train_with_the_rest(train):
    keras.utils.set_random_seed(0)
    mean, features = network(1), network(2)
    space = stgp.kernels.FeatureMap(SquaredExponential(), features)
    model = MarkovSGPR(
        scattered(), stgp.kernels.Separable(Matern32(), space), 4, mean_function=mean
    )
    assert len(model.trainable_variables) == 4 + 4 + 6
    features.layers[1].bias.trainable = False  # A stationary kernel cannot feel it.
    before, snapshot, rows = values(model), model.posterior(), scattered()[0]
    expected = model.predict_f(rows)
    if train == "stgp":
        stgp.fit(model, max_steps=3, progress=False)
    else:
        compiled(model).fit(epochs=3, **QUIET)
    assert len(before) == 13
    assert_all_moved(model, before)
    assert_close(snapshot.predict_f(rows), expected)
    assert_close(model.mean_function(rows), mean(rows), 1e-6)


class Warped(gpflow.mean_functions.MeanFunction):
    def __init__(self):
        super().__init__()
        self.layers = [keras.layers.Dense(1, dtype="float64")]

    def __call__(self, X):
        return self.layers[0](X)


@pytest.mark.parametrize("mean", [Warped, lambda: network(1, tf_keras)])
def test_networks_in_own_classes_and_from_tf_keras(mean):
    model = MarkovGPR((X, Y), Matern32(), mean())
    before, snapshot, expected = values(model), model.posterior(), dense_twin(model).predict_f(X)
    stgp.fit(model, max_steps=2, progress=False)
    assert len(before) > 4
    assert_all_moved(model, before)
    assert_close(snapshot.predict_f(X), expected)


@pytest.mark.parametrize("build", [regression, poisson])
@pytest.mark.thorough(after=1)
def test_single_batches_use_their_data(build):
    model, twin = build(), build()
    adapter, other = compiled(model), (X, model.data[1].numpy()[::-1])
    adapter.predict_on_batch(X), adapter.test_on_batch(*other)
    with pytest.warns(UserWarning, match="replaced the model's data"):
        losses = [adapter.train_on_batch(*other) for _ in range(3)]
    assert_close(losses, compiled(twin).fit(*other, epochs=3, **QUIET).history["loss"], 1e-6)
    assert_close(adapter.predict_on_batch(X), twin.predict_y(X))
    assert_close(adapter.test_on_batch(*other), -np.mean(twin.predict_log_density(other)), 1e-6)


def test_what_would_be_ignored_is_refused():
    adapter, weights = compiled(regression()), np.ones(len(X))
    for method in (adapter.fit, adapter.evaluate, adapter.train_on_batch, adapter.test_on_batch):
        with pytest.raises(ValueError, match="cannot be weighted"):
            method(X, Y, sample_weight=weights)
        with pytest.raises(ValueError, match="both `x` and `y`"):
            method(None, Y)
    with pytest.raises(ValueError, match="cannot be weighted"):
        adapter.fit(validation_data=(X, Y, weights))


def test_a_callback_may_predict():
    adapter, seen = compiled(regression()), []
    watch = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda *_: seen.append(adapter.predict(X, **QUIET))
    )
    adapter.fit(epochs=2, callbacks=[watch], **QUIET)
    assert_close(seen[1], adapter.model.predict_y(X))


def test_keras_callbacks_on_a_gpflow_model():
    model, held_out = gpflow.models.GPR((X, Y), Matern32()), (X[:9] + 0.1, Y[:9][::-1])
    stop = keras.callbacks.EarlyStopping(patience=2, restore_best_weights=True)
    history = stgp.fit(model, callbacks=[stop], validation_data=held_out, progress=False)
    assert history.message == "a callback asked to stop"
    assert_close(-np.mean(model.predict_log_density(held_out)), min(history.val_loss[1:]))


def test_a_strategy_that_cannot_work_is_refused(monkeypatch):
    model, strategy = regression(), tf.distribute.MirroredStrategy(["CPU:0"])
    with strategy.scope():
        outside, inside = compiled(model), compiled(regression())
    with pytest.raises(ValueError, match="outside the strategy's scope"):
        outside.fit(**QUIET)
    assert_close(inside.fit(**QUIET).history["loss"], [model.training_loss() / len(X)], 1e-6)
    # A second device cannot be made once TensorFlow has started.
    monkeypatch.setattr(type(strategy), "num_replicas_in_sync", 2)
    for method in (inside.fit, inside.evaluate, inside.train_on_batch, inside.test_on_batch):
        with pytest.raises(ValueError, match="outside the strategy's scope"):
            method(X[:3], Y[:3])
    with pytest.raises(ValueError, match="outside the strategy's scope"):
        inside.predict_on_batch(X)


def test_another_backend_is_refused(monkeypatch):
    model, layer, optimizer = regression(), network(1), keras.optimizers.Adam()
    monkeypatch.setattr(keras.backend, "backend", lambda: "jax")
    for attempt in (
        lambda: KerasModel(model),
        lambda: MarkovGPR((X, Y), Matern32(), layer),
        lambda: stgp.fit(model, optimizer=optimizer),
    ):
        with pytest.raises(ValueError, match="KERAS_BACKEND=tensorflow"):
            attempt()
