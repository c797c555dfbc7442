"""The distributions of counts and amounts in TensorFlow, by `families/thresholds.py`'s method.

TensorFlow has the incomplete gamma and beta functions, but not their inverses. So the thresholds,
which are their quantiles, come from splines through SciPy's values.
"""

import abc
import functools

import numpy as np
import tensorflow as tf
from scipy import special

from ...families import tweedie_table
from ...families.amounts import TINY
from ...families.counts import NODE_PROBABILITIES
from ...families.predictive import NODES
from .predictive import RowBeliefs, TracedGaussian, TracedPredictive, normal_cdf, over_nodes
from .quantile_search import AmountScale, CountScale, find_quantiles
from .splines import GridSpline

# The splines' grids, in arcsinh(log(shape)). Beyond them, a quantile divided by its shape is taken
# as constant.
_GAMMA_SHAPES = np.linspace(np.arcsinh(-8), np.arcsinh(24), 401)
_WHOLE_SHAPES = np.linspace(0, np.arcsinh(21), 81)
_FARTHEST_KNEE = 1e4  # It stands for infinity in the arithmetic.


def _log_beta_odds(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the logits of a Beta(a, b) variable's quantiles [..., nodes], less log(a / b)."""
    a, b = a[..., None], b[..., None]
    # Each side is found by itself, since a quantile near 1 has lost its distance from 1.
    quantile, rest = (
        special.betaincinv(a, b, NODE_PROBABILITIES),
        special.betaincinv(b, a, NODE_PROBABILITIES[::-1]),
    )
    return np.asarray(np.log(quantile.clip(TINY) / a) - np.log(rest.clip(TINY) / b))


@functools.cache
def _gamma_spline() -> GridSpline:
    shapes = np.exp(np.sinh(_GAMMA_SHAPES))[:, None]
    quantiles = special.gammaincinv(shapes, NODE_PROBABILITIES).clip(TINY)
    return GridSpline([_GAMMA_SHAPES], np.log(quantiles) - np.log(shapes))


@functools.cache
def _beta_spline() -> GridSpline:
    shapes = np.exp(np.sinh(_WHOLE_SHAPES))
    return GridSpline([_WHOLE_SHAPES] * 2, _log_beta_odds(shapes[:, None], shapes))


def _log_gamma_quantiles(shapes: tf.Tensor) -> tf.Tensor:
    """Return the logs [n, nodes] of the quantiles of gamma variables with these shapes [n]."""
    logs = tf.math.log(shapes)
    return logs[:, None] + _gamma_spline()(logs)


def _trigamma(x: tf.Tensor) -> tf.Tensor:
    return tf.math.zeta(np.float64(2), x)


class TracedThresholds(TracedGaussian, abc.ABC):
    """A predictive distribution whose subclass gives P(Y ≤ y | f) and the threshold.

    The abstract methods take values y [n] inside the support, and the indices [n] of their rows.
    Their f includes `_offsets`, so under a log link it is the log of the mean.
    """

    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs)
        self._offsets = self._log_exposures()

    def _log_exposures(self) -> tf.Tensor:
        likelihood, X = self._beliefs[:2]
        mean_at_zero = likelihood.conditional_mean(X, tf.zeros_like(X[:, :1]))
        return tf.math.log(self._beliefs.each_row(mean_at_zero))

    @abc.abstractmethod
    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return P(Y ≤ y | f), for f [n, nodes]."""

    @abc.abstractmethod
    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return the threshold's quantiles [n, nodes] at the normal scores `NODES`."""

    @abc.abstractmethod
    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return the threshold's variance [n]."""

    def _at(self, rows: tf.Tensor) -> list[tf.Tensor]:
        """Return the mean and standard deviation of f, and the offset, each as a column."""
        parts = self._beliefs.f_mean, self._beliefs.f_std, self._offsets
        return [tf.gather(x, rows[:, None]) for x in parts]

    def _knees(self, rows: tf.Tensor) -> tf.Tensor:
        return tf.minimum(tf.gather(self._beliefs.knees, rows[:, None]), _FARTHEST_KNEE)

    def _over_f(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return P(Y ≤ y) by quadrature over f."""
        mean, std, offsets = self._at(rows)
        f = mean + std * NODES
        if self._beliefs.knees is not None:
            knees = self._knees(rows)
            f = tf.minimum(f, knees) + tf.math.log1p(tf.nn.relu(f - knees))
        return over_nodes(self._cdf_given(y, f + offsets, rows))

    def _over_thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return P(Y ≤ y) by quadrature over the threshold."""
        mean, std, offsets = self._at(rows)
        f = self._thresholds(y, rows) - offsets
        if self._beliefs.knees is not None:
            knees = self._knees(rows)
            f = tf.minimum(f, knees) + tf.math.expm1(tf.nn.relu(f - knees))
        return over_nodes(normal_cdf((f - mean) / std))

    def _cdf(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return P(Y ≤ y), by quadrature over whichever of f and the threshold is narrower."""
        f_variance = tf.square(tf.gather(self._beliefs.f_std, rows))
        is_wide = tf.cast(f_variance >= self._threshold_variance(y, rows), tf.int32)
        places, ys, each = (
            tf.dynamic_partition(x, is_wide, 2) for x in (tf.range(tf.size(y)), y, rows)
        )
        chances = [
            tf.cond(tf.size(own) > 0, functools.partial(method, own, which), lambda own=own: own)
            for method, own, which in zip(
                (self._over_f, self._over_thresholds), ys, each, strict=True
            )
        ]
        return tf.ensure_shape(tf.dynamic_stitch(places, chances), [None])


class TracedCounts(TracedThresholds):
    def _largest_value(self) -> tf.Tensor:
        """Return the largest count [N] that each row can have."""
        return self._beliefs.each_row(np.inf)

    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        scale = CountScale(self.mean, self.std, self._largest_value())
        return find_quantiles(self._cdf, scale, shares, self.mean > 0)


class TracedPoisson(TracedCounts):
    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return tf.math.igammac(y[:, None] + 1, tf.exp(f))

    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return _log_gamma_quantiles(y + 1)

    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return _trigamma(y + 1)


class TracedNegativeBinomial(TracedCounts):
    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs)
        self._size = np.float64(1 / beliefs.constant("dispersion"))
        odds = _log_beta_odds(np.exp(np.sinh(_WHOLE_SHAPES)), np.array(self._size))
        self._spline = GridSpline([_WHOLE_SHAPES], odds)

    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        shapes = y[:, None] + tf.ones_like(f)
        return tf.math.betainc(self._size, shapes, tf.sigmoid(np.log(self._size) - f))

    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        logs = tf.math.log1p(y)
        return logs[:, None] + self._spline(logs)

    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return _trigamma(y + 1) + special.zeta(2, self._size)


class TracedBinomial(TracedCounts):
    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs)
        self._trials = beliefs.each_row(beliefs.likelihood.trials_at(beliefs.X))

    def _log_exposures(self) -> tf.Tensor:
        return tf.zeros_like(self.mean)

    def _largest_value(self) -> tf.Tensor:
        return self._trials

    def _shapes(self, y: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the two shapes of the beta variable whose logit is the threshold."""
        return y + 1, tf.gather(self._trials, rows) - y

    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        a, b = (tf.broadcast_to(x[:, None], tf.shape(f)) for x in self._shapes(y, rows))
        return tf.math.betainc(b, a, tf.sigmoid(-f))

    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        log_a, log_b = map(tf.math.log, self._shapes(y, rows))
        return (log_a - log_b)[:, None] + _beta_spline()(log_a, log_b)

    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return tf.add(*map(_trigamma, self._shapes(y, rows)))


class TracedAmounts(TracedThresholds):
    def _probability_of_zero(self) -> tf.Tensor:
        return tf.cast(self.mean <= 0, tf.float64)

    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        scale = AmountScale(self.mean, self.std)
        return find_quantiles(self._cdf, scale, shares, self._probability_of_zero() < shares)


class TracedGamma(TracedAmounts):
    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs)
        self._shapes = beliefs.parameter("shape")
        self._variances = _trigamma(self._shapes)

    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        shapes = tf.gather(self._shapes, rows[:, None])
        return tf.math.igamma(shapes, shapes * tf.exp(tf.math.log(y[:, None]) - f))

    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        shapes = tf.gather(self._shapes, rows)
        return tf.math.log(y * shapes)[:, None] - _log_gamma_quantiles(shapes)

    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return tf.gather(self._variances, rows)


class TracedLogNormal(TracedAmounts):
    """The lognormal's distribution. Here f, with its offset, is the log of the median."""

    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs)
        self._noise = beliefs.parameter("variance")

    def _log_exposures(self) -> tf.Tensor:
        likelihood, X = self._beliefs[:2]
        return tf.math.log(self._beliefs.each_row(likelihood.exposure_at(X)))

    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        stds = tf.sqrt(tf.gather(self._noise, rows[:, None]))
        return normal_cdf((tf.math.log(y[:, None]) - f) / stds)

    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return tf.math.log(y[:, None]) + tf.sqrt(tf.gather(self._noise, rows[:, None])) * NODES

    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        return tf.gather(self._noise, rows)

    def quantiles(self, shares: tf.Tensor) -> tf.Tensor:
        """Return the quantiles in closed form, and by a search where the link is bent."""
        beliefs = self._beliefs
        log_std = tf.sqrt(tf.square(beliefs.f_std) + self._noise)
        plain = tf.exp(TracedPredictive(beliefs.f_mean + self._offsets, log_std).quantiles(shares))
        if beliefs.knees is None:
            return plain
        is_bent = tf.math.is_finite(beliefs.knees) & (self._probability_of_zero() < shares)
        return find_quantiles(self._cdf, AmountScale(self.mean, self.std), shares, is_bent, plain)


class TracedTweedie(TracedAmounts):
    """Tweedie's distribution, from splines through the tables of `families/tweedie_table.py`."""

    def __init__(self, beliefs: RowBeliefs) -> None:
        super().__init__(beliefs)
        table = tweedie_table.tweedie_table(power := beliefs.constant("power"))
        self._slope = 2 - power
        self._intercept = -np.log(self._slope * beliefs.constant("dispersion"))
        rates = tweedie_table.RATES
        self._scores = GridSpline([rates, tweedie_table.OFFSETS], table.scores)
        self._offsets_of_thresholds = GridSpline([rates], table.offsets)
        self._variances = GridSpline([rates], table.variances)

    def _table_coordinates(self, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the table's a [n], and the centre and width [n, 1] of its offsets, in f."""
        a = self._slope * tf.math.log(y) + self._intercept
        centre, width = tf.nn.softplus(a), tf.sqrt(tf.sigmoid(np.log(self._slope) - a))
        return a, (centre[:, None] - self._intercept) / self._slope, width[:, None] / self._slope

    def _cdf_given(self, y: tf.Tensor, f: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        a, centre, width = self._table_coordinates(y)
        scores = self._scores(tf.repeat(a, len(NODES)), tf.reshape((f - centre) / width, [-1]))
        return normal_cdf(tf.reshape(scores, [-1, len(NODES)]))

    def _thresholds(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        a, centre, width = self._table_coordinates(y)
        return centre + width * self._offsets_of_thresholds(a)

    def _threshold_variance(self, y: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        a, _, width = self._table_coordinates(y)
        return (tf.square(width) * self._variances(a))[:, 0]

    def _probability_of_zero(self) -> tf.Tensor:
        chances = self._cdf(tf.zeros_like(self.mean), tf.range(tf.size(self.mean)))
        return tf.where(self.mean > 0, chances, 1)
