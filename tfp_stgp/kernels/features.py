"""A kernel on learned features."""

from typing import Any

import gpflow
import tensorflow as tf

from tfp_stgp.foundations.networks import wrapped


class FeatureMap(gpflow.kernels.Kernel):
    """The kernel k(features(x), features(x')), for use over space.

    With a neural network as the features, this is a deep kernel (Wilson et al., 2016).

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
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        return self.kernel(self.features(X), None if X2 is None else self.features(X2))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        return self.kernel(self.features(X), full_cov=False)
