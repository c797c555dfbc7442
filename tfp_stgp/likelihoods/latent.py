"""Gaussian observations whose mean and variance are any functions of the latent values."""

import abc

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.likelihoods import MultiLatentLikelihood, ScalarLikelihood

from tfp_stgp.foundations.conversion import as_array, require_count

# GPflow's own models get about this many quadrature nodes in all.
_GPFLOW_NODES = 4096


class FromMoments(ScalarLikelihood):
    """A base for a likelihood of which you know only the conditional mean and variance.

    That is all the linearised rules need. Where a density is needed, it is taken as Gaussian.

    :param kwargs: those of GPflow's `ScalarLikelihood`, such as `quadrature`.
    """

    @abc.abstractmethod
    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor: ...

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        mean, variance = self._conditional_mean(X, F), self._conditional_variance(X, F)
        return gpflow.logdensities.gaussian(Y, mean, variance)


class _MultiLatentGaussian(MultiLatentLikelihood):
    """The base of Gaussian likelihoods whose mean and variance depend on several latent values."""

    def __init__(self, latent_dim: int) -> None:
        # Only GPflow's models use this quadrature. Its default of 20 points on each axis would not
        # fit in memory.
        points = int(np.clip(round(_GPFLOW_NODES ** (1 / latent_dim)), 2, 20))
        with tf.init_scope():
            quadrature = gpflow.quadrature.NDiagGHQuadrature(latent_dim, points)
        super().__init__(latent_dim, quadrature=quadrature)

    def _log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        mean, variance = self._conditional_mean(X, F), self._conditional_variance(X, F)
        return gpflow.logdensities.gaussian(Y, mean, variance)[..., 0]


class Heteroscedastic(_MultiLatentGaussian):
    """The likelihood y ~ N(f₁, softplus(f₂ - ½)²), whose noise varies (Wilkinson et al., 2020)."""

    def __init__(self) -> None:
        super().__init__(2)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return F[..., :1]

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return tf.square(tf.nn.softplus(F[..., 1:] - 0.5))


class Product(_MultiLatentGaussian):
    """The likelihood y ~ N(Σ carrier × softplus(amplitude), variance) of Wilkinson et al. (2019).

    It models sound as a sum of modulated carriers. The latent processes are the `components`
    carriers, and then their amplitudes.

    :param components: how many carriers there are.
    :param variance: the initial value of the noise variance.
    """

    def __init__(self, components: int = 1, variance: float = 1.0) -> None:
        require_count(components, "components")
        value = as_array(variance, "`variance`")
        if value.ndim or not 0 < value < np.inf:
            raise ValueError(f"`variance` must be one positive number, but it is {variance!r}.")
        super().__init__(2 * components)
        floor = min(gpflow.config.default_likelihood_positive_minimum(), float(value) / 2)
        self.variance = gpflow.Parameter(value, transform=gpflow.utilities.positive(floor))

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        carriers, amplitudes = tf.split(F, 2, -1)
        return tf.reduce_sum(carriers * tf.nn.softplus(amplitudes), -1, keepdims=True)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.variance * tf.ones_like(F[..., :1])
