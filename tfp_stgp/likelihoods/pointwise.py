"""One way to evaluate any GPflow likelihood at many points F [K, N, latents] for each row."""

import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.likelihoods import Likelihood

from .multivariate import MultivariateGaussian

_CLASSES = (known.Softmax, known.MultiClass)


def _inherits(likelihood: Likelihood, name: str, *owners: type) -> bool:
    """Whether a method is that of one of the classes, and not overridden."""
    method = getattr(type(likelihood), name, None)
    return any(isinstance(likelihood, x) and method is getattr(x, name) for x in owners)


def is_joint(likelihood: Likelihood) -> bool:
    """Whether a row's density depends on its latent values together."""
    return not isinstance(likelihood, known.ScalarLikelihood)


def count_latents(likelihood: Likelihood, columns: int) -> int:
    return (is_joint(likelihood) and likelihood.latent_dim) or columns


def count_columns(likelihood: Likelihood, given: int) -> int:
    return 1 if isinstance(likelihood, _CLASSES) else likelihood.observation_dim or given


def is_gaussian(likelihood: Likelihood) -> bool:
    return _inherits(likelihood, "_scalar_log_prob", known.Gaussian) or _inherits(
        likelihood, "_log_prob", MultivariateGaussian
    )


def _has_own(likelihood: Likelihood, name: str) -> bool:
    return not _inherits(likelihood, name, known.QuadratureLikelihood, known.MonteCarloLikelihood)


def has_own_expectations(likelihood: Likelihood) -> bool:
    return _has_own(likelihood, "_variational_expectations")


def has_own_predictive(likelihood: Likelihood, method: str) -> bool:
    """Whether a closed form serves. Those of joint likelihoods would drop cross-covariances."""
    if isinstance(likelihood, known.MultiClass) or is_gaussian(likelihood):
        return True
    return not _is_logit(likelihood) and not is_joint(likelihood) and _has_own(likelihood, method)


def _is_logit(likelihood: Likelihood) -> bool:
    """GPflow's log(1 - sigmoid(f)) is infinite from f = 37, which well separated labels reach."""
    plain = _inherits(likelihood, "_scalar_log_prob", known.Bernoulli)
    return plain and likelihood.invlink is tf.sigmoid


def _is_ordinal(likelihood: Likelihood) -> bool:
    """GPflow's outer bins end at infinity, where TensorFlow 2.21's erf is NaN."""
    return _inherits(likelihood, "_scalar_log_prob", known.Ordinal)


def _bin_chances(likelihood: known.Ordinal, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The bins' labels, and GPflow's probability of each on a new last axis."""
    edges = tf.cast(likelihood.bin_edges, F.dtype)
    far = tf.zeros_like(F[..., None]) + 40
    standard = tf.concat([-far, (edges - F[..., None]) / likelihood.sigma, far], -1)
    below = known.utils.inv_probit(standard)
    return tf.range(likelihood.num_bins, dtype=F.dtype), below[..., 1:] - below[..., :-1]


def encoded(likelihood: Likelihood, Y: tf.Tensor) -> tf.Tensor:
    """Y in the terms of the conditional mean."""
    if isinstance(likelihood, _CLASSES):
        return tf.one_hot(tf.cast(Y[:, 0], tf.int32), likelihood.num_classes, dtype=Y.dtype)
    return Y


def log_density(likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """[K, N, P], or [K, N, 1] for a joint likelihood."""
    if _is_logit(likelihood):
        return tf.math.log_sigmoid((2 * Y - 1) * F)
    if _is_ordinal(likelihood):
        bins, chances = _bin_chances(likelihood, F)
        return tf.math.log(tf.reduce_sum(tf.where(Y[..., None] == bins, chances, 0), -1) + 1e-6)
    if isinstance(likelihood, known.Softmax):  # GPflow's two take no batches.
        logs = F - tf.reduce_logsumexp(F, -1, keepdims=True)
        return tf.reduce_sum(encoded(likelihood, Y) * logs, -1, keepdims=True)
    if isinstance(likelihood, known.MultiClass):
        chances = tf.reshape(likelihood.invlink(tf.reshape(F, [-1, F.shape[-1]])), tf.shape(F))
        return tf.math.log(tf.reduce_sum(encoded(likelihood, Y) * chances, -1, keepdims=True))
    if is_joint(likelihood):
        return likelihood.log_prob(X, F, Y)[..., None]
    return likelihood._scalar_log_prob(X, F, Y)


def moments(likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The conditional mean and variance of `encoded(Y)`."""
    if _is_logit(likelihood):
        return tf.sigmoid(F), tf.sigmoid(F) * tf.sigmoid(-F)
    if _is_ordinal(likelihood):
        bins, chances = _bin_chances(likelihood, F)
        mean = tf.reduce_sum(chances * bins, -1)
        return mean, tf.reduce_sum(chances * bins**2, -1) - mean**2
    return likelihood.conditional_mean(X, F), likelihood.conditional_variance(X, F)
