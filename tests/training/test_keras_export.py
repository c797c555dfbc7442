"""`KerasModel.export` gives what Keras's users load, and y may be one-dimensional."""

import subprocess
import sys

import gpflow
import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, series
from test_capabilities import LATER, MODELS

from tfp_stgp.models import MarkovGPR
from tfp_stgp.training import KerasModel, keras_rows

pytestmark = pytest.mark.slow

X, Y = series()
NEW = np.array([[3.3], [-1.0], [40.0]])
QUIET = {"verbose": 0}


def regression():
    return KerasModel(MarkovGPR((X, Y), Matern32()))


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    regression().export(folder)
    return folder


def test_every_way_of_loading_gives_the_dense_answer(exported):
    expected = gpflow.models.GPR((X, Y), Matern32()).predict_y(NEW)
    served = tf.saved_model.load(exported)
    assert_close(served.serve(NEW), expected)
    assert_close(served.serve(NEW.tolist()), expected)
    found = served.signatures["serve"](X=tf.constant(NEW))
    assert_close([found["output_0"], found["output_1"]], expected)
    found = served.signatures["serving_default"](X=tf.constant(NEW))
    assert_close([found["y_mean"], found["y_variance"]], expected)
    layer = keras.layers.TFSMLayer(exported)
    assert_close(layer(NEW), expected, 1e-6)
    assert not layer.trainable_weights
    with pytest.raises(tf.errors.InvalidArgumentError, match="finite"):
        layer(NEW * np.nan)


@pytest.mark.thorough
def test_the_layer_composes_with_others(exported):
    inputs = keras.Input([1], dtype="float64")
    layer = keras.layers.TFSMLayer(exported, "serving_default", dtype="float64")
    network = keras.Model(inputs, layer(inputs)["y_mean"])
    assert_close(network.predict(NEW, **QUIET), regression().predict(NEW, **QUIET)[0], 1e-6)


@pytest.mark.thorough
def test_it_serves_with_tensorflow_alone(exported):
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['tfp_stgp', 'gpflow', 'tf_keras']))\n"
        "import tensorflow as tf; served = tf.saved_model.load(sys.argv[1])\n"
        "print(float(served.serve([[3.3]])[0][0, 0]))"
    )
    output = subprocess.check_output([sys.executable, "-c", program, exported])
    assert_close(float(output), regression().model.predict_y(NEW)[0][0, 0])


@pytest.mark.thorough
def test_timestamps_are_not_rounded_in_silence(tmp_path):
    seconds = 1.7e9 + 60 * X
    model = MarkovGPR((seconds, Y), Matern32(lengthscales=60))
    KerasModel(model).export(tmp_path, verbose=False)
    with pytest.raises(tf.errors.InvalidArgumentError, match="dtype=.*float64"):
        keras.layers.TFSMLayer(tmp_path)(seconds)
    layer = keras.layers.TFSMLayer(tmp_path, dtype="float64")
    assert_close(layer(seconds), model.predict_y(seconds))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "spec",
    [
        tf.TensorSpec([None, 1], "float32", "time"),
        keras.InputSpec("float32", (3, 1), name="time"),
    ],
)
def test_an_input_signature_sets_both_endpoints(spec, tmp_path, capsys):
    trainer, rows = regression(), tf.constant(NEW, tf.float32)
    trainer.export(tmp_path, input_signature=[spec])
    assert "'serve'" in capsys.readouterr().out
    served, expected = tf.saved_model.load(tmp_path), trainer.model.predict_y(rows)
    assert_close(served.serve(rows), expected)
    assert_close(served.signatures["serving_default"](time=rows)["y_mean"], expected[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "signature",
    [[tf.TensorSpec([None, 2])], [tf.TensorSpec([None, 1], "int32")], [tf.TensorSpec([1, 1])] * 2],
)
def test_a_signature_of_other_inputs_is_refused(signature, tmp_path):
    with pytest.raises(ValueError, match="must describe X alone"):
        regression().export(tmp_path / "served", input_signature=signature)
    assert not list(tmp_path.glob("served/*"))


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_every_model_is_served(name, tmp_path):
    model = MODELS[name]()
    KerasModel(model).export(tmp_path, verbose=False)
    served = tf.saved_model.load(tmp_path)
    assert_close(served.serve(LATER), model.predict_y(LATER))


@pytest.mark.thorough
def test_a_trained_network_is_served_as_it_predicts(tmp_path):
    layers = [keras.layers.Dense(4, "tanh"), keras.layers.Dropout(0.5), keras.layers.Dense(1)]
    trainer = KerasModel(MarkovGPR((X, Y), Matern32(), keras.Sequential(layers)))
    trainer.compile(keras.optimizers.Adam(0.05))
    trainer.fit(epochs=3, **QUIET)
    trainer.export(tmp_path, verbose=False)
    layer = keras.layers.TFSMLayer(tmp_path, dtype="float64")
    assert_close(layer(NEW), trainer.predict(NEW, **QUIET), 1e-6)
    assert not layer.trainable_weights


@pytest.mark.parametrize("format", ["onnx", "litert", "openvino", "torch", "keras"])
def test_other_formats_are_refused_with_the_alternative(format, tmp_path):
    with pytest.raises(ValueError, match='Use format="tf_saved_model"'):
        regression().export(tmp_path / "served", format=format)
    assert not list(tmp_path.iterdir())


@given(
    st.lists(st.floats(-9, 9), min_size=1, max_size=5),
    st.sampled_from([list, np.array, pd.Series, lambda y: tf.constant(y, tf.float64)]),
)
def test_a_one_dimensional_y_becomes_a_column(y, form):
    model = gpflow.models.GPR((X, Y), Matern32())
    found = keras_rows.checked_rows(model, X[: len(y)], form(y))[1]
    np.testing.assert_array_equal(found, np.array(y)[:, None])


def test_a_series_in_another_order_still_warns():
    with pytest.warns(UserWarning, match="different orders"):
        keras_rows.checked_rows(regression().model, pd.DataFrame(X), pd.Series(Y[:, 0])[::-1])


@pytest.mark.thorough
def test_every_method_takes_a_one_dimensional_y():
    def results(y):
        trainer, batches = regression(), tf.data.Dataset.from_tensor_slices((X, y)).batch(7)
        trainer.compile(keras.optimizers.Adam(0.05), metrics=["mae"])
        return [
            trainer.fit(X, y, validation_data=(X[:9], y[:9]), **QUIET).history,
            trainer.fit(batches, validation_data=batches, **QUIET).history,
            trainer.train_on_batch(X, y),
            trainer.test_on_batch(X, y),
            trainer.evaluate(X, y, **QUIET),
            trainer.evaluate(batches, **QUIET),
            trainer.fit(X, y, validation_split=0.2, **QUIET).history,
        ]

    assert_close(tf.nest.flatten(results(Y[:, 0])), tf.nest.flatten(results(Y)))
