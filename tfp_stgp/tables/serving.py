"""What `stgp.export` writes for a `TableModel`."""

from typing import Any

import numpy as np
import tensorflow as tf

from .scaling import Scaling


class Served:
    """A posterior in the table's units."""

    def __init__(self, posterior: Any, scaling: Scaling) -> None:
        self._posterior, self._scaling = posterior, scaling
        self.input_width, self.target_width = len(scaling.offsets), 1

    def _inputs(self, raw: tf.Tensor) -> tf.Tensor:
        raw = tf.debugging.check_numerics(raw, "X must be finite")
        if self._scaling.columns.degrees:
            latitude = self._scaling.columns.plane[1]
            fits = tf.reduce_all(tf.abs(raw[:, latitude]) <= 90)
            message = f"Column {latitude} of X must be a latitude, from -90 to 90"
            with tf.control_dependencies([tf.Assert(fits, [message])]):
                raw = tf.identity(raw)
        return self._scaling.inputs(raw)

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        centre, spread = self._scaling.centre, self._scaling.spread
        f_mean, f_variance, y_mean, y_variance = self._posterior.predict_f_and_y(self._inputs(X))
        return (
            *(centre + spread * f_mean, spread**2 * f_variance),
            *(centre + spread * y_mean, spread**2 * y_variance),
        )

    def predict_log_density(self, data: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        (X, Y), centre, spread = data, self._scaling.centre, self._scaling.spread
        scaled = self._posterior.predict_log_density((self._inputs(X), (Y - centre) / spread))
        return scaled - np.log(spread) * tf.cast(~tf.math.is_nan(Y[:, 0]), scaled.dtype)
