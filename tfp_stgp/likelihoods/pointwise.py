"""Evaluating any GPflow likelihood at K values of f for each of N rows, as cubature needs.

X is [N, D], Y is [N, P] and F is [K, N, latents]. Some of GPflow's likelihoods take no batch axis,
or overflow, so equivalent formulas replace them here.
"""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import likelihoods as known
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.tracing import call_users

from .censored import Censored, has_normal_noise
from .recognition import (
    MULTICLASS_LIKELIHOODS,
    cell_log_prob,
    has_closed_form,
    is_gaussian,
    keeps_density,
    keeps_moments,
    user_defines,
)


def is_joint(likelihood: Likelihood) -> bool:
    """Return whether a row's density depends on all its latent values together, not cell
    by cell.
    """
    return not isinstance(likelihood, known.ScalarLikelihood)


def count_latents(likelihood: Likelihood, columns: int) -> int:
    """Return the number of latent values in each row, for Y with this many columns."""
    return (is_joint(likelihood) and likelihood.latent_dim) or columns


def count_columns(likelihood: Likelihood, given: int) -> int:
    """Return the number of columns that Y must have, which is `given` if any number will do."""
    return (
        1 if isinstance(likelihood, MULTICLASS_LIKELIHOODS) else likelihood.observation_dim or given
    )


def has_own_predictive(likelihood: Likelihood, method: str) -> bool:
    """Return whether the likelihood's own prediction `method` can be used in place of cubature.

    That of most joint likelihoods cannot, because it ignores covariances between the latents.
    """
    if isinstance(likelihood, known.MultiClass):
        return has_closed_form(likelihood, method)
    if is_gaussian(likelihood):
        return True
    if isinstance(likelihood, Censored) and method == "predict_log_density":
        return has_normal_noise(likelihood) and has_closed_form(likelihood, method)
    if is_logit(likelihood) and not user_defines(likelihood, method):
        return False
    return not is_joint(likelihood) and has_closed_form(likelihood, method)


def is_logit(likelihood: Likelihood) -> bool:
    """Return whether this is a Bernoulli likelihood with the logistic link.

    It needs formulas of its own. GPflow's log(1 - sigmoid(f)) is infinite from f = 37, which well
    separated labels reach.
    """
    return keeps_density(likelihood, known.Bernoulli) and likelihood.invlink is tf.sigmoid


def _bin_probabilities(likelihood: known.Ordinal, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return an ordinal likelihood's labels [bins], and their probabilities [..., bins].

    GPflow's outer bins end at infinity, where TensorFlow 2.21's erf is NaN.
    """
    edges = tf.cast(likelihood.bin_edges, F.dtype)
    far = tf.zeros_like(F[..., None]) + 40
    standard = tf.concat([-far, (edges - F[..., None]) / likelihood.sigma, far], -1)
    below = known.utils.inv_probit(standard)
    return tf.range(likelihood.num_bins, dtype=F.dtype), below[..., 1:] - below[..., :-1]


def encoded(likelihood: Likelihood, Y: tf.Tensor) -> tf.Tensor:
    """Return Y in the form of the conditional mean: one-hot for classes, and otherwise as it is."""
    if isinstance(likelihood, MULTICLASS_LIKELIHOODS):
        return tf.one_hot(tf.cast(Y[:, 0], tf.int32), likelihood.num_classes, dtype=Y.dtype)
    return Y


def _unbatched_log_density(
    likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor
) -> tf.Tensor:
    """Return a multiclass log density [K, N, 1], by calling it on flat rows and integer labels."""
    X, Y = (tf.tile(x, [tf.shape(F)[0], 1]) for x in (X, Y))
    rows = tf.reshape(F, [-1, F.shape[-1]])
    try:
        values = call_users(likelihood.log_prob, X, rows, tf.cast(Y, gpflow.default_int()))
    except (TypeError, tf.errors.InvalidArgumentError):  # It was written for labels in floats.
        values = call_users(likelihood.log_prob, X, rows, Y)
    return tf.ensure_shape(tf.reshape(values, tf.shape(F)[:-1]), F.shape[:-1])[..., None]


def log_density(likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
    """Return log p(Y | F) for each cell, as [K, N, P], or as [K, N, 1] for a joint likelihood."""
    if is_logit(likelihood):
        return tf.math.log_sigmoid((2 * Y - 1) * F)
    if keeps_density(likelihood, known.Ordinal):
        bins, chances = _bin_probabilities(likelihood, F)
        return tf.math.log(tf.reduce_sum(tf.where(Y[..., None] == bins, chances, 0), -1) + 1e-6)
    # GPflow's Softmax and MultiClass take no batch axis.
    if keeps_density(likelihood, known.Softmax):
        logs = F - tf.reduce_logsumexp(F, -1, keepdims=True)
        return tf.reduce_sum(encoded(likelihood, Y) * logs, -1, keepdims=True)
    if keeps_density(likelihood, known.MultiClass):
        chances = tf.reshape(
            call_users(likelihood.invlink, tf.reshape(F, [-1, F.shape[-1]])), tf.shape(F)
        )
        return tf.math.log(tf.reduce_sum(encoded(likelihood, Y) * chances, -1, keepdims=True))
    if isinstance(likelihood, MULTICLASS_LIKELIHOODS):
        return _unbatched_log_density(likelihood, X, F, Y)
    if is_joint(likelihood):
        return call_users(likelihood.log_prob, X, F, Y)[..., None]
    return call_users(cell_log_prob(likelihood), X, F, Y)


def require_one_density(likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> None:
    """Raise an error if a subclass's `log_prob` is not the sum of its `_scalar_log_prob`.

    Sites are made cell by cell, so they would miss a change to the density of a whole row.
    """
    if is_joint(likelihood) or not user_defines(likelihood, "log_prob"):
        return
    for latents in F:
        cells = tf.reduce_sum(call_users(cell_log_prob(likelihood), X, latents, Y), -1)
        if not np.allclose(call_users(likelihood.log_prob, X, latents, Y), cells, equal_nan=True):
            raise ValueError(
                f"The `log_prob` of {type(likelihood).__name__} is not the sum of its "
                "`_scalar_log_prob`, which is what inference uses. Override that instead."
            )


def has_noise_only_latent(likelihood: Likelihood, width: int) -> bool:
    """Return whether some latent value, such as one for the noise, has no effect on the mean.

    :param width: the number of columns of X.
    """
    if (
        not is_joint(likelihood)
        or isinstance(likelihood, MULTICLASS_LIKELIHOODS)
        or not likelihood.latent_dim
    ):
        return False
    latents, dtype = likelihood.latent_dim, gpflow.default_float()
    moved = np.random.default_rng(0).uniform(0.2, 0.8, latents) + np.eye(latents + 1, latents)
    with tf.init_scope():
        X, F = tf.ones([latents + 1, width], dtype), tf.constant(moved[None], dtype)
        (means,) = moments(likelihood, X, F)[0].numpy()
    return bool((means[:-1] == means[-1]).all(1).any())


def moments(likelihood: Likelihood, X: tf.Tensor, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the mean and variance of `encoded(Y)`, given F."""
    if keeps_moments(likelihood, known.Bernoulli) and likelihood.invlink is tf.sigmoid:
        return tf.sigmoid(F), tf.sigmoid(F) * tf.sigmoid(-F)
    if keeps_moments(likelihood, known.Ordinal):
        bins, chances = _bin_probabilities(likelihood, F)
        mean = tf.reduce_sum(chances * bins, -1)
        return mean, tf.reduce_sum(chances * bins**2, -1) - mean**2
    mean = call_users(likelihood.conditional_mean, X, F)
    return mean, call_users(likelihood.conditional_variance, X, F)
