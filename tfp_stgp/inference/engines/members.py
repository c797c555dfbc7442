"""Sweeping several chains at the same times, such as the members of a batch or the columns of Y.

Small chains go through the sweep side by side, one to a lane, so a few cost little more than one.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, in_pieces, joined, loop, traced
from tfp_stgp.foundations.trees import Tree, map_tensors, tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import semidefinite_cholesky_in_lanes
from tfp_stgp.sde import combinations, forms
from tfp_stgp.sde.forms import StateSpace

from . import engine as engines
from . import marginals as pointwise
from .chain import Chain, Moments, Prior, gaps_between
from .choices import Engine, Size
from .engine import Record, Stored
from .plans import Sequential, SweepPlan
from .sites import Sites, Steps, plain
from .sweeps import Message, SweepOutput

_FEWEST_LANES, _MOST_LANES = 2, 32
_FEWEST_LANES_FOR_QUERIES = 8  # Fewer posteriors or samples do not repay the time to compile.
_LANES_IN_A_WINDOW = 4096  # Posteriors are evaluated for so many pairs of a query and a chain.
_MESSAGE_ENTRIES = 2**25  # The messages of the members that share a sweep fit in so many numbers.
_STEPS_IN_A_PIECE_OF_PATH = 256
MOST_PATHS = 64  # With more for each member, a member's own paths fill the vector unit.
# Process noise is a difference of terms of order one, so it is known to one rounding of them.
_NOISE_FLOOR = 1 / 16
# Any other form may not take a lane axis on its parameters.
_FORMS = (
    forms.MaternForm,
    forms.Constant,
    forms.Stationary,
    forms.Rotations,
    forms.IntegratedNoise,
    forms.Trend,
)


def gain_from_lanes(
    engine: Engine, chain: Chain, site: int, noisy: bool = True, copies: int = 1
) -> bool:
    """Return whether several such chains should share a sweep, one to a lane.

    They should not if one chain fills the lanes itself, or is large enough to need none.

    :param site: the size of one step's site.
    """
    size = Size(sum(chain.prior.sizes), site, chain.gaps.shape[0] or 0, noisy, copies)
    parts = [part for block in chain.prior.blocks for part in combinations.leaves(block.form)]
    return (
        size.suits_lanes
        and chain.initial is None
        and isinstance(engine.plan(size), Sequential)
        and all(isinstance(part, _FORMS) for part in parts)
    )


def _lanes_for(count: int) -> int:
    """Return the number of lanes for `count` members. It takes few values, so code is reused."""
    return min(1 << (count - 1).bit_length(), _MOST_LANES)


def lanes_for_queries(engine: Engine, chain: Chain, site: int, noisy: bool, count: int) -> int:
    """Return how many of `count` members should share a call of `marginals` or `sample_priors`.

    One means that the members had better go in turn. The arguments describe one member.
    """
    state = sum(chain.prior.sizes)
    fitting = _MESSAGE_ENTRIES // (2 * state * (state + 1) * (chain.gaps.shape[0] or 1))
    if min(count, fitting) < _FEWEST_LANES_FOR_QUERIES:
        return 1
    width = min(_lanes_for(count), 1 << (fitting.bit_length() - 1))
    return width if gain_from_lanes(engine, chain, site, noisy, width) else 1


def stacked(members: Any) -> Any:
    """Stack trees of one structure into one tree, whose tensors have the members first."""
    return map_tensors(lambda *parts: tf.stack(parts), *members)


def swapped(tree: Tree, axis: int) -> Tree:
    """Exchange an axis of each tensor with the next axis."""
    return map_tensors(lambda x: tf.experimental.numpy.swapaxes(x, axis, axis + 1), tree)


def in_lanes(gaps: tf.Tensor, sites: Sites, length: int, spare: int = 0) -> Steps:
    """Cut sites [T, members, ...] into [pieces, members × length, ...], so that each is a lane."""
    count = plain(sites)[0].shape[1]

    def fold(x: tf.Tensor) -> tf.Tensor:
        by_member = swapped(in_pieces(x, length, spare), 1)
        return tf.reshape(by_member, [-1, count * length, *x.shape[2:]])

    return map_tensors(fold, Steps(tf.tile(gaps[:, None], [1, count]), sites))


def by_step(pieces: Tree, length: int) -> Tree:
    """Undo `in_lanes`: [pieces, members × length, ...] -> [padded T, members, ...]."""

    def unfold(x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, [-1, x.shape[1] // length, length, *x.shape[2:]])

    return joined(swapped(map_tensors(unfold, pieces), 1))


def _in_groups(function: Callable[..., Any], width: int, *members: Any) -> Any:
    """Apply a function to `width` members at a time, and join its results."""
    count = tensors(members)[0].shape[0]
    # The last member fills any spare lanes, because zeros might not be a valid prior.
    slots = tf.minimum(tf.reshape(tf.range(-(-count // width) * width), [-1, width]), count - 1)
    groups = map_tensors(lambda x: tf.gather(x, slots), members)
    results = joined(loop(lambda _, group: ((), function(*group)), (), groups, in_flight=2)[1])
    return engines.first_steps(results, count)


def log_normalisers(
    engine: Engine, priors: Prior, times: tf.Tensor, gaps: tf.Tensor, sites: Sites, noisy: bool
) -> tf.Tensor:
    """Return each member's log normaliser. The tensors of `priors` and `sites` have them first."""
    count, _, site = plain(sites)[0].shape
    first = Chain(map_tensors(lambda x: x[0], priors), times, gaps)

    def alone(_: Any, member: tuple[Prior, Sites]) -> Any:
        return (), engines.log_normaliser(engine, Chain(member[0], times, gaps), member[1], noisy)

    if (count or 0) < _FEWEST_LANES or not gain_from_lanes(engine, first, site, noisy):
        return loop(alone, (), (priors, sites))[1]
    plan = engine.plan(Size(sum(first.prior.sizes), site, gaps.shape[0] or 0, noisy))
    width = _lanes_for(count)

    def together(priors: Prior, sites: Sites) -> tf.Tensor:
        prior = map_tensors(lanes.lanes_last, priors)
        start = prior.marginal(tf.gather(times, [0] * width))
        pieces = in_lanes(gaps, swapped(sites, 0), plan.size)
        return engines.log_normalisers((plan, prior, start, pieces))

    return _in_groups(together, width, priors, sites)


@traced("pieces")
def _messages(plan: SweepPlan, prior: Prior, start: Moments, pieces: Steps) -> Message:
    """Filter and smooth the lanes, and return every step's message [padded T, lanes, ...]."""

    def advance(state: Moments, piece: Steps) -> Any:
        result = plan.forward(prior, piece, state)
        return result.state, result.checkpoint

    def retreat(adjoint: Moments, inputs: Any) -> Any:
        piece, checkpoint = inputs
        result = plan.backward(prior, piece, checkpoint, adjoint, SweepOutput.MESSAGES)
        return result.adjoint, result.outputs

    checkpoints, end = loop(advance, start, pieces)[1], map_tensors(tf.zeros_like, start)
    return by_step(loop(retreat, end, (pieces, checkpoints), reverse=True)[1], plan.size)


@compiled
def _window(
    prior: Prior, messages: Message, at: pointwise.Position, weights: tf.Tensor, summed: bool
) -> Any:
    """Do `moments_of_lanes` for a fixed number of rows, given their messages [rows, lanes, ...]."""
    rows, count = weights.shape[:2]

    def flat(x: tf.Tensor) -> tf.Tensor:
        return tf.reshape(x, [rows * count, *x.shape[2:]])

    if not summed:
        prior = map_tensors(lambda x: tf.tile(x, [1] * (x.shape.rank - 1) + [rows]), prior)
    at = map_tensors(lambda x: flat(tf.tile(x[:, None], [1, count])), at)
    moments = pointwise.moments_at(prior, map_tensors(flat, messages), at, flat(weights))
    each = tuple(tf.reshape(x, [rows, count, *x.shape[1:]]) for x in moments)
    return tuple(tf.reduce_sum(x, 1) for x in each) if summed else each


@traced("record", "times", "weights")
def moments_of_lanes(
    prior: Prior, record: Any, times: tf.Tensor, weights: tf.Tensor, summed: bool
) -> Any:
    """Return the posterior mean [N, lanes, V] and covariance [N, lanes, V, V] of each lane's chain.

    :param record: one whose messages are `Stored`, as [steps, lanes, ...].
    :param times: [N], in float64.
    :param weights: [N, lanes, V, F], on the features of the chain at each time.
    :param summed: whether the chains are independent copies of one prior, whose moments are summed
        over the lanes. If not, every tensor of the prior has a last axis of lanes.
    """

    def visit(_: Any, window: Any) -> Any:
        at, weights = window
        messages = map_tensors(lambda x: tf.gather(x, at.steps), record.messages.messages)
        return (), _window(prior, messages, at, weights, summed)

    rows = pointwise.locate(record, times, weights.dtype), weights
    windows = in_pieces(rows, max(_LANES_IN_A_WINDOW // weights.shape[1], 1))
    return map_tensors(lambda x: x[: tf.size(times)], joined(loop(visit, (), windows)[1]))


def marginals(
    engine: Engine,
    width: int,
    priors: Prior,
    sites: Sites,
    times: tf.Tensor,
    queries: tf.Tensor,
    weights: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return each member's posterior mean [members, N, V] and covariance [members, N, V, V].

    :param width: from `lanes_for_queries`.
    :param sites: [members, T, ...], at the sorted float64 `times` [T].
    :param queries: [N], the float64 times at which to predict, in any order.
    :param weights: [members, N, V, F], on the features of the chain at each of those.
    """
    gaps, site = gaps_between(times, weights.dtype), plain(sites)[0].shape[2]

    def together(priors: Prior, sites: Sites, weights: tf.Tensor) -> Any:
        prior = map_tensors(lanes.lanes_last, priors)
        # Exact observations need no plan of their own, because the lanes are not slices of time.
        plan = engine.plan(Size(sum(prior.sizes), site, gaps.shape[0] or 0, False, width))
        start = prior.marginal(tf.gather(times, [0] * width))
        # The spare step holds the message for all times after the record.
        pieces = in_lanes(gaps, swapped(sites, 0), plan.size, spare=1)
        record = Record(times, Stored(_messages(plan, prior, start, pieces)))
        return swapped(moments_of_lanes(prior, record, queries, swapped(weights, 0), False), 0)

    return _in_groups(together, width, priors, sites, weights)


def _scaled_root(covariance: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """Factor covariances [d, d, lanes] in units of the standard deviations `scale` [d, 1, lanes].

    Without such units, the rounding error of a large entry of the state would swamp the others.
    """
    unit = covariance / (scale * lanes.transpose(scale))
    return scale * semidefinite_cholesky_in_lanes(unit, _NOISE_FLOOR)


@compiled
def _extend_paths(
    form: StateSpace, start: tf.Tensor, scale: tf.Tensor, state: tf.Tensor, piece: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Take the states [d, paths, lanes] through a piece, and return them and each step's outputs.

    :param start: [d, d, lanes], the covariance of the state at the first time.
    :param piece: for each step: whether it is the first, its gap, and normal draws like `state`.
    """

    def advance(state: tf.Tensor, step: Any) -> tuple[tf.Tensor, tf.Tensor]:
        is_first, gap, white = step
        matrix, noise = form.transition(tf.fill(state.shape[2:], gap))
        root = _scaled_root(tf.where(is_first > 0, start, noise), scale)
        state = lanes.matmul(matrix, state) + lanes.matmul(root, white)
        return state, lanes.select(form.emission, state)

    return loop(advance, state, piece)


@traced("times", "white")
def _paths(form: StateSpace, times: tf.Tensor, white: tf.Tensor) -> tf.Tensor:
    """Turn normal draws [T, d, paths, lanes] into the outputs [T, outputs, paths, lanes]."""
    width, gaps = white.shape[3], gaps_between(times, white.dtype)
    start = lanes.spread(form.covariance(tf.gather(times, [0] * width)), white)
    # The longest gap has the largest process noise.
    largest = tf.maximum(start, form.transition(tf.fill([width], tf.reduce_max(gaps))).noise)
    variances = tf.stop_gradient(tf.stack([largest[i, i] for i in range(white.shape[1])]))
    scale = tf.sqrt(tf.where(variances > 0, variances, 1))[:, None]
    is_first = tf.one_hot(0, tf.size(times), dtype=white.dtype)
    pieces = in_pieces((is_first, gaps, white), _STEPS_IN_A_PIECE_OF_PATH)

    def extend(state: tf.Tensor, piece: Any) -> Any:
        return _extend_paths(form, start, scale, state, piece)

    return joined(loop(extend, tf.zeros(white.shape[1:], white.dtype), pieces)[1])[: tf.size(times)]


def sample_priors(
    width: int,
    processes: StateSpace,
    times: tf.Tensor,
    count: int,
    seeds: tf.Tensor,
    dtype: tf.DType,
) -> tf.Tensor:
    """Draw `count` independent paths [members, T, outputs, count] from each member's prior.

    A member uses the same normal draws as in `paths.sample_prior`. Its paths are the same too,
    unless a process noise is singular to rounding: the two jitters then give slightly different
    paths from the same distribution.

    :param width: from `lanes_for_queries`.
    :param times: [T], sorted and in float64.
    :param seeds: [members, 2].
    """
    padding = (1 << (count - 1).bit_length()) - count  # Few numbers of paths, so code is reused.

    def together(processes: StateSpace, seeds: tf.Tensor) -> tf.Tensor:
        form = map_tensors(lanes.lanes_last, processes)
        shape = [tf.size(times), forms.size(form), count]

        def draw(_: Any, seed: tf.Tensor) -> Any:
            white = tf.random.stateless_normal(shape, seed, dtype=dtype)
            return (), tf.ensure_shape(white, [None, *shape[1:]])

        white = lanes.lanes_last(loop(draw, (), seeds, in_flight=4)[1])
        white = tf.pad(white, [(0, 0), (0, 0), (0, padding), (0, 0)])
        return lanes.lanes_first(_paths(form, times, white)[:, :, :count])

    return _in_groups(together, width, processes, seeds)
