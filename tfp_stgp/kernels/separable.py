"""A kernel over time times a kernel over space."""

import gpflow
import tensorflow as tf

from .common import evaluate


class Separable(gpflow.kernels.Kernel):
    """The kernel `time(t, t') * space(x, x')`, where t is column 0 and x is the other columns.

    The `active_dims` of `space` count from the first column that it sees. Neither kernel is copied
    or changed, so both can be shared with other models.

        >>> time, space = gpflow.kernels.Matern32(), gpflow.kernels.Matern52(1.0, [30.0, 4.0])
        >>> stgp.kernels.Separable(time, space)(np.zeros((5, 3))).shape
        TensorShape([5, 5])

    :param time: a kernel of one column. A Markov model needs it to have a state-space form.
    :param space: any GPflow kernel with one output.
    :param name: the name of the TensorFlow module.
    """

    def __init__(
        self, time: gpflow.kernels.Kernel, space: gpflow.kernels.Kernel, name: str | None = None
    ) -> None:
        for role, kernel in (("time", time), ("space", space)):
            if not isinstance(kernel, gpflow.kernels.Kernel):
                raise TypeError(f"`{role}` must be a GPflow kernel object, but it is {kernel!r}.")
        super().__init__(name=name)
        self.time = time
        self.space = space

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        """Return the covariance of each row of X with each of X2.

        :param X: the inputs [..., N, D].
        :param X2: other inputs [..., N2, D]. By default, X.
        """
        times, places = (None, None) if X2 is None else (X2[..., :1], X2[..., 1:])
        time = self.time(X[..., :1], times, full_cov=True)
        space = self.space(X[..., 1:], places, full_cov=True)
        if time.shape.rank > space.shape.rank:  # Several outputs: [N, P, N2, P].
            space = tf.expand_dims(space, len(X.shape) - 1)[..., None]
        return time * space

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return the variance of each row of X.

        :param X: the inputs [..., N, D].
        """
        time, space = self.time(X[..., :1], full_cov=False), self.space(X[..., 1:], full_cov=False)
        return time * (space[..., None, None] if time.shape.rank > space.shape.rank else space)

    def __call__(
        self,
        X: tf.Tensor,
        X2: tf.Tensor | None = None,
        *,
        full_cov: bool = True,
        presliced: bool = False,
    ) -> tf.Tensor:
        # GPflow's `__call__` would refuse the shapes of a time kernel with several outputs.
        return evaluate(self, X, X2, full_cov, presliced)
