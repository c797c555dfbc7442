"""Predictions of y from Gaussian beliefs about f, for any likelihood."""

import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood

from .._tracing import call_users
from ..likelihoods import pointwise
from ..linalg import lanes
from .cubature import choose
from .gaussians import Gaussian
from .targets import Targets, average, place
from .tilting import tilt


def _by_site(targets: Targets, mean: tf.Tensor, covariance: tf.Tensor) -> Gaussian:
    if targets.joint:
        return Gaussian(targets.to_sites(mean[None]), lanes.lanes_last(covariance))
    return Gaussian(*(targets.to_sites(x[None]) for x in (mean, tf.linalg.diag_part(covariance))))


def moments(
    likelihood: Likelihood, X: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor
) -> MeanAndVariance:
    """For f of mean [N, L] and covariance [N, L, L]. GPflow would drop the cross-covariances."""
    if pointwise.has_own_predictive(likelihood, "predict_mean_and_var"):
        return call_users(likelihood.predict_mean_and_var, X, mean, tf.linalg.diag_part(covariance))
    targets = Targets(likelihood, X, mean, mean)
    belief = _by_site(targets, mean, covariance)
    nodes = choose(None, belief.mean.shape[0], positive=True)
    means, variances = targets.moments(place(nodes, belief.mean, belief.root().factor))
    centre = average(nodes, means)
    variance = average(nodes, variances + tf.square(means - centre))
    return targets.to_rows(centre)[0], targets.to_rows(variance)[0]


def log_density(
    likelihood: Likelihood, X: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor, Y: tf.Tensor
) -> tf.Tensor:
    """[N]. Cells that have a site each are taken one at a time, and NaN cells are left out."""
    targets = Targets.of(likelihood, X, Y, tf.cast(~tf.math.is_nan(Y), Y.dtype))
    if Y.shape[1] == 1 and pointwise.has_own_predictive(likelihood, "predict_log_density"):
        variance = tf.linalg.diag_part(covariance)
        return targets.seen * call_users(
            likelihood.predict_log_density, X, mean, variance, targets.Y
        )
    belief = _by_site(targets, mean, covariance)
    nodes = choose(None, belief.mean.shape[0], positive=True)
    values = targets.seen * tilt(targets, 1.0, belief, belief, nodes).log_normaliser
    return tf.reduce_sum(targets.to_rows(values[None, None])[0], 1)
