"""`Posterior`, which gives GPflow's prediction methods to any solver's result."""

import copy
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.utilities import assert_params_false

from tfp_stgp.foundations.conversion import as_seed, as_tensor
from tfp_stgp.foundations.tracing import call_users, unconverted
from tfp_stgp.likelihoods.multivariate import noise_covariance, observed_log_density
from tfp_stgp.likelihoods.pointwise import count_latents, is_gaussian
from tfp_stgp.likelihoods.support import checked_inputs, checked_targets, require_in_support
from tfp_stgp.likelihoods.switched import count_targets
from tfp_stgp.linalg.factor import normal_draws

from ..data import checks
from ..data.rows import Queries
from ..problems.problem import Problem
from ..rules import predictive
from ..solvers.choice import Use
from ..solvers.solver import Conditioned


def _like_rows(value: tf.Tensor, queries: tf.Tensor) -> tf.Tensor:
    """Reshape a result [all rows, ...] to [batch..., N, ...], for queries [batch..., N, D]."""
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
        conditioned: Conditioned,
        mean_function: Callable[[tf.Tensor], tf.Tensor],
        likelihood: gpflow.likelihoods.Likelihood,
        widths: tuple[int, int],
        problem: Problem | None = None,
    ) -> None:
        """Wrap a solver's result.

        :param widths: the numbers of columns of X and Y.
        :param problem: makes the sites of later rows, for `update`.
        """
        self._conditioned, self._problem = conditioned, problem
        self._mean_function, self._likelihood = mean_function, likelihood
        self.input_width, self.target_width = widths
        self._outputs = count_latents(likelihood, count_targets(likelihood, self.target_width))

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # A solver's result may hold closures.

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __copy__(self) -> "Posterior":
        return self._over(self._conditioned)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Posterior":
        other = copy.copy(self)
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    @unconverted
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean [N, P] of f, and its variance [N, P], or [P, N, N] with `full_cov`.

        With `full_output_cov` the variance is [N, P, P], and with both flags [N, P, N, P].

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: whether to give the covariance between rows.
        :param full_output_cov: whether to give the covariance between outputs.
        """
        queries = self._queries(Xnew)
        rows = Queries.of(queries)
        mean, covariance = self._marginals(rows, range(self._conditioned.components))
        mean += call_users(self._mean_function, rows.X)
        mean = _like_rows(checks.finite(mean, "The predicted mean"), queries)
        if full_cov:
            return mean, _over_batches(
                lambda X, _: self._covariance(Queries.of(X), full_output_cov), queries
            )
        return mean, _like_rows(self._across_outputs(covariance, full_output_cov), queries)

    @unconverted
    def predict_components(self, Xnew: Any) -> list[MeanAndVariance]:
        """Return the mean and variance [N, P] of each term of a sum kernel.

        The mean function is left out.

        :param Xnew: [N, D], at any times and places, in any order.
        """
        queries, components = self._queries(Xnew), []
        for index in range(self._conditioned.components):
            mean, covariance = self._marginals(Queries.of(queries), [index])
            variance = self._across_outputs(covariance, full=False)
            components.append((_like_rows(mean, queries), _like_rows(variance, queries)))
        return components

    @unconverted
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, P] of new observations.

        With `full_output_cov` the variance is [N, P, P].

        :param Xnew: [N, D], at any times and places, in any order.
        :param full_cov: must be False.
        :param full_output_cov: whether to give the covariance between outputs.
        """
        assert_params_false(self.predict_y, full_cov=full_cov)
        X = self._queries(Xnew)
        if not is_gaussian(self._likelihood):
            assert_params_false(self.predict_y, full_output_cov=full_output_cov)
            moments = predictive.moments(self._likelihood, *self._latents(X))
            mean, variance = (_like_rows(checks.finite(x, "A moment of y"), X) for x in moments)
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
        """Return the log density [N] of each row of Y, jointly over its cells that are not NaN.

        :param data: (X [N, D], Y [N, P]). NaN cells of Y are left out.
        :param full_cov: must be False.
        :param full_output_cov: must be False.
        """
        assert_params_false(self.predict_log_density, full_cov=full_cov)
        X, Y = self._queries(data[0]), as_tensor(data[1], "Y")
        expected = X.shape[:-1].concatenate([self.target_width])
        if not Y.shape.is_compatible_with(expected):
            raise ValueError(
                f"Y must have shape {expected} to match X and the model, not {Y.shape}."
            )
        if (values := tf.get_static_value(Y)) is not None:
            checks.require_no_infinite_targets(values)
        Y = checked_targets(self._likelihood, X, Y)
        if not is_gaussian(self._likelihood):
            flat = tf.cast(tf.reshape(Y, [-1, self.target_width]), gpflow.default_float())
            density = predictive.log_density(self._likelihood, *self._latents(X), flat)
            return _like_rows(checks.finite(density, "The density"), X)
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
        """Return draws of f, as [S, N, P], or [N, P] without `num_samples`.

        With `full_cov` they are joint over rows and outputs. Without it the rows are independent,
        and so are the outputs unless `full_output_cov`.

        :param Xnew: [N, D], at any times and places, in any order.
        :param num_samples: how many draws. None gives one, without the leading axis.
        :param full_cov: whether the draws are joint over the rows.
        :param full_output_cov: whether the outputs are joint, where the rows are not.
        :param seed: the same one gives the same draws. None gives new ones each time.
        """
        queries, seed = self._queries(Xnew), as_seed(seed)
        count = 1 if num_samples is None else num_samples
        if not tf.is_tensor(count) and (count < 1 or count != int(count)):
            raise ValueError(f"`num_samples` must be a whole number from 1 up, but it is {count}.")
        count = tf.cast(count, tf.int32)

        def draw(X: tf.Tensor, batch: Any) -> tf.Tensor:
            key = tf.random.experimental.stateless_fold_in(seed, batch)
            if full_cov and X.shape[0] != 0:
                rows = Queries.of(X)
                draws = self._conditioned.sample(rows, count, key)
                return draws + call_users(self._mean_function, rows.X)
            mean, variance = self.predict_f(X, full_output_cov=full_output_cov)
            covariance = variance if full_output_cov else tf.linalg.diag(variance)
            return mean + normal_draws(covariance, count, key)

        draws = checks.finite(_over_batches(draw, queries), "A sample")
        return draws[..., 0, :, :] if num_samples is None else draws

    def update(self, X: Any, Y: Any) -> "Posterior":
        """Return a new posterior that has also seen rows at or after the last time of this one.

        Its cost does not depend on the length of the history. With Gaussian noise it is exact.
        Otherwise the rule runs on the new rows alone, and the earlier sites are not revised.
        The dense engine alone factors all the rows again.

        :param X: [N, D]. A Vecchia model, or the dense engine, takes any times, earlier ones too.
        :param Y: [N, P]. NaN means not observed.
        :raises ValueError: if a row is too early, or at a new place where the model has only
            stations.
        """
        assert self._problem is not None
        self._problem.choose(Use.UPDATE)
        X, Y = checks.as_data((X, Y), may_be_empty=True)
        if (X.shape[1], Y.shape[1]) != (self.input_width, self.target_width):
            raise ValueError(
                f"X and Y must have {self.input_width} and {self.target_width} column(s), as in "
                f"training, but their shapes are {X.shape} and {Y.shape}."
            )
        require_in_support(self._likelihood, X, Y)
        targets = Y[:, : count_targets(self._likelihood, self.target_width)]
        seen, origin = ~np.isnan(targets).all(1), self._conditioned.origin
        assert origin is not None
        if not seen.any():
            return self
        if (early := seen & (X[:, 0] < origin.time)).any():
            raise ValueError(
                f"Row {early.argmax()} is at time {X[early.argmax(), 0]:.17g}, before the last "
                f"time seen ({origin.time:.17g}). An update takes only later rows. For earlier "
                "ones, set `model.data` to all rows and call `model.posterior()` again."
            )
        later = self._problem.on(self._problem.laid_out(X, Y, origin))
        return self._over(self._conditioned.extend(later.solver, later.sites()))

    def for_export(self) -> "Posterior":
        """Return the same posterior, with the arrays that grow with the data held in variables."""
        return self._over(self._conditioned.for_export())

    def _over(self, conditioned: Conditioned) -> "Posterior":
        """Return a posterior of the same model, over another result of its solver."""
        widths = self.input_width, self.target_width
        return Posterior(conditioned, self._mean_function, self._likelihood, widths, self._problem)

    def predict_f_and_y(self, X: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return the mean and variance of f and then of y, predicting f only once."""
        rows, mean, covariance = self._latents(self._queries(X))
        moments = predictive.moments(self._likelihood, rows, mean, covariance)
        of_y = (checks.finite(x, "A moment of y") for x in moments)
        return mean, tf.linalg.diag_part(covariance), *of_y

    def _queries(self, Xnew: Any) -> tf.Tensor:
        """Check the rows at which to predict, and return them as a tensor [..., N, D]."""
        queries = checks.as_queries(Xnew, self.input_width)
        self._conditioned.require_defined_at(queries[..., 0])
        return queries

    def _latents(self, queries: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the rows [N, D], and the mean [N, P] and covariance [N, P, P] of f."""
        flat = checked_inputs(self._likelihood, tf.reshape(queries, [-1, self.input_width]))
        return Queries.of(flat).X, *self.predict_f(flat, full_output_cov=True)

    def _marginals(self, rows: Queries, components: Sequence[int]) -> MeanAndVariance:
        """Return `Conditioned.marginals`, checked to be finite and with no negative variance."""
        mean, covariance = self._conditioned.marginals(rows, components)
        variance = tf.linalg.diag_part(checks.finite(covariance, "The predicted variance"))
        covariance = tf.linalg.set_diag(covariance, tf.nn.relu(variance))
        return checks.finite(mean, "The predicted mean"), covariance

    def _across_outputs(self, covariance: tf.Tensor, full: bool) -> tf.Tensor:
        """Turn covariances [N, chains, V, V] into [N, P, P] if `full`, and else variances [N, P].

        Either there is one chain of P outputs, or there are P chains with V = 1.
        """
        if full and covariance.shape[1] == 1:
            return covariance[:, 0]
        variance = tf.reshape(tf.linalg.diag_part(covariance), [-1, self._outputs])
        return tf.linalg.diag(variance) if full else variance

    def _covariance(self, rows: Queries, full_output_cov: bool) -> tf.Tensor:
        """Return the joint covariance of f: [N, P, N, P] with `full_output_cov`, else [P, N, N]."""
        count, outputs, dtype = tf.size(rows.times), self._outputs, rows.X.dtype
        if rows.X.shape[0] == 0:
            return tf.zeros([0, outputs, 0, outputs] if full_output_cov else [outputs, 0, 0], dtype)
        covariance = checks.finite(self._conditioned.covariance(rows), "The covariance")
        if full_output_cov and covariance.shape[0] == 1:
            return covariance[0]
        by_output = tf.linalg.diag_part(tf.transpose(covariance, [0, 1, 3, 2, 4]))
        by_output = tf.reshape(tf.transpose(by_output, [0, 3, 1, 2]), [outputs, count, count])
        if not full_output_cov:
            return by_output
        return tf.einsum("pij,pq->ipjq", by_output, tf.eye(outputs, dtype=dtype))
