"""A process as TFP's `LinearGaussianStateSpaceModel`."""

from typing import NamedTuple

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from ..engines.chain import Prior
from ..engines.paths import prior_steps
from ..linalg.factor import semidefinite_cholesky


class StepMatrices(NamedTuple):
    """Step i leads into time i, and step 0 is the prior. Batch axes, if any, come first."""

    transition: tf.Tensor  # [T, D, D]
    process_scale: tf.Tensor  # [T, D, D]
    emission: tf.Tensor  # [P, D]
    mean: tf.Tensor  # [T, P, 1]
    noise_scale: tf.Tensor  # [T, P, P]


def matrices(prior: Prior, mean: tf.Tensor, noise: tf.Tensor, times: tf.Tensor) -> StepMatrices:
    block, each = prior.merged(), tf.ones_like(times, mean.dtype)[:, None, None]
    return StepMatrices(
        *prior_steps(block.form, times),
        block.loading @ tf.cast(block.form.emission, mean.dtype),
        each * mean[..., None],
        each * semidefinite_cholesky(noise, exact_zeros=True),
    )


def build(parts: StepMatrices) -> tfd.LinearGaussianStateSpaceModel:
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
