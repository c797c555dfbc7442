"""A batch of K structural kernels (Harvey, 1989), as functions of the lag in steps.

Each is a random walk, a straight line, three Matérn terms, fading harmonics, a regression and
noise. A series' level is unknown, so only differences from its last value have a covariance:

    Cov(y(a) - y(0), y(b) - y(0)) = γ(a) + γ(b) - γ(a - b) + noise × (1 + [same row])

The variogram is γ(τ) = c(0) - c(τ), where c is a sum of polynomials and sinusoids times
exponentials. So c(a + b) = emission(a) · state(b), which is the state-space form.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

# Matérn-1/2, 3/2 and 5/2 are these polynomials in rate × lag, times exp(-rate × lag).
_MATERN_POLYNOMIALS = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1 / 3]])
_POLYNOMIALS = 4  # The first is that of the walk and the line, and has the rate 0.


class StructuralKernels(NamedTuple):
    """K kernels, whose variances are relative to a series' own scale.

    Inputs are [N, 1 + P]: a row's age in steps before the series' last row, and then its design
    minus that of the last row. The state has size D.
    """

    noise: Any  # [K]
    walk: Any  # [K], the variance of one step
    slope: Any  # [K]
    matern_variances: Any  # [K, 3]
    matern_rates: Any  # [K, 3], √(2ν) / lengthscale
    harmonic_variances: Any  # [K, H]
    harmonic_rate: Any  # [K], the rate at which the season's shape changes
    effect_variance: Any  # [K], of each coefficient of the design
    frequencies: Any  # [H], in radians a step

    def take(self, chosen: Any) -> "StructuralKernels":
        """Return some of the kernels, as tensors."""
        parts = (tf.gather(x, chosen) for x in self[:-1])
        return StructuralKernels(*parts, tf.convert_to_tensor(self.frequencies))  # type: ignore[call-arg]

    def _polynomials(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the coefficients [K, 4, 3] of 1, τ and τ² in c, and their rates [K, 4]."""
        zeros = tf.zeros_like(self.walk)
        trend = tf.stack([zeros, -self.walk / 2, -self.slope / 2], 1)
        powers = self.matern_rates[..., None] ** np.arange(3.0)
        materns = self.matern_variances[..., None] * _MATERN_POLYNOMIALS * powers
        rates = tf.concat([zeros[:, None], self.matern_rates], 1)
        return tf.concat([trend[:, None], materns], 1), rates

    def variance(self) -> tf.Tensor:
        """Return c(0), which is [K, 1]."""
        parts = tf.concat([self.matern_variances, self.harmonic_variances], 1)
        return tf.reduce_sum(parts, 1, keepdims=True)

    def variogram(self, lags: tf.Tensor) -> tf.Tensor:
        """Return γ [K, L] at lags [L], without the noise."""
        lags, (coefficients, rates) = tf.abs(lags), self._polynomials()
        powers = tf.stack([tf.ones_like(lags), lags, lags**2])
        parts = tf.tensordot(coefficients, powers, 1) * tf.exp(-rates[..., None] * lags)
        season = tf.matmul(self.harmonic_variances, tf.cos(self.frequencies[:, None] * lags))
        season *= tf.exp(-self.harmonic_rate[:, None] * lags)
        return self.variance() - tf.reduce_sum(parts, 1) - season

    def covariance(self, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
        """Return the covariance [K, A, B] of f minus the last value, between A and B inputs."""
        lags = tf.abs(first[:, :1] - second[:, 0])
        sizes = tf.shape(first)[0], tf.shape(second)[0], tf.size(lags)
        # A regular series has few distinct lags.
        distinct, index = tf.unique(
            tf.concat([first[:, 0], second[:, 0], tf.reshape(lags, [-1])], 0)
        )
        variogram, (to_first, to_second, between) = (
            self.variogram(distinct),
            tf.split(index, tf.stack(sizes), num=3),
        )
        emission = self._fixed_emission(first, tf.gather(variogram, to_first, axis=1))
        state = self._fixed_state(second, tf.gather(variogram, to_second, axis=1))
        # TensorFlow gathers whole rows many times as fast as it gathers single numbers.
        at_lags = tf.transpose(tf.gather(tf.transpose(variogram), between))
        return emission @ state - tf.reshape(at_lags, [tf.size(self.noise), *sizes[:2]])

    def diagonal(self, inputs: tf.Tensor) -> tf.Tensor:
        """Return the diagonal [K, N] of `covariance`."""
        effects = self.effect_variance[:, None] * tf.reduce_sum(inputs[:, 1:] ** 2, 1)
        return 2 * self.variogram(inputs[:, 0]) + self.noise[:, None] + effects

    def _fixed_emission(self, inputs: tf.Tensor, variogram: tf.Tensor) -> tf.Tensor:
        """Return [K, N, 2 + P]. Times `_fixed_state`, it is all the covariance but -γ(a - b)."""
        own = (variogram + self.noise[:, None])[..., None]
        effects = self.effect_variance[:, None, None] * inputs[:, 1:]
        return tf.concat([own, tf.ones_like(own), effects], 2)

    def _fixed_state(self, inputs: tf.Tensor, variogram: tf.Tensor) -> tf.Tensor:
        """Return [K, 2 + P, N], the part of the state that time does not change."""
        own = variogram[:, None]
        ones = tf.ones_like(own)
        return tf.concat([ones, own, ones * tf.transpose(inputs[:, 1:])], 1)

    def _waves(self, lags: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the fading cosines and sines, each [K, H, L]."""
        angles = self.frequencies[:, None] * lags
        fading = tf.exp(-self.harmonic_rate[:, None, None] * lags)
        return fading * tf.cos(angles), fading * tf.sin(angles)

    def state(self, inputs: tf.Tensor, age: tf.Tensor) -> tf.Tensor:
        """Return the state [K, D, N] at `age` that each of N rows, none older than that,
        contributes.
        """
        lags = age - inputs[:, 0]
        fading = tf.exp(-self._polynomials()[1][..., None] * lags)
        moving = [fading, fading * lags, fading * lags**2, *self._waves(lags)]
        return tf.concat([*moving, self._fixed_state(inputs, self.variogram(inputs[:, 0]))], 1)

    def emission(self, inputs: tf.Tensor, age: tf.Tensor) -> tf.Tensor:
        """Return the matrix [K, N, D] that maps a state at `age` to covariances with N
        older rows.
        """
        lags, (coefficients, rates) = inputs[:, 0] - age, self._polynomials()
        c0, c1, c2 = tf.unstack(coefficients[..., None], 3, axis=2)
        fading, (cosines, sines) = tf.exp(-rates[..., None] * lags), self._waves(lags)
        # The first rate is 0, so its constant can take the c(0) of the variogram.
        c0 -= self.variance()[..., None] * np.eye(_POLYNOMIALS)[:, :1]
        polynomials = c0 + lags * (c1 + lags * c2), c1 + 2 * lags * c2, c2
        sizes = self.harmonic_variances[..., None]
        moving = tf.concat([*(fading * x for x in polynomials), sizes * cosines, -sizes * sines], 1)
        fixed = self._fixed_emission(inputs, self.variogram(inputs[:, 0]))
        return tf.concat([tf.linalg.matrix_transpose(moving), fixed], 2)

    def transition(self, states: tf.Tensor, lag: tf.Tensor) -> tf.Tensor:
        """Return states [K, D, C] as they are after a lag."""
        sizes = [_POLYNOMIALS] * 3 + [self.frequencies.shape[0]] * 2
        x0, x1, x2, real, imaginary, fixed = tf.split(states, [*sizes, -1], 1)
        fading = tf.exp(-self._polynomials()[1][..., None] * lag)
        cosines, sines = self._waves(lag[None])
        polynomials = x0, x1 + lag * x0, x2 + lag * (2 * x1 + lag * x0)
        waves = cosines * real - sines * imaginary, sines * real + cosines * imaginary
        return tf.concat([*(fading * x for x in polynomials), *waves, fixed], 1)
