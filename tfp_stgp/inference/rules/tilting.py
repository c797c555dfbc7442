"""The normaliser and moments of a tilted density: a Gaussian times a power of the likelihood.

A likelihood much narrower than the Gaussian falls between the Gaussian's own cubature nodes. So the
cubature is adaptive. The nodes start from a second Gaussian, the guide, and those of any site that
they do not resolve move to its tilted density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.linalg.lanes import matmul

from .cubature import Nodes
from .gaussians import Gaussian, diagonal, identity_like
from .targets import place

_MOST_MOVES = 30
# Nodes move when the tilted density's centre is further away than this, in their own standard
# deviations, or its variance differs by more than this factor. Once moving, they aim closer.
_ROUGH, _CLOSE = (2.0, 4.0), (0.5, 1.7)
_LEAST_VARIANCE_KEPT = 0.05


class Tilted(NamedTuple):
    log_normaliser: tf.Tensor  # [sites]
    moments: Gaussian  # in the coordinates in which the base is a standard normal


class _Affine(NamedTuple):
    """The map x -> centre + scale x, for each site."""

    centre: tf.Tensor
    scale: tf.Tensor

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        return self.centre + matmul(self.scale, x)

    def after(self, inner: "_Affine") -> "_Affine":
        return _Affine(self(inner.centre), matmul(self.scale, inner.scale))


def tilt(
    log_density: Callable[[tf.Tensor], tf.Tensor],
    power: float,
    base: Gaussian,
    guide: Gaussian,
    nodes: Nodes,
) -> Tilted:
    """Return the log normaliser and the moments of base(f) p(y | f)^power, for each site.

    :param log_density: takes F [V, K, sites] to log p(y | f) [K, sites].
    """
    root, dtype = base.root(), base.mean.dtype
    points, identity = lanes.constant(nodes.points, dtype), identity_like(base.covariance)
    weights = tf.constant(nodes.weights[:, None], dtype)
    guided = _Affine(
        matmul(root.inverse, guide.mean - base.mean), matmul(root.inverse, guide.root().factor)
    )

    def integrate(frame: _Affine, centre: tf.Tensor, scale: tf.Tensor) -> Tilted:
        """Integrate with the nodes at centre + scale × points. The moments are those of
        the points.
        """
        white = place(nodes, centre, scale)
        logs = power * log_density(frame(white))
        logs += 0.5 * tf.reduce_sum(points**2 - white**2, 0)
        peak = tf.stop_gradient(tf.reduce_max(logs, 0))
        masses = weights * tf.exp(logs - peak)
        mass = tf.reduce_sum(masses, 0)
        mean = tf.matmul(points[..., 0], masses)[:, None] / mass
        products = tf.reshape(points[:, None, :, 0] * points[..., 0], [-1, len(nodes.weights)])
        second = tf.reshape(products @ masses, [*identity.shape[:2], -1]) / mass
        volume = tf.reduce_sum(tf.math.log(diagonal(scale)), (0, 1))
        moments = Gaussian(mean, second - mean * lanes.transpose(mean))
        return Tilted(peak + tf.math.log(mass) + volume, moments)

    frame = _Affine(base.mean, root.factor)
    held_frame, held_guide = map_tensors(tf.stop_gradient, (frame, guided))

    def move(correction: _Affine, moved: tf.Tensor, _: tf.Tensor) -> Any:
        mean, covariance = integrate(held_frame, *held_guide.after(correction)).moments
        distance, ratio = (
            tf.where(moved, tf.constant(close, dtype), rough)
            for close, rough in zip(_CLOSE, _ROUGH, strict=True)
        )
        spread = diagonal(factor.cholesky(covariance).factor) ** 2
        resolved = (tf.abs(mean) < distance) & (spread > 1 / ratio) & (spread < ratio)
        # Mass on the outermost node lies further out still, so the nodes keep their width.
        travel = 1.5 * mean * lanes.transpose(mean) / np.abs(nodes.points).max() ** 2
        scale = factor.cholesky(covariance + travel + _LEAST_VARIANCE_KEPT * identity).factor
        moving = ~tf.reduce_all(resolved, (0, 1)) & tf.reduce_all(tf.math.is_finite(scale), (0, 1))
        new = map_tensors(
            lambda new, old: tf.ensure_shape(tf.where(moving, new, old), old.shape),
            correction.after(_Affine(mean, scale)),
            correction,
        )
        return map_tensors(tf.stop_gradient, new), moved | moving, tf.reduce_any(moving)

    still = _Affine(tf.zeros_like(guided.centre), tf.zeros_like(guided.scale) + identity)
    correction, _, _ = tf.while_loop(
        lambda correction, moved, any_moving: any_moving,
        move,
        (still, tf.zeros_like(still.centre[0, 0], tf.bool), tf.constant(True)),
        maximum_iterations=_MOST_MOVES,
    )
    centre, scale = guided.after(map_tensors(tf.stop_gradient, correction))
    log_normaliser, (mean, covariance) = integrate(frame, centre, scale)
    covariance = matmul(matmul(scale, covariance), scale, transpose_b=True)
    return Tilted(log_normaliser, Gaussian(centre + matmul(scale, mean), covariance))
