"""The gradient of the log normaliser with respect to the transition over one gap.

Let (r, N) be the adjoint after the gap, and let P and s be the filtered covariance and the smoothed
mean before it. The gradient in the transition matrix A is r s' - N A P, and that in the process
noise is (r r' - N) / 2. Automatic differentiation takes those back to the parameters. A Matérn form
has a closed form, since lengthening a gap only adds a moment of drift and diffusion.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.gradients import pull_back
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.lanes import matmul, total, transpose
from tfp_stgp.sde.forms import MaternForm, Transition

from .chain import Block, Blocks, Moments, Prior
from .step import covariance_gradient, smoothed_mean

_UNROLLED_ENTRIES = 36


class _Gap(NamedTuple):
    """What the backward sweep knows about one gap in each lane."""

    lengths: tf.Tensor
    backwards: list[tf.Tensor]  # each block's transition, transposed
    before: Moments  # the filtered state
    earlier: Moments  # its adjoint
    smoothed: Blocks  # its posterior mean
    after: Moments  # the adjoint at the gap's end


def _partial_trace(x: tf.Tensor, y: tf.Tensor, size: int) -> tf.Tensor:
    """Return x y', summed over a block's copies to [size, size, lanes]."""
    x, y = (lanes.reshape(z, size, z.shape[0] * z.shape[1] // size) for z in (x, y))
    return matmul(x, y, transpose_b=True)


def _summed(x: tf.Tensor) -> tf.Tensor:
    """Sum each lane's entries. XLA vectorises additions across the lanes, but not a reduction."""
    if (entries := x.shape[0] * x.shape[1]) > _UNROLLED_ENTRIES:
        return tf.reduce_sum(x, (0, 1))
    return total(tf.unstack(lanes.reshape(x, entries)))


def _sum_to(gradient: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Sum a gradient over the lanes, unless its parameter `like` has lanes too."""
    if like.shape.rank == gradient.shape.rank and like.shape[-1] != 1:
        return gradient
    return tf.reshape(tf.reduce_sum(gradient, -1), like.shape)


def _transition(block: Block, gaps: tf.Tensor) -> Transition:
    matrix, noise = block.form.transition(gaps)
    return Transition(matrix, block.across_copies(noise))


def _by_autodiff(block: Block, a: int, gap: _Gap) -> tuple[Block, tf.Tensor]:
    """Return the gradients of block a and of the gaps, by automatic differentiation."""
    size = gap.backwards[a].shape[0]
    of_matrix = _partial_trace(gap.after.vector[a], gap.smoothed[a], size) - total(
        _partial_trace(
            lanes.apply(back, gap.after.block(a, b), axis=1), gap.before.block(a, b), size
        )
        for b, back in enumerate(gap.backwards)
    )
    slopes = of_matrix, covariance_gradient(gap.after, a, a)
    cotangents = list(map(_sum_to, slopes, _transition(block, gap.lengths)))
    return pull_back(_transition, (block, gap.lengths), cotangents)


def _of_matern(block: Block, a: int, gap: _Gap) -> tuple[Block, tf.Tensor]:
    """Return the gradients of the Matérn block a and of the gaps, in closed form."""
    form, copies, dtype = block.form, block.copies, gap.lengths.dtype
    assert isinstance(form, MaternForm)
    across = np.eye(copies) if block.covariance is None else block.covariance
    across, drift = lanes.constant(across, dtype), lanes.constant(form.drift, dtype)

    def by_state(matrix: tf.Tensor) -> list[list[tf.Tensor]]:
        return [tf.split(row, form.order, 1) for row in tf.split(matrix, form.order)]

    # The slope in the block's own clock, rate × time.
    of_clock = _summed(gap.earlier.vector[a] * lanes.apply(drift, gap.smoothed[a])) - total(
        _summed(gap.earlier.block(a, b) * lanes.apply(drift, gap.before.block(a, b)))
        for b in range(len(gap.backwards))
    )
    driven = by_state(covariance_gradient(gap.earlier, a, a))[-1][-1]
    of_clock += form.diffusion * form.variance * _summed(driven * across)

    unit = form._replace(variance=tf.ones([], dtype)).transition(gap.lengths).noise
    of_noise = by_state(covariance_gradient(gap.after, a, a))
    of_scale = total(unit[i, j] * of_noise[i][j] for i, j in np.ndindex(form.order, form.order))
    of_form = form._replace(
        rate=_sum_to(of_clock * gap.lengths, form.rate),
        variance=_sum_to(_summed(of_scale * across), form.variance),
    )
    gradient = map_tensors(tf.zeros_like, block)._replace(form=of_form)
    if block.covariance is not None:
        gradient = gradient._replace(covariance=_sum_to(form.variance * of_scale, block.covariance))
    return gradient, of_clock * form.rate


def gradient_through_gap(
    prior: Prior, adjoint: Moments, gaps: tf.Tensor, before: Moments
) -> tuple[Moments, Prior, tf.Tensor]:
    """Take the adjoint back over a gap, and return it with the gradients of the prior and the gaps.

    :param before: the filtered state at the start of the gap.
    """
    backwards = [transpose(step.matrix) for step in prior.transitions(gaps)]
    earlier = adjoint.transformed(backwards).materialised()
    smoothed = tuple(map(lanes.materialised, smoothed_mean(before, earlier)))
    gap = _Gap(gaps, backwards, before, earlier, smoothed, adjoint)
    each = [
        (_of_matern if isinstance(block.form, MaternForm) else _by_autodiff)(block, a, gap)
        for a, block in enumerate(prior.blocks)
    ]
    of_blocks, of_gaps = zip(*each, strict=True)
    return earlier, prior._replace(blocks=of_blocks), total(of_gaps)


def with_own_parameters(prior: Prior, count: int) -> Prior:
    """Give each lane its own Matérn parameters, so that no step sums a gradient over the lanes."""

    def spread(block: Block) -> Block:
        if not isinstance(block.form, MaternForm):
            return block
        return block._replace(form=map_tensors(lambda x: tf.broadcast_to(x, [count]), block.form))

    return prior if count == 1 else prior._replace(blocks=tuple(map(spread, prior.blocks)))


def summed_over_lanes(gradient: Prior, prior: Prior) -> Prior:
    """Turn the gradient of `with_own_parameters(prior)` into that of the prior."""
    return map_tensors(
        lambda x, like: x if x.shape == like.shape else _sum_to(x, like), gradient, prior
    )
