"""A kernel on learned features."""

from typing import Any

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.networks import wrapped


class FeatureMap(gpflow.kernels.Kernel):
    """kernel(features(x), features(x')), for use over space.

    :param kernel: a GPflow kernel on the F features.
    :param features: a Keras network or any other callable from [N, D] to [N, F]. Its weights train
        with the rest of the model.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(self, kernel: gpflow.kernels.Kernel, features: Any, **kwargs: Any) -> None:
        if not isinstance(kernel, gpflow.kernels.Kernel) or not callable(features):
            raise TypeError("FeatureMap takes a GPflow kernel, and then a network or a function.")
        super().__init__(**kwargs)
        self.kernel, self.features = kernel, wrapped(features)

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """The covariance of each row of X with each of X2.

        :param X: [..., N, D].
        :param X2: [..., N2, D]. By default, X.
        """
        return self.kernel(self.features(X), None if X2 is None else self.features(X2))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """The variance of each row of X.

        :param X: [..., N, D].
        """
        return self.kernel(self.features(X), full_cov=False)
