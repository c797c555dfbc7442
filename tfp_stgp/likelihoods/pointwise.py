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


def has_own_predictive(likelihood: Likelihood) -> bool:
    if _is_logit(likelihood) or (is_joint(likelihood) and not isinstance(likelihood, _CLASSES)):
        return False
    return _has_own(likelihood, "_predict_log_density")


def _is_logit(likelihood: Likelihood) -> bool:
    """GPflow's log(1 - sigmoid(f)) is infinite from f = 37, which well separated labels reach."""
    plain = _inherits(likelihood, "_scalar_log_prob", known.Bernoulli)
    return plain and likelihood.invlink is tf.sigmoid


def encoded(likelihood: Likelihood, Y: tf.Tensor) -> tf.Tensor:
    """Y in the terms of the conditional mean."""
    if isinstance(likelihood, _CLASSES):
        return tf.one_hot(tf.cast(Y[:, 0], tf.int32), likelihood.num_classes, dtype=Y.dtype)
    return Y


def log_density(likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """[K, N, P], or [K, N, 1] for a joint likelihood."""
    if _is_logit(likelihood):
        return tf.math.log_sigmoid((2 * Y - 1) * F)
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
    return likelihood.conditional_mean(X, F), likelihood.conditional_variance(X, F)
