"""A `tf.data` pipeline gives each of its rows once, and is never read for ever."""

import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from support import assert_close, dense_twin, series

from tfp_stgp.inference.data import pipelines
from tfp_stgp.models import ChunkedGPR, MarkovGPR
from tfp_stgp.training import KerasModel, keras_rows

Dataset = tf.data.Dataset
X, Y = (np.vstack([part, part[:3]]) for part in series(20))  # Three rows really are repeated.
ROWS = Dataset.from_tensor_slices((X, Y))
SPEC = (tf.TensorSpec([None, 1], tf.float64),) * 2


def generated(batches):
    return Dataset.from_generator(batches, output_signature=SPEC)


def columns(*parts):
    return [Dataset.from_tensor_slices(part) for part in parts]


def rows_read(dataset):
    found = keras_rows.checked_rows(MarkovGPR((X, Y), Matern32()), dataset, None)
    return sorted(np.hstack(found).tolist())


PIPELINES = {
    "plain": lambda: ROWS.batch(5),
    "twice": lambda: ROWS.batch(5).repeat(2),
    "for ever": lambda: ROWS.batch(5).repeat().prefetch(1),
    "shuffled": lambda: ROWS.cache().repeat().shuffle(50).batch(5, drop_remainder=True),
    "nested": lambda: ROWS.repeat(2).batch(4, num_parallel_calls=2).repeat(3).unbatch().batch(7),
    "mapped": lambda: ROWS.map(lambda x, y: (y, x)).repeat().map(lambda y, x: (x, y), 2).batch(5),
    "filtered": lambda: ROWS.repeat().filter(lambda x, y: x[0] > -1).batch(5),
    "taken": lambda: ROWS.repeat().take(99).batch(5).with_options(tf.data.Options()),
    "files": lambda: Dataset.range(1).repeat().interleave(lambda _: ROWS, 1).batch(5),
    "joined": lambda: ROWS.take(9).repeat(2).concatenate(ROWS.skip(9)).batch(5),
    "zipped": lambda: Dataset.zip(*(x.repeat() for x in columns(X, Y))).batch(5),
    "constant": lambda: (
        Dataset.zip(ROWS, Dataset.range(1).repeat()).map(lambda row, _: row).batch(5)
    ),
    "generator": lambda: generated(lambda: [(X, Y)]),
    "repeated generator": lambda: generated(lambda: [(X, Y)]).repeat(),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_each_row_is_read_once(name):
    assert rows_read(PIPELINES[name]()) == sorted(np.hstack([X, Y]).tolist())


def test_a_stage_that_blurs_the_passes_is_refused():
    with pytest.raises(ValueError, match="Skip stage after `repeat`.*Leave out `repeat`"):
        rows_read(ROWS.repeat(2).skip(3).batch(5))


def test_a_source_that_may_never_end_is_given_up(monkeypatch):
    monkeypatch.setattr(pipelines, "MOST_ELEMENTS", 10)
    cycle = generated(lambda: itertools.repeat((X, Y)))
    for endless in (
        cycle,
        Dataset.range(1).flat_map(lambda _: ROWS.repeat()).batch(5),
        Dataset.counter().map(lambda _: (X, Y)),
        Dataset.counter().filter(lambda i: i > 0).map(lambda _: (X, Y)),
    ):
        with pytest.raises(ValueError, match=r"never end.*dataset\.take"):
            rows_read(endless)
    assert len(rows_read(cycle.take(11))) == 11 * len(X)
    assert len(rows_read(ROWS.filter(lambda x, y: x[0] > -1).batch(1))) == len(X)
    onwards = generated(lambda: ((X + 20 * i, Y) for i in itertools.count()))
    with pytest.raises(ValueError, match="never end"):
        ChunkedGPR(onwards, Matern32()).training_loss()
    monkeypatch.setattr(keras_rows, "_MAX_BYTES", X.nbytes)
    with pytest.raises(ValueError, match="after 1 batches"):
        rows_read(cycle)


def test_repeated_chunks_count_once():
    order = np.argsort(X[:, 0])
    model = ChunkedGPR(
        Dataset.from_tensor_slices((X[order], Y[order])).batch(9).repeat(), Matern32()
    )
    assert_close(model.training_loss(), dense_twin(MarkovGPR((X, Y), Matern32())).training_loss())
    assert model.row_count == len(X)


@pytest.mark.slow
def test_keras_takes_an_endless_dataset_everywhere():
    model, endless = MarkovGPR((X[:5], Y[:5]), Matern32()), ROWS.batch(5).repeat()
    start = dense_twin(MarkovGPR((X, Y), Matern32())).training_loss() / len(X)
    trainer, losses = KerasModel(model), []
    trainer.compile(keras.optimizers.Adam(0.05))
    watch = keras.callbacks.LambdaCallback(on_batch_end=lambda _, logs: losses.append(logs["loss"]))
    options = {"validation_data": endless, "validation_steps": 2, "callbacks": [watch]}
    logs = trainer.fit(endless, steps_per_epoch=3, verbose=0, **options).history
    assert trainer.optimizer.iterations == 3
    assert_close(losses[0], start, 1e-6)
    dense = dense_twin(model)
    scores = -dense.predict_log_density((X, Y)).numpy()
    assert_close(logs["val_loss"], [scores[:10].mean()], 1e-6)
    assert_close(trainer.evaluate(endless, verbose=0), scores.mean(), 1e-6)
    assert_close(trainer.predict(endless, steps=2, verbose=0), dense.predict_y(X[:10]))
    with pytest.raises(ValueError, match="never ends"):
        trainer.predict(endless, verbose=0)
