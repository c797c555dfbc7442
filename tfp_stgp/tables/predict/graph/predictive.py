"""Predictive distributions in TensorFlow operations, which mirror those of `families`.

Those of counts and amounts are in `thresholds.py`.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function

from tfp_stgp.inference.averaging.mixture import SERIES_FREEDOM, StudentMixture, hill_score

from ...families.predictive import WEIGHTS
from ...families.student_t import noise_precisions
from .quantile_search import AmountScale, Scale, find_quantiles


def normal_cdf(x: tf.Tensor) -> tf.Tensor:
    return tf.math.erfc(x * -np.sqrt(0.5)) / 2


def over_nodes(values: tf.Tensor) -> tf.Tensor:
    """Return the expectation [n] of values [n, nodes] at the Gauss-Hermite nodes."""
    return tf.linalg.matvec(values, WEIGHTS)


class RowBeliefs(NamedTuple):
    """One model's posterior at N rows. All but the first two fields are [N], in float64."""

    likelihood: Any  # neither censored nor bent
    X: tf.Tensor
    f_mean: tf.Tensor
    f_std: tf.Tensor
    mean: tf.Tensor  # of a new observation
    std: tf.Tensor
    knees: tf.Tensor | None  # where a log link is bent, if it is: see `families/bent_link.py`

    def each_row(self, values: Any) -> tf.Tensor:
        """Broadcast one number, or a column [N, 1], to [N] in float64."""
        values = tf.cast(tf.convert_to_tensor(values, dtype_hint=tf.float64), tf.float64)
        return tf.reshape(values, [-1]) + tf.zeros_like(self.mean)

    def parameter(self, name: str) -> tf.Tensor:
        """Return a parameter [N] of the likelihood, which may be a function of the rows."""
        floor = getattr(self.likelihood, f"{name}_lower_bound", None)
        value = getattr(self.likelihood, name)
        return self.each_row(evaluate_parameter_or_function(value, self.X, lower_bound=floor))

    def constant(self, name: str) -> float:
        """Return a parameter of the likelihood that is one number, while the graph is traced."""
        with tf.init_scope():
            return float(np.asarray(getattr(self.likelihood, name)).item())


class TracedPredictive:
    """The distribution of a new observation at N rows. This class takes it as Gaussian."""

    def __init__(self, mean: tf.Tensor, std: tf.Tensor) -> None:
        self.mean, self.std = mean, std

    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        """Return the quantiles [Q, N] at the shares [Q, N]."""
        return self.mean + self.std * tf.math.ndtri(shares)

    def interval(self, level: float) -> tf.Tensor:
        """Return the lower and the upper ends [2, N] of the central interval."""
        shares = np.array([[1 - level], [1 + level]]) / 2
        return self.quantiles(tf.zeros_like(self.mean) + shares)


class TracedGaussian(TracedPredictive):
    """The Gaussian distribution under one model, and the base class for the other families."""

    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs.mean, beliefs.std)
        self._beliefs = beliefs


class TracedBernoulli(TracedGaussian):
    def interval(self, level: float) -> tf.Tensor:
        """Return the interval of the probability, since a label's is nearly always 0 to 1."""
        beliefs = self._beliefs
        f = TracedPredictive(beliefs.f_mean, beliefs.f_std).interval(level)
        return tf.cast(beliefs.likelihood.invlink(f), tf.float64)


class TracedStudent(TracedGaussian):
    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        beliefs = self._beliefs
        noises = beliefs.parameter("scale")[:, None] ** 2 / noise_precisions(beliefs.constant("df"))
        inverse_stds = tf.math.rsqrt(tf.square(beliefs.f_std[:, None]) + noises)

        def cdf(errors: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
            return over_nodes(normal_cdf(errors[:, None] * tf.gather(inverse_stds, rows)))

        scale = Scale(tf.zeros_like(self.std), self.std)
        return beliefs.f_mean + find_quantiles(cdf, scale, shares)


def _student_cdf(t: tf.Tensor, freedom: tf.Tensor) -> tf.Tensor:
    """Return Student's distribution function, by Hill's expansion where that is accurate."""
    chances = normal_cdf(tf.sign(t) * hill_score(t, freedom, tf.math.log1p, tf.sqrt))
    few = tf.where(freedom < SERIES_FREEDOM)
    t, freedom = tf.gather_nd(t, few), tf.gather_nd(freedom, few)
    tail = tf.math.betainc(freedom / 2, np.float64(0.5), freedom / (freedom + t * t)) / 2
    return tf.tensor_scatter_nd_update(chances, few, tf.where(t < 0, tail, 1 - tail))


class TracedMixture(TracedPredictive):
    """A mixture in the table's units, presented in the model's units: (y - centre) / spread.

    :param is_positive: whether every member models the logarithm.
    """

    def __init__(
        self, mixture: StudentMixture, centre: float, spread: float, is_positive: bool
    ) -> None:
        self._mixture, self._centre, self._spread = mixture, centre, spread
        mean, variance = mixture.moments()
        self._scale = (AmountScale if is_positive else Scale)(mean, tf.sqrt(variance))
        self._member_scales = tf.sqrt(mixture.latent + mixture.noise)
        super().__init__((mean - centre) / spread, tf.sqrt(variance) / spread)

    def _cdf(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        own, y = StudentMixture(*(tf.gather(x, rows) for x in self._mixture)), y[:, None]
        values = tf.where(own.logged, tf.math.log(tf.nn.relu(y)), y)
        t = (values - own.location) / tf.gather(self._member_scales, rows)
        chances = _student_cdf(tf.clip_by_value(t, -1e100, 1e100), own.freedom)
        return tf.reduce_sum(own.weights * chances, 1)

    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        return (find_quantiles(self._cdf, self._scale, shares) - self._centre) / self._spread


class TracedHurdle(TracedPredictive):
    """An amount that is drawn from `size` with the `chance` [N], and is otherwise zero."""

    def __init__(self, chance: tf.Tensor, size: TracedPredictive) -> None:
        self._chance, self._size = chance, size
        variance = chance * (tf.square(size.std) + (1 - chance) * tf.square(size.mean))
        super().__init__(chance * size.mean, tf.sqrt(variance))

    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        # Where the quantile is zero, the size is asked for the probability 0, which gives zero too.
        return self._size.quantiles(tf.nn.relu(1 - (1 - shares) / self._chance))
