import json
import os
import shutil
from pathlib import Path

import examples
import gpflow
import keras
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels, likelihoods
from gpflow.kernels import Matern32
from gpflow.utilities import parameter_dict
from support import assert_close, series

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovVGP
from tfp_stgp.persistence.decoding import Decoder
from tfp_stgp.persistence.encoding import Encoder

SAVED = Path(__file__).parent / "saved"
X, Y = series()


def saved_models():
    """Yield each saved folder. Those of a kind that an earlier version has too are `slow`."""
    kinds = set()
    for folder in (x.parent for x in sorted(SAVED.rglob("model.json"))):
        marks = [pytest.mark.slow] if folder.name in kinds else []
        kinds.add(folder.name)
        yield pytest.param(folder, marks=marks, id=f"{folder.parent.name}-{folder.name}")


@pytest.mark.parametrize("folder", list(saved_models()))
def test_every_released_format_opens(folder):
    expected = json.loads((folder.parent / "answers.json").read_text())[folder.name]
    assert_close(examples.answers(stgp.load(folder)), expected)


def test_a_round_trip_keeps_everything(tmp_path):
    for name, model in examples.build().items():
        stgp.save(model, tmp_path / name)
        loaded = stgp.load(tmp_path / name)
        assert type(loaded) is type(model)
        assert examples.answers(loaded) == examples.answers(model)
        assert len(loaded.trainable_variables) == len(model.trainable_variables)
        assert parameter_dict(loaded).keys() == parameter_dict(model).keys()
        np.testing.assert_array_equal(loaded.data[1], model.data[1])


def test_training_goes_on_from_a_checkpoint_after_ctrl_c(tmp_path):
    def interrupt(step, loss):
        losses.append(loss)
        if step == 5:
            raise KeyboardInterrupt

    model, losses = MarkovVGP((X, Y > 0), Matern32(), likelihoods.Bernoulli()), []
    with pytest.raises(KeyboardInterrupt):
        callbacks = [stgp.training.Checkpoint(tmp_path / "model"), interrupt]
        stgp.fit(model, callbacks=callbacks, progress=False)
    history = stgp.fit(stgp.load(tmp_path / "model"), progress=False)
    assert_close(history.loss[0], losses[-1])
    assert history.converged and history.loss[-1] < losses[-1]


def copied(value):
    encoder = Encoder()
    root = encoder(value, "value")
    objects = json.loads(json.dumps(encoder.objects, allow_nan=False))
    return Decoder(objects, encoder.arrays, {})(root)


def test_the_kernels_and_likelihoods_of_both_libraries():
    ours, rows = stgp.kernels, np.abs(X[:5])
    for kernel in (
        kernels.Periodic(kernels.RBF(), 3.0) * kernels.Cosine()
        + kernels.White()
        + kernels.Constant(),
        kernels.ArcCosine() + kernels.Polynomial(2) + kernels.RationalQuadratic(),
        kernels.ChangePoints([Matern32(), kernels.Matern12()], [2.0]),
        kernels.LinearCoregionalization([Matern32(), kernels.Matern52()], np.eye(2) + 0.1),
        kernels.SharedIndependent(Matern32(active_dims=slice(0, 1)), 2),
        ours.Approximate(kernels.RBF(), 6) + ours.Matern72() + ours.Wiener(origin=-1.0),
        ours.Celerite() + ours.DampedOscillator() + ours.CauchySpectralMixture([1.0], [2.0], [3.0]),
        ours.MultioutputSpectralMixture([[1.0, 2.0]], [0.3], [3.0], [[0.0, 1.0]]),
        ours.LEG(np.eye(2), np.tri(2), np.ones((1, 2))),
    ):
        np.testing.assert_array_equal(copied(kernel)(rows), kernel(rows))
    for likelihood in (
        likelihoods.Gaussian(scale=gpflow.functions.Polynomial(2)),
        likelihoods.StudentT(df=5.0),
        likelihoods.Poisson(binsize=2.0),
        likelihoods.Gamma(tf.nn.softplus),
        likelihoods.Beta(),
        likelihoods.MultiClass(2),
        likelihoods.HeteroskedasticTFPConditional(tfp.distributions.Laplace),
        stgp.likelihoods.Product(),
        stgp.likelihoods.Poisson(exposure=3.0),
        stgp.likelihoods.MultivariateGaussian([[0.5]]),
    ):
        F = np.tile(rows, (1, likelihood.latent_dim or 1))
        moments = [
            x.predict_mean_and_var(rows, F / 9, F / 9) for x in (copied(likelihood), likelihood)
        ]
        np.testing.assert_array_equal(*moments)


def test_shared_parameters_stay_shared_and_extreme_ones_survive():
    first, second = Matern32(), Matern32()
    second.lengthscales = first.lengthscales
    first.variance = gpflow.Parameter(
        0.5, transform=tfp.bijectors.Sigmoid(np.float64(0.1), np.float64(0.9))
    )
    first.variance.unconstrained_variable.assign(80.0)
    first, second = copied(first + second).kernels
    assert first.lengthscales is second.lengthscales
    assert first.variance.unconstrained_variable == 80.0


class Scaled(gpflow.mean_functions.MeanFunction):
    def __init__(self, function):
        super().__init__()
        self.function, self.scale = function, gpflow.Parameter(2.0)

    def __call__(self, X):
        return self.scale * self.function(X)


def wave(X):
    return tf.sin(X)


class Doubling(keras.layers.Layer):
    def call(self, x):
        return 2 * x


def test_own_classes_are_passed_in(tmp_path):
    network = keras.Sequential([keras.Input([1]), keras.layers.Dense(1), Doubling()])
    for mean, custom in ((Scaled(wave), [Scaled, wave]), (network, [Doubling])):
        model = MarkovGPR((X, Y), Matern32(), mean)
        stgp.save(model, tmp_path)
        with pytest.raises(ValueError, match=rf"custom_objects=\[{custom[0].__name__}"):
            stgp.load(tmp_path)
        assert stgp.load(tmp_path, custom).training_loss() == model.training_loss()


def test_a_lambda_is_named_and_nothing_is_written(tmp_path):
    with pytest.raises(TypeError, match="model.mean_function.function, because it is a lambda"):
        stgp.save(MarkovGPR((X, Y), Matern32(), Scaled(lambda X: X)), tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(SAVED / "1" / "gpr", tmp_path / "model"))


def edit(folder, old, new):
    text = (folder / "model.json").read_text()
    assert old in text
    (folder / "model.json").write_text(text.replace(old, new))


def cut(path):
    path.write_bytes(path.read_bytes()[:300])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda x: cut(x / "model.json"), "model.json is truncated"),
        (lambda x: cut(next(x.glob("*.npz"))), "npz is missing, truncated"),
        (lambda x: (x / "model.json").write_text("[1]"), "some other program's"),
        (lambda x: (x / "model.json").unlink(), "not a model saved by"),
        (lambda x: edit(x, '"version": 1', '"version": 99'), "version 99, which is newer"),
        (lambda x: edit(x, "gpflow.kernels.Matern32", "os.getcwd"), "cannot be built"),
        (lambda x: edit(x, '"keras.layers"', '"antigravity"'), "not in `custom_objects`"),
        (lambda x: edit(x, '"float": "float64"', '"float": "float32"'), "set_default_float"),
    ],
)
def test_bad_files_say_what_is_wrong(folder, damage, message):
    damage(folder)
    with pytest.raises(ValueError, match=message):
        stgp.load(folder)


def test_other_peoples_files_are_left_alone(tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    for write in (stgp.save, stgp.export):
        for path in (tmp_path, tmp_path / "thesis.txt"):
            with pytest.raises(FileExistsError, match="another path"):
                write(MarkovGPR((X, Y), Matern32()), path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("failing", range(6))
def test_an_interrupted_save_leaves_one_model_whole(folder, failing, monkeypatch):
    calls = iter(range(99))

    def fragile(function):
        def call(*arguments):
            if next(calls) == failing:
                raise KeyboardInterrupt
            return function(*arguments)

        return call

    model = MarkovGPR((X, Y), Matern32())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", fragile(os.fsync))
        patch.setattr(Path, "replace", fragile(Path.replace))
        stgp.save(model, folder)
    assert len(stgp.load(folder).data[0]) == (len(X) if failing == 5 else 16)
    stgp.save(model, folder)
    assert len(list(folder.parent.rglob("*"))) == 4  # The folder, its two files and its lock.
