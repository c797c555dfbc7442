"""The variance of Gaussian noise, when each row comes with its own error."""

import gpflow
import tensorflow as tf


class KnownNoise(gpflow.functions.Function):
    """A noise variance that is the square of X's last column, plus a `variance` for all rows."""

    def __init__(self, variance: gpflow.Parameter) -> None:
        super().__init__()
        self.variance = variance

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        return self.variance + tf.square(tf.cast(X[..., -1:], self.variance.dtype))
