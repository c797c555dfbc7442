"""The forward and backward loops over one piece of the record.

A piece has a fixed number of steps, so one compilation serves records of every length. It may be
cut into lanes: consecutive slices that advance in lockstep.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.tracing import is_being_differentiated, loop
from tfp_stgp.foundations.trees import map_tensors, refill, tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.factor import rounding

from . import dynamics
from . import step as kalman
from .chain import Moments, Prior, lower
from .elements import Element
from .layout import gradient_out_of_lanes, into_lanes, out_of_lanes
from .sites import Steps, Weighted

_LONG_LANE = 400  # Shorter ones seldom forget their starts in time to gain from it.


class SweepOutput(enum.Enum):
    """What a backward sweep collects at each step. `BOUNDARIES` is nothing but the last adjoint."""

    BOUNDARIES = enum.auto()
    MESSAGES = enum.auto()
    MARGINALS = enum.auto()
    GRADIENTS = enum.auto()


class Message(NamedTuple):
    """All that the data say about the times between a step and the one before it."""

    state: Moments  # filtered, at the step before
    adjoint: Moments  # at this step, its site included


class BackwardResult(NamedTuple):
    """The result of sweeping back over one piece."""

    adjoint: Moments  # of the state at the start of each lane
    outputs: Any  # for each step: nothing, a Message, a Marginal, or the gradient of its Steps
    prior_gradient: Prior | None


class ForwardPass(NamedTuple):
    """What the backward sweep needs of the forward one."""

    befores: Moments  # the state before each step
    gains: kalman.Gain
    last: Moments
    log_normaliser: tf.Tensor  # [lanes]


class _LogProduct(NamedTuple):
    """The logarithm of a running product of positive numbers, as mantissa × 2^exponent.

    It takes one logarithm at the end. One at each step is slow, because XLA does not vectorise it.
    """

    mantissa: tf.Tensor  # [lanes], from 1 up to 2
    exponent: tf.Tensor  # [lanes], integers as wide as the mantissa's type

    @classmethod
    def one(cls, count: int, dtype: tf.DType) -> "_LogProduct":
        return cls(tf.ones([count], dtype), tf.zeros([count], f"int{8 * dtype.size}"))

    def times(self, factor: tf.Tensor) -> "_LogProduct":
        """Multiply by factors [lanes]. One that is not positive and finite makes the result NaN."""
        product, info = self.mantissa * factor, np.finfo(factor.dtype.as_numpy_dtype)
        # The bits above the fraction hold the exponent plus a bias. Powers of two scale exactly.
        bias, bits = info.maxexp - 1, tf.bitcast(product, self.exponent.dtype)
        exponent = tf.bitwise.right_shift(bits, info.nmant) - bias
        scale = tf.bitcast(tf.bitwise.left_shift(bias - exponent, info.nmant), product.dtype)
        valid = (product >= info.tiny) & (product < 2.0**bias)
        return _LogProduct(tf.where(valid, product * scale, np.nan), self.exponent + exponent)

    def value(self) -> tf.Tensor:
        return tf.math.log(self.mantissa) + np.log(2) * tf.cast(self.exponent, self.mantissa.dtype)


class _FilterTotals(NamedTuple):
    """The filter's state, and the two sums that make up -2 log Z so far."""

    state: Moments
    log_determinant: tf.Tensor
    quadratic: tf.Tensor
    product: _LogProduct | None = None  # If given, it takes the determinants of scalar sites.

    @classmethod
    def start(cls, state: Moments) -> "_FilterTotals":
        columns, count = state.vector[0].shape[1:]
        zeros = tf.zeros([columns, columns, count], state.vector[0].dtype)
        return cls(state, zeros[0, 0], zeros)

    def plus(self, new: kalman.Filtered) -> "_FilterTotals":
        """Return the totals after one more step."""
        at = self._replace(state=new.state, quadratic=self.quadratic + new.quadratic)
        if self.product is None or new.determinant is None:
            return at._replace(log_determinant=self.log_determinant + new.log_determinant)
        return at._replace(product=self.product.times(new.determinant))

    @property
    def log_normaliser(self) -> tf.Tensor:
        return -0.5 * (self.log_determinant + self.quadratic[0, 0])


def _advanced(prior: Prior, at: _FilterTotals, step: Steps, singular: bool) -> _FilterTotals:
    return at.plus(kalman.filter_step(prior, at.state, step, singular))


def _filter(prior: Prior, steps: Steps, at: _FilterTotals, singular: bool) -> _FilterTotals:
    """Filter steps that are in lanes already, as [length, ..., lanes]."""
    return loop(lambda at, step: (_advanced(prior, at, step, singular), ()), at, steps)[0]


def _filter_forgetting(prior: Prior, steps: Steps, at: _FilterTotals) -> _FilterTotals:
    """Filter means that are affine in the unknown start, and drop their slopes once those vanish.

    When every lane has forgotten its start to within rounding, only the constants are carried on.
    These are two loops in a row because XLA can miscompile a branch between loops inside a third.
    """

    def run(index: Any, start: _FilterTotals, wanted: Callable[[Moments], Any]) -> Any:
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

    one = _LogProduct.one(at.quadratic.shape[-1], at.quadratic.dtype)
    index, at = run(0, at._replace(product=one), remembers)
    constants = at.state._replace(vector=tuple(x[:, -1:] for x in at.state.vector))
    _, rest = run(
        index, _FilterTotals.start(constants)._replace(product=at.product), lambda _: True
    )
    pairs = zip(at.state.vector, rest.state.vector, strict=True)
    padding = at.quadratic.shape[0] - 1, 0
    return _FilterTotals(
        rest.state._replace(vector=tuple(tf.concat([x[:, :-1], last], 1) for x, last in pairs)),
        at.log_determinant + rest.log_determinant + rest.product.value(),
        at.quadratic + tf.pad(rest.quadratic, [padding, padding, (0, 0)]),
    )


def filter_piece(prior: Prior, steps: Steps, starts: Moments) -> tuple[Moments, tf.Tensor]:
    """Return the state after each lane, and each lane's log normaliser."""
    steps = into_lanes(steps, starts.vector[0].shape[-1])
    end = _filter(prior, steps, _FilterTotals.start(starts), False)
    return end.state.symmetrised(), end.log_normaliser


def replay_piece(prior: Prior, steps: Steps, starts: Moments) -> ForwardPass:
    """Filter each lane from its start, and keep the history that the backward sweep needs."""

    def advance(at: _FilterTotals, step: Steps) -> Any:
        new = kalman.filter_step(prior, at.state, step)
        return at.plus(new), (at.state, new.gain)

    steps = into_lanes(steps, starts.vector[0].shape[-1])
    end, (befores, gains) = loop(advance, _FilterTotals.start(starts), steps)
    return ForwardPass(befores, gains, end.state, end.log_normaliser)


def reduce_lanes(prior: Prior, steps: Steps, count: int) -> Element:
    """Return each lane's element, by filtering a mean that is an affine map of the
    unknown start.
    """
    steps = into_lanes(steps, count)
    sizes, dtype = prior.sizes, steps.gaps.dtype
    size = sum(sizes)
    identity = tf.tile(lanes.constant(np.eye(size, size + 1), dtype), [1, 1, count])
    start = Moments(
        tuple(tf.split(identity, sizes)),
        lower(len(sizes), lambda a, b: tf.zeros([sizes[a], sizes[b], count], dtype)),
    )
    at = _FilterTotals.start(start)
    long = steps.gaps.shape[0] >= _LONG_LANE and not is_being_differentiated()
    state, log_determinant, quadratic, _ = (
        _filter_forgetting(prior, steps, at) if long else _filter(prior, steps, at, singular=True)
    )
    return Element.of_affine(*state.dense(), log_determinant, quadratic)


def reverse_piece(
    prior: Prior, piece: Steps, forward: ForwardPass, ends: Moments, want: SweepOutput
) -> BackwardResult:
    """Sweep each lane back from its adjoint in `ends`, and collect the wanted outputs."""
    count, shared = ends.vector[0].shape[-1], prior
    steps = into_lanes(piece, count)
    if want is SweepOutput.GRADIENTS:
        prior = dynamics.with_own_parameters(shared, count)

    def retreat(carry: Any, inputs: Any) -> Any:
        (later, filtered, gradient), (step, before, gain) = carry, inputs
        site_prior = kalman.prior_at_site(prior, step.sites)
        at_site = kalman.adjoint_through_site(site_prior, later, gain)
        if want in (SweepOutput.BOUNDARIES, SweepOutput.MESSAGES):
            message = Message(before, at_site.adjoint) if want is SweepOutput.MESSAGES else ()
            earlier = kalman.adjoint_through_gap(prior, at_site.adjoint, step.gaps)
            return (earlier, None, None), message
        report = kalman.site_report(site_prior, step.sites, filtered, later, gain, at_site)
        if want is SweepOutput.MARGINALS:
            earlier = kalman.adjoint_through_gap(prior, at_site.adjoint, step.gaps)
            return (earlier, before, None), report
        earlier, of_dynamics, gaps = dynamics.gradient_through_gap(
            prior, at_site.adjoint, step.gaps, before
        )
        gradient = map_tensors(tf.add, gradient, of_dynamics)
        if kalman.has_trainable_emission(site_prior):
            of_emission, of_sites = kalman.emission_gradient(
                prior, step.sites, filtered, later, gain, at_site
            )
            gradient = map_tensors(tf.add, gradient, of_emission)
            report = of_sites._replace(sites=report) if isinstance(of_sites, Weighted) else report
        return (earlier, before, gradient), Steps(gaps, report)

    carry = (
        ends,
        forward.last if want in (SweepOutput.MARGINALS, SweepOutput.GRADIENTS) else None,
        map_tensors(tf.zeros_like, prior) if want is SweepOutput.GRADIENTS else None,
    )
    inputs = steps, forward.befores, forward.gains
    (adjoint, _, gradient), outputs = loop(retreat, carry, inputs, reverse=True)
    if want is not SweepOutput.GRADIENTS:
        return BackwardResult(adjoint.symmetrised(), out_of_lanes(outputs), None)
    of_prior = dynamics.summed_over_lanes(gradient, shared)
    return BackwardResult(adjoint.symmetrised(), gradient_out_of_lanes(outputs, piece), of_prior)
