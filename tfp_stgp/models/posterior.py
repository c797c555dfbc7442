"""Prediction from a smoothed chain."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.base import MeanAndVariance
from gpflow.utilities import assert_params_false

from ..engines import paths
from ..engines.engine import Smoothed
from ..engines.marginals import marginals
from ..linalg.lanes import total
from ..sde.terms import Decomposition
from . import checks, leftover
from .basis import Basis


class _Rows(NamedTuple):
    X: tf.Tensor  # [N, D] in GPflow's default float
    times: tf.Tensor  # [N] float64

    @classmethod
    def of(cls, queries: tf.Tensor) -> "_Rows":
        flat = tf.reshape(queries, [-1, queries.shape[-1]])
        return cls(tf.cast(flat, gpflow.default_float()), flat[:, 0])


def _like_rows(value: tf.Tensor, queries: tf.Tensor) -> tf.Tensor:
    """[N, ...] -> [batch..., N, ...]."""
    shaped = tf.reshape(value, tf.concat([tf.shape(queries)[:-1], tf.shape(value)[1:]], 0))
    return tf.ensure_shape(shaped, queries.shape[:-1].concatenate(value.shape[1:]))


def _over_batches(function: Callable[[tf.Tensor, Any], tf.Tensor], queries: tf.Tensor) -> tf.Tensor:
    """Stack `function(rows, batch number)` over the leading axes of [batch..., N, D]."""
    if queries.shape.rank == 2:
        return function(queries, 0)
    flat = tf.reshape(queries, [-1, tf.shape(queries)[-2], queries.shape[-1]])
    results = tf.map_fn(
        lambda index: function(flat[index], index),
        tf.range(tf.shape(flat)[0]),
        fn_output_signature=gpflow.default_float(),
    )
    return tf.reshape(results, tf.concat([tf.shape(queries)[:-2], tf.shape(results)[1:]], 0))


class Posterior:
    """A model's posterior, which predicts without filtering the record again.

    Get one from `model.posterior()`. Its methods take and return the shapes that GPflow's do.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        bases: Sequence[Basis],
        columns: Sequence[Smoothed],
        mean_function: Callable[[tf.Tensor], tf.Tensor],
        likelihood: gpflow.likelihoods.Likelihood,
        width: int,
    ) -> None:
        self._decomposition = decomposition
        self._bases = tuple(bases)
        self._columns = tuple(columns)
        self._mean_function = mean_function
        self._likelihood = likelihood
        self._width = width

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean [N, P] of f, and its variance [N, P], or [P, N, N] with `full_cov`.

        With `full_output_cov` the variance is [N, P, P], and with both flags [N, P, N, P].
        """
        queries = checks.as_queries(Xnew, self._width)
        rows = _Rows.of(queries)
        [(mean, variance)] = self._marginals(rows, [range(self._decomposition.components)])
        mean = checks.finite(mean + self._mean_function(rows.X), "The predicted mean")
        mean, variance = _like_rows(mean, queries), _like_rows(variance, queries)
        if not full_cov:
            return mean, tf.linalg.diag(variance) if full_output_cov else variance
        covariance = _over_batches(lambda X, _: self._covariance(_Rows.of(X)), queries)
        if full_output_cov:
            identity = tf.eye(len(self._columns), dtype=covariance.dtype)
            covariance = tf.einsum("...pij,pq->...ipjq", covariance, identity)
        return mean, covariance

    def predict_components(self, Xnew: Any) -> list[MeanAndVariance]:
        """The mean and variance [N, P] of each term of a sum kernel, without the mean function."""
        queries = checks.as_queries(Xnew, self._width)
        each = [[component] for component in range(self._decomposition.components)]
        return [
            (_like_rows(mean, queries), _like_rows(variance, queries))
            for mean, variance in self._marginals(_Rows.of(queries), each)
        ]

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance [N, P] of new observations."""
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)
        X = checks.as_queries(Xnew, self._width)
        mean, variance = self.predict_f(X)
        return self._likelihood.predict_mean_and_var(tf.cast(X, mean.dtype), mean, variance)

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """The log density [N] of each row of Y. NaN cells add nothing."""
        assert_params_false(
            self.predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
        )
        X, Y = checks.as_queries(data[0], self._width), checks.as_tensor(data[1], "Y")
        expected = X.shape[:-1].concatenate([len(self._columns)])
        if not Y.shape.is_compatible_with(expected):
            raise ValueError(
                f"Y must have shape {expected} to match X and the model, not {Y.shape}."
            )
        if (values := tf.get_static_value(Y)) is not None:
            checks.require_no_infinite_targets(values)
        mean, variance = self.predict_y(X)
        missing = tf.math.is_nan(Y)
        cells = gpflow.logdensities.gaussian(
            tf.where(missing, mean, tf.cast(Y, mean.dtype)), mean, variance
        )
        return tf.reduce_sum(tf.where(missing, tf.zeros_like(cells), cells), -1)

    def predict_f_samples(
        self,
        Xnew: Any,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
        *,
        seed: Any = None,
    ) -> tf.Tensor:
        """Draws of f: [S, N, P], or [N, P] without `num_samples`. They are joint if `full_cov`."""
        queries, seed = checks.as_queries(Xnew, self._width), paths.as_seed(seed)
        count = 1 if num_samples is None else num_samples
        if not tf.is_tensor(count) and (count < 1 or count != int(count)):
            raise ValueError(f"`num_samples` must be a whole number from 1 up, but it is {count}.")

        def draw(X: tf.Tensor, batch: Any) -> tf.Tensor:
            own = tf.random.experimental.stateless_fold_in(seed, batch)
            if full_cov and X.shape[0] != 0:
                return self._joint_samples(_Rows.of(X), tf.cast(count, tf.int32), own)
            mean, variance = self.predict_f(X)
            return tfp.distributions.Normal(mean, tf.sqrt(variance)).sample(int(count), seed=own)

        draws = checks.finite(_over_batches(draw, queries), "A sample")
        return draws[..., 0, :, :] if num_samples is None else draws

    def _marginals(self, rows: _Rows, groups: Sequence[Sequence[int]]) -> list[MeanAndVariance]:
        """The moments [N, P] of the sum of each group of components."""
        weights = [basis.weights(rows.X) for basis in self._bases]
        leftovers = [
            basis.temporal_variance(rows.times) * basis.leftover_variance(rows.X, own)
            for basis, own in zip(self._bases, weights, strict=True)
        ]

        def within(group: Sequence[int], parts: Sequence[tf.Tensor]) -> list[tf.Tensor]:
            pairs = zip(self._bases, parts, strict=True)
            return [x if basis.term.component in group else tf.zeros_like(x) for basis, x in pairs]

        stacked = tf.stack([tf.concat(within(group, weights), 1) for group in groups], 1)
        found = [marginals(smoothed, rows.times, stacked) for smoothed in self._columns]
        means = checks.finite(tf.stack([mean for mean, _ in found], 1), "The predicted mean")
        variances = tf.stack([tf.linalg.diag_part(covariance) for _, covariance in found], 1)
        variances = checks.finite(variances, "The predicted variance")
        results = []
        for index, group in enumerate(groups):
            rest = total(within(group, leftovers)) + self._decomposition.nugget_variance(
                rows.X, group
            )
            results.append((means[..., index], tf.nn.relu(variances[..., index] + rest[:, None])))
        return results

    def _weights(self, X: tf.Tensor) -> tf.Tensor:
        return tf.concat([basis.weights(X) for basis in self._bases], 1)

    def _covariance(self, rows: _Rows) -> tf.Tensor:
        """[P, N, N]."""
        if rows.X.shape[0] == 0:
            return tf.zeros([len(self._columns), 0, 0], rows.X.dtype)
        weights = self._weights(rows.X)
        explained = [
            paths.joint_covariance(smoothed, rows.times, weights) for smoothed in self._columns
        ]
        rest = [leftover.covariance(basis, *rows) for basis in self._bases if basis.term.space]
        return total(
            [
                tf.stack(explained),
                tf.linalg.diag(self._decomposition.nugget_variance(rows.X)),
                *rest,
            ]
        )

    def _joint_samples(self, rows: _Rows, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """[S, N, P]."""
        weights, columns = self._weights(rows.X), []
        for smoothed, own in zip(
            self._columns, tfp.random.split_seed(seed, len(self._columns)), strict=True
        ):
            path, white, *seeds = tfp.random.split_seed(own, 2 + len(self._bases))
            draws = paths.sample_posterior(smoothed, rows.times, weights, count, path)
            if self._decomposition.nuggets:
                noise = tf.random.stateless_normal(tf.shape(draws), white, dtype=draws.dtype)
                draws += tf.sqrt(self._decomposition.nugget_variance(rows.X))[:, None] * noise
            for basis, last in zip(self._bases, seeds, strict=True):
                if basis.term.space:
                    draws += leftover.sample(smoothed.engine, basis, *rows, count, last)
            columns.append(tf.transpose(draws))
        return tf.stack(columns, -1) + self._mean_function(rows.X)
