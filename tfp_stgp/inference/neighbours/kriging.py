"""The law of f at a target given some noisy rows. Unlike `conditionals`, it is plain to a tape."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from tfp_stgp.linalg.lanes import total

from .conditionals import RowBlocks, covariances, lag_parts
from .summands import Summand, prior_variances


class Kriged(NamedTuple):
    weights: tf.Tensor  # [B, n], of the rows' values in the mean
    variance: tf.Tensor  # [B]


def krige(
    summands: Sequence[Summand],
    wanted: Sequence[Summand],
    targets: tf.Tensor,
    X: tf.Tensor,
    observed: tf.Tensor,
    noise: tf.Tensor,
) -> Kriged:
    """The sum of the `wanted` summands at targets [B, D], given rows [B, n, D] that see all."""
    blocks = RowBlocks.of(summands, X, observed, noise)
    root = tf.linalg.cholesky(covariances(lag_parts(summands), blocks))
    cross = observed * total([0 * observed, *(summand.across(targets, X) for summand in wanted)])
    white = tf.linalg.triangular_solve(root, cross[..., None])
    weights = tf.linalg.triangular_solve(root, white, adjoint=True)[..., 0]
    return Kriged(weights, prior_variances(wanted, targets) - tf.reduce_sum(white**2, (1, 2)))
