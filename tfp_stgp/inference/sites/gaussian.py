"""The sites of Gaussian noise, which follow from the data in closed form.

V is the number of outputs that share a chain.
"""

import math
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import Zero
from gpflow.likelihoods import Gaussian

from tfp_stgp.foundations.conversion import as_array
from tfp_stgp.foundations.tracing import call_users
from tfp_stgp.likelihoods.multivariate import MultivariateGaussian, noise_covariance, observed_part
from tfp_stgp.likelihoods.recognition import is_gaussian_noise
from tfp_stgp.linalg import factor, lanes
from tfp_stgp.sde.terms import Decomposition

from ..data.timeline import Timeline
from ..engines.layout import repeated_noise

LOG_2PI = math.log(2 * math.pi)


class NoisyValues(NamedTuple):
    """The columns of Y that share a chain, with their noise, in time order."""

    values: tf.Tensor  # [N, V], less the mean function; finite where not observed
    observed: tf.Tensor  # [N, V]
    noise: tf.Tensor  # [N, V], or [N, V, V] if it is correlated; White terms included

    @property
    def correlated(self) -> bool:
        return bool(self.noise.shape.rank == 3)

    @property
    def noise_covariance(self) -> tf.Tensor:
        """The noise as a matrix [N, V, V] for each row."""
        return self.noise if self.correlated else tf.linalg.diag(self.noise)


class RowSites(NamedTuple):
    """Each row's likelihood as exp(shift' f - f' precision f / 2), times one constant for all."""

    shift: tf.Tensor  # [N, V]
    precision: tf.Tensor  # [N, V, V]
    log_scale: tf.Tensor


def natural(rows: NoisyValues | RowSites) -> RowSites:
    """Return the rows' likelihoods as sites in natural parameters. The noise must be positive."""
    if isinstance(rows, RowSites):
        return rows
    values, seen, covariance = rows.values, rows.observed, rows.noise_covariance
    if values.shape[1] == 1:
        precision = seen[..., None] / covariance
        log_determinant = seen * tf.math.log(covariance[..., 0])
    else:
        mask = seen[:, :, None] * seen[:, None]
        root = factor.cholesky(lanes.lanes_last(observed_part(covariance, seen)))
        precision = mask * lanes.lanes_first(
            lanes.matmul(root.inverse, root.inverse, transpose_a=True)
        )
        log_determinant = root.log_determinant
    shift = tf.reduce_sum(precision * values[:, None], 2)
    penalty = tf.reduce_sum(LOG_2PI * seen + shift * values) + tf.reduce_sum(log_determinant)
    return RowSites(shift, precision, -0.5 * penalty)


def _require_gaussian_noise(likelihood: Any) -> None:
    if not is_gaussian_noise(likelihood):
        raise TypeError(
            f"{type(likelihood).__name__} cannot be shown to have the density and the moments of "
            "Gaussian noise, which this model needs. Use MarkovVGP or MarkovSVGP, which take any "
            "likelihood. For noise that varies with X, give Gaussian a function as its `variance`."
        )


def gaussian_likelihood(noise_variance: Any, likelihood: Any) -> Gaussian | MultivariateGaussian:
    """Return the likelihood of a regression model, from whichever of the two arguments is given."""
    if likelihood is not None:
        if noise_variance is not None:
            raise ValueError("Give `noise_variance` or `likelihood`, not both.")
        if not isinstance(likelihood, Gaussian | MultivariateGaussian):
            raise TypeError(
                "`likelihood` must be a gpflow.likelihoods.Gaussian or a "
                f"stgp.likelihoods.MultivariateGaussian, but it is {type(likelihood).__name__}. "
                "MarkovVGP, MarkovSVGP and VecchiaVGP take any likelihood."
            )
        _require_gaussian_noise(likelihood)
        return likelihood
    if noise_variance is None or isinstance(noise_variance, gpflow.functions.Function):
        return Gaussian(noise_variance)
    variance = as_array(noise_variance, "`noise_variance`")
    if not np.all((variance > 0) & np.isfinite(variance)):
        raise ValueError(
            f"`noise_variance` must be positive and finite, but it is {noise_variance}."
        )
    # GPflow's floor would refuse a variance at or below it.
    below_floor = variance.min() <= gpflow.config.default_likelihood_positive_minimum()
    return Gaussian(
        noise_variance, variance_lower_bound=variance.min() / 10 if below_floor else None
    )


def has_exact_rows(likelihood: Any) -> bool:
    """Return whether the noise is known to be zero on some rows."""
    return bool(getattr(getattr(likelihood, "variance", None), "has_zeros", False))


def _is_constant(likelihood: Any) -> bool:
    """Return whether the likelihood is GPflow's own Gaussian, with the same noise on every row."""
    if type(likelihood) is not Gaussian:
        return False
    given = likelihood.scale if likelihood.variance is None else likelihood.variance
    return not isinstance(given, gpflow.functions.Function) and np.shape(given)[:-1] in ((), (1,))


def noisy_values(
    timeline: Timeline, decomposition: Decomposition, mean_function: Any, likelihood: Any
) -> list[NoisyValues]:
    """Return Y less the mean function, and its noise, for each group of columns with one chain."""
    _require_gaussian_noise(likelihood)  # It may have been replaced.
    X, Y = timeline.X, timeline.Y
    correlated = isinstance(likelihood, MultivariateGaussian) or decomposition.correlated_nuggets
    if correlated and decomposition.outputs > 1:
        noise = noise_covariance(likelihood, X, Y) + decomposition.nugget_covariance(X)
    elif _is_constant(likelihood) and not decomposition.nuggets:
        noise = repeated_noise(likelihood.conditional_variance(X[:1], Y[:1]), Y.shape[0])
    else:
        noise = call_users(likelihood.conditional_variance, X, Y)
        if decomposition.nuggets:
            noise += tf.linalg.diag_part(decomposition.nugget_covariance(X))
    values = Y if type(mean_function) is Zero else Y - call_users(mean_function, X)
    count = Y.shape[1] // decomposition.outputs
    if count == 1:  # A split would lose the marks that save laying the rows out again.
        return [NoisyValues(values, timeline.observed, noise)]
    columns = [tf.split(part, count, axis=1) for part in (values, timeline.observed, noise)]
    return list(map(NoisyValues, *columns))


def collapsed(rows: NoisyValues, residual: tf.Tensor, power: float) -> RowSites:
    """Return the sites of the collapsed bound, for the covariance that pseudo-points leave out.

    Power 0 gives the trace term of Titsias (2009). Others give the power EP energy of Bui, Yan and
    Turner (2017), which is FITC at power 1.

    :param residual: [N, V, V], the covariance of each row's f given the pseudo-points.
    """
    sites = natural(rows)
    if not power:
        penalty = tf.reduce_sum(sites.precision * residual)
        return sites._replace(log_scale=sites.log_scale - 0.5 * penalty)
    ratio = power * lanes.matmul(lanes.lanes_last(sites.precision), lanes.lanes_last(residual))
    if ratio.shape[0] == 1:
        log_determinants = tf.math.log1p(ratio)
    else:
        log_determinants = factor.solve(lanes.eye(ratio.shape[0], ratio.dtype) + ratio)[1]
    penalty = (1 - power) / power * tf.reduce_sum(log_determinants)
    sites = natural(rows._replace(noise=rows.noise_covariance + power * residual))
    return sites._replace(log_scale=sites.log_scale - 0.5 * penalty)
