"""Copies of one process whose sites have the same precision at every step.

The prior is the same in any rotation of the copies. In that of the precision's eigenvectors they
stay independent, so a step costs M small updates in place of one that is cubic in M.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._gradients import attach_gradient, linearise, pull_back, scaled
from .._trees import map_tensors
from .chain import Block, Chain, Prior
from .choices import Engine
from .engine import log_normaliser, sweep_copies
from .sites import Potentials


class Shared(NamedTuple):
    shift: tf.Tensor  # [T, M]
    precision: tf.Tensor  # [M, M]


class Rotated(NamedTuple):
    rotation: tf.Tensor  # [M, M]
    mean: tf.Tensor  # [T, M]
    variance: tf.Tensor  # [T, M]


def sweep_shared(engine: Engine, chain: Chain, sites: Shared) -> tuple[tf.Tensor, Rotated]:
    """A frozen `sweep`, for the chain of one copy. Only first derivatives are right."""
    shift, precision = sites
    known = tf.stop_gradient(precision)
    rotation = tf.linalg.eigh(tf.where(tf.math.is_finite(known), known, 0))[1]
    rotated = tf.matmul(rotation, precision @ rotation, transpose_a=True)
    own = tf.linalg.diag_part(rotated)
    own += tf.stop_gradient(tf.nn.relu(-own))  # Rounding may leave a zero below zero.
    apart = Potentials(
        (shift @ rotation)[..., None], tf.broadcast_to(own, shift.shape)[..., None, None]
    )
    value, marginal = sweep_copies(engine, chain, apart, frozen=True)
    mean, variance = map_tensors(
        lambda x: tf.stop_gradient(tf.reshape(x, shift.shape)), marginal[:2]
    )
    # Zero, but with the gradient that equal eigenvalues would keep from passing through `eigh`.
    coupling = tf.linalg.set_diag(rotated - tf.stop_gradient(rotated), tf.zeros_like(own))
    value -= 0.5 * tf.reduce_sum(coupling * tf.matmul(mean, mean, transpose_a=True))
    return value, Rotated(rotation, mean, variance)


def log_normaliser_shared(engine: Engine, chain: Chain, sites: Shared) -> tf.Tensor:
    """Second derivatives go through the full state."""
    one = [np.ones([], sites.shift.dtype.name)]

    def in_full(chain: Chain, sites: Shared) -> tf.Tensor:
        steps, copies = sites.shift.shape
        prior = Prior((Block(chain.prior.blocks[0].form, copies),), stacked=True)
        whole = Potentials(sites.shift, tf.tile(sites.precision[None], [steps, 1, 1]))
        return log_normaliser(engine, chain._replace(prior=prior), whole)

    def curvature(arguments: Any, _: Any, weights: list[tf.Tensor]) -> Any:
        return pull_back(lambda *at: pull_back(in_full, at, one), arguments, weights)

    def backward(arguments: Any, gradients: Any, cotangents: list[tf.Tensor]) -> Any:
        return scaled(attach_gradient(gradients, curvature, arguments), cotangents[0])

    constants = map_tensors(tf.stop_gradient, (chain, sites))
    value, slopes = linearise(lambda *given: sweep_shared(engine, *given)[0], constants)
    return attach_gradient(value, backward, (chain, sites), slopes(one))
