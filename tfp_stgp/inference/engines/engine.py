"""Sweeps over a whole record: its log normaliser and gradient, its marginals, and its posterior.

The log normaliser is log ∫ prior(x) Π sites(H x) dx, which is the log marginal likelihood if the
sites are Gaussian observations. The record is cut into pieces of a fixed length, and an engine's
plan sweeps each. The forward sweep keeps one checkpoint for each piece, from which the backward
sweep filters the piece again.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.gradients import attach_gradient, known_gradient, pull_back, scaled
from tfp_stgp.foundations.tracing import joined, loop, off_tape, traced
from tfp_stgp.foundations.trees import Tree, map_tensors, tensors

from .chain import Chain, Moments, Prior
from .choices import Engine, Size
from .elements import Element
from .joins import extended
from .layout import with_zeros
from .plans import SweepPlan
from .sites import Marginal, NoisyReadings, Sites, Steps, Weighted, plain
from .step import state_gradient
from .sweeps import Message, SweepOutput

# Messages that would take more than this are rebuilt from checkpoints when they are needed.
STORED_MESSAGE_BYTES = 2**30


def _sweep_arguments(
    engine: Engine, chain: Chain, sites: Sites, noisy: bool
) -> tuple[SweepPlan, Prior, Moments, Steps]:
    """Return the arguments of a sweep: the plan, the prior, the starting state and the pieces."""
    size = Size(sum(chain.prior.sizes), plain(sites)[0].shape[1], chain.gaps.shape[0] or 0, noisy)
    plan = engine.plan(size)
    # The spare step holds the message for all times after the record.
    return plan, chain.prior, chain.start, plan.pieces(Steps(chain.gaps, sites))


@traced("pieces")
def _filter(plan: SweepPlan, prior: Prior, start: Moments, pieces: Steps) -> tuple[Any, ...]:
    """Return the log normaliser of each lane of the start, the checkpoints, and the last state."""

    def advance(state: Moments, piece: Steps) -> Any:
        result = plan.forward(prior, piece, state)
        return result.state, (result.log_normaliser, result.checkpoint)

    last, (parts, checkpoints) = loop(advance, start, pieces, in_flight=plan.in_flight)
    return tf.reduce_sum(parts, 0), checkpoints, last


def _forward(*arguments: Any) -> tuple[Any, ...]:
    """Return the log normalisers and the checkpoints."""
    return _filter(*arguments)[:2]


def filtered(engine: Engine, chain: Chain, sites: Sites) -> Moments:
    """Return the filtered mean and covariance of the state after the last step."""
    return _filter(*_sweep_arguments(engine, chain, sites, noisy=True))[2]


@traced("pieces", "checkpoints")
def _backward(
    plan: SweepPlan,
    prior: Prior,
    start: Moments,
    pieces: Steps,
    checkpoints: Any,
    want: SweepOutput,
    end: Moments | None,
) -> tuple[Moments, Any, Prior | None]:
    """Sweep back, and return the start's adjoint, the wanted outputs and the prior's gradient.

    `end` is the adjoint of the last state, if the record goes on after these steps.
    """

    def retreat(adjoint: Moments, inputs: Any) -> Any:
        piece, checkpoint = inputs
        result = plan.backward(prior, piece, checkpoint, adjoint, want)
        outputs = adjoint if want is SweepOutput.BOUNDARIES else result.outputs
        return result.adjoint, (outputs, result.prior_gradient)

    end = end or map_tensors(tf.zeros_like, start)
    adjoint, (outputs, gradients) = loop(
        retreat, end, (pieces, checkpoints), reverse=True, in_flight=plan.in_flight
    )
    return adjoint, outputs, map_tensors(lambda x: tf.reduce_sum(x, 0), gradients)


def _gradients_and_reports(
    plan: SweepPlan, prior: Prior, start: Moments, pieces: Steps, checkpoints: Any, end: Any = None
) -> Any:
    """Return the gradients of a sweep's arguments, and the sites' own reports.

    Natural sites report their marginals, and noisy observations report their gradients.
    """
    adjoint, steps, of_prior = _backward(
        plan, prior, start, pieces, checkpoints, SweepOutput.GRADIENTS, end
    )
    report = plain(steps.sites)
    of_sites = report if isinstance(report, NoisyReadings) else report.gradient
    if isinstance(steps.sites, Weighted):
        of_sites = steps.sites._replace(sites=plain(of_sites))
    of_pieces = with_zeros(Steps(steps.gaps, of_sites), pieces)
    return (plan, of_prior, state_gradient(adjoint), of_pieces), report


def _gradients(*arguments: Any) -> Any:
    return _gradients_and_reports(*arguments)[0]


def _gradients_from_scratch(*arguments: Any) -> Any:
    return _gradients(*arguments, _forward(*arguments)[1])


def _weighted(gradients: Any, weights: tf.Tensor) -> Any:
    """Multiply each lane's part of the gradients of a sweep's arguments by its weight [lanes]."""
    if weights.shape[0] == 1:
        return scaled(gradients, weights[0])
    *of_lanes, pieces = gradients

    def of_steps(x: tf.Tensor) -> tf.Tensor:
        by_step = tf.repeat(weights, x.shape[1] // weights.shape[0])
        return x * tf.reshape(by_step, [-1] + [1] * (x.shape.rank - 2))

    return *scaled(tuple(of_lanes), weights), map_tensors(of_steps, pieces)


def log_normalisers(arguments: tuple[SweepPlan, Prior, Moments, Steps]) -> tf.Tensor:
    """Return the log normaliser of each lane of the starting state, with exact second derivatives.

    Every tensor of the prior must have as many lanes as the starting state.
    """

    def curvature(arguments: Any, _: Any, weights: list[tf.Tensor]) -> Any:
        # The checkpoints are constants to a tape, so second derivatives must start again.
        return pull_back(_gradients_from_scratch, arguments, weights)

    def backward(arguments: Any, checkpoints: Any, cotangents: list[tf.Tensor]) -> Any:
        gradients = off_tape(_gradients, *arguments, checkpoints)
        return _weighted(attach_gradient(gradients, curvature, arguments), cotangents[0])

    values, checkpoints = off_tape(_forward, *arguments)
    return attach_gradient(values, backward, arguments, checkpoints)


def log_normaliser(engine: Engine, chain: Chain, sites: Sites, noisy: bool = True) -> tf.Tensor:
    """Return log ∫ prior(x) Π sites(H x) dx. Its gradient is one adjoint sweep from checkpoints.

    :param noisy: False if any observation may be exact.
    """
    return tf.squeeze(log_normalisers(_sweep_arguments(engine, chain, sites, noisy)), 0)


def share_of_gradient(engine: Engine, chain: Chain, sites: Sites, end: Moments) -> tf.Tensor:
    """Return a number with the gradient that a longer record's log normaliser has in these steps.

    The number itself means nothing. `end` is the adjoint of the state after the last step.
    """
    arguments = _sweep_arguments(engine, chain, sites, noisy=True)
    gradients = off_tape(_gradients, *arguments, off_tape(_forward, *arguments)[1], end)
    pairs = zip(tensors(gradients), tensors(arguments), strict=True)
    real = [tf.reduce_sum(slope * x) for slope, x in pairs if x.dtype.is_floating]
    return tf.add_n([tf.cast(term, chain.gaps.dtype) for term in real])


@traced("pieces")
def _element(plan: SweepPlan, prior: Prior, pieces: Steps) -> Element:
    def extend(whole: Element, piece: Steps) -> Any:
        return extended(whole, plan.elements(prior, piece)), ()

    start = Element.identity(sum(prior.sizes), tensors(pieces)[0].dtype)
    return loop(extend, start, pieces, in_flight=plan.in_flight)[0]


def element(engine: Engine, chain: Chain, sites: Sites) -> Element:
    """Return the element of all the steps, in one lane. It has no gradient."""
    plan, prior, _, pieces = _sweep_arguments(engine, chain, sites, noisy=True)
    return off_tape(_element, plan, prior, pieces)


def sweep_pieces(
    arguments: tuple[SweepPlan, Prior, Moments, Steps], constant: bool, end: Moments | None = None
) -> tuple[tf.Tensor, Marginal]:
    """Do what `sweep` does, for steps that are in pieces. The marginals are [pieces,
    length, ...].
    """
    if constant:
        values, checkpoints = off_tape(_forward, *arguments)
        gradients, marginal = off_tape(_gradients_and_reports, *arguments, checkpoints, end)
        value = attach_gradient(tf.reduce_sum(values), known_gradient, arguments, gradients)
    else:
        values, checkpoints = _forward(*arguments)
        value = tf.reduce_sum(values)
        marginal = _backward(*arguments, checkpoints, SweepOutput.MARGINALS, end)[1]
    proper = tf.reduce_sum(marginal.sign_changes) < 0.75
    return minus_infinity_unless(proper, value), marginal


def sweep(
    engine: Engine, chain: Chain, sites: Sites, constant: bool = False
) -> tuple[tf.Tensor, Marginal]:
    """Return the log normaliser, and the posterior marginals of each step's z.

    The log normaliser is not finite if the posterior is improper.

    :param constant: makes the marginals constants to a tape. The sweep that finds them then finds
        the gradient of the log normaliser too.
    """
    value, marginal = sweep_pieces(_sweep_arguments(engine, chain, sites, noisy=True), constant)
    return value, first_steps(joined(marginal), chain.gaps.shape[0])


def minus_infinity_unless(condition: tf.Tensor, value: tf.Tensor) -> tf.Tensor:
    return value + tf.math.log(tf.cast(condition, value.dtype))


def first_steps(tree: Tree, count: int) -> Tree:
    """Keep the first `count` steps of each tensor, which drops the padding."""
    return map_tensors(lambda x: tf.ensure_shape(x[:count], [count, *x.shape[1:]]), tree)


class Stored(NamedTuple):
    """The messages of every step, held in memory."""

    messages: Message

    def piece_of(self, steps: tf.Tensor) -> tf.Tensor:
        """Return the piece of each step. All the stored messages count as piece 0."""
        return tf.zeros_like(steps)

    def open(self, prior: Prior, piece: tf.Tensor) -> tuple[Message, tf.Tensor]:
        """Return a piece's messages, and the index of its first step."""
        return self.messages, piece


class Replayed(NamedTuple):
    """Checkpoints from which the messages of any one piece are computed again."""

    plan: SweepPlan
    pieces: Steps
    checkpoints: Any
    ends: Moments

    def piece_of(self, steps: tf.Tensor) -> tf.Tensor:
        return steps // self.plan.size

    def open(self, prior: Prior, piece: tf.Tensor) -> tuple[Message, tf.Tensor]:
        """Return a piece's messages, and the index of its first step."""
        _, steps, checkpoint, end = map_tensors(lambda x: tf.gather(x, piece), self)
        messages = self.plan.backward(prior, steps, checkpoint, end, SweepOutput.MESSAGES).outputs
        return messages, piece * self.plan.size


class Record(NamedTuple):
    """The parts of a posterior that grow with the data."""

    times: tf.Tensor
    messages: Stored | Replayed


class Smoothed(NamedTuple):
    """The posterior of the state at all times."""

    engine: Engine
    prior: Prior
    record: Record


def smooth(
    engine: Engine, chain: Chain, sites: Sites, noisy: bool = True, end: Moments | None = None
) -> Smoothed:
    """Filter and smooth the record, and keep what predicts any time in constant work.

    :param end: the adjoint of the last state, if the record goes on after these steps.
    """
    plan, _, start, pieces = arguments = _sweep_arguments(engine, chain, sites, noisy)
    checkpoints = _forward(*arguments)[1]
    each = 2 * sum(x.shape.num_elements() * x.dtype.size for x in tensors(start))
    messages: Stored | Replayed
    if each * (chain.gaps.shape[0] or 0) <= STORED_MESSAGE_BYTES:
        messages = Stored(joined(_backward(*arguments, checkpoints, SweepOutput.MESSAGES, end)[1]))
    else:
        ends = _backward(*arguments, checkpoints, SweepOutput.BOUNDARIES, end)[1]
        messages = Replayed(plan, pieces, checkpoints, ends)
    return Smoothed(engine, chain.prior, Record(chain.times, messages))


def last_state(smoothed: Smoothed) -> Moments:
    """Return the filtered state after the last step, in one lane."""
    times, messages = smoothed.record
    spare = tf.size(times)
    opened, first = messages.open(smoothed.prior, messages.piece_of(spare))
    return map_tensors(lambda x: x[spare - first, ..., None], opened.state)


def forecast(engine: Engine, prior: Prior, time: float, state: Moments) -> Smoothed:
    """Return the posterior from `time` on, given the state then and no later data."""
    twice = map_tensors(lambda x: tf.stack([x[..., 0]] * 2), state)
    messages = Stored(Message(twice, map_tensors(tf.zeros_like, twice)))
    return Smoothed(engine, prior, Record(tf.constant([time], tf.float64), messages))
