"""Setting each site from the filter's prediction, as the extended and unscented filters do."""

from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.tracing import loop
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.foundations.xla import single_kernel_loops

from ..engines import step as kalman
from ..engines.chain import Moments
from ..engines.sites import Potentials, Steps
from ..rules.gaussians import Site
from ..rules.site_rules import Belief, Rule
from ..rules.targets import Targets
from ..sites.remainder import Remainder
from ..solvers.chains import Chains
from ..solvers.full import Full

# From this many steps, XLA saves more time than it takes to compile.
_COMPILED_STEPS = 2000


def first_pass(rule: Rule, targets: Targets, remainder: Remainder, solver: Full, size: int) -> Site:
    """Run the filter once, and return the sites that the rule makes from its predictions.

    Each site is on `size` latent values. A time with many more rows than most takes several steps.
    """
    timeline, tiles, count = solver.timeline, solver.timeline.tiles, solver.timeline.X.shape[0]
    chain = Chains.along(solver.engine, timeline, solver.prior()).chain(0)
    prior, latents, outputs = chain.prior, remainder.mean.shape[1], remainder.residual.shape[1]
    weights, entry_of_row = solver.place_weights(), timeline.place_of_row
    if (loadings := solver.row_loadings()) is not None:
        weights, entry_of_row = loadings, tf.range(count)
    elif weights is None:
        weights = tf.eye(outputs, batch_shape=[1], dtype=remainder.mean.dtype)
    opens = tf.concat([[True], tiles.groups[1:] > tiles.groups[:-1]], 0)
    gaps = tf.where(opens, tf.gather(chain.gaps, tiles.groups), 0)

    def advance(states: tuple[Moments, ...], inputs: Any) -> Any:
        gap, slots = inputs
        rows = tf.minimum(slots, count - 1)
        at_rows, of_rows = map_tensors(lambda x: tf.gather(x, rows), (remainder, targets))
        filled = tf.cast(slots < count, gap.dtype)[:, None]
        of_rows = of_rows._replace(observed=of_rows.observed * filled)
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
            return kalman.filter_step(prior, state, step).state.symmetrised()

        lanes = slots.shape[0] * latents // size
        none = Site(*(tf.zeros([size, columns, lanes], gap.dtype) for columns in (1, size)))
        belief = at_rows.marginal(list(map(predicted, states)), none)
        match = rule.match(of_rows, Belief(belief, belief, belief, at_rows.site_residual))
        sites = map_tensors(lambda x, like: tf.ensure_shape(x, like.shape), match.site.site, none)
        return tuple(map(conditioned, states, at_rows.row_sites(sites))), sites

    @tf.function(autograph=False, jit_compile=gaps.shape[0] >= _COMPILED_STEPS)
    def run(start: Moments, gaps: tf.Tensor, slots: tf.Tensor) -> Site:
        return loop(advance, (start,) * (latents // outputs), (gaps, slots))[1]

    def by_row(x: tf.Tensor) -> tf.Tensor:
        slots = tf.reshape(tf.transpose(x, [1, 2, 0, 3]), [*x.shape[1:3], -1, latents // size])
        return tf.reshape(tf.gather(slots, tiles.slots, axis=2), [*x.shape[1:3], -1])

    arguments = chain.start, gaps, tiles.rows
    program = run.get_concrete_function(*arguments)
    with single_kernel_loops():
        return map_tensors(by_row, program(*arguments))
