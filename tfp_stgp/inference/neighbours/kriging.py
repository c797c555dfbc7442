"""Simple kriging: the distribution of f at a target, given some noisy rows.

Unlike `conditionals.py`, it has no gradient of its own, so a tape can follow the targets too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from tfp_stgp.linalg.lanes import total

from .conditionals import RowBlocks, covariances, lag_parts
from .summands import Summand, prior_variances


class Kriged(NamedTuple):
    """The result of kriging B targets, each from n rows."""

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
    """Return the weights and the variance for the sum of the `wanted` summands at targets [B, D].

    The rows X [B, n, D] observe the sum of all the summands. `observed` and `noise` are [B, n].
    """
    blocks = RowBlocks.of(summands, X, observed, noise)
    root = tf.linalg.cholesky(covariances(lag_parts(summands), blocks))
    cross = observed * total([0 * observed, *(summand.across(targets, X) for summand in wanted)])
    white = tf.linalg.triangular_solve(root, cross[..., None])
    weights = tf.linalg.triangular_solve(root, white, adjoint=True)[..., 0]
    return Kriged(weights, prior_variances(wanted, targets) - tf.reduce_sum(white**2, (1, 2)))
