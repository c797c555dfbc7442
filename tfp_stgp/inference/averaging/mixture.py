"""A mixture of Student-t distributions for each row, some of them of the value's logarithm."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import special

# A t distribution with two degrees of freedom or fewer has no variance, and its exponential never
# has a mean. So moments are those of a Gaussian or a lognormal, within these limits.
MIN_DEGREES_OF_FREEDOM, MAX_LOG_VARIANCE = 3.0, 1.0
SERIES_FREEDOM = 12  # From these degrees of freedom, Hill's expansion is accurate to about 1e-9.
_MAX_STEPS, _TOLERANCE = 200, 1e-7
_ROWS_AT_ONCE = 2048  # These stay in the processor's cache.
_LARGEST_LOG = 700.0


def hill_score(t: Any, freedom: Any, log1p: Any, sqrt: Any) -> Any:
    """Return the z for which Φ(z) is Student's distribution function at |t| (Hill, 1970).

    `log1p` and `sqrt` are those of either NumPy or TensorFlow.
    """
    a = freedom - 0.5
    b, y = 48 * a * a, a * log1p(t * t / freedom)
    series = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y * y + 100 + b)
    return ((series + y + 3) / b + 1) * sqrt(y)


def student_cdf(t: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Return Student's distribution function, by Hill's Algorithm 395 where that is accurate."""
    result = special.ndtr(np.copysign(hill_score(t, freedom, np.log1p, np.sqrt), t))
    if (few := np.broadcast_to(freedom < SERIES_FREEDOM, t.shape)).any():
        result[few] = special.stdtr(np.broadcast_to(freedom, t.shape)[few], t[few])
    return np.asarray(result)


class StudentMixture(NamedTuple):
    """A mixture of Student-t distributions for each row, in which each field is [rows, members].

    The methods for moments and densities also work if the fields are tensors.
    """

    weights: Any
    location: Any
    latent: Any  # the squared scale of f
    noise: Any  # the squared scale that a new observation adds
    freedom: Any
    logged: Any  # whether the member describes the logarithm of the value

    def take(self, rows: Any) -> "StudentMixture":
        return StudentMixture(*(x[rows] for x in self))

    def moments(self, noisy: bool = True) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean and variance [rows] of a new observation, or of its expected value."""
        freedom = tf.maximum(tf.convert_to_tensor(self.freedom), MIN_DEGREES_OF_FREEDOM)
        inflation = freedom / (freedom - 2)
        whole = inflation * (self.latent + self.noise)
        variances = whole if noisy else inflation * self.latent
        limited = tf.minimum(whole, MAX_LOG_VARIANCE)
        amounts = tf.exp(tf.where(self.logged, self.location + limited / 2, 0))
        means = tf.where(self.logged, amounts, self.location)
        of_amounts = amounts**2 * tf.math.expm1(tf.minimum(variances, MAX_LOG_VARIANCE))
        variances = tf.where(self.logged, of_amounts, variances)
        mean = tf.reduce_sum(self.weights * means, 1)
        return mean, tf.reduce_sum(self.weights * (variances + (means - mean[:, None]) ** 2), 1)

    def member_log_densities(self, y: Any) -> tf.Tensor:
        """Return each member's log density [rows, members] at y [rows]."""
        y = tf.convert_to_tensor(y, tf.float64)[:, None]
        logs, half = tf.math.log(tf.maximum(y, 1e-300)), (self.freedom + 1) / 2
        spread = self.freedom * (self.latent + self.noise)
        squares = (tf.where(self.logged, logs, y) - self.location) ** 2 / spread
        densities = tf.math.lgamma(half) - tf.math.lgamma(half - 0.5)
        densities -= tf.math.log(np.pi * spread) / 2 + half * tf.math.log1p(squares)
        return densities - tf.where(self.logged, tf.where(y > 0, logs, np.inf), 0)

    def log_density(self, y: Any) -> tf.Tensor:
        """Return the log density [rows] at y [rows]."""
        return tf.reduce_logsumexp(tf.math.log(self.weights) + self.member_log_densities(y), 1)

    def standardised(self, y: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return each member's t statistic [rows, members] at y [rows]."""
        logs = np.log(np.where(y > 0, y, 1))[:, None]
        t = (np.where(self.logged, logs, y[:, None]) - self.location) / scale
        return np.where(self.logged & (y <= 0)[:, None], -1e100, t.clip(-1e100, 1e100))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the chance [rows] of a value no greater than y [rows]."""
        t = self.standardised(y, np.sqrt(self.latent + self.noise))
        return np.asarray(np.sum(self.weights * student_cdf(t, self.freedom), 1).clip(0, 1))

    def quantile(self, share: float) -> np.ndarray:
        """Return the quantile [rows] at the probability `share`."""
        starts = range(0, max(len(self.weights), 1), _ROWS_AT_ONCE)
        pieces = (self.take(slice(start, start + _ROWS_AT_ONCE)) for start in starts)
        return np.concatenate([_quantile(piece, share) for piece in pieces])


def _quantile(mixture: StudentMixture, share: float) -> np.ndarray:
    """Find a quantile by Newton's method, within the bracket that the members' quantiles give."""
    distinct = np.unique(mixture.freedom[:, [0, -1]])  # Only the last member may have its own.
    index = np.searchsorted(distinct, mixture.freedom)
    scale = np.sqrt(mixture.latent + mixture.noise)
    own = mixture.location + scale * special.stdtrit(distinct, share)[index]
    own = np.where(mixture.logged, np.exp(own.clip(-_LARGEST_LOG, _LARGEST_LOG)), own)
    peaks = np.exp(special.gammaln((distinct + 1) / 2) - special.gammaln(distinct / 2))
    peaks = mixture.weights * (peaks / np.sqrt(np.pi * distinct))[index] / scale
    low, high, result = own.min(1), own.max(1), own[:, 0].copy()
    rows, tail = np.arange(len(result)), min(share, 1 - share)
    for _ in range(_MAX_STEPS):
        part, y = mixture.take(rows), result[rows]
        t, freedom = part.standardised(y, scale[rows]), part.freedom
        excess = np.sum(part.weights * student_cdf(t, freedom), 1) - share
        densities = peaks[rows] * np.exp(-(freedom + 1) / 2 * np.log1p(t * t / freedom))
        density = np.sum(densities / np.where(part.logged, np.abs(y)[:, None] + 1e-300, 1), 1)
        low[rows], high[rows] = np.where(excess < 0, [y, high[rows]], [low[rows], y])
        below, above = low[rows], high[rows]
        with np.errstate(all="ignore"):
            newton = y - excess / density
            # A bracket may span many powers of ten.
            middle = np.where(below > 0, np.sqrt(below) * np.sqrt(above), (below + above) / 2)
        inside = (below <= newton) & (newton <= above)
        done = np.abs(excess) < tail * np.where(inside, np.sqrt(_TOLERANCE), _TOLERANCE)
        result[rows] = np.where(inside, newton, np.where(done, y, middle))
        rows = rows[~done & (above - below > 1e-14 * np.abs(y))]
        if not len(rows):
            return np.asarray(result)
    raise FloatingPointError("A quantile is too far in the tail to find. Lower the level.")
