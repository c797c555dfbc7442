"""Latent exponentially generated kernels (Loper, Blei, Cunningham and Paninski, 2020)."""

from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_array, as_generator, require_count, require_finite

from . import leg_approximation, leg_initial_values
from .common import lagged_covariance, lags
from .leg_base import LEGBase, feedback


class LEG(LEGBase):
    """The kernel Cov(f(t + τ), f(t)) = B exp(-τ (N N' + R - R') / 2) B', for τ >= 0.

    This is Definition 2 of Loper et al. (2020), without its noise. Every N, R and B is valid, and a
    high enough rank comes arbitrarily close to any continuous, integrable stationary kernel (their
    Theorem 2). So the kernel's shape can be learned from data.

    :param N: the diffusion [rank, rank]. Larger values make the process less predictable.
    :param R: the rotation [rank, rank]. Larger values make it oscillate faster.
    :param B: the emission [outputs, rank], which maps the state to the outputs.
    :param active_dims: the columns of X that it reads, as for any GPflow kernel.
    :param name: the name of the TensorFlow module.
    """

    approximation_error: float | None = None
    """Set by `approximate` to the largest error of its fit, as a fraction of the variance."""

    def _covariance_blocks(self, X: tf.Tensor, X2: tf.Tensor | None) -> tf.Tensor:
        return lagged_covariance(feedback(self.N, self.R), self.B, lags(self, X, X2))

    @classmethod
    def from_data(cls, data: Any, rank: int, *, seed: Any = 0, **kwargs: Any) -> "LEG":
        """Return a kernel from which to start training on (X, Y), with an output for each column.

        It takes its scales from the data, and its frequencies from their periodogram. Each seed
        gives a different starting point.

        :param data: (X [N, D], Y [N, P]), with time in column 0.
        :param rank: the size of the state. Allow two for each cycle, and one or two more.
        :param seed: the seed of the random starting point.
        :param kwargs: `active_dims` and `name`.
        """
        require_count(rank, "rank")
        X, Y = as_array(data[0], "X"), as_array(data[1], "Y")
        if X.ndim != 2 or Y.ndim != 2 or len(X) != len(Y) or not np.isfinite(Y).any():
            raise ValueError(
                "`data` must be (X [N, D], Y [N, P]) with something observed, "
                f"but the shapes are {X.shape} and {Y.shape}."
            )
        require_finite(X, "X")
        return cls(*leg_initial_values.from_series(X[:, 0], Y, rank, as_generator(seed)), **kwargs)

    @classmethod
    def approximate(
        cls,
        kernel: gpflow.kernels.Kernel,
        rank: int,
        *,
        restarts: int = 4,
        seed: Any = 0,
        max_lag: float | None = None,
    ) -> "LEG":
        """Return a LEG kernel that is fitted to a stationary kernel of one column.

        Its `approximation_error` is the largest error at lags up to `max_lag`, which by default
        is 1,000 times the lag at which the kernel has halved.

        :param kernel: a stationary kernel of one column.
        :param rank: the size of the state. A higher rank gives a closer fit.
        :param restarts: how many starting points to try.
        :param seed: the seed of those starting points.
        :param max_lag: the longest lag that is matched.
        """
        require_count(rank, "rank")
        require_count(restarts, "restarts")
        column = leg_approximation.shared_column(kernel)
        match = leg_approximation.fit_leg(kernel, rank, restarts, as_generator(seed), max_lag)
        result = cls(*match.matrices, active_dims=column)
        result.approximation_error = match.error
        return result
