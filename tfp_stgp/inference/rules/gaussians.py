"""Small Gaussians and quadratics, one for each site.

Vectors are [V, 1, sites] and matrices [V, V, sites], where V is the number of latent values that
one observation depends on.
"""

from typing import NamedTuple

import tensorflow as tf

from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import matmul

_SMALLEST_VARIANCE = 1e-24


def dot(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Return the sum of the products of two matrices' entries, for each site."""
    return tf.reduce_sum(a * b, (0, 1))


def identity_like(matrix: tf.Tensor) -> tf.Tensor:
    return lanes.eye(matrix.shape[0], matrix.dtype)


def diagonal(matrix: tf.Tensor) -> tf.Tensor:
    """Return the diagonals [V, 1, sites] of matrices [V, V, sites]."""
    if matrix.shape[0] == 1:
        return matrix
    return tf.reduce_sum(matrix * identity_like(matrix), 1, keepdims=True)


class Gaussian(NamedTuple):
    mean: tf.Tensor
    covariance: tf.Tensor

    def widened(self, covariance: tf.Tensor) -> "Gaussian":
        """Return the Gaussian with independent noise of this covariance added."""
        return Gaussian(self.mean, self.covariance + covariance)

    def root(self) -> factor.Cholesky:
        """Factor the covariance. An improper one gives NaN, but one that is only singular
        does not.
        """
        if self.covariance.shape[0] == 1:  # An elimination would take twenty operations.
            variance = self.covariance + _SMALLEST_VARIANCE
            root = tf.sqrt(variance)
            return factor.Cholesky(root, 1 / root, tf.math.log(tf.squeeze(variance, (0, 1))))
        covariance = lanes.symmetrise(self.covariance)
        largest = tf.stop_gradient(tf.reduce_max(diagonal(covariance), 0))
        floor = _SMALLEST_VARIANCE + 1024 * factor.rounding(covariance.dtype) * largest
        return factor.cholesky(covariance + floor * identity_like(covariance))

    def without(self, site: "Site", power: float) -> "Gaussian":
        """Return the cavity, which is this Gaussian divided by a power of a site."""
        if not power:
            return self
        system = identity_like(site.precision) - power * matmul(self.covariance, site.precision)
        (covariance,), _ = factor.solve(system, self.covariance)
        mean = self.mean - power * matmul(covariance, site.at(self.mean).slope)
        return Gaussian(mean, lanes.symmetrise(covariance))


class Site(NamedTuple):
    """The factor exp(shift' f - f' precision f / 2), which stands in for one likelihood term."""

    shift: tf.Tensor
    precision: tf.Tensor

    def at(self, point: tf.Tensor) -> "Quadratic":
        """Return the log of the site, expanded about a point."""
        zero = tf.zeros_like(self.shift)
        return Quadratic(zero, zero[0, 0], *self).at(point)


class Quadratic(NamedTuple):
    """The function q(f) = value + slope' (f - point) - (f - point)' precision (f - point) / 2."""

    point: tf.Tensor
    value: tf.Tensor  # [sites]
    slope: tf.Tensor
    precision: tf.Tensor

    def at(self, point: tf.Tensor) -> "Quadratic":
        """Return the same function, expanded about another point."""
        move = point - self.point
        slope = self.slope - matmul(self.precision, move)
        value = self.value + 0.5 * dot(self.slope + slope, move)
        return Quadratic(point, value, slope, self.precision)

    def blurred(self, covariance: tf.Tensor, power: float) -> "Quadratic":
        """Return log E exp(power q(f + e)) / power for e ~ N(0, covariance), as a function of f.

        At power 0 this is its limit, E q(f + e).
        """
        if not power:
            return self._replace(value=self.value - 0.5 * dot(self.precision, covariance))
        system = identity_like(covariance) + power * matmul(self.precision, covariance)
        (slope, precision), log_determinant = factor.solve(system, self.slope, self.precision)
        gained = power * dot(self.slope, matmul(covariance, slope)) - log_determinant / power
        return Quadratic(self.point, self.value + 0.5 * gained, slope, lanes.symmetrise(precision))

    def expected(self, under: Gaussian, power: float) -> tf.Tensor:
        """Return log E exp(power q(f)) / power under a Gaussian, summed over the sites."""
        return tf.reduce_sum(self.at(under.mean).blurred(under.covariance, power).value)

    @property
    def site(self) -> Site:
        """The site that is proportional to exp q(f)."""
        return Site(self.slope + matmul(self.precision, self.point), self.precision)
