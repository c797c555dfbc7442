"""The base classes of predictive distributions, and the Gaussian one.

A predictive distribution is that of a new observation y, with f integrated out under its Gaussian
posterior. The *normal score* of a probability p is Φ⁻¹(p).
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erf, ndtr, ndtri

# Gauss-Hermite quadrature, for expectations under a standard normal.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
WEIGHTS /= WEIGHTS.sum()
_LEAST_CHANCE = 2.0**-53  # the smallest distance of a probability from 1 in float64
OVERFLOW = (
    "A prediction overflows, because the model is so unsure there. Predict nearer to the data, and "
    "check that the covariates are in the range of those fitted."
)


def require_no_overflow(*values: np.ndarray) -> None:
    if not all(np.isfinite(x).all() for x in values):
        raise FloatingPointError(OVERFLOW)


def conditional_moments(likelihood: Any, X: Any, draws: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance [S, N] of y, given draws [S, N] of f at X [N, D]."""
    import gpflow
    import tensorflow as tf

    from tfp_stgp.likelihoods import pointwise

    X, F = (tf.constant(np.asarray(x, gpflow.default_float())) for x in (X, draws))
    moments = pointwise.moments(likelihood, X, F[..., None])
    mean, variance = (np.array(x, float)[..., 0] for x in moments)
    return mean, variance


def expected_value(likelihood: Any, X: Any, draws: Any) -> np.ndarray:
    """Return E[y | f] for draws [S, N] of f at X [N, D], in the model's units."""
    values = conditional_moments(likelihood, X, draws)[0]
    require_no_overflow(values)
    return values


def parameter_at(likelihood: Any, name: str, X: Any) -> np.ndarray:
    """Return the value of a likelihood's parameter, which may be a function of the rows X."""
    from gpflow.utilities.parameter_or_function import evaluate_parameter_or_function

    floor = getattr(likelihood, f"{name}_lower_bound", None)
    value = evaluate_parameter_or_function(getattr(likelihood, name), X, lower_bound=floor)
    return np.asarray(value)


def normal_score(chance: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹ of the probabilities, clipped to about ±8.2 so that it is finite."""
    return np.asarray(ndtri(np.clip(chance, _LEAST_CHANCE, 1 - _LEAST_CHANCE)))


def row_uniforms(X: Any, y: np.ndarray) -> np.ndarray:
    """Return a uniform number for each row, for randomised residuals (Dunn and Smyth, 1996).

    It is a hash of the row. So it is the same in whichever piece of a table the row is asked for,
    and it is independent of any generator that may have simulated the data.
    """
    rows = pd.DataFrame(np.column_stack([X, y]) + 0.0)
    keys = pd.util.hash_pandas_object(rows, index=False)
    repeats = keys.groupby(keys).cumcount().to_numpy(np.uint64)
    bits = pd.util.hash_array(keys.to_numpy() + repeats) >> np.uint64(12)
    return np.asarray((bits + 0.5) / 2.0**52)


def mean_absolute_value(offset: Any, std: Any) -> np.ndarray:
    """Return E|x| for x ~ N(offset, std²)."""
    ratio = offset / (np.sqrt(2) * std)
    return np.asarray(offset * erf(ratio) + std * np.sqrt(2 / np.pi) * np.exp(-(ratio**2)))


class Predictive:
    """The distribution of a new observation at each of N rows, in the model's units.

    This class treats y as Gaussian, and subclasses override that. An argument y or x is [N], or one
    number for all the rows. Results, and the attributes `mean` and `std`, are [N].

    :param X: the rows, [N, D].
    :param f_mean: [N, 1], the posterior mean of f.
    :param f_variance: [N, 1], the posterior variance of f.
    """

    largest_z = np.inf  # the largest magnitude that `z` can return

    def __init__(self, likelihood: Any, X: Any, f_mean: Any, f_variance: Any) -> None:
        import tensorflow as tf

        from tfp_stgp.inference.rules import predictive

        from .bent_link import BentLikelihood

        self._belief = likelihood, tf.cast(X, f_mean.dtype), f_mean, f_variance[..., None]
        self._likelihood, self._X = self._belief[:2]
        self._knees: np.ndarray | None = None  # [N, 1], if a log link is bent
        if isinstance(likelihood, BentLikelihood):
            self._likelihood, self._knees = likelihood.plain, np.array(likelihood.knees, float)
        moments = f_mean, f_variance, *predictive.moments(*self._belief)
        self._f, f_variance, self.mean, variance = (np.array(x, float)[:, 0] for x in moments)
        self._f_std, self.std = np.sqrt(f_variance).clip(1e-150), np.sqrt(variance)
        require_no_overflow(self.mean, self.std)

    def _each_row(self, values: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, float), self.mean.shape)

    def log_density(self, y: Any) -> np.ndarray:
        import tensorflow as tf

        from tfp_stgp.inference.rules import predictive

        Y = tf.constant(self._each_row(y)[:, None], self._X.dtype)
        return np.asarray(predictive.log_density(*self._belief, Y))

    def cdf(self, y: Any) -> np.ndarray:
        return np.asarray(ndtr(self.z(y)))

    def above(self, x: Any) -> np.ndarray:
        """Return the probability that a new observation exceeds x."""
        return np.asarray(ndtr(-self.z(x)))

    def quantile(self, share: Any) -> np.ndarray:
        return np.asarray(self.mean + self.std * ndtri(share))

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)

    def results(self, centre: Any, spread: Any, level: float) -> dict[str, np.ndarray]:
        """Return the columns of a prediction, for a target of that centre and spread."""
        mean, lower, upper = (centre + spread * x for x in (self.mean, *self.interval(level)))
        return {"mean": mean, "std": spread * self.std, "lower": lower, "upper": upper}

    def rank(self, y: Any) -> np.ndarray:
        """Return the probability integral transform of y, which is uniform if calibrated."""
        return self.cdf(y)

    def z(self, y: Any) -> np.ndarray:
        """Return the quantile residual: the normal score of `rank`."""
        return np.asarray((y - self.mean) / self.std)

    def crps(self, y: Any) -> np.ndarray:
        """Return the continuous ranked probability score, E|Y - y| - E|Y - Y'| / 2."""
        return np.asarray(mean_absolute_value(y - self.mean, self.std) - self.std / np.sqrt(np.pi))


class NonGaussianPredictive(Predictive):
    """A distribution whose subclass gives `cdf`, from which ranks and residuals follow."""

    largest_z = float(-ndtri(_LEAST_CHANCE))

    def cdf(self, y: Any) -> np.ndarray:
        raise NotImplementedError

    def above(self, x: Any) -> np.ndarray:
        return 1 - self.cdf(x)

    def _probability_below(self, y: np.ndarray, at_most: np.ndarray) -> np.ndarray:
        """Return P(Y < y), given P(Y ≤ y). They differ where the distribution has an atom at y."""
        return at_most

    def rank(self, y: Any) -> np.ndarray:
        """Return the probability integral transform, randomised within an atom at y."""
        y = self._each_row(y)
        at_most = self.cdf(y)
        below = self._probability_below(y, at_most)
        return np.asarray(below + row_uniforms(self._X, y) * (at_most - below))

    def z(self, y: Any) -> np.ndarray:
        return normal_score(self.rank(y))
