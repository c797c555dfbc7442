"""Cubic splines in TensorFlow, which let a graph evaluate functions that only SciPy has."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from scipy import ndimage

# Row p holds what t^p adds to the weights of the four B-splines that cover a cell.
_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class GridSpline:
    """A cubic spline on a grid that is evenly spaced in arcsinh. It is constant beyond the grid.

    :param axes: the arcsinh of the grid's coordinates.
    :param values: has one dimension for each axis, and may have one more for several outputs.
    """

    def __init__(self, axes: Sequence[np.ndarray], values: np.ndarray) -> None:
        self._axes = axes
        for dimension in range(len(axes)):
            values = ndimage.spline_filter1d(values, axis=dimension, mode="mirror")
        margins = [(1, 2)] * len(axes) + [(0, 0)] * (values.ndim - len(axes))
        coefficients = np.pad(values, margins, mode="reflect")
        self._shape = coefficients.shape[: len(axes)]
        self._coefficients = coefficients.reshape(np.prod(self._shape), -1)

    def __call__(self, *coordinates: tf.Tensor) -> tf.Tensor:
        """Return the outputs [n, outputs] at n points, given one tensor [n] for each axis."""
        corner, offsets, weights = 0, np.zeros(1, np.int32), []
        for axis, size, values in zip(self._axes, self._shape, coordinates, strict=True):
            place = tf.clip_by_value(tf.asinh(values), axis[0], axis[-1]) - axis[0]
            place /= axis[1] - axis[0]
            cell = tf.floor(place)
            t = place - cell
            weights.append(tf.stack([tf.ones_like(t), t, t * t, t * t * t], 1) @ _BASIS)
            corner = corner * size + tf.cast(cell, tf.int32)
            offsets = np.add.outer(offsets * size, np.arange(4, dtype=np.int32)).ravel()
        result = tf.gather(self._coefficients, tf.expand_dims(corner, 1) + offsets)
        width = len(offsets) * self._coefficients.shape[1]
        for weight in weights:
            width //= 4
            result = tf.matmul(weight[:, None], tf.reshape(result, [-1, 4, width]))
        return tf.reshape(result, [-1, width])
