"""Flattening places that lie on a sphere, so that a map of the globe has cells in two dimensions.

The stereographic projection keeps small circles round. It is an inversion in a point of the
sphere, the pole, and so it is its own inverse.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

FLAT = 1e-4  # Points are flat if their least spread is under this share of their greatest.
_ROUND = 1e-6  # the most that a point may be off the sphere, as a share of its radius
_CANDIDATE_POLES = 32


class Inversion(NamedTuple):
    """The map that takes a sphere to the plane that touches it opposite the pole, and back."""

    pole: tf.Tensor  # [D]
    is_place: tf.Tensor  # [D], true for the three columns that it moves
    diameter: tf.Tensor

    def __call__(self, X: tf.Tensor) -> tf.Tensor:
        offsets = tf.where(self.is_place, X - self.pole, 0) / self.diameter
        squares = tf.maximum(tf.reduce_sum(tf.square(offsets), -1, keepdims=True), 1e-20)
        return tf.where(self.is_place, self.pole + self.diameter * offsets / squares, X)


def flattening(X: np.ndarray, is_place: np.ndarray) -> Inversion | None:
    """Return the projection of the rows X, if their three place columns lie on a curved sphere."""
    mean = X[:, is_place].mean(0)
    points = X[:, is_place] - mean
    spreads = np.linalg.eigvalsh(points.T @ points)
    if spreads[0] < FLAT**2 * spreads[-1]:
        return None
    # On a sphere, |x|² = 2 x·centre + a constant, which is linear in the centre.
    squares = np.sum(points**2, 1)
    centre = np.linalg.solve(points.T @ points, points.T @ squares) / 2
    radii = np.linalg.norm(points - centre, axis=1)
    if np.ptp(radii) > _ROUND * radii.mean():
        return None
    # The projection stretches what lies near the pole, so that is put far from the rows.
    poles = np.vstack([centre + 1e-9, np.random.default_rng(0).normal(size=(_CANDIDATE_POLES, 3))])
    poles /= np.linalg.norm(poles, axis=1, keepdims=True)
    closeness = [np.max(points @ pole - centre @ pole) for pole in poles]
    pole = np.zeros(X.shape[1])
    pole[is_place] = mean + centre + radii.mean() * poles[np.argmin(closeness)]
    return Inversion(*map(tf.constant, (pole, is_place, 2 * radii.mean())))
