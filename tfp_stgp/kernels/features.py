"""A kernel on learned features."""

from typing import Any

import gpflow
import tensorflow as tf

from .._networks import wrapped


class FeatureMap(gpflow.kernels.Kernel):
    """kernel(features(x), features(x')), for use over space.

    :param features: a Keras network or any other callable from [N, D] to [N, F]. Its weights train
        with the rest of the model.
    """

    def __init__(self, kernel: gpflow.kernels.Kernel, features: Any, **kwargs: Any) -> None:
        if not isinstance(kernel, gpflow.kernels.Kernel) or not callable(features):
            raise TypeError("FeatureMap takes a GPflow kernel, and then a network or a function.")
        super().__init__(**kwargs)
        self.kernel, self.features = kernel, wrapped(features)

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        return self.kernel(self.features(X), None if X2 is None else self.features(X2))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        return self.kernel(self.features(X), full_cov=False)
