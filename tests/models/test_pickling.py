"""Every model survives `pickle` and `deepcopy`, new or used, and in another process."""

import copy
import pickle
import subprocess
import sys

import gpflow
import keras
import numpy as np
import pytest
import small_tables
import tensorflow as tf
import tf_keras
from gpflow.kernels import Matern32, White
from gpflow.likelihoods import Poisson
from support import assert_close, counts, dense_twin, separable, stations

import tfp_stgp as stgp
from tfp_stgp import models
from tfp_stgp.training import KerasModel

pytestmark = pytest.mark.slow

X, Y = stations(30)
X, Y = X[np.argsort(X[:, 0])], Y[np.argsort(X[:, 0])]
LATER = X[-3:] + [1.0, 0, 0]
CHUNKS = tf.data.Dataset.from_tensor_slices((X, Y)).batch(20)


def network(library=keras):
    layers = library.layers
    return library.Sequential([layers.Dense(3, "tanh"), layers.Dropout(0.2), layers.Dense(1)])


BUILDERS = {
    "MarkovGPR": lambda: models.MarkovGPR((X, Y), separable(), network()),
    "VecchiaGPR": lambda: models.VecchiaGPR((X, Y), separable() + White(0.1), neighbours=5),
    "ChunkedGPR": lambda: models.ChunkedGPR(CHUNKS, separable()),
    "MarkovSGPR": lambda: models.MarkovSGPR((X, Y), separable(), 3),
    "MarkovVGP": lambda: models.MarkovVGP((X, counts(X)), separable(), Poisson()),
    "MarkovSVGP": lambda: models.MarkovSVGP(
        (X, counts(X)), separable(), Poisson(), 3, mean_field=True
    ),
    "VecchiaVGP": lambda: models.VecchiaVGP((X, counts(X)), separable(), Poisson(), neighbours=5),
    "InfiniteLMM": lambda: models.InfiniteLMM((X, Y), [Matern32()], [Matern32()], 3),
    "AveragedGPR": lambda: models.AveragedGPR((X, Y), num_kernels=8, num_members=4),
    "list of chunks": lambda: models.ChunkedGPR([(X, Y)], separable()),
    "tf_keras": lambda: models.MarkovGPR((X, Y), separable(), network(tf_keras)),
}


def copies(value):
    return pickle.loads(pickle.dumps(value)), copy.deepcopy(value)


def test_every_public_model_is_listed():
    assert set(models.__all__) - {"Posterior"} <= set(BUILDERS)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.thorough(after=3)
def test_a_model_and_its_posterior_before_and_after_use(name):
    model = BUILDERS[name]()
    new, loss = copies(model), model.training_loss()
    if hasattr(model, "update_sites"):
        model.update_sites(3)
    expected, used = model.predict_y(LATER), copies(model)
    snapshots = []
    if hasattr(model, "posterior"):
        posterior = model.posterior()
        snapshots += copies(posterior)
        posterior.predict_y(LATER)
        snapshots += copies(posterior)
    for variable in model.trainable_variables:
        variable.assign_add(tf.ones_like(variable))
    for other in new:
        assert len(other.trainable_variables) == len(model.trainable_variables)
        assert_close(other.training_loss(), loss)
    for other in (*used, *snapshots):
        assert_close(other.predict_y(LATER), expected)


def test_a_copied_network_trains_and_keeps_what_was_frozen():
    model = BUILDERS["MarkovGPR"]()
    gpflow.set_trainable(model.kernel, False)
    model.mean_function.weights[-1]._trainable = False  # as `gpflow.set_trainable` does
    others = copies(model)
    for each in (model, *others):
        assert len(each.trainable_variables) == 4
        stgp.fit(each, optimizer=keras.optimizers.SGD(0.01), max_steps=2, progress=False)
    for other in others:
        assert_close(other.posterior().predict_f(X), dense_twin(model).predict_f(X))


@pytest.mark.thorough
def test_a_posterior_after_many_updates():
    times = np.arange(400.0)[:, None] / 10
    model = models.MarkovGPR((times, np.sin(times)), Matern32())
    posterior = models.MarkovGPR((times[:2], np.sin(times[:2])), Matern32()).posterior()
    for time in times[2:-1, None]:
        posterior = posterior.update(time, np.sin(time))
    for other in copies(posterior):
        other = other.update(times[-1:], np.sin(times[-1:]))
        assert_close(other.predict_f(times[::50]), dense_twin(model).predict_f(times[::50]))


def test_a_dataset_that_calls_python_stays_behind():
    chunks = tf.data.Dataset.from_generator(lambda: [(X, Y)], output_signature=CHUNKS.element_spec)
    model = models.ChunkedGPR(chunks, separable())
    other = pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="Set `model.dataset`"):
        other.training_loss()
    other.dataset = chunks
    assert_close(other.training_loss(), model.training_loss())


class Shrinking(keras.optimizers.schedules.LearningRateSchedule):
    def __call__(self, step):
        return 0.1 / tf.cast(step + 1, tf.float32)

    def get_config(self):
        return {}


def test_a_keras_model_carries_on_where_it_was():
    trainer = KerasModel(models.MarkovGPR((X, Y), Matern32(active_dims=[0])))
    assert not any(other.compiled for other in copies(trainer))
    trainer.compile(keras.optimizers.Adam(Shrinking()), metrics=["mae"])
    new = copies(trainer)
    first = trainer.fit(epochs=2, verbose=0).history["loss"]
    used = copies(trainer)
    second = trainer.fit(epochs=3, verbose=0).history["loss"]
    assert_close(new[0].fit(epochs=2, verbose=0).history["loss"], first)
    for other in used:
        assert_close(other.fit(epochs=3, verbose=0).history["loss"], second)
        assert_close(other.evaluate(X, Y, verbose=0), trainer.evaluate(X, Y, verbose=0))


_WORKER = """
import pickle, sys
jobs = pickle.load(sys.stdin.buffer)
results = [getattr(value, method)(rows) for value, method, rows in jobs]
pickle.dump(results, open(sys.argv[1], "wb"))
"""


@pytest.mark.thorough
def test_another_process_gives_the_same_answers(tmp_path):
    table, cells = small_tables.fitted(), small_tables.cells()
    built = [BUILDERS[name]() for name in ("MarkovGPR", "VecchiaGPR", "ChunkedGPR")]
    jobs = [(x, "predict_y", LATER) for x in (*built, *(x.posterior() for x in built))]
    jobs += [(KerasModel(built[0]), "predict_on_batch", LATER), (table, "predict", cells)]
    *expected, frame = (getattr(value, method)(rows) for value, method, rows in jobs)
    command = [sys.executable, "-c", _WORKER, tmp_path / "results"]
    subprocess.run(command, input=pickle.dumps(jobs), check=True)
    *found, found_frame = pickle.loads((tmp_path / "results").read_bytes())
    assert_close(found, expected)
    for other in (found_frame, copy.deepcopy(table).predict(cells)):
        assert_close(other.select_dtypes("number"), frame.select_dtypes("number"))
