"""Several chains at the same times, such as a batch's members or the columns of Y.

Small ones go through the sweep side by side, one to a lane, so a few cost little more than one.
"""

from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.tracing import in_pieces, joined, loop
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.sde import combinations, forms

from . import engine as engines
from .chain import Chain, Prior
from .choices import Engine, Size
from .plans import Sequential
from .sites import Sites, Steps, plain

_FEWEST_LANES, _MOST_LANES = 2, 32
# Any other form may not take a lane axis on its parameters.
_FORMS = (
    forms.MaternForm,
    forms.Constant,
    forms.Stationary,
    forms.Rotations,
    forms.IntegratedNoise,
    forms.Trend,
)


def go_together(engine: Engine, chain: Chain, site: int, noisy: bool = True) -> bool:
    """Not if one such chain fills the lanes itself, or is large enough to need none."""
    size = Size(sum(chain.prior.sizes), site, chain.gaps.shape[0] or 0, noisy)
    parts = [part for block in chain.prior.blocks for part in combinations.leaves(block.form)]
    return (
        size.suits_lanes
        and chain.initial is None
        and isinstance(engine.plan(size), Sequential)
        and all(isinstance(part, _FORMS) for part in parts)
    )


def stacked(members: Any) -> Any:
    """Trees of one structure, as one whose tensors have the members first."""
    return map_tensors(lambda *parts: tf.stack(parts), *members)


def in_lanes(gaps: tf.Tensor, sites: Sites, length: int) -> Steps:
    """Sites [T, members, ...] -> [pieces, members × length, ...], so that each is a lane."""
    count = plain(sites)[0].shape[1]

    def fold(x: tf.Tensor) -> tf.Tensor:
        by_member = tf.experimental.numpy.swapaxes(in_pieces(x, length), 1, 2)
        return tf.reshape(by_member, [-1, count * length, *x.shape[2:]])

    return map_tensors(fold, Steps(tf.tile(gaps[:, None], [1, count]), sites))


def log_normalisers(
    engine: Engine, priors: Prior, times: tf.Tensor, gaps: tf.Tensor, sites: Sites, noisy: bool
) -> tf.Tensor:
    """One for each member. The tensors of `priors` and `sites` have the members first."""
    count, _, site = plain(sites)[0].shape
    first = Chain(map_tensors(lambda x: x[0], priors), times, gaps)

    def alone(_: Any, member: tuple[Prior, Sites]) -> Any:
        return (), engines.log_normaliser(engine, Chain(member[0], times, gaps), member[1], noisy)

    if (count or 0) < _FEWEST_LANES or not go_together(engine, first, site, noisy):
        return loop(alone, (), (priors, sites))[1]
    plan = engine.plan(Size(sum(first.prior.sizes), site, gaps.shape[0] or 0, noisy))
    width = min(1 << (count - 1).bit_length(), _MOST_LANES)  # Few widths, so that code is reused.

    def together(_: Any, members: tuple[Prior, Sites]) -> Any:
        prior = map_tensors(lanes.lanes_last, members[0])
        start = prior.marginal(tf.gather(times, [0] * width))
        by_step = map_tensors(lambda x: tf.experimental.numpy.swapaxes(x, 0, 1), members[1])
        return (), engines.log_normalisers((plan, prior, start, in_lanes(gaps, by_step, plan.size)))

    # The last member fills any spare lanes, because zeros might not be a valid prior.
    slots = tf.minimum(tf.reshape(tf.range(-(-count // width) * width), [-1, width]), count - 1)
    groups = map_tensors(lambda x: tf.gather(x, slots), (priors, sites))
    return tf.ensure_shape(joined(loop(together, (), groups)[1])[:count], [count])
