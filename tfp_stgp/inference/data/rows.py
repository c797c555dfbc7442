"""The rows that a model holds, and those that it is asked about."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.likelihoods.switched import is_switched

from . import checks
from .timeline import Timeline


class TrainingRows:
    """A model's X [N, D] and Y [N, P] as they were given, in float64. They never change."""

    def __init__(self, data: Any) -> None:
        self.X, self.Y = map(tf.constant, checks.as_data(data, copy=False))
        self._timelines: dict[tuple[tuple[int, ...], bool], Timeline] = {}

    def __deepcopy__(self, memo: object) -> "TrainingRows":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return TrainingRows, ((self.X, self.Y),)  # The timelines would treble the size.

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return NumPy views of X and Y, which must not be written to."""
        return np.asarray(memoryview(self.X)), np.asarray(memoryview(self.Y))

    def timeline(self, space_columns: Sequence[int], likelihood: Any) -> Timeline:
        """Return the rows for a kernel that tells places apart by these columns."""
        switched = is_switched(likelihood)
        key = tuple(space_columns), switched
        if key not in self._timelines:
            with tf.init_scope():
                self._timelines[key] = Timeline(*self.arrays(), space_columns, switched=switched)
        return self._timelines[key]


class Queries(NamedTuple):
    """The rows at which a prediction is wanted."""

    X: tf.Tensor  # [N, D] in GPflow's default float
    times: tf.Tensor  # [N] float64
    exact: tf.Tensor  # X in float64

    @classmethod
    def of(cls, rows: tf.Tensor) -> "Queries":
        """Flatten float64 rows [batch..., N, D] into queries."""
        flat = tf.reshape(rows, [-1, rows.shape[-1]])
        return cls(tf.cast(flat, gpflow.default_float()), flat[:, 0], flat)
