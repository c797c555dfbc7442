"""Converting a process to TFP's `LinearGaussianStateSpaceModel`."""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from tfp_stgp.inference.engines.chain import Block
from tfp_stgp.inference.engines.paths import prior_steps
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import semidefinite_cholesky


class StepMatrices(NamedTuple):
    """The matrices of a state-space model. Batch axes, if there are any, come first.

    Step i leads into time i, and the process noise of step 0 is the prior. A scale is the Cholesky
    factor of a covariance.
    """

    transition: tf.Tensor  # [T, D, D]
    process_scale: tf.Tensor  # [T, D, D]
    emission: tf.Tensor  # [P, D]
    mean: tf.Tensor  # [T, P, 1]
    noise_scale: tf.Tensor  # [T, P, P]


def matrices(
    blocks: Sequence[Block], mean: tf.Tensor, noise: tf.Tensor, times: tf.Tensor
) -> StepMatrices:
    """Return the matrices for blocks of independent copies, each of which has a loading.

    `mean` is [T, P] and `noise` is [T, P, P], at the sorted `times` [T].
    """

    def of_copies(block: Block) -> list[tf.Tensor]:
        steps = map(lanes.lanes_last, prior_steps(block.form, times))
        emission = lanes.constant(block.form.emission, mean.dtype)
        return [block.across_copies(x) for x in (*steps, emission)]

    transition, scale, emission = map(
        lanes.block_diagonal, zip(*map(of_copies, blocks), strict=True)
    )
    return StepMatrices(
        lanes.lanes_first(transition),
        lanes.lanes_first(scale),
        tf.concat([block.loading for block in blocks], 1) @ emission[..., 0],
        mean[..., None],
        semidefinite_cholesky(noise, exact_zeros=True),
    )


def build(parts: StepMatrices) -> tfd.LinearGaussianStateSpaceModel:
    """Return TFP's model with these matrices."""
    count = parts.transition.shape[-3] or tf.shape(parts.transition)[-3]

    def at(x: tf.Tensor, step: tf.Tensor | int) -> tf.Tensor:
        # TFP also asks for a transition out of the last step, and then ignores it.
        return tf.gather(x, tf.minimum(step, count - 1), axis=x.shape.rank - 3)

    def process_noise(step: tf.Tensor | int) -> tfd.Distribution:
        scale = at(parts.process_scale, step)
        return tfd.MultivariateNormalTriL(tf.zeros_like(scale[..., 0]), scale)

    return tfd.LinearGaussianStateSpaceModel(
        num_timesteps=count,
        transition_matrix=lambda step: tf.linalg.LinearOperatorFullMatrix(
            at(parts.transition, step + 1)
        ),
        transition_noise=lambda step: process_noise(step + 1),
        observation_matrix=tf.linalg.LinearOperatorFullMatrix(parts.emission),
        observation_noise=lambda step: tfd.MultivariateNormalTriL(
            at(parts.mean, step)[..., 0], at(parts.noise_scale, step)
        ),
        initial_state_prior=process_noise(0),
    )
