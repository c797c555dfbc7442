"""A GPflow likelihood and its rows of data, as the site rules see them.

A likelihood that treats the columns of Y apart gets a site for each cell. Any other gets one for
each row, on all of its latent values together.
"""

import math
from typing import NamedTuple

import tensorflow as tf
from gpflow.likelihoods import Likelihood, MultiClass

from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.likelihoods import pointwise
from tfp_stgp.likelihoods.multivariate import noise_covariance, observed_part
from tfp_stgp.likelihoods.recognition import has_closed_form
from tfp_stgp.likelihoods.switched import parts_of
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import matmul

from . import logistic
from .cubature import Cubature, Nodes, choose
from .gaussians import Gaussian, Quadratic, diagonal, dot


def place(nodes: Nodes, mean: tf.Tensor, root: tf.Tensor) -> tf.Tensor:
    """Return the K cubature nodes [V, K, sites] of Gaussians with these means and factors."""
    return mean + matmul(root, lanes.constant(nodes.points, mean.dtype))


def average(nodes: Nodes, values: tf.Tensor) -> tf.Tensor:
    """Return the weighted mean [..., 1, sites] of values [..., K, sites] at the K nodes."""
    weights = tf.constant(nodes.weights[:, None], values.dtype)
    return tf.reduce_sum(weights * values, -2, keepdims=True)


class Targets(NamedTuple):
    """A likelihood with its N rows. V counts one site's latent values, and K the nodes."""

    likelihood: Likelihood
    X: tf.Tensor  # [N, D]
    Y: tf.Tensor  # [N, P], within the likelihood's support even where it is not observed
    observed: tf.Tensor  # [N, P], ones and zeros
    choices: tf.Tensor | None = None  # [N, 1], the part of a `SwitchedLikelihood` that each row has

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        X: tf.Tensor,
        Y: tf.Tensor,
        seen: tf.Tensor,
        choices: tf.Tensor | None = None,
    ) -> "Targets":
        """Build the targets, with an observed value in every cell of Y that is not observed."""
        valid = tf.reduce_max(tf.where(seen > 0, Y, Y.dtype.min))
        valid = tf.where(tf.reduce_any(seen > 0), valid, 1)
        return cls(likelihood, X, tf.where(seen > 0, Y, valid), seen, choices)

    def parts(self) -> list["Targets"]:
        """Return the rows under each likelihood, with the rows of the others not observed."""
        if self.choices is None:
            return [self]
        return [
            Targets.of(part, self.X, self.Y, tf.where(self.choices == number, self.observed, 0))
            for number, part in enumerate(parts_of(self.likelihood))
        ]

    @property
    def joint(self) -> bool:
        """Whether each row has one site on all of its latent values."""
        return pointwise.is_joint(self.likelihood)

    def to_rows(self, values: tf.Tensor) -> tf.Tensor:
        """Rearrange [V, K, sites] into [K, N, latents]."""
        if self.joint:
            return tf.transpose(values, [1, 2, 0])
        return tf.reshape(values, [values.shape[1], tf.shape(self.Y)[0], self.Y.shape[1]])

    def to_sites(self, values: tf.Tensor) -> tf.Tensor:
        """Rearrange [K, N, columns] into [columns of one site, K, sites]."""
        if self.joint:
            return tf.transpose(values, [2, 0, 1])
        return tf.reshape(values, [1, values.shape[0], -1])

    @property
    def seen(self) -> tf.Tensor:
        """A vector [sites] that is 1 where anything is observed, and 0 elsewhere."""
        return tf.reduce_max(self.to_sites(self.observed[None]), (0, 1))

    def log_density(self, F: tf.Tensor) -> tf.Tensor:
        """Return log p(y | f) [K, sites] at F [V, K, sites], or 0 where nothing is observed."""
        values = pointwise.log_density(self.likelihood, self.X, self.to_rows(F), self.Y)
        return tf.where(self.seen > 0, self.to_sites(values)[0], 0)

    def moments(self, F: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean and variance [outputs, K, sites] of y, given F [V, K, sites]."""
        rows = self.to_rows(F)
        mean, variance = pointwise.moments(self.likelihood, self.X, rows)
        return self.to_sites(mean), self.to_sites(variance + tf.zeros_like(mean))

    def expectation(self, under: Gaussian, cubature: Cubature | None) -> tf.Tensor:
        """Return the sum of E log p(y | f) over the sites, in closed form if the likelihood has
        one.
        """
        if pointwise.is_gaussian(self.likelihood):
            return self.gaussian().expected(under, 0)
        whole = self.Y.shape[1] == 1 and not self.joint
        wanted = (whole and cubature is None) or isinstance(self.likelihood, MultiClass)
        if wanted and has_closed_form(self.likelihood, "variational_expectations"):
            mean, variance = (self.to_rows(x)[0] for x in (under.mean, diagonal(under.covariance)))
            values = call_users(
                self.likelihood.variational_expectations, self.X, mean, variance, self.Y
            )
            return tf.reduce_sum(tf.where(self.seen > 0, values, 0))
        nodes = choose(cubature, under.mean.shape[0])
        mean, root = under.mean, under.root().factor
        if pointwise.is_logit(self.likelihood) and (mean.shape[2] or 0) >= logistic.LEAST_SITES:
            sign, mean, root = (tf.reshape(x, [-1]) for x in (2 * self.Y - 1, mean, root))
            values = logistic.expected_log_sigmoid(nodes, sign * mean, sign * root)
            return tf.reduce_sum(tf.where(self.seen > 0, values, 0))
        return tf.reduce_sum(average(nodes, self.log_density(place(nodes, mean, root))))

    def gaussian(self) -> Quadratic:
        """Return the log density of a Gaussian likelihood, which is exactly a quadratic in f."""
        values, seen = self.to_sites(self.Y[None]), self.to_sites(self.observed[None])
        if self.joint:
            noise = noise_covariance(self.likelihood, self.X, self.Y)
            noise = lanes.lanes_last(observed_part(noise, self.observed))
        else:
            noise = self.to_sites(
                call_users(self.likelihood.conditional_variance, self.X, self.Y)[None]
            )
            noise = tf.where(seen > 0, noise, 1)
        root = factor.cholesky(noise)
        white = root.inverse * lanes.transpose(seen)
        value = -0.5 * (root.log_determinant + math.log(2 * math.pi) * tf.reduce_sum(seen, (0, 1)))
        return Quadratic(values, value, 0 * values, matmul(white, white, transpose_a=True))

    def _errors(self, mean: tf.Tensor, variance: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return y less the mean, and the variance kept above zero, since a saturated link has
        none.
        """
        values = self.to_sites(pointwise.encoded(self.likelihood, self.Y)[None])
        return values - mean, tf.maximum(variance, factor.rounding(variance.dtype) ** 2)

    def misfit(self, point: tf.Tensor) -> tf.Tensor:
        """Return the mean squared Pearson residual at the latent values `point` [V, 1, sites]."""
        if self.choices is not None:
            return lanes.total(part.misfit(point * part.seen) for part in self.parts())
        error, variance = self._errors(*self.moments(point))
        return tf.stop_gradient(tf.reduce_mean(self.seen * dot(error, error / variance)))

    def linear(
        self, point: tf.Tensor, mean: tf.Tensor, jacobian: tf.Tensor, variance: tf.Tensor
    ) -> Quadratic:
        """Return the log density of y ~ N(mean + jacobian (f - point), diag(variance)), in f."""
        error, variance = self._errors(mean, variance)
        weighted = jacobian * (self.seen / variance)
        penalty = dot(error, error / variance) + tf.reduce_sum(
            tf.math.log(2 * math.pi * variance), (0, 1)
        )
        return Quadratic(
            point,
            -0.5 * self.seen * penalty,
            matmul(weighted, error, transpose_a=True),
            matmul(weighted, jacobian, transpose_a=True),
        )
