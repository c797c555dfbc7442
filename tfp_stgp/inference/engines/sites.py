"""Gaussian sites: the factors that the data put on z = H x, one for each step.

Fields have a leading axis of T steps, and z has K entries. Inside a sweep that axis is gone and the
lanes come last. A site of all zeros says nothing, so padding needs no mask.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import matmul


class Conditioning(NamedTuple):
    """The effect of a site on z ~ N(mean, S), in a factored form that keeps small noise accurate.

    The precision of the innovation is basis' core basis, and the weighted innovation is
    basis' residual. None stands for the identity.
    """

    basis: tf.Tensor | None
    core: tf.Tensor | None
    residual: tf.Tensor
    # The site's expectation is exp(-(log_determinant + quadratic) / 2).
    log_determinant: tf.Tensor
    quadratic: tf.Tensor
    determinant: tf.Tensor | None = None  # exp(log_determinant), for a site on one number


class SmoothedInnovation(NamedTuple):
    """What the backward sweep knows about one step's z, from which its site makes a report."""

    innovation: tf.Tensor  # u: the smoothed, weighted innovation
    precision: tf.Tensor  # D: its variance
    filter_precision: tf.Tensor  # W: the same, before any later data
    marginal: Callable[[], tuple[tf.Tensor, tf.Tensor]]  # posterior mean and covariance


class Marginal(NamedTuple):
    """The posterior of each step's z."""

    mean: tf.Tensor  # [T, K]
    covariance: tf.Tensor  # [T, K, K]
    # A negative site on one number may leave the filter improper until later sites make it up.
    # This is +1 and -1 at those steps, so the posterior is proper if and only if it sums to zero.
    sign_changes: tf.Tensor  # [T]

    @property
    def gradient(self) -> "Potentials":
        """The gradient of the log normaliser in the sites: E z, and -E z z' / 2."""
        # TensorFlow broadcasts over three axes several times as fast as over four.
        means = tf.reshape(self.mean, [-1, self.mean.shape[-1]])
        outer = tf.reshape(means[:, :, None] * means[:, None], tf.shape(self.covariance))
        return Potentials(self.mean, -0.5 * (self.covariance + outer))


def _last_column(vector: tf.Tensor, columns: int) -> tf.Tensor:
    """Put data [K, lanes] in the last column of a matrix [K, columns, lanes] of zeros.

    A mean with several columns is an affine map, and the data belong to its constant.
    """
    vector = vector[:, None]
    return vector if columns == 1 else vector * lanes.eye(columns, vector.dtype)[-1:]


class NoisyReadings(NamedTuple):
    """Observations values ~ N(z, noise), in the cells that are observed. The noise may be zero."""

    values: tf.Tensor  # [T, K], finite everywhere
    observed: tf.Tensor  # [T, K], ones and zeros
    noise: tf.Tensor  # variances [T, K], or covariances [T, K, K]

    def condition(self, mean: tf.Tensor, covariance: tf.Tensor, singular: bool) -> Conditioning:
        """Return the effect of one step's values on z, whose predicted moments are given."""
        size, seen = mean.shape[0], self.observed[:, None]
        identity = lanes.eye(size, mean.dtype)
        noise = self.noise if self.noise.shape.rank == 3 else identity * self.noise
        spread = seen * self.observed * (covariance + noise) + identity * (1 - seen)
        error = _last_column(self.values, mean.shape[1]) - mean
        if size == 1:
            precision = seen / spread
            weighted = precision * error
            quadratic = matmul(error, weighted, transpose_a=True)
            determinant = spread[0, 0] * (1 + (2 * math.pi - 1) * self.observed[0])
            logarithm = tf.math.log(determinant)
            return Conditioning(None, precision, weighted, logarithm, quadratic, determinant)
        constant = math.log(2 * math.pi) * tf.reduce_sum(self.observed, 0)
        cholesky = factor.cholesky(spread)
        basis = cholesky.inverse * self.observed
        white = matmul(basis, error)
        quadratic = matmul(white, white, transpose_a=True)
        return Conditioning(basis, None, white, cholesky.log_determinant + constant, quadratic)

    def report(self, at: SmoothedInnovation) -> "NoisyReadings":
        """Return the gradient of the log normaliser in one step's values and noise."""
        u = at.innovation
        noise = 0.5 * (u * lanes.transpose(u) - at.precision)
        if self.noise.shape.rank == 2:
            noise = tf.reduce_sum(noise * lanes.eye(u.shape[0], u.dtype), 1)
        return NoisyReadings(-u[:, 0], None, noise)


class Potentials(NamedTuple):
    """Sites in natural parameters: exp(shift' z - z' precision z / 2).

    The precision may be singular, or even negative.
    """

    shift: tf.Tensor  # [T, K]
    precision: tf.Tensor  # [T, K, K]

    def condition(self, mean: tf.Tensor, covariance: tf.Tensor, singular: bool) -> Conditioning:
        """Return the effect of one step's site on z, whose predicted moments are given.

        :param singular: whether the covariance may be singular, and so must not be factored.
        """
        size = mean.shape[0]
        identity = lanes.eye(size, mean.dtype)
        shift = _last_column(self.shift, mean.shape[1])
        slope = shift - matmul(self.precision, mean)
        level = matmul(mean, slope, transpose_a=True) + matmul(shift, mean, transpose_a=True)
        if singular or size == 1:
            system = identity + matmul(self.precision, covariance)
            (core, residual), log_determinant = factor.solve(
                system, self.precision, slope, signed=size > 1
            )
            gained = matmul(slope, matmul(covariance, residual), transpose_a=True)
            determinant = tf.abs(system[0, 0]) if size == 1 else None
            return Conditioning(
                None,
                lanes.symmetrise(core),
                residual,
                log_determinant,
                -level - gained,
                determinant,
            )
        floor = 4 * factor.rounding(mean.dtype) * tf.reduce_max(identity * covariance, (0, 1))
        root = factor.cholesky(covariance + identity * tf.stop_gradient(floor))
        scaled = matmul(root.factor, matmul(self.precision, root.factor), transpose_a=True)
        system = factor.cholesky(identity + scaled)
        white = matmul(system.inverse, matmul(root.factor, slope, transpose_a=True))
        return Conditioning(
            root.inverse,
            identity - matmul(system.inverse, system.inverse, transpose_a=True),
            matmul(system.inverse, white, transpose_a=True),
            system.log_determinant,
            -level - matmul(white, white, transpose_a=True),
        )

    def report(self, at: SmoothedInnovation) -> Marginal:
        """Return the posterior of one step's z, which also gives the site's gradient."""
        mean, covariance = at.marginal()
        sign_changes = tf.zeros_like(mean[0, 0])
        if mean.shape[0] == 1:
            sign_changes = 0.5 * (tf.sign(at.filter_precision) - tf.sign(self.precision))[0, 0]
        return Marginal(mean[:, 0], covariance, sign_changes)


class Weighted(NamedTuple):
    """Sites on one number at each step, which is its own weighted sum of a stacked prior's
    features.
    """

    sites: NoisyReadings | Potentials
    weights: tf.Tensor  # [T, features]


Sites = NoisyReadings | Potentials | Weighted


def plain(sites: Any) -> Any:
    """Return the sites without their weights, if they have any."""
    return sites.sites if isinstance(sites, Weighted) else sites


class Steps(NamedTuple):
    """Everything that differs from step to step: the gap before each step, and its site."""

    gaps: tf.Tensor
    sites: Sites
