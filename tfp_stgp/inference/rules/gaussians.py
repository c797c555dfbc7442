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
    """The sum of the entries' products, for each site."""
    return tf.reduce_sum(a * b, (0, 1))


def identity_like(matrix: tf.Tensor) -> tf.Tensor:
    return lanes.eye(matrix.shape[0], matrix.dtype)


def diagonal(matrix: tf.Tensor) -> tf.Tensor:
    """[V, V, sites] -> [V, 1, sites]."""
    if matrix.shape[0] == 1:
        return matrix
    return tf.reduce_sum(matrix * identity_like(matrix), 1, keepdims=True)


class Gaussian(NamedTuple):
    mean: tf.Tensor
    covariance: tf.Tensor

    def widened(self, covariance: tf.Tensor) -> "Gaussian":
        return Gaussian(self.mean, self.covariance + covariance)

    def root(self) -> factor.Cholesky:
        """NaN for an improper Gaussian, but not for one that is merely singular."""
        if self.covariance.shape[0] == 1:  # An elimination would take twenty operations.
            variance = self.covariance + _SMALLEST_VARIANCE
            root = tf.sqrt(variance)
            return factor.Cholesky(root, 1 / root, tf.math.log(tf.squeeze(variance, (0, 1))))
        covariance = lanes.symmetrise(self.covariance)
        largest = tf.stop_gradient(tf.reduce_max(diagonal(covariance), 0))
        floor = _SMALLEST_VARIANCE + 1024 * factor.rounding(covariance.dtype) * largest
        return factor.cholesky(covariance + floor * identity_like(covariance))

    def without(self, site: "Site", power: float) -> "Gaussian":
        """The cavity: this Gaussian divided by a power of a site."""
        if not power:
            return self
        system = identity_like(site.precision) - power * matmul(self.covariance, site.precision)
        (covariance,), _ = factor.solve(system, self.covariance)
        mean = self.mean - power * matmul(covariance, site.at(self.mean).slope)
        return Gaussian(mean, lanes.symmetrise(covariance))


class Site(NamedTuple):
    """exp(shift' f - f' precision f / 2)."""

    shift: tf.Tensor
    precision: tf.Tensor

    def at(self, point: tf.Tensor) -> "Quadratic":
        """The log of the site, expanded about a point."""
        zero = tf.zeros_like(self.shift)
        return Quadratic(zero, zero[0, 0], *self).at(point)


class Quadratic(NamedTuple):
    """value + slope' (f - point) - (f - point)' precision (f - point) / 2."""

    point: tf.Tensor
    value: tf.Tensor  # [sites]
    slope: tf.Tensor
    precision: tf.Tensor

    def at(self, point: tf.Tensor) -> "Quadratic":
        """The same function, expanded about another point."""
        move = point - self.point
        slope = self.slope - matmul(self.precision, move)
        value = self.value + 0.5 * dot(self.slope + slope, move)
        return Quadratic(point, value, slope, self.precision)

    def blurred(self, covariance: tf.Tensor, power: float) -> "Quadratic":
        """log E exp(power q(f + e)) / power for e ~ N(0, covariance). At power 0, E q(f + e)."""
        if not power:
            return self._replace(value=self.value - 0.5 * dot(self.precision, covariance))
        system = identity_like(covariance) + power * matmul(self.precision, covariance)
        (slope, precision), log_determinant = factor.solve(system, self.slope, self.precision)
        gained = power * dot(self.slope, matmul(covariance, slope)) - log_determinant / power
        return Quadratic(self.point, self.value + 0.5 * gained, slope, lanes.symmetrise(precision))

    def expected(self, under: Gaussian, power: float) -> tf.Tensor:
        """log E exp(power q(f)) / power, summed over the sites."""
        return tf.reduce_sum(self.at(under.mean).blurred(under.covariance, power).value)

    @property
    def site(self) -> Site:
        return Site(self.slope + matmul(self.precision, self.point), self.precision)
