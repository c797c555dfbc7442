"""The interval of time over which each row of a `Programme` averages its process."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf


class Window(NamedTuple):
    """The interval of one component. The default is the instant in column 0."""

    width: float = 0.0  # the width of an interval that is centred on column 0
    end_column: int = 0  # the column that ends an interval which starts at column 0


def intervals(windows: tuple[Window, ...], X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the start and end [N] of float64 rows whose last column picks their window."""
    widths, end_columns = map(np.array, zip(*windows, strict=True))
    # The kernel reports an index that is out of range, with a better message than `gather` has.
    index = tf.clip_by_value(tf.cast(X[:, -1], tf.int32), 0, len(windows) - 1)
    other_end = tf.gather(X, tf.gather(end_columns, index), batch_dims=1)
    reach = tf.gather(widths, index) / 2
    return tf.minimum(X[:, 0], other_end) - reach, tf.maximum(X[:, 0], other_end) + reach
