"""Gaussian noise that is correlated across the outputs of a row."""

import math
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from tfp_stgp.foundations.conversion import parameter
from tfp_stgp.foundations.tracing import call_users


def observed_part(covariance: tf.Tensor, seen: tf.Tensor) -> tf.Tensor:
    """Return the covariance [..., P, P], with the identity's entries for unobserved outputs.

    :param seen: [..., P], which is 1 where an output is observed and 0 elsewhere.
    """
    return seen[..., None] * covariance * seen[..., None, :] + tf.linalg.diag(1 - seen)


def observed_log_density(errors: tf.Tensor, covariance: tf.Tensor) -> tf.Tensor:
    """Return log N(errors [..., P]; 0, covariance [..., P, P]), over the errors that are
    not NaN.
    """
    missing = tf.math.is_nan(errors)
    seen, errors = tf.cast(~missing, errors.dtype), tf.where(missing, tf.zeros_like(errors), errors)
    root = tf.linalg.cholesky(observed_part(covariance, seen))
    white = tf.linalg.triangular_solve(root, errors[..., None])[..., 0]
    logs = tf.math.log(tf.linalg.diag_part(root))
    return -tf.reduce_sum(0.5 * (math.log(2 * math.pi) * seen + tf.square(white)) + logs, -1)


class MultivariateGaussian(gpflow.likelihoods.Likelihood):
    """The likelihood y ~ N(f, Lambda Lambda'). NaN in y marks an output that is not observed.

    :param Lambda: the initial square root [P, P] of the noise covariance. It must be invertible.
    """

    def __init__(self, Lambda: Any) -> None:
        Lambda = parameter(Lambda, "Lambda")
        shape = Lambda.shape
        if shape.rank != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(
                f"`Lambda` must have shape [outputs, outputs], but it has shape {shape}."
            )
        if np.linalg.matrix_rank(Lambda.numpy()) < shape[0]:
            raise ValueError(
                "`Lambda` must be invertible, so that every output has noise of its own."
            )
        super().__init__(input_dim=None, latent_dim=shape[0], observation_dim=shape[0])
        self.Lambda = Lambda

    @property
    def covariance(self) -> tf.Tensor:
        """The covariance [P, P] of the noise."""
        return tf.matmul(self.Lambda, self.Lambda, transpose_b=True)

    def _log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        return observed_log_density(Y - F, self.covariance)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return tf.identity(F)

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return tf.broadcast_to(tf.linalg.diag_part(self.covariance), tf.shape(F))

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        return tf.identity(Fmu), Fvar + tf.linalg.diag_part(self.covariance)

    def _predict_log_density(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        return observed_log_density(Y - Fmu, tf.linalg.diag(Fvar) + self.covariance)

    def _variational_expectations(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor, Y: tf.Tensor
    ) -> tf.Tensor:
        # GPflow passes marginal variances only, which takes the outputs of f as independent.
        seen = tf.cast(~tf.math.is_nan(Y), Fmu.dtype)
        precision = tf.linalg.inv(observed_part(self.covariance, seen))
        return self._log_prob(X, Fmu, Y) - 0.5 * tf.reduce_sum(
            seen * tf.linalg.diag_part(precision) * Fvar, -1
        )


def noise_covariance(
    likelihood: gpflow.likelihoods.Likelihood, X: tf.Tensor, F: tf.Tensor
) -> tf.Tensor:
    """Return the noise covariance [..., P, P] of a `Gaussian` or a `MultivariateGaussian`."""
    if isinstance(likelihood, MultivariateGaussian):
        return tf.ones_like(F[..., :1, None]) * likelihood.covariance
    return tf.linalg.diag(call_users(likelihood.conditional_variance, X, F))
