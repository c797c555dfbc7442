"""The mixing model's predictions.

They use a few draws of the outer factor, and the inner factor's posterior given each draw.
`__init__.py` defines these terms.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from tfp_stgp.foundations.trees import as_variables, map_tensors
from tfp_stgp.sde.terms import Decomposition

from ..data.rows import Queries
from ..solvers.solver import Conditioned
from .elbo import MixingProblem, MixingSites
from .factors import FactorMoments, MarkovFactor


def _keys_of(rows: Queries) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """Return, for time and then for space, the distinct keys and each row's index [N] into them."""
    times, index = tf.unique(rows.times)
    places = tf.raw_ops.UniqueV2(x=tf.stop_gradient(rows.X[:, 1:]), axis=[0]).idx
    count = tf.reduce_max(tf.pad(places + 1, [(0, 1)]))
    examples = tf.math.unsorted_segment_min(tf.range(tf.size(places)), places, count)
    return [(times[:, None], index), (tf.gather(rows.X[:, 1:], examples), places)]


def _for_factor(factor: Any, keys: tf.Tensor) -> tf.Tensor:
    """Return the keys in the factor's float type. A `MarkovFactor` keeps its times in float64."""
    return keys if isinstance(factor, MarkovFactor) else tf.cast(keys, gpflow.default_float())


class _Results(NamedTuple):
    outer: Any  # the outer factor's posterior
    draws: tf.Tensor  # [S, size], from that posterior
    inner: Any  # the inner factor's posterior, given each draw


class MixingConditioned(Conditioned):
    """The approximate posterior of f, in the form that `Posterior` takes."""

    components = 1

    def __init__(
        self, problem: MixingProblem, sites: MixingSites, over_time: Decomposition | None
    ) -> None:
        self._problem, self._sites, self._over_time = problem, sites, over_time
        self._onto = problem.approximation.inner
        outer = problem.outer.posterior(sites.outer)
        draws = outer.mean + problem.white_noise() @ outer.root[0]
        inner = problem.inner.posterior(problem.conditional_sites(sites, outer, draws))
        self.results = _Results(outer, draws, inner)

    def for_export(self) -> "MixingConditioned":
        held = copy.copy(self)
        held.results = as_variables(self.results)
        return held

    def require_defined_at(self, times: tf.Tensor) -> None:
        if self._over_time:
            self._over_time.require_defined_at(times)

    def factor(self, which: int, keys: tf.Tensor) -> FactorMoments:
        """Return the moments of the factor `which`, `TIME` or `SPACE`, at some keys.

        If it is an inner factor that depends on the outer one, there is one set for each draw.
        """
        factor: Any = self._problem.inner if which == self._onto else self._problem.outer
        posterior = self.results.inner if which == self._onto else self.results.outer
        return factor.predict(map_tensors(tf.identity, posterior), _for_factor(factor, keys))

    def marginals(self, rows: Queries, components: Sequence[int]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean [N, 1] and the variance [N, 1, 1, 1] of f at the rows."""
        keys = _keys_of(rows)
        (inner_keys, inner_rows), (outer_keys, outer_rows) = keys[self._onto], keys[1 - self._onto]
        inner, outer = self.factor(self._onto, inner_keys), self.factor(1 - self._onto, outer_keys)
        pooled = inner._replace(mean=tf.reduce_mean(inner.mean, 0, keepdims=True)).mixture_moments()
        a = map_tensors(lambda x: tf.gather(x[0], outer_rows), outer)
        b = map_tensors(lambda x: tf.gather(x[0], inner_rows), pooled)
        # These moments are exact if the factors are independent. The draws then correct for any
        # dependence.
        mean = tf.reduce_sum(a.mean * b.mean, 1)
        within = tf.reduce_sum(a.second * b.covariance, (1, 2))
        between = tf.reduce_sum(a.covariance * b.mean[:, None] * b.mean[..., None], (1, 2))
        if inner.mean.shape[0] > 1:
            factor = self._problem.outer
            draws = factor.at_keys(_for_factor(factor, outer_keys)).values(
                tf.identity(self.results.draws)
            )
            draws = tf.gather(draws, outer_rows, axis=1)
            coupled = tf.reduce_sum(draws * tf.gather(inner.mean, inner_rows, axis=1), 2)
            apart = tf.reduce_sum(draws * b.mean, 2)
            mean = tf.reduce_mean(coupled, 0)
            between += tf.math.reduce_variance(coupled, 0) - tf.math.reduce_variance(apart, 0)
        variance = tf.nn.relu(within) + tf.nn.relu(between)
        return mean[:, None], variance[:, None, None, None]

    def covariance(self, rows: Queries) -> tf.Tensor:
        raise NotImplementedError("f is not Gaussian, so draw samples for anything joint.")

    def sample(self, rows: Queries, count: Any, seed: tf.Tensor) -> tf.Tensor:
        """Return joint draws [count, N, 1] of f. Each conditions the inner factor on a new outer
        draw.
        """
        problem, keys = self._problem, _keys_of(rows)
        (inner_keys, inner_rows), (outer_keys, outer_rows) = keys[self._onto], keys[1 - self._onto]
        inner_keys = _for_factor(problem.inner, inner_keys)
        outer_keys = _for_factor(problem.outer, outer_keys)
        posterior, at_keys = self.results.outer, problem.outer.at_keys(outer_keys)

        @tf.function(autograph=False)
        def draw_both(seed: tf.Tensor) -> Any:
            outer_seed, inner_seed = tfp.random.split_seed(seed)
            white = tf.random.stateless_normal(posterior.mean.shape, outer_seed, dtype=rows.X.dtype)
            draw = posterior.mean + white @ posterior.root[0]
            given: Any = problem.inner.posterior(
                problem.conditional_sites(self._sites, posterior, draw)
            )
            return at_keys.values(draw)[0], problem.inner.draw(given, inner_keys, inner_seed)

        count = int(tf.get_static_value(count))
        *seeds, outer_seed, inner_seed = tfp.random.split_seed(seed, count + 2)
        outer, inner = map(tf.stack, zip(*map(draw_both, seeds), strict=True))
        outer += problem.outer.residual_draws(outer_keys, count, outer_seed)
        inner += problem.inner.residual_draws(inner_keys, count, inner_seed)
        products = tf.gather(outer, outer_rows, axis=1) * tf.gather(inner, inner_rows, axis=1)
        return tf.reduce_sum(products, 2, keepdims=True)


def ordering_matrices(
    series: np.ndarray, bases: np.ndarray, principal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices [J, J] that put the series [T, J] and the bases [P, J] in a standard
    form.

    Multiplying each by its matrix leaves f unchanged. The largest pattern comes first, and each
    basis has a positive skew. If `principal`, the series are also orthogonal and the bases
    orthonormal.
    """
    mixing = np.eye(series.shape[1])
    if principal:
        powers = [x.T @ x / len(x) for x in (series, bases)]
        root = np.linalg.cholesky(powers[1] + 1e-12 * (np.trace(powers[1]) or 1) * mixing)
        mixing = root @ np.linalg.eigh(root.T @ powers[0] @ root)[1]
    series, bases = series @ mixing, bases @ np.linalg.inv(mixing).T
    order = np.argsort(-np.mean(series**2, 0) * np.mean(bases**2, 0), kind="stable")
    # The third moment sets the sign, since the largest value could jump between two lobes.
    mixing = (mixing * np.where(np.sum(bases**3, 0) < 0, -1, 1))[:, order]
    return mixing, np.linalg.inv(mixing).T
