"""Sweeps over one piece of the record.

A piece has a fixed number of steps, so one compilation serves records of every length. It may be
cut into lanes: consecutive slices that advance in lockstep.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import is_being_differentiated, loop
from tfp_stgp.foundations.trees import Tree, map_tensors, refill, tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import rounding

from . import dynamics
from . import step as kalman
from .chain import Moments, Prior, lower
from .elements import Element
from .sites import Steps, Weighted

_LONG_LANE = 400  # Shorter ones seldom forget their starts in time to gain from it.


class Want(enum.Enum):
    BOUNDARIES = enum.auto()
    MESSAGES = enum.auto()
    MARGINALS = enum.auto()
    GRADIENTS = enum.auto()


class Message(NamedTuple):
    """All that the data say of the times between a step and the one before it."""

    state: Moments  # filtered, at the step before
    adjoint: Moments  # at this step, its site included


class Reversed(NamedTuple):
    adjoint: Moments  # of the state at the start of each lane
    outputs: Any  # for each step: nothing, a Message, a Marginal, or the gradient of its Steps
    prior_gradient: Prior | None


def _into_lanes(tree: Tree, count: int) -> Tree:
    """[lanes × length, ...] -> [length, ..., lanes]."""
    return map_tensors(
        lambda x: lanes.lanes_last(tf.reshape(x, [count, x.shape[0] // count, *x.shape[1:]])), tree
    )


def _out_of_lanes(tree: Tree) -> Tree:
    return map_tensors(
        lambda x: tf.reshape(lanes.lanes_first(x), [x.shape[0] * x.shape[-1], *x.shape[1:-1]]), tree
    )


class ForwardPass(NamedTuple):
    """What the backward sweep needs of the forward one."""

    befores: Moments  # the state before each step
    gains: kalman.Gain
    last: Moments


class _Running(NamedTuple):
    state: Moments
    log_determinant: tf.Tensor
    quadratic: tf.Tensor

    @classmethod
    def start(cls, state: Moments) -> "_Running":
        columns, count = state.vector[0].shape[1:]
        zeros = tf.zeros([columns, columns, count], state.vector[0].dtype)
        return cls(state, zeros[0, 0], zeros)


def _advanced(prior: Prior, at: _Running, step: Steps, singular: bool) -> _Running:
    new = kalman.advance(prior, at.state, step, singular)
    log_determinant = tf.add(at.log_determinant, new.log_determinant)
    return _Running(new.state, log_determinant, tf.add(at.quadratic, new.quadratic))


def _filter(prior: Prior, steps: Steps, at: _Running, singular: bool) -> _Running:
    """For steps that are in lanes already."""
    return loop(lambda at, step: (_advanced(prior, at, step, singular), ()), at, steps)[0]


def _filter_forgetting(prior: Prior, steps: Steps, at: _Running) -> _Running:
    """`_filter` on affine means, which carries only their constants once the start is forgotten.

    These are two loops in a row because XLA can miscompile a branch between loops inside a third.
    """

    def run(index: Any, start: _Running, wanted: Callable[[Moments], Any]) -> Any:
        def advance(index: tf.Tensor, parts: list[tf.Tensor]) -> Any:
            step = map_tensors(lambda x: x[index], steps)
            return index + 1, tensors(_advanced(prior, refill(start, parts), step, singular=True))

        index, parts = tf.while_loop(
            lambda index, parts: (index < steps.gaps.shape[0]) & wanted(refill(start, parts).state),
            advance,
            (index, tensors(start)),
        )
        return index, refill(start, parts)

    def remembers(state: Moments) -> tf.Tensor:
        slopes = [tf.reduce_max(tf.abs(x[:, :-1])) for x in state.vector]
        return lanes.total(slopes) > rounding(slopes[0].dtype) ** 1.25

    index, at = run(0, at, remembers)
    constants = at.state._replace(vector=tuple(x[:, -1:] for x in at.state.vector))
    _, rest = run(index, _Running.start(constants), lambda _: True)
    pairs = zip(at.state.vector, rest.state.vector, strict=True)
    padding = at.quadratic.shape[0] - 1, 0
    return _Running(
        rest.state._replace(vector=tuple(tf.concat([x[:, :-1], last], 1) for x, last in pairs)),
        at.log_determinant + rest.log_determinant,
        at.quadratic + tf.pad(rest.quadratic, [padding, padding, (0, 0)]),
    )


def filter_piece(prior: Prior, steps: Steps, starts: Moments) -> tuple[Moments, tf.Tensor]:
    """The state after each lane, and its log normaliser."""
    steps = _into_lanes(steps, starts.vector[0].shape[-1])
    state, log_determinant, quadratic = _filter(prior, steps, _Running.start(starts), False)
    return state.symmetrised(), -0.5 * (log_determinant + quadratic[0, 0])


def replay_piece(prior: Prior, steps: Steps, starts: Moments) -> ForwardPass:
    def advance(state: Moments, step: Steps) -> Any:
        new = kalman.advance(prior, state, step)
        return new.state, (state, new.gain)

    last, (befores, gains) = loop(advance, starts, _into_lanes(steps, starts.vector[0].shape[-1]))
    return ForwardPass(befores, gains, last)


def reduce_lanes(prior: Prior, steps: Steps, count: int) -> Element:
    """Each lane's element: the filter, run on a mean that is an affine map of the unknown start."""
    sizes, dtype = prior.sizes, steps.gaps.dtype
    size = sum(sizes)
    identity = tf.tile(lanes.constant(np.eye(size, size + 1), dtype), [1, 1, count])
    start = Moments(
        tuple(tf.split(identity, sizes)),
        lower(len(sizes), lambda a, b: tf.zeros([sizes[a], sizes[b], count], dtype)),
    )
    steps, at = _into_lanes(steps, count), _Running.start(start)
    long = steps.gaps.shape[0] >= _LONG_LANE and not is_being_differentiated()
    state, log_determinant, quadratic = (
        _filter_forgetting(prior, steps, at) if long else _filter(prior, steps, at, singular=True)
    )
    return Element.of_affine(*state.dense(), log_determinant, quadratic)


def reverse_piece(
    prior: Prior, steps: Steps, forward: ForwardPass, ends: Moments, want: Want
) -> Reversed:
    """Sweep each lane back from its adjoint in `ends`."""
    count, shared = ends.vector[0].shape[-1], prior
    steps = _into_lanes(steps, count)
    if want is Want.GRADIENTS:
        prior = dynamics.with_own_parameters(shared, count)

    def retreat(carry: Any, inputs: Any) -> Any:
        (later, filtered, gradient), (step, before, gain) = carry, inputs
        at_site = kalman.prior_at_site(prior, step.sites)
        absorbed = kalman.absorb(at_site, later, gain)
        if want in (Want.BOUNDARIES, Want.MESSAGES):
            message = Message(before, absorbed.adjoint) if want is Want.MESSAGES else ()
            return (kalman.retreat(prior, absorbed.adjoint, step.gaps), None, None), message
        report = kalman.site_report(at_site, step.sites, filtered, later, gain, absorbed)
        if want is Want.MARGINALS:
            return (kalman.retreat(prior, absorbed.adjoint, step.gaps), before, None), report
        earlier, of_dynamics, gaps = dynamics.retreat_with_gradient(
            prior, absorbed.adjoint, step.gaps, before
        )
        gradient = map_tensors(tf.add, gradient, of_dynamics)
        if kalman.has_trainable_emission(at_site):
            of_emission, of_sites = kalman.emission_gradient(
                prior, step.sites, filtered, later, gain, absorbed
            )
            gradient = map_tensors(tf.add, gradient, of_emission)
            report = of_sites._replace(sites=report) if isinstance(of_sites, Weighted) else report
        return (earlier, before, gradient), Steps(gaps, report)

    carry = (
        ends,
        forward.last if want in (Want.MARGINALS, Want.GRADIENTS) else None,
        map_tensors(tf.zeros_like, prior) if want is Want.GRADIENTS else None,
    )
    inputs = steps, forward.befores, forward.gains
    (adjoint, _, gradient), outputs = loop(retreat, carry, inputs, reverse=True)
    gradient = gradient and dynamics.summed_over_lanes(gradient, shared)
    return Reversed(adjoint.symmetrised(), _out_of_lanes(outputs), gradient)
