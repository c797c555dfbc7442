"""A kernel whose axes are turned, for fields that have a direction (geometric anisotropy)."""

from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import parameter


def rotate_columns(
    columns: Sequence[tf.Tensor], plane: tuple[int, int], angle: tf.Tensor
) -> list[tf.Tensor]:
    """Return the columns, with the two of the plane measured along the angle and across it."""
    turned, (first, second) = list(columns), plane
    angle = tf.cast(angle, columns[first].dtype)
    cosine, sine = tf.cos(angle), tf.sin(angle)
    turned[first] = cosine * columns[first] + sine * columns[second]
    turned[second] = cosine * columns[second] - sine * columns[first]
    return turned


def _columns_read(kernel: gpflow.kernels.Kernel, width: int) -> list[int]:
    """Return the columns that a kernel's `active_dims` select, in the order in which they do."""
    if isinstance(kernel, gpflow.kernels.Sum | gpflow.kernels.Product):
        columns = [column for part in kernel.kernels for column in _columns_read(part, width)]
        return list(dict.fromkeys(columns))
    try:
        return list(np.arange(width)[kernel.active_dims].tolist())
    except IndexError:
        raise ValueError(
            f"{type(kernel).__name__} has active_dims={kernel.active_dims}, but Rotated gives it "
            f"only {width} column(s). Set `active_dims` on one of the two, and not on both."
        ) from None


class Rotated(gpflow.kernels.Kernel):
    """A kernel on two coordinates, whose axes are turned by a trainable angle.

    The first lengthscale of `kernel` then lies along the angle, and the second lies across it.
    This field reaches ten times as far to the north-east as to the north-west:

        >>> ridges = stgp.kernels.Rotated(gpflow.kernels.Matern32(1.0, [10.0, 1.0]), np.pi / 4)
        >>> ridges(np.array([[0.0, 0.0]]), np.array([[3.0, 3.0], [-3.0, 3.0]])).numpy().round(2)
        array([[0.83, 0.01]])

    :param kernel: a GPflow kernel with one output. The angle matters only if its two lengthscales
        differ, so give it one for each column.
    :param angle: the angle in radians, anticlockwise from the first axis towards the second.
    :param plane: the two columns that are turned, if `kernel` reads more than two. They are counted
        among those that `active_dims` selects.
    :param kwargs: `active_dims` and `name`, as for any GPflow kernel.
    """

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        angle: Any = 0.0,
        *,
        plane: Sequence[int] | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(kernel, gpflow.kernels.Kernel):
            raise TypeError(f"`kernel` must be a GPflow kernel object, but it is {kernel!r}.")
        super().__init__(**kwargs)
        self.kernel, self.angle = kernel, parameter(angle, "angle")
        if self.angle.shape.rank:
            raise ValueError(f"`angle` must be one number, in radians, but it is {angle!r}.")
        if plane is not None:
            given = np.asarray(plane)
            is_pair = given.shape == (2,) and given.dtype.kind in "iu"
            if not is_pair or given[0] == given[1] or given.min() < 0:
                raise ValueError(
                    f"`plane` must be two different columns, such as (1, 2), but it is {plane!r}."
                )
        self.plane = None if plane is None else (int(plane[0]), int(plane[1]))

    def turned_columns(self, width: int) -> tuple[int, int]:
        """Return the two columns that are turned.

        :param width: how many columns `active_dims` selects, among which these two are counted.
        """
        columns = self.plane or _columns_read(self.kernel, width)
        if len(columns) != 2:
            raise ValueError(
                f"Rotated turns two columns, but its kernel reads {len(columns)}. Choose two with "
                "`active_dims`, or use it as the `space` of a Separable. If the kernel is to read "
                "more, name the two in `plane`."
            )
        if max(columns) >= width:
            raise ValueError(f"`plane` is {self.plane}, but Rotated has only {width} column(s).")
        return columns[0], columns[1]

    def _rotated(self, X: tf.Tensor) -> tf.Tensor:
        width = X.shape[-1]
        columns = tf.unstack(X, width, axis=-1)
        return tf.stack(rotate_columns(columns, self.turned_columns(width), self.angle), -1)

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        return self.kernel(self._rotated(X), None if X2 is None else self._rotated(X2))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        return self.kernel(self._rotated(X), full_cov=False)
