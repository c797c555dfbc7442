"""What a table's model believes of f, with the uncertainty of its mean: anywhere, or left out."""

import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._bijectors import freeze
from ..data.checks import finite
from ..data.rows import Queries
from ..effects.uncertainty import WithUncertainMean
from ..neighbours.summands import split
from ..posterior import records
from ..posterior.posterior import Posterior
from ..sites.gaussian import NoisyValues, natural
from ..solvers.neighboured import NeighbouredPosterior, local_posterior
from .coefficients import has_root
from .noisy_rows import noisy_rows

_NEIGHBOURS = 24  # whose weights stand for those of a Markov solver
_LEAST_SHARE = 1e-12
_MOST_LEVERAGE = 0.99  # It comes through neighbours, and so is good to about a hundredth.


def fingerprint(model: Any) -> tuple[Any, ...]:
    """It changes when the model is trained or given other parts."""
    digest = hashlib.sha256()
    for leaf in gpflow.utilities.leaf_components(model).values():
        digest.update(np.asarray(getattr(leaf, "unconstrained_variable", leaf)).tobytes())
    parts = model, model.kernel, model.likelihood, model.mean_function, model.data[0]
    return digest.digest(), id(getattr(model.mean_function, "root", None)), *map(id, parts)


class Beliefs:
    """A snapshot, which sweeps the record once."""

    def __init__(self, model: Any, sweep: Mapping[str, np.ndarray] | None) -> None:
        """With the `record` of an earlier `sweep` of the same model, it does not sweep at all."""
        self._model = freeze(model)
        self.likelihood = self._model.likelihood
        self._problem = self._model.as_problem()
        self._base = records.restored(self._problem, sweep)

    def record(self) -> dict[str, np.ndarray] | None:
        return records.record(self._base)

    @functools.cached_property
    def _conditioned(self) -> Any:
        model, base = self._model, self._base
        if not has_root(model):
            return base
        if isinstance(base, NeighbouredPosterior):
            local = base
        else:
            X, _, noise = noisy_rows(model)
            noise = tf.constant(noise + 1e-10 * noise.mean(), gpflow.default_float())
            rows = NoisyValues(tf.zeros_like(noise), tf.ones_like(noise), noise)
            summands = split(model.kernel, X.shape[1])[0]
            local = local_posterior(summands, self._problem.timeline.exact_rows, rows, _NEIGHBOURS)
        mean = model.mean_function
        return WithUncertainMean(base, local, mean.all_effects(), mean.root)

    @functools.cached_property
    def posterior(self) -> Posterior:
        model, widths = self._model, (self._model.data[0].shape[1], 1)
        return Posterior(self._conditioned, model.mean_function, model.likelihood, widths)

    def correlation(self, X: np.ndarray) -> np.ndarray:
        """[N, N], of f at some rows."""
        covariance = self._conditioned.covariance(Queries.of(tf.constant(X)))
        covariance = np.array(finite(covariance, "The covariance"), float).reshape(len(X), len(X))
        sizes = np.sqrt(np.diag(covariance).clip(1e-300))
        correlation = (covariance / sizes / sizes[:, None]).clip(-1, 1)
        np.fill_diagonal(correlation, 1)
        return np.asarray(correlation)

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The observed rows, and where each comes in time order."""
        X, Y = (x.numpy() for x in self._model.data)
        X = X[~np.isnan(Y[:, 0])]
        return X, np.argsort(np.argsort(X[:, 0], kind="stable"))

    @functools.cached_property
    def _sites(self) -> tuple[np.ndarray, ...]:
        """In time order: shifts, precisions, and the variance of f that a site does not see."""
        problem = self._problem
        shift, precision, _ = natural(problem.sites()[0])
        nugget = problem.placement.decomposition.nugget_covariance(problem.timeline.X)
        unseen = np.ravel(problem.solver.residual()) + np.ravel(nugget)
        return tuple(np.array(x, float).ravel() for x in (shift, precision, unseen))

    def _at_own_rows(self, rows: Queries, ranks: np.ndarray) -> tuple[np.ndarray, ...]:
        """The mean and variance of f less its mean function, whether each row's own site is in
        them, and the variance that the coefficients add to a prediction without that site."""
        base, conditioned, added = self._base, self._conditioned, tf.zeros(len(ranks))
        if isinstance(conditioned, WithUncertainMean):
            mean, variance, added, weighed = conditioned.parts(rows)
        elif isinstance(base, NeighbouredPosterior):
            weighed = base.weighed(rows)
            mean, variance = base.marginals_from(rows, weighed)
        else:
            mean, variance = base.marginals(rows, range(base.components))
            return np.ravel(mean), np.ravel(variance), np.ones(len(ranks)), np.ravel(added)
        is_own = np.asarray(weighed.index) == ranks[:, None]
        own_weight = np.sum(np.where(is_own, weighed.weights, 0), 1)
        # Among many rows at one place and time, a row may not be its own neighbour.
        counted = is_own.any(1) | (not isinstance(base, NeighbouredPosterior))
        added = np.ravel(added) / np.maximum(1 - own_weight, _LEAST_SHARE) ** 2
        return np.ravel(mean), np.ravel(variance), counted, added

    def left_out(self, chosen: np.ndarray, in_mean: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance [R, 1] of f at some of the rows, each without its own site.

        :param in_mean: whether each was among those that set the mean's coefficients.
        """
        X, ranks = (x[chosen] for x in self._rows)
        rows = Queries.of(tf.constant(X))
        mean, variance, counted, added = self._at_own_rows(rows, ranks)
        shift, precision, unseen = (x[ranks] for x in self._sites)
        # Divide the site out, as if the mean's coefficients were known.
        held = np.maximum(variance - unseen, 0)
        share = np.maximum(1 - counted * held * precision, _LEAST_SHARE)
        mean, held = (mean - counted * held * shift) / share, held / share
        # The row also pulled on those coefficients, by its leverage, as in least squares.
        pull = in_mean * added / np.maximum(1 + held * precision, _LEAST_SHARE)
        freed = 1 / (1 - np.minimum(pull * precision, _MOST_LEVERAGE))
        mean -= freed * pull * (shift - precision * mean)
        moments = mean + np.ravel(self._model.mean_function(rows.X)), held + unseen + freed * added
        return tuple(tf.constant(x[:, None], rows.X.dtype) for x in moments)
