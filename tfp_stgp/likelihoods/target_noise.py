"""A parameter of the noise that differs between the targets of a table, or between its stations."""

import gpflow
import numpy as np
import tensorflow as tf


class ByTarget(gpflow.functions.Function):
    """The entry of `values` that the code in a column of X names."""

    def __init__(self, values: gpflow.Parameter, column: int) -> None:
        super().__init__()
        self.values, self.column = values, column

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.values, tf.cast(X[..., self.column, None], tf.int32))


class ByStation(gpflow.functions.Function):
    """One of `values` [S] at each of the stations [S, d], and their mean at any other place.

    :param columns: of X, which hold the places.
    :param reach: the distance within which a place is a station's.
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
