"""Predictions from a few draws of the outer factor, and the inner one's posterior for each."""

import copy
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._conversion import as_tensor
from .._trees import map_tensors
from ..mixing.bound import MixingProblem, MixingSites
from ..mixing.factors import FactorMoments, MarkovFactor
from ..sde.terms import Decomposition
from . import checks


def distinct(X: tf.Tensor) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """The keys of each factor, and each row's."""
    times, index = tf.unique(X[:, 0])
    places = tf.raw_ops.UniqueV2(x=tf.stop_gradient(X[:, 1:]), axis=[0]).idx
    count = tf.reduce_max(tf.pad(places + 1, [(0, 1)]))
    examples = tf.math.unsorted_segment_min(tf.range(tf.size(places)), places, count)
    return [(times[:, None], index), (tf.gather(X[:, 1:], examples), places)]


def for_factor(factor: Any, keys: tf.Tensor) -> tf.Tensor:
    """A chain takes its times in float64."""
    return keys if isinstance(factor, MarkovFactor) else tf.cast(keys, gpflow.default_float())


class MixingPosterior:
    def __init__(
        self,
        problem: MixingProblem,
        state: MixingSites,
        white: tf.Tensor,
        width: int,
        times: Decomposition | None,
    ) -> None:
        self._outer, self._inner, self._noise = problem.outer, problem.inner, problem.noise
        self._onto, self._times = problem.approximation.inner, times
        self._width, self._columns = width, 1
        outer = problem.outer.posterior(state.outer)
        draws = outer.mean + white @ outer.root[0]
        self._record = (
            outer,
            draws,
            problem.inner.posterior(problem.conditional(state, outer, draws)),
        )

    def _served(self) -> "MixingPosterior":
        held = copy.copy(self)
        held._record = map_tensors(lambda x: tf.Variable(x, trainable=False), self._record)
        return held

    def queries(self, Xnew: Any) -> tf.Tensor:
        X = checks.as_queries(Xnew, self._width)
        if X.shape.rank != 2:
            raise ValueError(f"Xnew must have shape [N, {self._width}], not {X.shape}.")
        if self._times:
            self._times.require_defined_at(X[:, 0])
        return X

    def factor(self, which: int, keys: tf.Tensor) -> FactorMoments:
        """With an alternative for each draw, if it is the inner factor and follows the draws."""
        factor: Any = self._inner if which == self._onto else self._outer
        posterior = self._record[2 if which == self._onto else 0]
        return factor.predict(map_tensors(tf.identity, posterior), for_factor(factor, keys))

    def predict_f(self, Xnew: Any) -> MeanAndVariance:
        keys = distinct(self.queries(Xnew))
        (inner_keys, inner_rows), (outer_keys, outer_rows) = keys[self._onto], keys[1 - self._onto]
        inner, outer = self.factor(self._onto, inner_keys), self.factor(1 - self._onto, outer_keys)
        own = inner._replace(mean=tf.reduce_mean(inner.mean, 0, keepdims=True)).pooled()
        a, b = (
            map_tensors(lambda x, rows=rows: tf.gather(x[0], rows), moments)
            for moments, rows in ((outer, outer_rows), (own, inner_rows))
        )
        # Exact if the factors are independent. The draws then correct for how they are not.
        mean = tf.reduce_sum(a.mean * b.mean, 1)
        within = tf.reduce_sum(a.second * b.covariance, (1, 2))
        between = tf.reduce_sum(a.covariance * b.mean[:, None] * b.mean[..., None], (1, 2))
        if inner.mean.shape[0] > 1:
            draws = self._outer.moved(for_factor(self._outer, outer_keys)).values(
                tf.identity(self._record[1])
            )
            draws = tf.gather(draws, outer_rows, axis=1)
            coupled = tf.reduce_sum(draws * tf.gather(inner.mean, inner_rows, axis=1), 2)
            apart = tf.reduce_sum(draws * b.mean, 2)
            mean = tf.reduce_mean(coupled, 0)
            between += tf.math.reduce_variance(coupled, 0) - tf.math.reduce_variance(apart, 0)
        variance = tf.nn.relu(within) + tf.nn.relu(between)
        return checks.finite(mean, "The predicted mean")[:, None], checks.finite(
            variance, "The variance"
        )[:, None]

    def _predict_both(self, X: Any) -> tuple[tf.Tensor, ...]:
        mean, variance = self.predict_f(X)
        return mean, variance, mean, variance + self._noise

    def predict_y(self, Xnew: Any) -> tuple[tf.Tensor, ...]:
        return self._predict_both(Xnew)[2:]

    def predict_log_density(self, data: Any) -> tf.Tensor:
        """Under a Gaussian with the predictive moments. NaN gives 0."""
        mean, variance = self.predict_y(data[0])
        Y = as_tensor(data[1], "Y", mean.dtype)
        if not Y.shape.is_compatible_with(mean.shape):
            raise ValueError(f"Y must have shape {mean.shape} to match X, not {Y.shape}.")
        seen = ~tf.math.is_nan(Y)
        found = gpflow.logdensities.gaussian(tf.where(seen, Y, mean), mean, variance)
        return checks.finite(tf.where(seen, found, 0), "The density")[:, 0]


def arrangement(
    series: np.ndarray, bases: np.ndarray, principal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that put the series and the bases in order, and leave their product as it is."""
    mixing = np.eye(series.shape[1])
    if principal:
        powers = [x.T @ x / len(x) for x in (series, bases)]
        root = np.linalg.cholesky(powers[1] + 1e-12 * (np.trace(powers[1]) or 1) * mixing)
        mixing = root @ np.linalg.eigh(root.T @ powers[0] @ root)[1]
    series, bases = series @ mixing, bases @ np.linalg.inv(mixing).T
    order = np.argsort(-np.mean(series**2, 0) * np.mean(bases**2, 0), kind="stable")
    # By the third moment, since the largest value alone could flip between two lobes.
    mixing = (mixing * np.where(np.sum(bases**3, 0) < 0, -1, 1))[:, order]
    return mixing, np.linalg.inv(mixing).T
