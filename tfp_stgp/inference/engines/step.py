"""One step of the Kalman filter, and its adjoint.

The adjoint (r, N) of a state (m, P) sums up all later data: the posterior is N(m + P r, P - P N P),
and the gradients of the log normaliser are r and (r r' - N) / 2. This is the backward recursion of
Durbin and Koopman (2012, chapter 4), whose names r, N, u and D it keeps. No step inverts P or Q.
"""

from typing import Any, NamedTuple

import tensorflow as tf

from tfp_stgp.foundations.gradients import pull_back
from tfp_stgp.foundations.trees import tensors
from tfp_stgp.linalg import lanes
from tfp_stgp.linalg.lanes import matmul, transpose

from .chain import Blocks, Moments, Prior, inner, lower
from .sites import Sites, SmoothedInnovation, Steps, Weighted, plain


class Gain(NamedTuple):
    """The Kalman gain K and the innovation of one step, which the backward sweep needs."""

    matrix: Blocks  # P H' W
    precision: tf.Tensor  # W, the precision of the innovation
    innovation: tf.Tensor  # W times the innovation


class Filtered(NamedTuple):
    """The result of one filter step. The last three fields are as in `sites.Conditioning`."""

    state: Moments
    gain: Gain
    log_determinant: tf.Tensor
    quadratic: tf.Tensor
    determinant: tf.Tensor | None


def _times(a: tf.Tensor | None, b: tf.Tensor | None, **transposes: bool) -> tf.Tensor:
    """Multiply two matrices, of which None stands for the identity."""
    if a is None or b is None:
        return b if a is None else a
    return matmul(a, b, **transposes)


def prior_at_site(prior: Prior, sites: Sites) -> Prior:
    """Return the prior whose z is what one step's site acts on."""
    return prior.weighted(sites.weights) if isinstance(sites, Weighted) else prior


def filter_step(prior: Prior, state: Moments, step: Steps, singular: bool = False) -> Filtered:
    """Predict the state over the step's gap, and condition it on the step's site.

    :param singular: whether the covariance of z may be singular, and so must not be factored.
    """
    state = prior.predict(state, prior.transitions(step.gaps)).materialised()
    prior = prior_at_site(prior, step.sites)
    cross = prior.cross(state)
    singular = singular or prior.degenerate
    site = plain(step.sites).condition(prior.observe(state.vector), prior.observe(cross), singular)
    right = [_times(part, site.basis, transpose_b=True) for part in cross]
    left = [_times(part, site.core) for part in right]
    updated = Moments(
        tuple(m + matmul(part, site.residual) for m, part in zip(state.vector, right, strict=True)),
        lower(
            len(left), lambda a, b: state.matrix[a][b] - matmul(left[a], right[b], transpose_b=True)
        ),
    )
    gain = Gain(
        tuple(_times(part, site.basis) for part in left),
        _times(site.basis, _times(site.core, site.basis), transpose_a=True),
        _times(site.basis, site.residual, transpose_a=True),
    )
    return Filtered(updated, gain, site.log_determinant, site.quadratic, site.determinant)


class SiteAdjoint(NamedTuple):
    """The result of taking the adjoint back through one site."""

    adjoint: Moments  # of the predicted state, so this step's site is in it
    innovation: tf.Tensor  # u
    precision: tf.Tensor  # D
    weighted_gain: Blocks  # N K, with the N of the filtered state


def adjoint_through_site(prior: Prior, adjoint: Moments, gain: Gain) -> SiteAdjoint:
    """Take the adjoint of a filtered state back through its site, to that of the
    predicted state.
    """
    weighted = tuple(map(lanes.materialised, adjoint.times(gain.matrix)))
    innovation = lanes.materialised(gain.innovation - inner(gain.matrix, adjoint.vector))
    precision = lanes.materialised(gain.precision + inner(gain.matrix, weighted))
    # N - H'(NK)' - (NK) H + H' D H, written as N - H'Z' - Z H.
    half = [nk - 0.5 * hd for nk, hd in zip(weighted, prior.spread(precision), strict=True)]
    shares = [prior.shares(part, axis=1) for part in half]

    def block(a: int, b: int) -> tf.Tensor:
        from_left = prior.blocks[a].spread(transpose(shares[b][a]))
        return adjoint.matrix[a][b] - from_left - prior.blocks[b].spread(shares[a][b], axis=1)

    vector = tuple(map(tf.add, adjoint.vector, prior.spread(innovation)))
    earlier = Moments(vector, lower(len(half), block)).materialised()
    return SiteAdjoint(earlier, innovation, precision, weighted)


def adjoint_through_gap(prior: Prior, adjoint: Moments, gaps: tf.Tensor) -> Moments:
    """Take the adjoint back over a gap, to (A' r, A' N A)."""
    return adjoint.transformed([transpose(step.matrix) for step in prior.transitions(gaps)])


def covariance_gradient(adjoint: Moments, a: int, b: int) -> tf.Tensor:
    """Return block (a, b) of (r r' - N) / 2."""
    return 0.5 * (adjoint.vector[a] * transpose(adjoint.vector[b]) - adjoint.matrix[a][b])


def state_gradient(adjoint: Moments) -> Moments:
    """Return the gradient of the log normaliser in a state's mean and stored covariance blocks.

    A block below the diagonal stands for its mirror image too.
    """
    count = len(adjoint.vector)
    matrix = lower(count, lambda a, b: (1 + (a > b)) * covariance_gradient(adjoint, a, b))
    return Moments(adjoint.vector, matrix)


def smoothed_mean(state: Moments, adjoint: Moments) -> Blocks:
    """Return the posterior mean m + P r."""
    return tuple(map(tf.add, state.vector, state.times(adjoint.vector)))


def site_report(
    prior: Prior,
    sites: Sites,
    filtered: Moments,
    later: Moments,
    gain: Gain,
    at_site: SiteAdjoint,
) -> Any:
    """Return one site's gradient or marginal. `later` is the adjoint of the `filtered` state."""

    def marginal() -> tuple[tf.Tensor, tf.Tensor]:
        cross = prior.cross(filtered)
        mean = prior.observe(filtered.vector) + inner(cross, later.vector)
        return mean, prior.observe(cross) - inner(cross, later.times(cross))

    at = SmoothedInnovation(at_site.innovation, at_site.precision, gain.precision, marginal)
    return plain(sites).report(at)


def has_trainable_emission(prior: Prior) -> bool:
    """Return whether H holds any tensors, which then need gradients."""
    return any(tensors((block.form.emission, block.loading)) for block in prior.blocks)


def emission_gradient(
    prior: Prior,
    sites: Sites,
    filtered: Moments,
    later: Moments,
    gain: Gain,
    at_site: SiteAdjoint,
) -> tuple[Prior, Sites]:
    """Return the gradients of the prior and of any weights through H.

    The gradient in H' is s u' - K + P N K, where s is the smoothed mean.
    """
    parts = zip(
        smoothed_mean(filtered, later),
        gain.matrix,
        filtered.times(at_site.weighted_gain),
        strict=True,
    )
    slopes = [mean * transpose(at_site.innovation) - k + pnk for mean, k, pnk in parts]
    identity = lanes.spread(lanes.eye(gain.precision.shape[0], slopes[0].dtype), slopes[0])
    return pull_back(
        lambda *given: prior_at_site(*given).observe(slopes), (prior, sites), [identity]
    )
