"""Setting each site from the filter's prediction, as the extended and unscented filters do."""

from typing import Any

import tensorflow as tf

from .._tracing import loop, map_tensors
from .._xla import single_kernel_loops
from ..engines import step as kalman
from ..engines.chain import Moments
from ..engines.sites import Potentials, Steps
from ..inference.gaussians import Site
from ..inference.rules import Belief, Rule
from ..inference.targets import Targets
from .layouts import Joint
from .link import Link

# From this many steps, XLA saves more time than it takes to compile.
_COMPILED_STEPS = 2000


def first_pass(rule: Rule, targets: Targets, link: Link, layout: Joint, size: int) -> Site:
    """Sites on `size` latents each. A time with many more rows than most takes several steps."""
    timeline, tiles = layout.timeline, layout.timeline.tiles
    chain, count = timeline.chain(layout.prior), timeline.X.shape[0]
    prior, latents, outputs = chain.prior, link.offset.shape[1], link.leftover.shape[1]
    weights, entry_of_row = layout.weights, timeline.place_of_row
    if layout.loadings is not None:
        weights, entry_of_row = layout.loadings[:, None], tf.range(count)
    elif weights is None:
        weights = tf.eye(outputs, batch_shape=[1], dtype=link.offset.dtype)
    opens = tf.concat([[True], tiles.groups[1:] > tiles.groups[:-1]], 0)
    gaps = tf.where(opens, tf.gather(chain.gaps, tiles.groups), 0)

    def advance(states: tuple[Moments, ...], inputs: Any) -> Any:
        gap, slots = inputs
        rows = tf.minimum(slots, count - 1)
        own_link, own_targets = map_tensors(lambda x: tf.gather(x, rows), (link, targets))
        filled = tf.cast(slots < count, gap.dtype)[:, None]
        own_targets = own_targets._replace(observed=own_targets.observed * filled)
        W = tf.gather(weights, tf.gather(entry_of_row, rows))
        states = tuple(prior.predict(state, prior.transitions(gap[None])) for state in states)

        def predicted(state: Moments) -> tuple[tf.Tensor, tf.Tensor]:
            mean, covariance = prior.observe(state.vector), prior.observe(prior.cross(state))
            spread = tf.einsum("nvk,kj->nvj", W, covariance[..., 0])
            return tf.reduce_sum(W * mean[:, 0, 0], 2), tf.matmul(spread, W, transpose_b=True)

        def conditioned(state: Moments, sites: Any) -> Moments:
            shift = tf.einsum("nvk,nv->k", W, sites.shift)
            precision = tf.einsum("nvk,nvj->kj", W, sites.precision @ W)
            step = Steps(0 * gap[None], Potentials(shift[..., None], precision[..., None]))
            return kalman.advance(prior, state, step).state.symmetrised()

        lanes = slots.shape[0] * latents // size
        none = Site(*(tf.zeros([size, columns, lanes], gap.dtype) for columns in (1, size)))
        belief = own_link.marginal(list(map(predicted, states)), none)
        found = rule.match(own_targets, Belief(belief, belief, belief, own_link.site_leftover))
        sites = map_tensors(lambda x, like: tf.ensure_shape(x, like.shape), found.site.site, none)
        return tuple(map(conditioned, states, own_link.row_sites(sites))), sites

    @tf.function(autograph=False, jit_compile=gaps.shape[0] >= _COMPILED_STEPS)
    def run(start: Moments, gaps: tf.Tensor, slots: tf.Tensor) -> Site:
        return loop(advance, (start,) * (latents // outputs), (gaps, slots))[1]

    def by_row(x: tf.Tensor) -> tf.Tensor:
        slots = tf.reshape(tf.transpose(x, [1, 2, 0, 3]), [*x.shape[1:3], -1, latents // size])
        return tf.reshape(tf.gather(slots, tiles.slots, axis=2), [*x.shape[1:3], -1])

    program = run.get_concrete_function(*(arguments := (chain.start, gaps, tiles.rows)))
    with single_kernel_loops():
        return map_tensors(by_row, program(*arguments))
