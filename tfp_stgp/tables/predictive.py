"""The distribution of a new observation, given a Gaussian belief about f."""

import warnings
from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import scipy.stats
import tensorflow as tf
from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function
from scipy.special import ndtr, ndtri, polygamma

from ..inference import predictive
from ..likelihoods import NegativeBinomial, Poisson
from ..likelihoods.pointwise import is_gaussian
from .scaling import Scaling

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_WEIGHTS /= _WEIGHTS.sum()
_BISECTIONS = 40
_MOST_COUNT = 2.0**52


def family(likelihood: Any) -> str:
    """The name of a likelihood whose quantiles are known, or else that of its class."""
    kind = type(likelihood)
    if kind is gpflow.likelihoods.Poisson and likelihood.invlink is tf.exp:
        return "poisson"
    names = {
        gpflow.likelihoods.StudentT: "student-t",
        gpflow.likelihoods.Bernoulli: "bernoulli",
        Poisson: "poisson",
        NegativeBinomial: "negative-binomial",
    }
    return "gaussian" if is_gaussian(likelihood) else names.get(kind, kind.__name__)


def student_scale(likelihood: Any, X: Any) -> np.ndarray:
    floor = likelihood.scale_lower_bound
    return np.asarray(evaluate_parameter_or_function(likelihood.scale, X, lower_bound=floor))


def _bisect(below: Callable[[Any], Any], low: Any, high: Any) -> np.ndarray:
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        less = below(middle)
        low, high = np.where(less, middle, low), np.where(less, high, middle)
    return np.asarray((low + high) / 2)


class Predictive:
    """In the model's units. This class takes y as Gaussian; its subclasses know better."""

    def __init__(
        self, likelihood: Any, X: tf.Tensor, f_mean: tf.Tensor, f_variance: tf.Tensor
    ) -> None:
        self._belief = likelihood, tf.cast(X, f_mean.dtype), f_mean, f_variance[..., None]
        self._likelihood, self._X = self._belief[:2]
        moments = f_mean, f_variance, *predictive.moments(*self._belief)
        self._f, f_variance, self.mean, variance = (np.array(x, float)[:, 0] for x in moments)
        self._f_std, self.std = np.sqrt(f_variance).clip(1e-150), np.sqrt(variance)
        if not np.isfinite([self.mean, self.std]).all():
            raise FloatingPointError(
                "A prediction overflows, because the model is so unsure there. Predict nearer to "
                "the data, and check that the covariates are in the range of those fitted."
            )

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(
            predictive.log_density(*self._belief, tf.constant(y[:, None], self._X.dtype))
        )

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(ndtr((y - self.mean) / self.std))

    def quantile(self, share: float) -> np.ndarray:
        return np.asarray(self.mean + self.std * ndtri(share))

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def results(self, scaling: Scaling, level: float) -> dict[str, np.ndarray]:
        """The columns of a prediction, in the table's units."""
        centre, spread = scaling.centre, scaling.spread
        mean, lower, upper = (centre + spread * x for x in (self.mean, *self.interval(level)))
        return {"mean": mean, "std": spread * self.std, "lower": lower, "upper": upper}

    def rank(self, y: np.ndarray) -> np.ndarray:
        """Where each value falls in its distribution: uniform if the model is calibrated."""
        return self.cdf(y)


class _Student(Predictive):
    def cdf(self, y: np.ndarray) -> np.ndarray:
        # Given a Gamma precision, the noise is Gaussian too.
        half = float(self._likelihood.df) / 2
        precisions = scipy.stats.gamma.isf(ndtr(_NODES), half) / half
        scale = student_scale(self._likelihood, self._X).reshape(-1, 1)
        spread = np.sqrt(self._f_std[:, None] ** 2 + scale**2 / precisions)
        return np.asarray(ndtr((y - self._f)[:, None] / spread) @ _WEIGHTS)

    def quantile(self, share: float) -> np.ndarray:
        reach = self.std / np.sqrt(min(share, 1 - share))  # Chebyshev's bound
        return _bisect(lambda y: self.cdf(y) < share, self.mean - reach, self.mean + reach)


class _Discrete(Predictive):
    def rank(self, y: np.ndarray) -> np.ndarray:
        below, share = self.cdf(y - 1), np.random.default_rng(0).random(len(y))
        return np.asarray(below + share * (self.cdf(y) - below))


class _Labels(_Discrete):
    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0, np.where(y < 1, 1 - self.mean, 1))

    def quantile(self, share: float) -> np.ndarray:
        return np.where(1 - self.mean < share, 1.0, 0.0)

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the probability, since that of the label is nearly always 0 to 1."""
        reach, link = ndtri((1 + level) / 2) * self._f_std, self._likelihood.invlink
        return np.asarray(link(self._f - reach)), np.asarray(link(self._f + reach))


class _Counts(_Discrete):
    """A count is at most k when the log of its mean is below a random threshold of known law."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        with np.errstate(divide="ignore"):
            self._log_rate = np.log(self.mean) - self._f_std**2 / 2
        dispersion = getattr(self._likelihood, "dispersion", None)
        self._size = None if dispersion is None else 1 / np.asarray(dispersion).item()

    def _threshold(self, k: np.ndarray) -> Any:
        if self._size is None:
            return scipy.stats.gamma(k[:, None] + 1)
        return scipy.stats.betaprime(k[:, None] + 1, self._size, scale=self._size)

    def _cdf(self, k: np.ndarray, rows: Any) -> np.ndarray:
        centre, width = self._log_rate[rows, None], self._f_std[rows, None]
        variance = polygamma(1, k + 1) + polygamma(1, self._size or np.inf)  # of the threshold
        chances = np.empty(len(k))
        # Quadrature needs a smooth integrand, so it runs over the narrower of the two.
        over_f = width[:, 0] ** 2 < variance
        rates = np.exp(centre[over_f] + width[over_f] * _NODES)
        chances[over_f] = self._threshold(k[over_f]).sf(rates) @ _WEIGHTS
        distinct, index = np.unique(k[~over_f], return_inverse=True)
        thresholds = np.log(self._threshold(distinct).ppf(ndtr(_NODES)))[index]
        chances[~over_f] = ndtr((thresholds - centre[~over_f]) / width[~over_f]) @ _WEIGHTS
        return chances

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0, self._cdf(y.clip(0), slice(None)))

    def quantile(self, share: float) -> np.ndarray:
        # Cantelli's bounds. The answer is above `low`, and at most `high`.
        low = np.floor(self.mean - self.std * np.sqrt(1 / share - 1) - 1).clip(-1, _MOST_COUNT)
        high = np.ceil(self.mean + self.std * np.sqrt(share / (1 - share))).clip(0, _MOST_COUNT)
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = (low[rows] + high[rows]) // 2
            less = self._cdf(middle, rows) < share
            low[rows[less]], high[rows[~less]] = middle[less], middle[~less]
        return np.asarray(high)


def predictive_of(likelihood: Any, *belief: tf.Tensor) -> Predictive:
    kinds = {
        "gaussian": Predictive,
        "student-t": _Student,
        "bernoulli": _Labels,
        "poisson": _Counts,
        "negative-binomial": _Counts,
    }
    name = family(likelihood)
    if name not in kinds:
        warnings.warn(
            f"The quantiles of {name} are not known, so the intervals are those of a Gaussian "
            "with the same mean and variance.",
            RuntimeWarning,
            stacklevel=3,
        )
    return kinds.get(name, Predictive)(likelihood, *belief)
