"""The posterior of f, with the uncertainty of the mean: at any rows, or with a row left out."""

import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from tfp_stgp.foundations.bijector_cache import freeze
from tfp_stgp.foundations.trees import map_tensors
from tfp_stgp.inference.data.checks import finite
from tfp_stgp.inference.data.rows import Queries
from tfp_stgp.inference.neighbours.pooling import Pools
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.posterior import records
from tfp_stgp.inference.posterior.posterior import Posterior
from tfp_stgp.inference.sites.gaussian import NoisyValues, natural
from tfp_stgp.inference.solvers.dense import DensePosterior
from tfp_stgp.inference.solvers.vecchia import Vecchia
from tfp_stgp.inference.solvers.vecchia_posterior import VecchiaPosterior, local_posterior

from ..data.faults import canonical_order
from ..fit.mean import has_coefficient_covariance
from ..fit.noisy_rows import noisy_rows
from ..fit.sites import time_ranks
from .uncertain_mean import ThroughAllRows, ThroughNeighbours, added_variance
from .uncertain_variance import Widening, WithUncertainVariance

_NEIGHBOURS = 24  # Kriging weights from this many neighbours stand for those of a Markov solver.
_LEAST_SHARE = 1e-12
_NEIGHBOURS_LEVERAGE = 0.99  # the cap on a leverage from neighbours, which is only good to 0.01


def fingerprint(model: Any) -> tuple[Any, ...]:
    """Return a key that changes when the model is trained or given other parts."""
    digest = hashlib.sha256()
    for leaf in gpflow.utilities.leaf_components(model).values():
        digest.update(np.asarray(getattr(leaf, "unconstrained_variable", leaf)).tobytes())
    parts = model, model.kernel, model.likelihood, model.mean_function, model.data[0]
    return digest.digest(), id(getattr(model.mean_function, "root", None)), *map(id, parts)


def parameter_values(model: Any) -> np.ndarray:
    """Return a model's unconstrained parameters, sorted so that saving does not reorder them."""
    return np.sort(np.concatenate([np.ravel(x.unconstrained_variable) for x in model.parameters]))


class LatentPosterior:
    """The posterior of f under a frozen copy of a model, which is conditioned on its rows once.

    :param sweep: what `record` returned for the same model earlier, which saves running the filter
        and the smoother again.
    :param is_recent: false for a model from format 1 or 2. Those broke ties between neighbours by
        the order of the rows, and found neighbours for each query alone.
    :param widening: the factor on the variance of forecasts, if there is one.
    """

    def __init__(
        self,
        model: Any,
        sweep: Mapping[str, np.ndarray] | None,
        is_recent: bool,
        widening: Widening | None = None,
    ) -> None:
        self._model, self._is_recent, self._widening = freeze(model), is_recent, widening
        self.likelihood = self._model.likelihood
        self._problem = problem = self._model.as_problem()
        self._pools: Pools | None = None
        if isinstance(solver := problem.solver, Vecchia):
            self._pools = solver.pools
            rows = solver.X, (solver.as_values(problem.sites()[0])[0],)
            self._base: Any = VecchiaPosterior.of(problem.placement, *self._searchable(rows))
        else:
            self._base = records.restored(problem, sweep)

    @functools.cached_property
    def _search_order(self) -> np.ndarray:
        """The order of the timeline's rows in which neighbours are searched for."""
        timeline = self._problem.timeline
        if self._pools is not None:  # Their order does not depend on that of the rows.
            return np.arange(len(self._pools))
        if not self._is_recent:
            return np.arange(len(timeline.X))
        return canonical_order(timeline.exact_rows.numpy(), timeline.Y.numpy()[:, 0])

    def _searchable(self, rows: Any) -> Any:
        """Return arrays over the timeline's rows, rearranged into `_search_order`."""
        return map_tensors(lambda x: tf.gather(x, self._search_order), rows)

    def record(self) -> dict[str, np.ndarray] | None:
        """Return the arrays that a saved model keeps of its posterior, if the solver has any."""
        return records.record(self._base)

    @functools.cached_property
    def _conditioned(self) -> Any:
        """The solver's posterior, plus any known uncertainty of the mean's coefficients."""
        model, base = self._model, self._base
        if not has_coefficient_covariance(model):
            return base
        effects, root = model.mean_function.all_effects(), model.mean_function.root
        if isinstance(base, DensePosterior):
            return ThroughAllRows(base, effects, root)
        if isinstance(base, VecchiaPosterior):
            return ThroughNeighbours(base, base, effects, root, self._pools)
        X, _, noise = noisy_rows(model)
        noise = tf.constant(noise + 1e-10 * noise.mean(), gpflow.default_float())
        rows = NoisyValues(tf.zeros_like(noise), tf.ones_like(noise), noise)
        summands = split(model.kernel, X.shape[1])[0]
        X, rows = self._searchable((tf.constant(X), rows))
        local = local_posterior(summands, X, rows, _NEIGHBOURS, in_cells=self._is_recent)
        return ThroughNeighbours(base, local, effects, root)

    @functools.cached_property
    def posterior(self) -> Posterior:
        model, widths = self._model, (self._model.data[0].shape[1], 1)
        conditioned = self._conditioned
        if self._widening is not None:
            conditioned = WithUncertainVariance(conditioned, self._widening)
        return Posterior(conditioned, model.mean_function, model.likelihood, widths)

    def correlation(self, X: np.ndarray) -> np.ndarray:
        """Return the posterior correlation [N, N] of f at some rows."""
        covariance = self._conditioned.covariance(Queries.of(tf.constant(X)))
        covariance = np.array(finite(covariance, "The covariance"), float).reshape(len(X), len(X))
        sizes = np.sqrt(np.diag(covariance).clip(1e-300))
        correlation = (covariance / sizes / sizes[:, None]).clip(-1, 1)
        np.fill_diagonal(correlation, 1)
        return np.asarray(correlation)

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed rows [N, D], and each one's rank [N] in time order."""
        X, Y = (x.numpy() for x in self._model.data)
        X = X[~np.isnan(Y[:, 0])]
        return X, time_ranks(X)

    @functools.cached_property
    def _sites(self) -> tuple[np.ndarray, ...]:
        """The sites' shifts [N] and precisions [N] in time order, and a variance [N] of f.

        That variance is the part that a site does not act on: White terms, and the residual of any
        pseudo-points.
        """
        problem = self._problem
        shift, precision, _ = natural(problem.sites()[0])
        nugget = problem.placement.decomposition.nugget_covariance(problem.timeline.X)
        unseen = np.ravel(problem.solver.residual()) + np.ravel(nugget)
        return tuple(np.array(x, float).ravel() for x in (shift, precision, unseen))

    def _at_own_rows(self, rows: Queries, ranks: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return four arrays [R] for some fitted rows, which have those ranks in time order.

        They are the mean of f less its mean function, the variance of f, the variance that the
        mean's coefficients add, and each row's kriging weight on its own value. That weight is NaN
        if the row is not among its own neighbours.
        """
        base, conditioned = self._base, self._conditioned
        local = conditioned.local if isinstance(conditioned, ThroughNeighbours) else base
        weighed = local.kriging_weights(rows) if isinstance(local, VecchiaPosterior) else None
        if conditioned is not base:
            found = conditioned.krige(rows, added_variance, *[weighed] * bool(weighed))
        elif weighed:
            found = *base.marginals_from(rows, weighed), np.zeros(len(ranks))
        else:
            found = *base.marginals(rows, range(base.components)), np.zeros(len(ranks))
        own_weight = np.full(len(ranks), np.nan)
        if weighed:
            pools, shares = self._pools, np.ones(len(ranks))
            if pools is None:
                places = np.argsort(self._search_order)[ranks]
            else:
                places, shares = pools.labels[ranks], pools.shares[ranks]
            row, slot = np.nonzero(np.asarray(weighed.index) == places[:, None])
            own_weight[row] = shares[row] * np.asarray(weighed.weights)[row, slot]
        return *(np.array(x, float).ravel() for x in found), own_weight

    def left_out(self, chosen: np.ndarray, in_mean: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the leave-one-out mean and variance [R, 1] of f at the fitted rows `chosen`.

        Each row's site is divided out of its marginal, which gives the cavity. That is then
        corrected for the row's influence on the mean's coefficients.

        :param in_mean: [R], whether each row was among those that the coefficients were fitted to.
        """
        X, ranks = (x[chosen] for x in self._rows)
        rows = Queries.of(tf.constant(X))
        mean, variance, added, own_weight = self._at_own_rows(rows, ranks)
        shift, precision, unseen = (x[ranks] for x in self._sites)
        # Among many rows at one place and time, a row may not be its own neighbour.
        counted = ~np.isnan(own_weight) | (not isinstance(self._base, VecchiaPosterior))
        # Divide the site out, as if the mean's coefficients were known.
        held = np.maximum(variance - unseen, 0)
        share = np.maximum(1 - counted * held * precision, _LEAST_SHARE)
        mean, held = (mean - counted * held * shift) / share, held / share
        is_exact = isinstance(self._base, DensePosterior)
        added /= np.maximum(share if is_exact else 1 - np.nan_to_num(own_weight), _LEAST_SHARE) ** 2
        # The row also moved those coefficients, by its leverage, as in least squares.
        pull = in_mean * added / np.maximum(1 + held * precision, _LEAST_SHARE)
        most_leverage = 1 - _LEAST_SHARE if is_exact else _NEIGHBOURS_LEVERAGE
        freed = 1 / (1 - np.minimum(pull * precision, most_leverage))
        mean -= freed * pull * (shift - precision * mean)
        moments = mean + np.ravel(self._model.mean_function(rows.X)), held + unseen + freed * added
        return tuple(tf.constant(x[:, None], rows.X.dtype) for x in moments)
