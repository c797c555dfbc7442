"""What `stgp.fit` and `KerasModel` share: the steppers, and how they back off."""

import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from gpflow.likelihoods import Poisson
from support import assert_close, counts, series

import tfp_stgp as stgp
from tfp_stgp.models import ChunkedGPR, InfiniteLMM, MarkovGPR, MarkovSVGP, MarkovVGP
from tfp_stgp.training import KerasModel

pytestmark = pytest.mark.slow

X, Y = series()
GRID = np.indices((8, 4)).reshape(2, -1).T.astype(float)
FIELD = np.sin(GRID[:, :1] / 2) * np.cos(GRID[:, 1:] / 2)


def sites(cls=MarkovVGP):
    return cls((X, counts(X)), Matern32(), Poisson())


def sparse(cls=MarkovSVGP):
    return cls((X, counts(X)), Matern32(), Poisson(), inducing_times=5)


def mixing(cls=InfiniteLMM):
    return cls((GRID, FIELD), [Matern32()], [Matern32()], 3, approximation="mean_field")


def compiled(model, optimizer=None, **options):
    trainer = KerasModel(model)
    trainer.compile(optimizer or keras.optimizers.Adam(0.05), **options)
    return trainer


def weights(model):
    return np.concatenate([np.ravel(x) for x in KerasModel(model).get_weights()])


@pytest.mark.parametrize("batch_size", [None, 16])
@pytest.mark.thorough(after=1)
def test_keras_fits_a_mixing_model_as_stgp_fit_does(batch_size):
    model, twin, held_out = mixing(), mixing(), (GRID[:5] + 0.3, FIELD[:5])
    logs = compiled(model).fit(batch_size=batch_size, epochs=6, validation_data=held_out, verbose=0)
    steps = 12 if batch_size else 6
    adam = keras.optimizers.Adam(0.05)
    history = stgp.fit(twin, optimizer=adam, max_steps=steps, batch_size=batch_size, progress=False)
    assert abs(model.time_kernels[0].lengthscales - 1) > 0.05
    assert_close(weights(model), weights(twin))
    assert_close(logs.history["val_loss"][-1], -np.mean(twin.predict_log_density(held_out)), 1e-6)
    if not batch_size:
        assert_close(logs.history["loss"], np.divide(history.loss[1:], len(GRID)), 1e-6)
        assert_close(history.loss[-1], model.training_loss())


def test_keras_fits_chunks_as_it_fits_the_whole():
    order = np.argsort(X[:, 0])
    chunks = [(X[rows], Y[rows]) for rows in np.array_split(order, 2)]
    models = ChunkedGPR(chunks, Matern32()), MarkovGPR((X, Y), Matern32())
    chunked, whole = (compiled(x, metrics=["mae"]) for x in models)
    held_out = X[:5] + 0.1, Y[:5]
    logs = [x.fit(epochs=3, validation_data=held_out, verbose=0).history for x in (chunked, whole)]
    for name in ("loss", "val_loss", "val_mae"):
        assert_close(logs[0][name], logs[1][name], 1e-6)
    assert_close(chunked.predict(X, verbose=0), whole.predict(X, verbose=0), 1e-6)
    assert_close(chunked.test_on_batch(X, Y), whole.test_on_batch(X, Y), 1e-6)
    for attempt in (
        lambda: chunked.fit(X, Y),
        lambda: chunked.fit(validation_split=0.2),
        lambda: chunked.train_on_batch(X, Y),
        chunked.evaluate,
    ):
        with pytest.raises(ValueError, match="never holds"):
            attempt()
    with pytest.raises(ValueError, match="minibatches"):
        chunked.fit(batch_size=4)


class Fenced(MarkovGPR):
    """It fails wherever the noise is below `lowest`."""

    lowest = 0.9

    def training_loss(self):
        return super().training_loss() + 0 * tf.sqrt(self.likelihood.variance - self.lowest)


def test_keras_backs_off_as_stgp_fit_does():
    model, twin = (Fenced((X, Y), Matern32()) for _ in range(2))
    trainer = compiled(model, keras.optimizers.SGD(0.1), steps_per_execution=2)
    trainer.fit(steps_per_epoch=4, verbose=0)
    history = stgp.fit(twin, optimizer=keras.optimizers.SGD(0.1), max_steps=4, progress=False)
    assert history.backoffs > 0 and 0.9 < model.likelihood.variance < 0.95
    assert_close(weights(model), weights(twin))
    model.lowest = 2.0
    with pytest.raises(tf.errors.InvalidArgumentError, match="Every step fails numerically"):
        trainer.fit(verbose=0)
    assert_close(weights(model), weights(twin))


def test_a_parameter_may_change_between_keras_steps():
    model, twin = (MarkovGPR((X, Y), Matern32()) for _ in range(2))
    trainer = compiled(model, keras.optimizers.SGD(0.01))
    trainer.train_on_batch(X, Y)
    model.kernel.lengthscales.assign(3.0)
    KerasModel(twin).set_weights(trainer.get_weights())
    assert_close(trainer.train_on_batch(X, Y), twin.training_loss() / len(X), 1e-6)
    stgp.fit(twin, optimizer=keras.optimizers.SGD(0.01), max_steps=1, progress=False)
    assert_close(weights(model), weights(twin))


def test_keras_can_run_eagerly():
    class Watched(MarkovGPR):
        def training_loss(self):
            seen.append((loss := super().training_loss()).numpy())
            return loss

    seen = []
    trainer = compiled(Watched((X, Y), Matern32()), run_eagerly=True)
    assert_close(
        trainer.fit(epochs=2, verbose=0).history["loss"], np.divide(seen[:2], len(X)), 1e-6
    )


def overriding(base, name, factor):
    def method(self):
        value = getattr(base, name)(self)
        return value if factor is None else factor * value

    return type("Custom", (base,), {name: method})


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("build", "base", "name", "batch_size"),
    [
        (sites, MarkovVGP, "training_loss", None),
        (sparse, MarkovSVGP, "maximum_log_likelihood_objective", 10),
        (mixing, InfiniteLMM, "elbo", None),
    ],
)
def test_a_loss_that_would_be_ignored_is_refused(build, base, name, batch_size):
    model = build(overriding(base, name, 0.5))
    before = weights(model)
    with pytest.raises(TypeError, match=f"overrides `{name}`.*log_prior_density"):
        stgp.fit(model, batch_size=batch_size, progress=False)
    with pytest.raises(TypeError, match=f"overrides `{name}`"):
        compiled(model).fit(batch_size=batch_size, verbose=0)
    assert_close(weights(model), before)


def test_an_override_that_changes_nothing_is_accepted_and_a_prior_is_honoured():
    class Pinned(overriding(MarkovVGP, "training_loss", None)):
        def log_prior_density(self):
            return -1e4 * (self.kernel.lengthscales - 2) ** 2

    history = stgp.fit(model := sites(Pinned), progress=False)
    assert_close(model.kernel.lengthscales, 2, 1e-2)
    assert_close(history.loss[-1], model.training_loss())


def line(slope):
    start = keras.initializers.Constant(slope)
    layer = keras.layers.Dense(1, use_bias=False, kernel_initializer=start, dtype="float64")
    layer.build((None, 1))
    return layer


class Lines(gpflow.functions.MeanFunction):
    def __init__(self):
        super().__init__()
        last = line(0.2)
        self.named = {"first": line(0.3), "again": last}
        self.nested = [[line(0.4)]]
        self.flat, self.last = [line(0.1)], last

    def __call__(self, X):
        return sum(x(X) for x in (self.named["first"], self.nested[0][0], self.flat[0], self.last))


def slopes(model):
    return [x.item() for x in KerasModel(model).get_weights() if x.ndim == 2]


def test_layers_in_dicts_and_nested_lists_train_and_come_last():
    model = MarkovGPR((X, Y), Matern32(), Lines())
    assert_close(slopes(model), [0.1, 0.2, 0.3, 0.4], 1e-6)
    stgp.fit(model, max_steps=2, progress=False)
    moves = np.subtract(slopes(model), [0.1, 0.2, 0.3, 0.4])
    assert abs(moves[0]) > 0.01
    assert_close(moves, np.full(4, moves[0]), 1e-6)  # Each has the same gradient.


def test_an_older_weight_file_without_nested_layers_loads():
    model = MarkovGPR((X, Y), Matern32(), Lines())
    values = [np.array(1.0)] * 3 + [np.array([[5.0]]), np.array([[6.0]])]
    with pytest.warns(UserWarning) as caught:
        KerasModel(model).load_own_variables({str(i): x for i, x in enumerate(values)})
    assert "left out layers" in str(caught[0].message)
    assert_close(slopes(model), [5.0, 6.0, 0.3, 0.4], 1e-6)
