"""The damped site update, which moves the sites part of the way to where any rule wants them.

A step that makes the posterior improper, or overshoots, is shortened and tried again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.lanes import matmul

from .gaussians import Gaussian, Quadratic, Site, dot
from .site_rules import Belief, Rule
from .targets import Targets

_MOST_ATTEMPTS = 24
_SLOWEST_PACE = 0.01
_MISFIT_GROWTH = 4


class Reading(NamedTuple):
    """The result of one sweep at some sites: the marginals, the objective and the rule's step."""

    sites: Site
    marginal: Gaussian
    cavity: Gaussian
    # The rule's sites less these, expanded about the marginal mean. Zero at a fixed point.
    slope: tf.Tensor
    precision: tf.Tensor
    objective: tf.Tensor  # not finite if the posterior or a cavity is improper
    misfit: tf.Tensor  # of the conditional moments at the marginal mean, for linearised rules
    extra: Any = ()  # whatever else the caller wants kept with it


def _nan_unless_proper(*gaussians: Gaussian) -> tf.Tensor:
    """Return zero if every covariance is positive definite, and NaN otherwise."""
    log_determinants = [gaussian.root().log_determinant for gaussian in gaussians]
    return tf.stop_gradient(0 * tf.reduce_sum(log_determinants))


def read(
    rule: Rule,
    targets: Targets,
    sites: Site,
    log_normaliser: tf.Tensor,
    marginal: Gaussian,
    residual: tf.Tensor,
    anchor: Gaussian | None = None,
) -> Reading:
    """Apply a rule to the marginals of one sweep, and return its objective and its full step.

    :param residual: the covariance [V, V, sites] that pseudo-points leave out.
    :param anchor: the cavity of the last update, at which a linearised rule linearises.
    """
    cavity = marginal.without(sites, rule.power)
    if anchor is not None:
        # Zeros stand for sites that were never updated.
        known = tf.reduce_any(anchor.covariance != 0)
        anchor = map_tensors(lambda old, new: tf.where(known, old, new), anchor, cavity)
    match = rule.match(targets, Belief(marginal, cavity, anchor or cavity, residual))
    current, wanted = sites.at(marginal.mean), match.site.at(marginal.mean)
    gained = match.value - current.expected(cavity, rule.power)
    if (judge := rule.judged_by(targets)) is not rule:
        theirs = marginal.without(sites, judge.power)
        gained = judge.match(targets, Belief(marginal, theirs, theirs, residual)).value
        gained -= current.expected(theirs, judge.power)
    objective = log_normaliser + gained
    objective += _nan_unless_proper(marginal, cavity)
    precision = lanes.symmetrise(wanted.precision) - current.precision
    misfit = targets.misfit(marginal.mean) if rule.linearised else tf.zeros_like(objective)
    return Reading(
        sites, marginal, cavity, wanted.slope - current.slope, precision, objective, misfit
    )


class Progress(NamedTuple):
    """The state of the damped updates after some steps."""

    reading: Reading
    pace: tf.Tensor  # the share of the rule's step size in use; it falls while the sites oscillate
    fresh: tf.Tensor  # whether the sites have yet to be read at all
    change: tf.Tensor  # the root mean square of a full step, in posterior standard deviations
    shrunk: tf.Tensor  # how many trials of the last step were refused
    stuck: tf.Tensor  # whether all of them were

    @classmethod
    def start(cls, sites: Site, anchor: Gaussian, pace: tf.Tensor, extra: Any) -> "Progress":
        """Return the state before any step. The first `advance` changes the sites only if
        it must.
        """
        zero, slope, precision = map(tf.zeros_like, (pace, *sites))
        reading = Reading(sites, anchor, anchor, slope, precision, zero, zero, extra)
        return cls(reading, pace, tf.constant(True), zero, tf.constant(0), tf.constant(False))


def positive_part(matrix: tf.Tensor) -> tf.Tensor:
    """Set the negative eigenvalues of symmetric matrices [V, V, sites] to zero."""
    if matrix.shape[0] == 1:
        return tf.nn.relu(matrix)
    values, vectors = tf.linalg.eigh(lanes.lanes_first(matrix))
    kept = vectors * tf.nn.relu(values)[:, None]
    return lanes.lanes_last(tf.matmul(kept, vectors, transpose_b=True))


def _propose(progress: Progress, size: tf.Tensor, attempt: tf.Tensor, overshot: tf.Tensor) -> Site:
    """Return trial sites. Each retry goes half as far, and drops any negative precision.

    Only negative precision can make the posterior improper.

    The slope at the mean is kept apart from the precision, so that it still pulls the right way.
    """
    at = progress.reading
    current, wanted = at.sites.at(at.marginal.mean), at.sites.precision + at.precision
    wanted = tf.cond(attempt > 0, lambda: positive_part(wanted), lambda: wanted)
    size = tf.where(progress.fresh, tf.ones_like(size), size * 0.5**attempt)
    precision = (1 - size) * current.precision + size * wanted
    slope = current.slope + size * 0.25**overshot * at.slope
    sites = Quadratic(current.point, current.value, slope, precision).site
    # Sites that fail as they stand have no better place to go back to than the prior.
    kept = tf.where(progress.fresh, 0.125 ** tf.nn.relu(attempt - 1), 1)
    return map_tensors(lambda x, like: tf.ensure_shape(kept * x, like.shape), sites, at.sites)


def _overshoots(old: Reading, new: Reading) -> tf.Tensor:
    """Return whether the rule now pulls the means back much harder than it pushed them."""
    move = new.marginal.mean - old.marginal.mean
    pushed, pulled = (tf.reduce_sum(move * at.slope) for at in (old, new))
    expected = tf.reduce_sum(tf.abs(dot(move, matmul(new.sites.precision, move))))
    # Far out, a regression explains so little that it hardly pulls, so the misfit has to tell.
    lost = ~(new.misfit < _MISFIT_GROWTH * (old.misfit + _MISFIT_GROWTH))
    return (-pulled > tf.abs(pushed) + expected + 1) | (lost & ~tf.math.is_nan(new.objective))


def _inner(covariance: tf.Tensor, a: tuple[tf.Tensor, ...], b: tuple[tf.Tensor, ...]) -> tf.Tensor:
    """Return the Fisher inner product of two changes of (slope, precision), averaged over sites."""
    (slope_a, precision_a), (slope_b, precision_b) = a, b
    spread = dot(matmul(covariance, precision_a), matmul(precision_b, covariance))
    return tf.reduce_mean(dot(slope_a, matmul(covariance, slope_b)) + 0.5 * spread)


def advance(
    sweep: Callable[[Site, tf.Tensor], Reading], progress: Progress, step_size: float
) -> Progress:
    """Take one step of the sites, and shorten it until the posterior and every cavity are proper.

    `sweep(sites, share)` reads trial sites, and takes that share of any step of its own.
    """
    old, size = progress.reading, step_size * progress.pace

    def trial(attempt: tf.Tensor, overshot: tf.Tensor, *_: Any) -> Any:
        new = sweep(_propose(progress, size, attempt, overshot), 0.5**attempt)
        new = map_tensors(lambda x, like: tf.ensure_shape(x, like.shape), new, old)
        checked = tf.nest.flatten((new.slope, new.precision, new.objective, new.misfit, new.extra))
        finite = tf.reduce_all([tf.reduce_all(tf.math.is_finite(x)) for x in checked])
        too_far = _overshoots(old, new) & ~progress.fresh
        too_far |= tf.reduce_any(tf.math.is_inf(new.slope))
        return attempt + 1, overshot + tf.cast(too_far, size.dtype), new, finite & ~too_far

    zero = tf.zeros_like(size)
    attempts, _, new, accepted = tf.while_loop(
        lambda attempt, _, __, accepted: ~accepted & (attempt < _MOST_ATTEMPTS),
        trial,
        (zero, zero, old, tf.constant(False)),
        parallel_iterations=1,
    )
    new = map_tensors(lambda a, b: tf.where(accepted, a, b), new, old)
    covariance = new.marginal.covariance
    before, after = (old.slope, old.precision), (new.slope, new.precision)
    # What is left to do has turned against the last step by this ratio, so that was too long.
    reversal = -tf.math.divide_no_nan(
        _inner(covariance, before, after), _inner(covariance, before, before)
    )
    factor = tf.where(reversal > 0.3, tf.maximum(1 / (1 + reversal), 0.5), 1.15)
    pace = tf.clip_by_value(progress.pace * factor, _SLOWEST_PACE, 1)
    return Progress(
        new,
        tf.where(progress.fresh | ~tf.math.is_finite(pace), progress.pace, pace),
        progress.fresh & ~accepted,
        tf.sqrt(tf.abs(_inner(covariance, after, after))),
        tf.cast(attempts, tf.int32) - tf.cast(accepted, tf.int32),
        ~accepted,
    )
