"""The rows of the data in time order, and the times and places that they share."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import aligned_tensor
from tfp_stgp.linalg.grouped import Tiles, tile

from ..engines.layout import mark_as_data
from ..engines.regular import RegularBlocks


def distinct_places(X: np.ndarray, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of X for each distinct place, and the index [N] of each row's place."""
    places = np.zeros(len(X), np.int64)
    # Column by column, since sorting whole rows is many times slower.
    for column in columns:
        values, codes = np.unique(X[:, column], return_inverse=True)
        places = np.unique(places * len(values) + codes, return_inverse=True)[1]
    examples = np.empty(places.max() + 1, np.int64)
    examples[places] = np.arange(len(X))
    return X[examples], places


class Origin(NamedTuple):
    """The last time of an earlier record, and the filtered state from which later rows go on."""

    time: float
    states: tuple[Any, ...]  # of each chain, once known; or the one posterior of a Vecchia model


def _among(X: np.ndarray, columns: Sequence[int], known: np.ndarray) -> np.ndarray:
    """Return the index of each row's place among the known ones, or raise if a place is new."""
    codes = distinct_places(np.vstack([known, X]), columns)[1]
    index = np.full(codes.max() + 1, -1)
    index[codes[: len(known)]] = np.arange(len(known))
    stations = index[codes[len(known) :]]
    if (stations < 0).any():
        raise ValueError(
            f"The row {X[stations.argmin()].tolist()} is at a new place, and this model's state "
            "holds only the places of its training data. Build the model again with that row, or "
            "use pseudo-points, which take rows anywhere."
        )
    return stations


class Timeline:
    """The observed rows in time order, with the filter step and the place of each.

    Rows with nothing observed are left out, and missing cells of Y become zeros. X is [N, D], Y and
    `observed` are [N, P], and `times` and `gaps` are [T]. A series has one step for each row. With
    space columns, the rows at one time share a step.
    """

    choices: tf.Tensor | None = None

    def __init__(
        self,
        X: np.ndarray,
        Y: np.ndarray,
        space_columns: Sequence[int],
        origin: Origin | None = None,
        stations: np.ndarray | None = None,
        switched: bool = False,
    ) -> None:
        """Rows that continue a record give its `origin`, and its `stations` if those are fixed.

        If `switched`, the last column of Y picks each row's likelihood, and becomes `choices`.
        """
        dtype = gpflow.default_float()
        if (missing := np.isnan(Y[:, :-1] if switched else Y)).any():
            X, Y = (x[~missing.all(axis=1)] for x in (X, Y))
        if (X[1:, 0] < X[:-1, 0]).any():
            order = np.argsort(X[:, 0], kind="stable")
            X, Y = X[order], Y[order]
        if switched:
            Y, self.choices = Y[:, :-1], tf.constant(Y[:, -1:], dtype)
        self.origin, self.space_columns = origin, list(space_columns)
        self.X = aligned_tensor(X, dtype)
        # Neighbours take lags in every column, so they need all the digits that there are.
        self.exact_rows = self.X if self.X.dtype == tf.float64 else tf.constant(X, tf.float64)
        self.Y = aligned_tensor(np.nan_to_num(Y) if missing.any() else Y, dtype)
        self.observed = tf.constant(~np.isnan(Y), dtype) if missing.any() else tf.ones_like(self.Y)
        # A series takes one step per row, repeated times too, so it needs no merging.
        times, places = X[:, 0], X[-1:]
        if space_columns:
            opens = np.concatenate([[True], times[1:] > times[:-1]])
            if stations is None:
                places, place_of_row = distinct_places(X, space_columns)
            else:
                places = stations
                place_of_row = _among(X.astype(stations.dtype), space_columns, stations)
            self.step_of_row = tf.constant(np.cumsum(opens) - 1, tf.int32)
            self.place_of_row = tf.constant(place_of_row, tf.int32)
            times = times[opens]
        gaps = np.empty(len(times))
        gaps[0] = times[0] - origin.time if origin else 0
        np.subtract(times[1:], times[:-1], out=gaps[1:])
        self.gaps, self.places = aligned_tensor(gaps, dtype), tf.constant(places, dtype)
        only_times = times.size == X.size and self.X.dtype == tf.float64
        self.times = tf.reshape(self.X, [-1]) if only_times else tf.constant(times)
        mark_as_data(self.Y, self.observed, self.gaps)

    @functools.cached_property
    def step_of_row(self) -> tf.Tensor:
        """The step [N] of each row. A series seldom needs it, so it is made on first use."""
        with tf.init_scope():
            return tf.range(self.X.shape[0])

    @functools.cached_property
    def place_of_row(self) -> tf.Tensor:
        """The place [N] of each row, which for a series is 0."""
        with tf.init_scope():
            return tf.zeros(self.X.shape[0], tf.int32)

    def __deepcopy__(self, memo: object) -> "Timeline":
        return self

    @property
    def rows(self) -> tuple[tf.Tensor, ...]:
        """The tensors in which a series differs from another of its length."""
        return self.X, self.Y, self.observed, self.times, self.gaps

    def with_rows(self, *rows: tf.Tensor) -> "Timeline":
        """Return a copy of a series with other tensors in place of its `rows`."""
        other = copy.copy(self)
        other.X, other.Y, other.observed, other.times, other.gaps = rows
        mark_as_data(other.Y, other.observed, other.gaps)
        return other

    def of_rows(self, rows: np.ndarray) -> "Timeline":
        """Return the timeline of some rows of a series, given their indices in increasing order."""
        X, Y, observed = (
            tf.gather(x, rows).numpy() for x in (self.exact_rows, self.Y, self.observed)
        )
        Y = np.where(observed > 0, Y, np.nan)
        if self.choices is None:
            return Timeline(X, Y, ())
        return Timeline(X, np.hstack([Y, tf.gather(self.choices, rows)]), (), switched=True)

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The numbers of steps and of places."""
        return self.times.shape[0], self.places.shape[0]

    @functools.cached_property
    def cell_of_row(self) -> tf.Tensor:
        """The index [N] of each row in the flattened grid of steps and places."""
        with tf.init_scope():
            step, place = (tf.cast(x, tf.int64) for x in (self.step_of_row, self.place_of_row))
            return step * self.grid_shape[1] + place

    def on_grid(self, values: tf.Tensor) -> tf.Tensor:
        """Sum values [N, ...] into [times, places, ...]."""
        times, places = self.grid_shape
        sums = tf.math.unsorted_segment_sum(values, self.cell_of_row, times * places)
        return tf.reshape(sums, [times, places, *values.shape[1:]])

    @property
    def is_dense(self) -> bool:
        """Whether the rows fill enough of the grid of times and places to work on all of it."""
        times, places = self.grid_shape
        return bool(times * places <= 4 * self.X.shape[0])

    @functools.cached_property
    def is_complete(self) -> bool:
        """Whether each place has exactly one row, wholly observed, at each time."""
        times, places = self.grid_shape
        if self.X.shape[0] != times * places:
            return False
        with tf.init_scope():
            return bool(np.all(self.on_grid(self.observed) == 1))

    @functools.cached_property
    def regular_blocks(self) -> RegularBlocks:
        """Which blocks of a series have equal gaps and nothing missing."""
        return RegularBlocks.of(self.gaps.numpy(), np.all(self.observed.numpy() > 0, 1))

    def onto_steps(self, table: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        """Sum values[row] @ table[its place] over the rows of each step.

        The table is [places, A, B], the values are [N, A], and the result is [times, B].
        """
        times = self.grid_shape[0]
        if self.is_dense:
            cells = tf.reshape(self.on_grid(values), [times, -1])
            return cells @ tf.reshape(table, [-1, table.shape[2]])
        by_row = tf.reduce_sum(values[..., None] * tf.gather(table, self.place_of_row), 1)
        return tf.math.unsorted_segment_sum(by_row, self.step_of_row, times)

    def onto_rows(self, table: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        """Return table[place] @ values[step] for each row, which is the transpose of `onto_steps`.

        The table is [places, A, B], the values are [times, B], and the result is [N, A].
        """
        if self.is_dense:
            cells = tf.matmul(values, tf.reshape(table, [-1, table.shape[2]]), transpose_b=True)
            return tf.gather(tf.reshape(cells, [-1, table.shape[1]]), self.cell_of_row)
        by_row = tf.gather(values, self.step_of_row)[:, None]
        return tf.reduce_sum(tf.gather(table, self.place_of_row) * by_row, 2)

    @functools.cached_property
    def tiles(self) -> Tiles:
        """The rows in tiles of one size, each of which lies within one step."""
        with tf.init_scope():
            return tile(self.step_of_row)
