"""Weight files and backups. Those in weights/ were written by 5073918, and must not change."""

from pathlib import Path

import gpflow
import keras
import numpy as np
import pytest
import tf_keras
from gpflow.kernels import Matern12, Matern32
from gpflow.likelihoods import Gaussian
from support import assert_close, counts, series

import tfp_stgp as stgp
from tfp_stgp.models import MarkovGPR, MarkovVGP
from tfp_stgp.training import KerasModel

OLD = Path(__file__).with_name("weights")
SAVED = [2.0, 7.0, 0.05]


def small(values=(1.0, 1.0, 1.0), frozen=None, build=MarkovGPR):
    X = np.linspace(0, 5, 6)[:, None]
    model = build((X, np.sin(X)), Matern12(*values[:2]), likelihood=Gaussian(values[2]))
    if frozen is not None:
        gpflow.set_trainable(parameters(model)[frozen], False)
    return model


def parameters(model):
    return model.kernel.variance, model.kernel.lengthscales, model.likelihood.variance


def assert_restored(model):
    assert_close([x.numpy() for x in parameters(model)], SAVED)


@pytest.mark.parametrize("build", [MarkovGPR, MarkovVGP])
@pytest.mark.parametrize(("then", "now"), [(1, None), (None, 0), (0, 1)])
def test_freezing_does_not_move_weights(build, then, now, tmp_path):
    source = KerasModel(small(SAVED, then, build))
    for name in ("a.weights.h5", "a.keras"):
        (source.save if name == "a.keras" else source.save_weights)(tmp_path / name)
        KerasModel(model := small(frozen=now, build=build)).load_weights(tmp_path / name)
        assert_restored(model)
    KerasModel(model := small(frozen=now, build=build)).set_weights(source.get_weights())
    assert_restored(model)


@pytest.mark.parametrize(
    ("name", "frozen", "build"),
    [
        ("trainable", None, MarkovGPR),
        ("trainable", 2, MarkovGPR),
        ("frozen", 1, MarkovGPR),
        ("sites", 1, MarkovVGP),
    ],
)
def test_old_files_load(name, frozen, build):
    model = small(frozen=frozen, build=build)
    with pytest.warns(UserWarning, match="older format"):
        KerasModel(model).load_weights(OLD / f"{name}.weights.h5")
    assert_restored(model)
    if name == "sites":
        assert_close(model.site_store.shift[0, 0], np.arange(6.0))


@pytest.mark.parametrize("build", [MarkovGPR, MarkovVGP])
def test_a_file_that_does_not_fit_changes_nothing(build):
    model = small(build=build)
    with pytest.raises(ValueError, match="same parameters frozen"):
        KerasModel(model).load_weights(OLD / "sites.weights.h5")
    assert_close([x.numpy() for x in parameters(model)], np.ones(3))


def regression():
    return MarkovGPR(series(), Matern32())


def poisson():
    X = series()[0]
    return MarkovVGP((X, counts(X)), Matern32(), gpflow.likelihoods.Poisson())


def dense():
    return gpflow.models.GPR(series(), Matern32())


class Crash(keras.callbacks.Callback):
    def on_epoch_end(self, epoch, logs=None):
        if epoch == 3:
            raise RuntimeError("the power failed")


@pytest.mark.parametrize(
    ("build", "optimizer"),
    [
        (regression, lambda: None),
        (dense, lambda: keras.optimizers.Adam(0.1)),
        (dense, lambda: tf_keras.optimizers.Adam(0.1)),
        (poisson, lambda: None),
    ],
)
@pytest.mark.thorough(after=3)
def test_a_fit_resumes_from_its_backup(build, optimizer, tmp_path):
    def fit(model, *others):
        callbacks = [keras.callbacks.BackupAndRestore(tmp_path / "backup"), *others]
        return stgp.fit(
            model, optimizer=optimizer(), max_steps=6, callbacks=callbacks, progress=False
        )

    first, epochs = build(), []
    with pytest.raises(RuntimeError, match="power"):
        fit(first, Crash())
    history = fit(
        build(), keras.callbacks.LambdaCallback(on_epoch_end=lambda i, _: epochs.append(i))
    )
    assert_close(history.loss[0], first.training_loss())
    assert epochs == [4, 5] and not (tmp_path / "backup").exists()
    if isinstance(optimizer(), keras.optimizers.Optimizer):
        whole = stgp.fit(build(), optimizer=optimizer(), max_steps=6, progress=False)
        assert_close(history.loss, whole.loss[4:])


@pytest.mark.thorough
def test_keras_fit_resumes_with_the_restored_sites(tmp_path):
    def fit(model, *others):
        trainer = KerasModel(model)
        trainer.compile(keras.optimizers.SGD(0.0))
        callbacks = [keras.callbacks.BackupAndRestore(tmp_path / "backup"), *others]
        return trainer.fit(epochs=5, callbacks=callbacks, verbose=0).history["loss"]

    first = poisson()
    first.kernel.lengthscales.assign(5.0)
    with pytest.raises(RuntimeError, match="power"):
        fit(first, Crash())
    first.update_sites()
    first.update_sites()
    assert_close(fit(poisson()), [first.training_loss()], 1e-6)


def test_tf_keras_backups_are_refused(tmp_path):
    with pytest.raises(TypeError, match="Use keras.callbacks.BackupAndRestore"):
        stgp.fit(dense(), callbacks=[tf_keras.callbacks.BackupAndRestore(tmp_path)], progress=False)
