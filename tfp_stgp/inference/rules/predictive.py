"""The predictive moments and log density of y, from a Gaussian posterior of f, for any
likelihood.
"""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood

from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.likelihoods import pointwise
from tfp_stgp.likelihoods.latent import Heteroscedastic, Product
from tfp_stgp.likelihoods.recognition import keeps_density
from tfp_stgp.likelihoods.switched import is_switched, parts_of, targets_by_part
from tfp_stgp.linalg import lanes

from .cubature import GaussHermite, Unscented, choose
from .gaussians import Gaussian, identity_like
from .targets import Targets, average, place
from .tilting import tilt

_NODES, _MOST_POINTS, _MOST_AXES = 1001, 60, 7


def _by_site(targets: Targets, mean: tf.Tensor, covariance: tf.Tensor) -> Gaussian:
    """Rearrange a mean [N, L] and a covariance [N, L, L] into one Gaussian for each site."""
    if targets.joint:
        return Gaussian(targets.to_sites(mean[None]), lanes.lanes_last(covariance))
    return Gaussian(*(targets.to_sites(x[None]) for x in (mean, tf.linalg.diag_part(covariance))))


def moments(
    likelihood: Likelihood, X: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor
) -> MeanAndVariance:
    """Return the mean and variance of y, for f of mean [N, L] and covariance [N, L, L].

    GPflow's own method would drop the covariances between the latent values.
    """
    if is_switched(likelihood):  # As in GPflow, the parts' predictions stand side by side.
        each = [moments(part, X, mean, covariance) for part in parts_of(likelihood)]
        return tf.concat([x[0] for x in each], 1), tf.concat([x[1] for x in each], 1)
    if pointwise.has_own_predictive(likelihood, "predict_mean_and_var"):
        return call_users(likelihood.predict_mean_and_var, X, mean, tf.linalg.diag_part(covariance))
    targets = Targets(likelihood, X, mean, mean)
    belief = _by_site(targets, mean, covariance)
    nodes = choose(None, belief.mean.shape[0], positive=True)
    means, variances = targets.moments(place(nodes, belief.mean, belief.root().factor))
    centre = average(nodes, means)
    variance = average(nodes, variances + tf.square(means - centre))
    return targets.to_rows(centre)[0], targets.to_rows(variance)[0]


def _half_linear_density(targets: Targets, mean: tf.Tensor, covariance: tf.Tensor) -> tf.Tensor:
    """Return the log density [N] under a likelihood that is linear in half of its latent values.

    Given the second half, y is a weighted sum of the first half plus noise. So the first half is
    integrated exactly. Cubature nodes would miss the thin ridge of a small noise.
    """
    half = mean.shape[1] // 2
    points = int(np.clip(_NODES ** (1 / half), 3, _MOST_POINTS))
    nodes = GaussHermite(points).nodes(half) if half <= _MOST_AXES else Unscented(3).nodes(half)
    # In reverse order, the factor's first columns draw the second half and move the first with it.
    backwards = _by_site(targets, mean[:, ::-1], covariance[:, ::-1, ::-1])
    root = backwards.root().factor[::-1]

    def given(white: tf.Tensor) -> tf.Tensor:
        F = backwards.mean[::-1] + lanes.matmul(root[:, :half], white)
        centre, variance = targets.moments(F)
        for column in tf.split(root[:, half:], half, 1):
            variance += tf.square(targets.moments(F + column)[0] - centre)
        return gpflow.logdensities.gaussian(targets.Y[:, 0], centre[0], variance[0])

    zeros = tf.zeros_like(root[:half, :half])
    standard = Gaussian(zeros[:, :1], zeros + identity_like(zeros))
    return tilt(given, 1.0, standard, standard, nodes).log_normaliser


def _part_density(
    part: Likelihood, X: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor, Y: tf.Tensor
) -> tf.Tensor:
    """Return the log density [N] of one part's rows. It might overflow at the others' f."""
    own = tf.reduce_any(~tf.math.is_nan(Y), 1, keepdims=True)
    covariance = tf.where(own[..., None], covariance, tf.eye(mean.shape[1], dtype=mean.dtype))
    return log_density(part, X, tf.where(own, mean, 0), covariance, Y)


def log_density(
    likelihood: Likelihood, X: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor, Y: tf.Tensor
) -> tf.Tensor:
    """Return the log predictive density [N] of Y, for f of mean [N, L] and covariance [N, L, L].

    Cells that have a site each are taken one at a time, and NaN cells are left out.
    """
    if is_switched(likelihood):
        parts = targets_by_part(likelihood, Y)
        return lanes.total(_part_density(part, X, mean, covariance, own) for part, own in parts)
    targets = Targets.of(likelihood, X, Y, tf.cast(~tf.math.is_nan(Y), Y.dtype))
    if Y.shape[1] == 1 and pointwise.has_own_predictive(likelihood, "predict_log_density"):
        variance = tf.linalg.diag_part(covariance)
        values = call_users(likelihood.predict_log_density, X, mean, variance, targets.Y)
        return tf.where(targets.seen > 0, values, 0)
    if any(keeps_density(likelihood, kind) for kind in (Heteroscedastic, Product)):
        return targets.seen * _half_linear_density(targets, mean, covariance)
    belief = _by_site(targets, mean, covariance)
    nodes = choose(None, belief.mean.shape[0], positive=True)
    values = targets.seen * tilt(targets.log_density, 1.0, belief, belief, nodes).log_normaliser
    return tf.reduce_sum(targets.to_rows(values[None, None])[0], 1)
