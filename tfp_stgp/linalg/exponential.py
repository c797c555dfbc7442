"""The matrix exponential exp(t F), for one matrix F and many times t.

The method is a Taylor series with scaling and squaring (Moler and Van Loan, 2003). It needs no
eigenvectors, so F may be defective, and it can be differentiated under XLA.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import with_gradient

from . import lanes
from .lanes import matmul

# The Taylor series of this degree is exact to rounding where |t F| is at most the radius.
_DEGREE = 14
_RADIUS = 0.5
_MOST_SQUARINGS = 64


def taylor_table(matrix: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return a rate, and the Taylor coefficients [degree + 1, d, d] of exp(x matrix / rate) in x.

    The rate is chosen so that the series is exact to rounding for x up to 1.
    """
    norm = tf.reduce_max(tf.reduce_sum(tf.abs(matrix), axis=0))
    rate = tf.stop_gradient(tf.where(norm > 0, norm / _RADIUS, tf.ones_like(norm)))
    terms = [tf.eye(matrix.shape[0], dtype=matrix.dtype)]
    for power in range(1, _DEGREE + 1):
        terms.append(terms[-1] @ matrix / (rate * power))
    return rate, tf.stack(terms)


def exponential(table: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
    """Return exp(x matrix / rate) as [d, d, lanes], for x [lanes] from 0 up.

    `table` is from `taylor_table`, and may have a last axis of lanes.
    """
    x = tf.minimum(x, 2.0**_MOST_SQUARINGS)
    reach = tf.stop_gradient(x)
    shrink = _while_reaching(
        reach, lambda active, s: (tf.where(active, s / 2, s),), tf.ones_like(x)
    )
    coefficients = [lanes.constant(term, x.dtype) for term in tf.unstack(table)]
    root = lanes.polynomial(coefficients, x * tf.stop_gradient(shrink[0]))
    return with_gradient(_square, _square_gradient, root, reach)


def _while_reaching(reach: tf.Tensor, step: Any, *state: tf.Tensor) -> Any:
    """Run `state = step(active, *state)`, in which each lane is active ceil(log2(reach)) times."""
    furthest = tf.reduce_max(reach)
    return tf.while_loop(
        lambda limit, *_: limit < furthest,
        lambda limit, *state: (2 * limit, *step(limit < reach, *state)),
        (tf.constant(np.ones(()), reach.dtype), *state),
        maximum_iterations=_MOST_SQUARINGS,
    )[1:]


def _square(root: tf.Tensor, reach: tf.Tensor) -> tf.Tensor:
    """Square each lane's matrix ceil(log2(reach)) times, which undoes the scaling."""
    return _while_reaching(reach, lambda active, a: (tf.where(active, matmul(a, a), a),), root)[0]


def _square_gradient(arguments: Any, cotangents: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the gradients of the arguments of `_square`."""
    # Powers of one matrix commute, so the chain rule can run forwards and store nothing.
    root, reach = arguments

    def step(active: tf.Tensor, a: tf.Tensor, g: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.where(active, matmul(a, a), a), tf.where(active, matmul(a, g) + matmul(g, a), g)

    gradient = _while_reaching(reach, step, lanes.transpose(root), cotangents[0])[1]
    return gradient, tf.zeros_like(reach)
