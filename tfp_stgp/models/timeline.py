"""The rows of the data in time order, and the times and places that they share."""

import functools
from collections.abc import Sequence

import gpflow
import numpy as np
import tensorflow as tf

from ..linalg.grouped import Tiles, tile


def distinct_places(X: np.ndarray, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """One row of X for each distinct place, and each row's place."""
    places = np.zeros(len(X), np.int64)
    # Column by column, since sorting whole rows is many times slower.
    for column in columns:
        values, codes = np.unique(X[:, column], return_inverse=True)
        places = np.unique(places * len(values) + codes, return_inverse=True)[1]
    examples = np.empty(places.max() + 1, np.int64)
    examples[places] = np.arange(len(X))
    return X[examples], places


class Timeline:
    """Constants of the data. Rows with nothing observed are left out."""

    def __init__(self, X: np.ndarray, Y: np.ndarray, space_columns: Sequence[int]) -> None:
        dtype = gpflow.default_float()
        rows = np.flatnonzero(~np.isnan(Y).all(axis=1))
        rows = rows[np.argsort(X[rows, 0], kind="stable")]
        X, Y = X[rows], Y[rows]
        opens = np.concatenate([[True], X[1:, 0] > X[:-1, 0]])
        places, place_of_row = distinct_places(X, space_columns)

        self.space_columns = list(space_columns)
        self.X = tf.constant(X, dtype)
        self.Y = tf.constant(np.nan_to_num(Y), dtype)
        self.observed = tf.constant(~np.isnan(Y), dtype)
        # A series takes one step per row, repeated times too, so it needs no merging.
        opens |= not space_columns
        self.times = tf.constant(X[opens, 0])
        self.gaps = tf.constant(np.diff(X[opens, 0], prepend=X[0, 0]), dtype)
        self.step_of_row = tf.constant(np.cumsum(opens) - 1, tf.int32)
        self.places = tf.constant(places, dtype)
        self.place_of_row = tf.constant(place_of_row, tf.int32)

    def __deepcopy__(self, memo: object) -> "Timeline":
        return self

    @property
    def grid_shape(self) -> tuple[int, int]:
        return self.times.shape[0], self.places.shape[0]

    @functools.cached_property
    def cell_of_row(self) -> tf.Tensor:
        with tf.init_scope():
            step, place = (tf.cast(x, tf.int64) for x in (self.step_of_row, self.place_of_row))
            return step * self.grid_shape[1] + place

    def on_grid(self, values: tf.Tensor) -> tf.Tensor:
        """Sum values [N, ...] into [times, places, ...]."""
        times, places = self.grid_shape
        sums = tf.math.unsorted_segment_sum(values, self.cell_of_row, times * places)
        return tf.reshape(sums, [times, places, *values.shape[1:]])

    @functools.cached_property
    def tiles(self) -> Tiles:
        with tf.init_scope():
            return tile(self.step_of_row)
