"""`stgp.export`, which writes a model's posterior as a TensorFlow SavedModel."""

import json
import os
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.conversion import require_level
from tfp_stgp.foundations.tracing import without_xla

from .destinations import destination, replacing, write_extra
from .input_names import plain_arguments, rename_inputs


def _actual_shape(given: tf.Tensor) -> tf.Tensor:
    """Return a tensor's shape at run time, ignoring the static shape in the signature.

    A server passes on inputs of any shape, which the graph would otherwise assume to be right.
    """
    return tf.raw_ops.Shape(input=tf.raw_ops.PlaceholderWithDefault(input=given, shape=None))


def _checked(rows: tf.Tensor, columns: int, name: str) -> tf.Tensor:
    """Return the rows, in a graph that fails unless they are a matrix with this many columns."""
    shape = _actual_shape(rows)
    fits = tf.reduce_all(tf.pad(shape, [(0, 3)])[1:3] == [columns, 0])
    with tf.control_dependencies(
        [tf.Assert(fits, [f"{name} must have {columns} column(s)", shape])]
    ):
        return tf.identity(rows)


def _signatures(posterior: Any) -> dict[str, Any]:
    """Return the functions `serving_default` and `log_density`, which every export has."""
    width, columns = posterior.input_width, posterior.target_width

    def predict(X: tf.Tensor) -> dict[str, tf.Tensor]:
        moments = posterior.predict_f_and_y(_checked(X, width, "X"))
        return dict(zip(("f_mean", "f_variance", "y_mean", "y_variance"), moments, strict=True))

    def log_density(X: tf.Tensor, Y: tf.Tensor) -> dict[str, tf.Tensor]:
        X, Y = _checked(X, width, "X"), _checked(Y, columns, "Y")
        same = tf.Assert(tf.shape(X)[0] == tf.shape(Y)[0], ["X and Y must have as many rows"])
        with tf.control_dependencies([same]):
            return {"log_density": posterior.predict_log_density((tf.identity(X), tf.identity(Y)))}

    X, Y = (
        tf.TensorSpec([None, width], tf.float64, "X"),
        tf.TensorSpec([None, columns], tf.float64, "Y"),
    )
    return {
        "serving_default": tf.function(predict, [X], autograph=False),
        "log_density": tf.function(log_density, [X, Y], autograph=False),
    }


def _checked_columns(columns: dict[str, tf.Tensor]) -> dict[str, tf.Tensor]:
    """Return the columns, in a graph that fails unless they are vectors of one length."""
    shapes = {name: _actual_shape(cells) for name, cells in columns.items()}
    first, checks = next(iter(columns)), []
    length = tf.reduce_prod(shapes[first])
    for name, shape in shapes.items():
        fits = (tf.size(shape) == 1) & (tf.reduce_prod(shape) == length)
        rule = "a vector" if name == first else f"a vector as long as `{first}`"
        checks.append(tf.Assert(fits, [f"Column `{name}` must be {rule}, but its shape is", shape]))
    with tf.control_dependencies(checks):
        return {name: tf.identity(cells) for name, cells in columns.items()}


def _table_signature(table: Any, arguments: dict[str, str], level: float) -> Any:
    """Return the function of a table's columns. `arguments` names the input that holds each."""
    dtypes = table.request_columns.dtypes

    def predict_columns(*tensors: tf.Tensor) -> dict[str, tf.Tensor]:
        columns = _checked_columns(dict(zip(dtypes, tensors, strict=True)))
        return dict(table.predict_columns(columns, level))

    specs = [tf.TensorSpec([None], dtype, arguments[name]) for name, dtype in dtypes.items()]
    return tf.function(predict_columns, specs, autograph=False)


def _describe_table(folder: str, table: Any, arguments: dict[str, str], level: float) -> None:
    """Write the two JSON files that describe a table's inputs to the export's users."""
    columns = [x | {"argument": arguments[x["name"]]} for x in table.request_columns.described()]
    write_extra(folder, "inputs.json", json.dumps(table.described_inputs(), indent=1))
    write_extra(folder, "predict.json", json.dumps({"level": level, "columns": columns}, indent=1))


def export(model: Any, path: str | os.PathLike[str], *, level: float = 0.95) -> None:
    """Write a SavedModel of the posterior, which needs only TensorFlow to run.

    `serving_default` takes X, and returns `f_mean`, `f_variance`, `y_mean` and `y_variance`.
    `log_density` takes X and Y. An earlier export at the same path is replaced. The path may
    be a URL that `tf.io.gfile` opens, such as `gs://bucket/model/1`.

    A `TableModel` also gets `predict`, which takes one tensor for each column, by name, and returns
    `mean`, `std`, `lower` and `upper`. In `assets.extra`, `predict.json` lists those columns and
    their labels, and `inputs.json` lists the columns of X and the groups' codes.

        >>> X = np.linspace(0, 20, 200)[:, None]
        >>> kernel = gpflow.kernels.Matern32()
        >>> model = stgp.models.MarkovGPR((X, np.sin(X)), kernel, noise_variance=0.01)
        >>> stgp.export(model, "served/1")
        >>> served = tf.saved_model.load("served/1")
        >>> served.predict([[1.57]])["f_mean"].numpy().round(1)
        array([[1.]])

    :param model: a model from `stgp.models`, its `posterior()`, or a `TableModel`.
    :param path: the folder to write.
    :param level: the probability of the central interval that a table's `predict` returns.
    :raises FileExistsError: if the path holds anything but an earlier export.
    """
    require_level(level)
    write_saved_model(model, path, level=level)


def write_saved_model(
    model: Any,
    path: str | os.PathLike[str],
    add_endpoints: Callable[[tf.Module, dict[str, Any]], None] | None = None,
    level: float = 0.95,
) -> None:
    """Write the export. `add_endpoints` may first add to its module and its traced signatures."""
    if not hasattr(model, "for_export"):
        raise TypeError(
            "stgp.export takes a model from stgp.models, its posterior, or a TableModel, not "
            f"{type(model).__name__}."
        )
    folder = destination(path)
    posterior, module = model.for_export(), tf.Module()
    is_table = hasattr(posterior, "request_columns")
    # The posterior's arrays are variables, so they go in the checkpoint, and not in the graph with
    # its limit of 2 GB.
    with without_xla(), replacing(folder) as draft:
        signatures = _signatures(posterior)
        module.predict, module.log_density = signatures.values()
        if is_table:
            arguments = plain_arguments(posterior.request_columns.dtypes)
            signatures["predict"] = _table_signature(posterior, arguments, level)
        traces = {name: x.get_concrete_function() for name, x in signatures.items()}
        module.state = list({x.ref(): x for f in traces.values() for x in f.variables}.values())
        if add_endpoints is not None:
            add_endpoints(module, traces)
        options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
        tf.saved_model.save(module, draft, traces, options)
        if is_table:
            rename_inputs(draft, "predict", arguments)
            _describe_table(draft, posterior, arguments, float(level))
