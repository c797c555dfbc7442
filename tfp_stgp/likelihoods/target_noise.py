"""A parameter of the noise that differs between the targets of a table."""

import gpflow
import tensorflow as tf


class ByTarget(gpflow.functions.Function):
    """The entry of `values` that the code in a column of X names."""

    def __init__(self, values: gpflow.Parameter, column: int) -> None:
        super().__init__()
        self.values, self.column = values, column

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.values, tf.cast(X[..., self.column, None], tf.int32))
