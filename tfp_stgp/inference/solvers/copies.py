"""Independent copies of one chain, which go through a sweep side by side, one to a lane.

A mean-field posterior assumes that the copies are independent, and a complete grid makes them so.
Sites and marginals are [T, copies, ...]. A state or an adjoint has a lane for each copy. The last
three functions answer queries from such a posterior, or from an ordinary one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.tracing import compiled, in_pieces, loop, off_tape, traced
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes

from ..engines import elements, paths
from ..engines import engine as engines
from ..engines import marginals as pointwise
from ..engines.chain import Chain, Moments, Prior
from ..engines.choices import Engine, Size
from ..engines.elements import Element
from ..engines.engine import Record, Smoothed, Stored, first_steps
from ..engines.members import by_step, in_lanes, moments_of_lanes, swapped
from ..engines.plans import Sequential, SweepPlan
from ..engines.sites import Marginal, Potentials, Steps
from ..engines.sweeps import reduce_lanes


class CopiesOfBlock(NamedTuple):
    """The posterior of one term's copies, which are independent after a rotation."""

    smoothed: Smoothed  # It has one copy's prior, and the copies on axis 1 of its messages.
    rotation: tf.Tensor  # the independent copies are its transpose times the space's own


class Copies(NamedTuple):
    """The posterior of a chain whose blocks, and their copies, are independent."""

    engine: Engine
    blocks: tuple[CopiesOfBlock, ...]


def _plan(engine: Engine, chain: Chain, sites: Potentials) -> SweepPlan:
    """Return the engine's plan for sweeping these copies."""
    steps, copies, size = sites.shift.shape
    return engine.plan(Size(sum(chain.prior.sizes), size, steps, True, copies))


def pieces_by_copy(gaps: tf.Tensor, sites: Potentials, length: int, spare: int = 0) -> Steps:
    """Cut sites [T, copies, ...] and their gaps into [pieces, copies, length, ...].

    :param spare: the fewest empty steps that must follow the record.
    """
    steps = Steps(tf.tile(gaps[:, None], [1, sites.shift.shape[1]]), sites)
    return swapped(in_pieces(steps, length, spare), 1)


def sweep_copies(
    engine: Engine,
    chain: Chain,
    sites: Potentials,
    constant: bool = False,
    end: Moments | None = None,
) -> tuple[tf.Tensor, Marginal]:
    """Return the copies' total log Z and their marginals, as `engines.sweep` does for one chain.

    Only the Kalman engine takes an initial state, or an adjoint `end` after the last step.
    """
    (steps, copies), plan = sites.shift.shape[:2], _plan(engine, chain, sites)
    if not isinstance(plan, Sequential):

        def sweep_one(_: Any, sites: Potentials) -> Any:
            return (), engines.sweep(engine, chain, sites, constant)

        values, marginal = loop(sweep_one, (), swapped(sites, 0))[1]
        return tf.reduce_sum(values), swapped(marginal, 0)
    start = chain.initial or map_tensors(lambda x: tf.tile(x, [1, 1, copies]), chain.start)
    arguments = plan, chain.prior, start, in_lanes(chain.gaps, sites, plan.size)
    value, marginal = engines.sweep_pieces(arguments, constant, end)
    return value, first_steps(by_step(marginal, plan.size), steps)


@compiled
def _extended(prior: Prior, whole: Element, piece: Steps) -> Element:
    """Join each copy's element so far with that of one more piece."""
    return elements.combine(whole, reduce_lanes(prior, piece, whole.log_scale.shape[0]))


@traced("pieces")
def _element(prior: Prior, start: Element, pieces: Steps) -> Element:
    return loop(lambda whole, piece: (_extended(prior, whole, piece), ()), start, pieces)[0]


def element_of_copies(engine: Engine, chain: Chain, sites: Potentials) -> Element:
    """Return what the whole record does to any state before it, with a lane for each copy."""
    identity = Element.identity(sum(chain.prior.sizes), chain.gaps.dtype)
    start = map_tensors(lambda x: tf.repeat(x, sites.shift.shape[1], -1), identity)
    pieces = in_lanes(chain.gaps, sites, _plan(engine, chain, sites).size)
    return off_tape(_element, chain.prior, start, pieces)


def smooth_copies(
    engine: Engine, chain: Chain, sites: Potentials, end: Moments | None = None
) -> Smoothed:
    """Smooth each copy in turn, and return their messages with the copies on axis 1."""

    def smooth_one(_: Any, inputs: Any) -> Any:
        sites, initial, end = inputs
        smoothed = engines.smooth(engine, chain._replace(initial=initial), sites, end=end)
        return (), smoothed.record.messages

    states = map_tensors(lambda x: lanes.lanes_first(x)[..., None], (chain.initial, end))
    messages = loop(smooth_one, (), (swapped(sites, 0), *states))[1]
    return Smoothed(engine, chain.prior, Record(chain.times, swapped(messages, 0)))


def _one_copy(smoothed: Smoothed, messages: Any) -> Smoothed:
    """Return the posterior of the one copy that has these messages."""
    return smoothed._replace(record=Record(smoothed.record.times, messages))


def copy_of(smoothed: Smoothed, index: int) -> Smoothed:
    """Return the posterior of one copy, from a result of `smooth_copies`."""
    return _one_copy(smoothed, map_tensors(lambda x: x[:, index], smoothed.record.messages))


def last_state(block: CopiesOfBlock) -> Moments:
    """Return the state after the last step, with the rotation of the copies undone."""
    smoothed, rotation = block
    state = loop(
        lambda _, messages: ((), engines.last_state(_one_copy(smoothed, messages))),
        (),
        swapped(smoothed.record.messages, 0),
    )[1]
    return unrotated(map_tensors(lambda x: lanes.lanes_last(x[..., 0]), state), rotation)


def unrotated(state: Moments, rotation: tf.Tensor) -> Moments:
    """Turn the states of independent rotated copies, one to a lane, into one joint state."""
    means, covariances = state.dense()
    mean = tf.reshape(tf.einsum("ic,sc->si", rotation, means[:, 0]), [-1, 1, 1])
    covariance = tf.einsum("ic,stc,jc->sitj", rotation, covariances, rotation)
    return Moments((mean,), ((tf.reshape(covariance, [mean.shape[0], mean.shape[0], 1]),),))


def _by_block(posterior: Copies, weights: tf.Tensor) -> list[tuple[Smoothed, tf.Tensor]]:
    """Split weights [..., features] into each block's [..., rotated copies, outputs].

    Each comes paired with its block's posterior.
    """
    result, start = [], 0
    for smoothed, rotation in posterior.blocks:
        count, outputs = rotation.shape[0], smoothed.prior.blocks[0].features
        by_output = tf.split(weights[..., start : start + outputs * count], outputs, -1)
        result.append((smoothed, tf.stack([x @ rotation for x in by_output], -1)))
        start += outputs * count
    return result


def _summed(query: Callable[..., Any], posterior: Smoothed | Copies, weights: tf.Tensor) -> Any:
    """Sum `query(a part's posterior, its weights, its number)` over the independent parts.

    An ordinary posterior is one part, whose number is None.
    """
    if isinstance(posterior, Smoothed):
        return query(posterior, weights, None)
    result, start = None, 0
    for smoothed, block_weights in _by_block(posterior, weights):
        count, outputs = block_weights.shape[-2:]
        by_copy = tf.experimental.numpy.moveaxis(block_weights, -2, 0)
        inputs = swapped(smoothed.record.messages, 0), by_copy, start + tf.range(count)

        def add(total: Any, copy: Any, smoothed: Smoothed = smoothed) -> Any:
            part = query(_one_copy(smoothed, copy[0]), *copy[1:])
            return part if total is None else map_tensors(tf.add, total, part), ()

        result = add(result, map_tensors(lambda x: x[0], inputs))[0]
        if count > 1:
            result = loop(add, result, map_tensors(lambda x: x[1:], inputs))[0]
        start += outputs * count
    return result


def marginals(posterior: Smoothed | Copies, times: tf.Tensor, weights: tf.Tensor) -> Any:
    """Return the mean [N, V] and covariance [N, V, V] for weights [N, V, F] on the features."""
    blocks = posterior.blocks if isinstance(posterior, Copies) else ()
    if not blocks or not all(isinstance(x.smoothed.record.messages, Stored) for x in blocks):
        return _summed(lambda part, w, _: pointwise.marginals(part, times, w), posterior, weights)
    parts = [
        moments_of_lanes(smoothed.prior, smoothed.record, times, swapped(block_weights, 1), True)
        for smoothed, block_weights in _by_block(posterior, weights)  # type: ignore[arg-type]
    ]
    return map_tensors(lambda *terms: lanes.total(terms), *parts)


def joint_covariance(posterior: Smoothed | Copies, times: tf.Tensor, weights: tf.Tensor) -> Any:
    """Return the covariance [N, N] of weights[i] @ features(times[i]), for weights [N, F]."""
    return _summed(lambda part, w, _: paths.joint_covariance(part, times, w), posterior, weights)


def sample_posterior(
    posterior: Smoothed | Copies,
    times: tf.Tensor,
    weights: tf.Tensor,
    count: tf.Tensor,
    seed: tf.Tensor,
) -> tf.Tensor:
    """Return joint draws [N, count] of weights[i] @ features(times[i]), for weights [N, F]."""

    def draw(part: Smoothed, weights: tf.Tensor, number: tf.Tensor | None) -> tf.Tensor:
        key = seed if number is None else tf.random.experimental.stateless_fold_in(seed, number)
        return paths.sample_posterior(part, times, weights, count, key)

    return _summed(draw, posterior, weights)
