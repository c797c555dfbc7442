"""The expected log-likelihood of many binary labels under the logit link, with its gradient.

Cubature makes a dozen arrays of [nodes, sites], and writing them takes most of a training step.
This likelihood has no parameters, so one compiled program serves every model. It takes the sites
in tiles that stay in cache, and gets the value and both derivatives from one exponential per node.
"""

from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.gradients import attach_gradient, first_order_only
from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop, off_tape, traced
from tfp_stgp.linalg import lanes

from .cubature import Nodes

LEAST_SITES = 20_000  # With fewer, a fit would not win back the time that compiling takes.
_TILE_SITES = 8192


def _log1p(x: tf.Tensor) -> tf.Tensor:
    """Return log(1 + x) to rounding error for x from 0 to 1. XLA's own does not vectorise.

    It is 2 artanh(s) for s = x / (2 + x), and each term of that series is below 1/9 of the last.
    """
    s = x / (2 + x)
    return s * lanes.polynomial([tf.constant(2 / (2 * k + 1), x.dtype) for k in range(17)], s * s)


@compiled
def _tile(points: tf.Tensor, weights: tf.Tensor, mean: tf.Tensor, deviation: tf.Tensor) -> Any:
    """Return E log sigmoid(f), and its derivatives in the mean and the standard deviation."""
    f = mean + points[:, None] * deviation  # [nodes, sites]
    tail = tf.exp(-tf.abs(f))
    values = weights[None] @ (tf.minimum(f, 0) - _log1p(tail))
    slopes = tf.stack([weights, weights * points]) @ (tf.where(f > 0, tail, 1) / (1 + tail))
    return values[0], slopes[0], slopes[1]


@traced("mean", "deviation")
def _in_tiles(points: tf.Tensor, weights: tf.Tensor, mean: tf.Tensor, deviation: tf.Tensor) -> Any:
    tiles = in_pieces((mean, deviation), _TILE_SITES)
    results = loop(lambda _, tile: ((), _tile(points, weights, *tile)), (), tiles, in_flight=4)[1]
    return tuple(x[: tf.size(mean)] for x in joined(results))


def _backward(arguments: Any, slopes: Any, cotangents: list[tf.Tensor]) -> Any:
    return first_order_only(tuple(cotangents[0] * slope for slope in slopes), arguments)


def expected_log_sigmoid(nodes: Nodes, mean: tf.Tensor, deviation: tf.Tensor) -> tf.Tensor:
    """Return E log sigmoid(f) [sites], for f with these means and standard deviations [sites]."""
    points, weights = (tf.constant(x, mean.dtype) for x in (nodes.points[0], nodes.weights))
    results = off_tape(_in_tiles, points, weights, mean, deviation)
    values, *slopes = (tf.ensure_shape(x, mean.shape) for x in results)
    return attach_gradient(values, _backward, (mean, deviation), tuple(slopes))
