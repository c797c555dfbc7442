"""A parameter of the noise that differs between the targets of a table, or between its stations."""

import gpflow
import numpy as np
import tensorflow as tf


class ByTarget(gpflow.functions.Function):
    """A function of X that returns the entry of `values` whose index is in the given column."""

    def __init__(self, values: gpflow.Parameter, column: int) -> None:
        super().__init__()
        self.values, self.column = values, column

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.values, tf.cast(X[..., self.column, None], tf.int32))


class ByStation(gpflow.functions.Function):
    """A function of X that is `values` [S] at the stations [S, d], and their mean elsewhere.

    :param columns: the columns of X that hold the places.
    :param reach: the distance within which a place counts as a station.
    """

    def __init__(
        self, values: np.ndarray, stations: np.ndarray, columns: list[int], reach: float
    ) -> None:
        super().__init__()
        self.values, self.stations = values, stations
        self.columns, self.reach = np.array(columns), reach

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        pairs = zip(self.columns, self.stations.T, strict=True)
        squares = sum(tf.square(X[..., int(column), None] - at) for column, at in pairs)
        nearest = tf.gather(self.values, tf.argmin(squares, -1))
        is_station = tf.reduce_min(squares, -1) <= self.reach**2
        return tf.where(is_station, nearest, self.values.mean())[..., None]
