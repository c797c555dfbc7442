import json
import subprocess
import sys

import examples
import numpy as np
import pytest
import tensorflow as tf
from support import assert_close
from tensorflow.core.protobuf.config_pb2 import CallableOptions

import tfp_stgp as stgp

pytestmark = pytest.mark.slow

ROWS = np.vstack([examples.NEW, examples.NEW[::-1] + 0.3])
LABELS = np.array([[1.0], [0], [np.nan], [1], [0], [1]])
ALONE = """
import json, sys
sys.modules.update(dict.fromkeys(["tfp_stgp", "gpflow", "tensorflow_probability", "tf_keras"]))
import tensorflow as tf
X, Y = (tf.constant(x, tf.float64) for x in json.loads(sys.argv[1]))
for path in sys.argv[2:]:
    loaded = tf.saved_model.load(path)
    found = loaded.signatures["serving_default"](X=X) | loaded.signatures["log_density"](X=X, Y=Y)
    print(json.dumps({name: value.numpy().tolist() for name, value in found.items()}))
"""


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder, models = tmp_path_factory.mktemp("served"), examples.build()
    for name, model in models.items():
        stgp.export(model, folder / name)
    return {folder / name: model for name, model in models.items()}


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_it_answers_with_tensorflow_alone(exported):
    output = run(
        sys.executable, "-c", ALONE, json.dumps([ROWS.tolist(), LABELS.tolist()]), *exported
    )
    for line, (path, model) in zip(output.splitlines(), exported.items(), strict=True):
        found, posterior = json.loads(line), model.posterior()
        assert_close([found["f_mean"], found["f_variance"]], posterior.predict_f(ROWS))
        assert_close([found["y_mean"], found["y_variance"]], posterior.predict_y(ROWS))
        assert_close(found["log_density"], posterior.predict_log_density((ROWS, LABELS)))
        graph = (path / "saved_model.pb").read_bytes()
        assert b"_XlaMustCompile" not in graph and b"PyFunc" not in graph


def test_any_number_of_rows_and_no_bad_ones(exported):
    for path, model in exported.items():
        loaded = tf.saved_model.load(str(path))
        serve, density = (loaded.signatures[x] for x in ("serving_default", "log_density"))
        assert {x.shape for x in serve(X=tf.constant(ROWS[:0])).values()} == {
            tf.TensorShape([0, 1])
        }
        assert density(X=tf.constant(ROWS[:0]), Y=tf.constant(LABELS[:0]))["log_density"].shape == [
            0
        ]
        many = serve(X=tf.constant(np.tile(ROWS, (400, 1))))["y_mean"]
        assert_close(many[-6:], model.predict_y(ROWS)[0])
        with pytest.raises(tf.errors.InvalidArgumentError, match="must be finite"):
            serve(X=tf.constant(ROWS * [1, np.nan, 1]))
        for wrong in (ROWS[:, :2], np.hstack([ROWS, ROWS])):
            with pytest.raises((tf.errors.InvalidArgumentError, TypeError), match="3"):
                serve(X=tf.constant(wrong))
        if path.name.endswith("vgp"):
            with pytest.raises(tf.errors.InvalidArgumentError, match="Y must hold"):
                density(X=tf.constant(ROWS), Y=tf.constant(LABELS - 1))


def test_a_server_that_checks_no_shape_is_still_refused(exported):
    with tf.Graph().as_default(), tf.compat.v1.Session() as session:
        meta = tf.compat.v1.saved_model.load(session, ["serve"], str(next(iter(exported))))
        signature = meta.signature_def["serving_default"]
        fetch, feed = signature.outputs["f_mean"].name, signature.inputs["X"].name
        raw = session._make_callable_from_options(CallableOptions(feed=[feed], fetch=[fetch]))
        assert raw(ROWS)[0].shape == (6, 1)
        with pytest.raises(tf.errors.InvalidArgumentError, match="X must have 3 column"):
            raw(np.hstack([ROWS, ROWS]))


@pytest.mark.thorough
def test_saved_model_cli_runs_it_and_a_second_export_replaces_it(exported):
    path, model = next(iter(exported.items()))
    posterior = model.posterior().update([[9.0, 0, 0]], [[50.0]])
    stgp.export(posterior, path.parent / "again")
    stgp.export(posterior, path.parent / "again")
    tool = sys.executable, "-m", "tensorflow.python.tools.saved_model_cli"
    options = (
        "--tag_set",
        "serve",
        "--signature_def",
        "serving_default",
        "--input_exprs",
        "X=[[9,0,0]]",
    )
    output = run(*tool, "run", "--dir", path.parent / "again", *options)
    assert f"{float(posterior.predict_f([[9.0, 0, 0]])[0][0, 0]):.8f}"[:7] in output
