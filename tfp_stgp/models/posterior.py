"""Prediction from a smoothed chain."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.base import MeanAndVariance
from gpflow.utilities import assert_params_false

from .._conversion import as_seed, as_tensor
from .._tracing import call_users, map_tensors, unconverted
from ..engines import copies
from ..engines.copies import Copies
from ..engines.engine import Smoothed
from ..inference import predictive
from ..likelihoods.multivariate import noise_covariance, observed_log_density
from ..likelihoods.pointwise import count_latents, is_gaussian
from ..likelihoods.support import in_support, require_in_support, with_exposures
from ..linalg.factor import semidefinite_cholesky
from ..linalg.lanes import total
from ..sde.terms import Decomposition
from . import checks, leftover
from .basis import Basis, explain
from .stream import Stream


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
        record: Stream | Sequence[Smoothed | Copies],
        mean_function: Callable[[tf.Tensor], tf.Tensor],
        likelihood: gpflow.likelihoods.Likelihood,
        width: int,
        columns: int,
    ) -> None:
        self._decomposition = decomposition
        self._bases = tuple(bases)
        self._record = record
        self._outputs = count_latents(likelihood, columns)
        self._chain_count = self._outputs // decomposition.outputs  # each has V outputs
        self._mean_function = mean_function
        self._likelihood = likelihood
        self._width, self._columns = width, columns  # of X and of Y

    @unconverted
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean [N, P] of f, and its variance [N, P], or [P, N, N] with `full_cov`.

        With `full_output_cov` the variance is [N, P, P], and with both flags [N, P, N, P].
        """
        queries = self._queries(Xnew)
        rows = _Rows.of(queries)
        mean, covariance = self._marginals(rows, range(self._decomposition.components))
        mean = _like_rows(
            checks.finite(mean + call_users(self._mean_function, rows.X), "The predicted mean"),
            queries,
        )
        if full_cov:
            return mean, _over_batches(
                lambda X, _: self._covariance(_Rows.of(X), full_output_cov), queries
            )
        return mean, _like_rows(self._across_outputs(covariance, full_output_cov), queries)

    @unconverted
    def predict_components(self, Xnew: Any) -> list[MeanAndVariance]:
        """The mean and variance [N, P] of each term of a sum kernel, without the mean function."""
        queries = self._queries(Xnew)
        moments = (
            self._marginals(_Rows.of(queries), [index])
            for index in range(self._decomposition.components)
        )
        return [
            (
                _like_rows(mean, queries),
                _like_rows(self._across_outputs(covariance, False), queries),
            )
            for mean, covariance in moments
        ]

    @unconverted
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance [N, P] of new observations; [N, P, P] with `full_output_cov`."""
        assert_params_false(self.predict_y, full_cov=full_cov)
        X = self._queries(Xnew)
        if not is_gaussian(self._likelihood):
            assert_params_false(self.predict_y, full_output_cov=full_output_cov)
            found = predictive.moments(self._likelihood, *self._latents(X))
            mean, variance = (_like_rows(checks.finite(x, "A moment of y"), X) for x in found)
            return mean, variance
        mean, variance = self.predict_f(X, full_output_cov=full_output_cov)
        X = tf.cast(X, mean.dtype)
        if full_output_cov:
            return mean, variance + noise_covariance(self._likelihood, X, mean)
        return call_users(self._likelihood.predict_mean_and_var, X, mean, variance)

    @unconverted
    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """The log density [N] of each row of Y, jointly over its cells that are not NaN."""
        assert_params_false(self.predict_log_density, full_cov=full_cov)
        X, Y = self._queries(data[0]), as_tensor(data[1], "Y")
        expected = X.shape[:-1].concatenate([self._columns])
        if not Y.shape.is_compatible_with(expected):
            raise ValueError(
                f"Y must have shape {expected} to match X and the model, not {Y.shape}."
            )
        if (values := tf.get_static_value(Y)) is not None:
            checks.require_no_infinite_targets(values)
        Y = in_support(self._likelihood, X, Y)
        if not is_gaussian(self._likelihood):
            flat = tf.cast(tf.reshape(Y, [-1, self._columns]), gpflow.default_float())
            found = predictive.log_density(self._likelihood, *self._latents(X), flat)
            return _like_rows(checks.finite(found, "The density"), X)
        mean, covariance = self.predict_y(X, full_output_cov=True)
        return checks.finite(
            observed_log_density(tf.cast(Y, mean.dtype) - mean, covariance), "The density"
        )

    @unconverted
    def predict_f_samples(
        self,
        Xnew: Any,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
        *,
        seed: Any = None,
    ) -> tf.Tensor:
        """Draws of f: [S, N, P], or [N, P] without `num_samples`.

        With `full_cov` they are joint over rows and outputs. Without it the rows are independent,
        and so are the outputs unless `full_output_cov`.
        """
        queries, seed = self._queries(Xnew), as_seed(seed)
        count = 1 if num_samples is None else num_samples
        if not tf.is_tensor(count) and (count < 1 or count != int(count)):
            raise ValueError(f"`num_samples` must be a whole number from 1 up, but it is {count}.")
        count = tf.cast(count, tf.int32)

        def draw(X: tf.Tensor, batch: Any) -> tf.Tensor:
            own = tf.random.experimental.stateless_fold_in(seed, batch)
            if full_cov and X.shape[0] != 0:
                return self._joint_samples(_Rows.of(X), count, own)
            mean, variance = self.predict_f(X, full_output_cov=full_output_cov)
            return mean + _independent_draws(
                variance if full_output_cov else tf.linalg.diag(variance), count, own
            )

        draws = checks.finite(_over_batches(draw, queries), "A sample")
        return draws[..., 0, :, :] if num_samples is None else draws

    def update(self, X: Any, Y: Any) -> "Posterior":
        """A new posterior that has also seen rows at or after the last time of this one.

        Its cost does not depend on the length of the history. With Gaussian noise it is exact.
        Otherwise the rule runs on the new rows alone, and the earlier sites are not revised.
        """
        if not isinstance(self._record, Stream):
            raise ValueError(
                "A mean-field posterior, or one with inducing times, cannot be updated. Add the "
                "rows to `model.data` and update the sites."
            )
        X, Y = checks.as_data((X, Y), may_be_empty=True)
        if (X.shape[1], Y.shape[1]) != (self._width, self._columns):
            raise ValueError(
                f"X and Y must have {self._width} and {self._columns} column(s), as in training, "
                f"but their shapes are {X.shape} and {Y.shape}."
            )
        require_in_support(self._likelihood, X, Y)
        seen, last = ~np.isnan(Y).all(1), self._record.origin.time
        if not seen.any():
            return self
        if (early := seen & (X[:, 0] < last)).any():
            raise ValueError(
                f"Row {early.argmax()} is at time {X[early.argmax(), 0]:.17g}, before the last "
                f"time seen ({last:.17g}). An update takes only later rows. For earlier ones, set "
                "`model.data` to all rows and call `model.posterior()` again."
            )
        later = copy.copy(self)
        later._record = self._record.extended(X, Y)
        return later

    def _chains(self, times: tf.Tensor | None = None) -> Sequence[Smoothed | Copies]:
        return self._record.covering(times) if isinstance(self._record, Stream) else self._record

    def _served(self) -> "Posterior":
        """The same posterior, with what grows with the data held in variables."""
        held = copy.copy(self)
        held._record = map_tensors(lambda x: tf.Variable(x, trainable=False), tuple(self._chains()))
        return held

    def _predict_both(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The mean and variance of f, and then of y, from one look at the chains."""
        rows, mean, covariance = self._latents(self._queries(X))
        found = predictive.moments(self._likelihood, rows, mean, covariance)
        of_y = (checks.finite(x, "A moment of y") for x in found)
        return mean, tf.linalg.diag_part(covariance), *of_y

    def _queries(self, Xnew: Any) -> tf.Tensor:
        queries = checks.as_queries(Xnew, self._width)
        self._decomposition.require_defined_at(queries[..., 0])
        return queries

    def _latents(self, queries: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The rows [N, D], and the mean [N, P] and covariance [N, P, P] of f."""
        flat = with_exposures(self._likelihood, tf.reshape(queries, [-1, self._width]))
        return _Rows.of(flat).X, *self.predict_f(flat, full_output_cov=True)

    def _marginals(self, rows: _Rows, components: Sequence[int]) -> MeanAndVariance:
        """The mean [N, P] and covariance [N, chains, V, V] of the sum of some components."""
        weights, rest = [], self._decomposition.nugget_covariance(rows.X, components)
        for basis in self._bases:
            own, left = basis.explain(*rows)
            wanted = basis.term.component in components
            weights.append(own if wanted else tf.zeros_like(own))
            rest += left if wanted else 0
        at = self._anchors(rows), tf.concat(weights, 2)
        found = [copies.marginals(chain, *at) for chain in self._chains(rows.times)]
        mean = checks.finite(tf.concat([mean for mean, _ in found], 1), "The predicted mean")
        covariance = tf.stack([covariance + rest for _, covariance in found], 1)
        variance = tf.linalg.diag_part(checks.finite(covariance, "The predicted variance"))
        return mean, tf.linalg.set_diag(covariance, tf.nn.relu(variance))

    def _across_outputs(self, covariance: tf.Tensor, full: bool) -> tf.Tensor:
        """[N, chains, V, V] -> [N, P, P] or [N, P]. There is one chain, or else V is 1."""
        if full and self._chain_count == 1:
            return covariance[:, 0]
        variance = tf.reshape(tf.linalg.diag_part(covariance), [-1, self._outputs])
        return tf.linalg.diag(variance) if full else variance

    def _cells(self, rows: _Rows) -> tuple[tf.Tensor, tf.Tensor]:
        """The time [N V] and the weights [N V, features] of each output of each row."""
        weights = explain(self._bases, *rows)[0]
        times = tf.repeat(self._anchors(rows), weights.shape[1])
        return times, tf.reshape(weights, [-1, weights.shape[2]])

    def _anchors(self, rows: _Rows) -> tf.Tensor:
        """The time of the state that each row reads."""
        knots = self._bases[0].knots
        return tf.gather(knots.times, knots.steps(rows.times)) if knots else rows.times

    def _between_knots(self, rows: _Rows) -> list[tf.Tensor]:
        """The covariance [N, V, N, V] that inducing times leave out of each basis."""
        return [
            x.knots.covariance(x.form, rows.times, x.by_output(x.weights(rows.X)))
            for x in self._bases
            if x.knots
        ]

    def _covariance(self, rows: _Rows, full_output_cov: bool) -> tf.Tensor:
        """[N, P, N, P] or [P, N, N]."""
        count, outputs, dtype = tf.size(rows.times), self._decomposition.outputs, rows.X.dtype
        shape = [self._chain_count, count, outputs, count, outputs]
        covariance = tf.zeros(shape, dtype)
        if rows.X.shape[0] != 0:
            cells = self._cells(rows)
            explained = [
                copies.joint_covariance(chain, *cells) for chain in self._chains(rows.times)
            ]
            rest = [leftover.covariance(basis, *rows) for basis in self._bases if basis.term.space]
            rest += self._between_knots(rows)
            nugget = self._decomposition.nugget_covariance(rows.X)[:, :, None]
            rest.append(tf.eye(count, dtype=dtype)[:, None, :, None] * nugget)
            covariance = checks.finite(tf.reshape(explained, shape) + total(rest), "The covariance")
        if full_output_cov and self._chain_count == 1:
            return covariance[0]
        own = tf.linalg.diag_part(tf.transpose(covariance, [0, 1, 3, 2, 4]))
        own = tf.reshape(tf.transpose(own, [0, 3, 1, 2]), [self._outputs, count, count])
        return (
            tf.einsum("pij,pq->ipjq", own, tf.eye(self._outputs, dtype=dtype))
            if full_output_cov
            else own
        )

    def _joint_samples(self, rows: _Rows, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """[S, N, P]."""
        cells, outputs, parts = self._cells(rows), self._decomposition.outputs, []
        between = self._between_knots(rows)
        for chain, own in zip(
            self._chains(rows.times), tfp.random.split_seed(seed, self._chain_count), strict=True
        ):
            path, white, *seeds = tfp.random.split_seed(own, 2 + len(self._bases))
            draws = tf.transpose(copies.sample_posterior(chain, *cells, count, path))
            draws = tf.reshape(draws, [count, -1, outputs])
            if self._decomposition.nuggets:
                draws += _independent_draws(
                    self._decomposition.nugget_covariance(rows.X), count, white
                )
            for basis, last in zip(self._bases, seeds, strict=True):
                if basis.term.space:
                    draws += leftover.sample(chain.engine, basis, *rows, count, last)
            if between:
                flat = tf.reshape(total(between), [1, *[tf.size(cells[0])] * 2])
                key = tf.random.experimental.stateless_fold_in(white, 1)
                draws += tf.reshape(_independent_draws(flat, count, key), tf.shape(draws))
            parts.append(draws)
        return tf.concat(parts, -1) + call_users(self._mean_function, rows.X)


def _independent_draws(covariance: tf.Tensor, count: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """[S, N, P] from covariances [N, P, P]."""
    root = semidefinite_cholesky(covariance, exact_zeros=True)
    white = tf.random.stateless_normal(
        [count, tf.shape(root)[0], tf.shape(root)[1]], seed, dtype=root.dtype
    )
    return tf.einsum("npq,snq->snp", root, white)
