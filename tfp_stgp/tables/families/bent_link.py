"""A log link that grows more slowly where a prediction is uncertain and far above the record.

If f ~ N(m, s²), the mean of exp(f) is exp(m + s² / 2). One outbreak can make s as large as 5, and
that mean then comes from rates thousands of times any that was seen. So a prediction uses

    g(f) = exp(f) up to a knee c, and exp(c) (1 + f - c) beyond it,

which continues the exponential along its tangent. Each row has its own knee:

    c = max(log(2 × the highest rate in the record), m + 3 / (s - 1)), or infinity if s ≤ 1.

The knee is above m, so the median rate is exp(m) however high a trend or a covariate takes it. The
data hold f well below the knee at the fitted rows, so the fit itself uses the plain exponential.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.base import MeanAndVariance
from scipy import special

from tfp_stgp.likelihoods.censored import uncensored
from tfp_stgp.likelihoods.recognition import cell_log_prob

from ..data.schema import Rows, Schema

_RECORD_FACTOR = 2.0
_UNBENT_STD = 1.0  # Up to this standard deviation of f, the link is not bent at all.
_KNEE_OFFSET = 3.0  # The knee is at least this far above m when s = 2.
_FAR = 1e4  # A knee this far above the median stands for infinity in the arithmetic.
_TAIL_NODES, _TAIL_WEIGHTS = special.roots_sh_legendre(20)
_TAIL_NATS = 25.0  # The tail is integrated until the density of f has fallen by this much.

# The variance of y given f is the sum of coefficient [N, 1] × exp(power × f) over these pairs.
VarianceTerms = list[tuple[Any, Any]]


class BentLikelihood(gpflow.likelihoods.ScalarLikelihood):
    """A likelihood of N particular rows, whose log link is bent at their `knees` [N, 1]."""

    def __init__(self, plain: Any, knees: tf.Tensor, variance_terms: VarianceTerms) -> None:
        super().__init__(quadrature=plain.quadrature)
        self.plain, self.knees, self._variance_terms = plain, knees, variance_terms

    def log_rate(self, F: tf.Tensor) -> tf.Tensor:
        """Return log g(f), for F [..., N, 1]."""
        return tf.minimum(F, self.knees) + tf.math.log1p(tf.nn.relu(F - self.knees))

    def _scalar_log_prob(self, X: tf.Tensor, F: tf.Tensor, Y: tf.Tensor) -> tf.Tensor:
        return cell_log_prob(self.plain)(X, self.log_rate(F), Y)

    def _conditional_mean(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.plain.conditional_mean(X, self.log_rate(F))

    def _conditional_variance(self, X: tf.Tensor, F: tf.Tensor) -> tf.Tensor:
        return self.plain.conditional_variance(X, self.log_rate(F))

    def _log_moment_ratio(self, power: Any, mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        """Return log(E g(f)^power / E exp(f)^power), which is 0 where the knee is far above f."""
        std = tf.sqrt(tf.maximum(variance, _UNBENT_STD**2))  # Below that, the knee is infinite.
        knee = tf.minimum(self.knees - mean, _FAR) / std
        standard = tfp.distributions.Normal(tf.zeros([], std.dtype), 1)
        below = standard.log_cdf(knee - power * std)
        length = 2 * _TAIL_NATS / (tf.sqrt(knee**2 + 2 * _TAIL_NATS) + knee)
        past = length * _TAIL_NODES
        terms = power * tf.math.log1p(std * past) + standard.log_prob(knee + past)
        above = tf.reduce_logsumexp(terms + tf.math.log(length * _TAIL_WEIGHTS), -1, keepdims=True)
        return tfp.math.log_add_exp(below, above + power * std * (knee - power * std / 2))

    def moments_of_mean(self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor) -> MeanAndVariance:
        """Return the mean and variance [N, 1] of E[y | f], for f ~ N(Fmu, Fvar)."""
        first, second = (self._log_moment_ratio(power, Fmu, Fvar) for power in (1, 2))
        mean = self.plain.conditional_mean(X, Fmu + Fvar / 2 + first)
        return mean, tf.square(mean) * tf.math.expm1(Fvar + second - 2 * first)

    def _predict_mean_and_var(
        self, X: tf.Tensor, Fmu: tf.Tensor, Fvar: tf.Tensor
    ) -> MeanAndVariance:
        mean, variance = self.moments_of_mean(X, Fmu, Fvar)
        for coefficient, power in self._variance_terms:
            exponent = power * Fmu + power**2 * Fvar / 2 + self._log_moment_ratio(power, Fmu, Fvar)
            variance += coefficient * tf.exp(exponent)
        return mean, variance


class BentLink(NamedTuple):
    """The rule that places each row's knee, for one fitted model."""

    highest_rates: np.ndarray  # [targets], the highest fitted value for one unit of exposure
    target_column: int | None  # the column of X that codes the target, if there are several
    variance_terms: Callable[[Any, Any], VarianceTerms]  # `Family.variance_terms`

    def knees(self, X: tf.Tensor, f_mean: tf.Tensor, f_variance: tf.Tensor) -> tf.Tensor:
        """Return the knees [N, 1] of rows X [N, D], from the moments [N, 1] of f there."""
        column = self.target_column
        codes = 0 if column is None else tf.cast(X[:, column, None], tf.int32)
        record = tf.gather(np.log(_RECORD_FACTOR * self.highest_rates), codes)
        own = f_mean + _KNEE_OFFSET / tf.nn.relu(tf.sqrt(f_variance) - _UNBENT_STD)
        return tf.maximum(tf.cast(record, own.dtype), own)

    def bend(self, likelihood: Any, X: Any, f_mean: Any, f_variance: Any) -> BentLikelihood:
        """Return the likelihood of rows X [N, D], given the moments [N, 1] of f there."""
        X, likelihood = tf.cast(X, f_mean.dtype), uncensored(likelihood)
        knees = self.knees(X, f_mean, f_variance)
        return BentLikelihood(likelihood, knees, self.variance_terms(likelihood, X))


def highest_rates(columns: Schema, rows: Rows) -> np.ndarray:
    """Return each target's highest rate [targets]. If all are zero, that of one event is used."""
    exposure = rows.inputs[:, -1] if columns.exposure else np.ones(len(rows.values))
    rates = rows.values / np.where(exposure > 0, exposure, np.inf)
    highest = np.zeros(len(columns.target_columns))
    np.maximum.at(highest, columns.target_codes(rows.inputs), rates)
    return np.where(highest > 0, highest, 1 / (exposure.mean() or 1))


def likelihood_at(
    link: BentLink | None, likelihood: Any, X: Any, f_mean: Any, f_variance: Any
) -> Any:
    """Return the likelihood with which to predict rows X. It is bent only if some row needs it."""
    if link is None or np.all(np.asarray(f_variance) <= _UNBENT_STD**2):
        return likelihood
    return link.bend(likelihood, X, f_mean, f_variance)
