"""Turning a request's named tensors into the matrix of inputs that `Schema.inputs` describes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.files.reading.column import label_of

from ...data.cells import FARTHEST_LONGITUDE
from ...data.schema import TARGET, Schema
from ...data.series import NO_NAME

_SEPARATOR = "\x1f"  # between the parts of a series' name
_HASHES = 2**63 - 1


def required(value: tf.Tensor, holds: tf.Tensor, *message: Any) -> tf.Tensor:
    """Return the value, in a graph that fails with the message unless all of `holds` is true.

    TensorFlow would put a backslash before a quotation mark, so messages quote with backticks.
    """
    with tf.control_dependencies([tf.Assert(tf.reduce_all(holds), list(message))]):
        return tf.identity(value)


def _codes(name: str, cells: tf.Tensor, labels: Sequence[str]) -> tf.Tensor:
    """Return each cell's position among the labels, or fail with the cells that are none of them.

    A search among sorted hashes needs no lookup table, which a server would have to initialise.
    """
    with tf.init_scope():
        hashes = tf.strings.to_hash_bucket_fast(list(labels), _HASHES).numpy()
    order = np.argsort(hashes)
    places = tf.searchsorted(hashes[order], tf.strings.to_hash_bucket_fast(cells, _HASHES))
    codes = tf.gather(np.append(order, 0), places)
    is_known = tf.gather(tf.constant(labels), codes) == cells
    unknown = tf.strings.regex_replace(tf.gather_nd(cells, tf.where(~is_known)), _SEPARATOR, ", ")
    message = (
        f"Column `{name}` must hold labels that the model was fitted to, which "
        "assets.extra/predict.json lists, but it holds"
    )
    return required(tf.cast(codes, tf.float64), is_known, message, unknown)


class RequestColumns:
    """The columns that the signature `predict` takes.

    A station is known by its coordinates, so its name is not among them.
    """

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._labels: dict[str, Sequence[str]] = dict(schema.groups)
        if schema.targets:
            self._labels[TARGET] = schema.targets
        self._series: dict[str, list[str]] = {}
        if schema.has_separate_series and schema.series_names is not None:
            pairs = zip(schema.series, schema.series_names.columns, strict=True)
            self._series = {name: list(map(label_of, column.values)) for name, column in pairs}

    @property
    def dtypes(self) -> dict[str, tf.DType]:
        """The type of each column, by its name."""
        names = []
        for index, name in enumerate(self._schema.inputs):
            if index == self._schema.series_input:
                names += list(self._series)
            elif index or self._schema.has_time:
                names.append(name)
        labelled = {*self._labels, *self._series}
        return {name: tf.string if name in labelled else tf.float64 for name in names}

    def described(self) -> list[dict[str, Any]]:
        """Return each column's name, type, and any unit or labels, for the export's clients."""
        described, labels = [], {**self._labels, **self._series}
        for name, dtype in self.dtypes.items():
            column: dict[str, Any] = {"name": name, "dtype": dtype.name}
            if name == self._schema.time:
                column |= time_unit(self._schema)
            if name in labels:
                column["labels"] = list(dict.fromkeys(labels[name]))
            described.append(column)
        return described

    def _numbers(self, name: str, cells: tf.Tensor) -> tf.Tensor:
        """Return a column [N] as numbers, in a graph that fails if any is invalid for its role."""
        schema = self._schema
        if cells.dtype == tf.string:  # A covariate may name the series too.
            cells = tf.strings.to_number(cells, tf.float64)
        subject = f"Column `{name}` must be"
        cells = required(
            cells, tf.math.is_finite(cells), f"{subject} a number, not NaN or infinite"
        )
        if schema.degrees and name == schema.map_axes[0]:
            holds = tf.abs(cells) <= FARTHEST_LONGITUDE
            cells = required(cells, holds, f"{subject} a longitude in degrees")
        if name == schema.exposure:
            cells = required(cells, cells >= 0, f"{subject} an exposure, from 0 up")
        if name == schema.trials:
            holds = (cells >= 0) & (cells % 1 == 0)
            cells = required(
                cells, holds, f"{subject} a number of trials, a whole number from 0 up"
            )
        return cells

    def _series_codes(self, columns: Mapping[str, tf.Tensor]) -> tf.Tensor:
        labels = [_SEPARATOR.join(key) for key in zip(*self._series.values(), strict=True)]
        cells = tf.strings.join([tf.strings.strip(columns[x]) for x in self._series], _SEPARATOR)
        return _codes(", ".join(self._series), cells, labels)

    def inputs(self, columns: Mapping[str, tf.Tensor]) -> tf.Tensor:
        """Return the matrix [N, inputs] from tensors [N]. A bad column fails, and is named."""
        schema, inputs = self._schema, []
        zeros = tf.zeros_like(next(iter(columns.values())), tf.float64)
        for index, name in enumerate(schema.inputs):
            if index == 0 and not schema.has_time:
                inputs.append(zeros)
            elif index == schema.series_input:
                inputs.append(self._series_codes(columns) if self._series else zeros + NO_NAME)
            elif name in self._labels:
                inputs.append(_codes(name, tf.strings.strip(columns[name]), self._labels[name]))
            else:
                inputs.append(self._numbers(name, columns[name]))
        return tf.stack(inputs, 1)


def time_unit(schema: Schema) -> dict[str, str]:
    """Return the entry that gives the unit of a request's times, unless they are plain numbers."""
    if schema.durations:
        return {"unit": "days"}
    return {"unit": "Unix seconds"} if schema.dated else {}
