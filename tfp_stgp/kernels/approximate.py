"""Choosing the order of a kernel whose state-space form is approximate."""

import numbers
from typing import Any

import gpflow
import tensorflow as tf
from gpflow.kernels import Periodic, SquaredExponential

HIGHEST_SQUARED_EXPONENTIAL_ORDER = 12


class Approximate(gpflow.kernels.Kernel):
    """A `Periodic` or `SquaredExponential` kernel, with the order of its state-space form.

    Dense models still see the exact kernel. Without this wrapper the order is 8.

    :param kernel: a `Periodic` or a `SquaredExponential`.
    :param order: the number of harmonics of a `Periodic`, whose state has size 2 order + 2, or the
        state size of a `SquaredExponential`, up to 12.
    :param name: the name of the TensorFlow module.
    """

    kernel: gpflow.kernels.Kernel
    order: int

    def __init__(self, kernel: gpflow.kernels.Kernel, order: int, name: str | None = None) -> None:
        if not isinstance(kernel, Periodic | SquaredExponential):
            raise TypeError(
                f"`kernel` must be Periodic or SquaredExponential, not {type(kernel).__name__}. "
                "For any other stationary kernel, use stgp.kernels.LEG.approximate(kernel, rank)."
            )
        highest = 128 if isinstance(kernel, Periodic) else HIGHEST_SQUARED_EXPONENTIAL_ORDER
        if not isinstance(order, numbers.Integral) or not 1 <= order <= highest:
            raise ValueError(
                f"`order` must be a whole number from 1 to {highest}, but it is {order!r}."
            )
        super().__init__(name=name)
        self.kernel, self.order = kernel, int(order)

    @property
    def active_dims(self) -> Any:
        """The columns that the wrapped kernel reads."""
        return self.kernel.active_dims

    @active_dims.setter
    def active_dims(self, value: Any) -> None:
        self.kernel.active_dims = value

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        return self.kernel.K(X, X2)

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        return self.kernel.K_diag(X)
