"""What a table's model believes of f, with the uncertainty of its mean: anywhere, or left out."""

import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from .._bijectors import freeze
from ..data.rows import Queries
from ..effects.uncertainty import WithUncertainMean
from ..neighbours.summands import split
from ..posterior import records
from ..posterior.posterior import Posterior
from ..sites.gaussian import NoisyValues, natural
from ..solvers.neighboured import NeighbouredPosterior, local_posterior
from .noisy_rows import has_coefficients, noisy_rows

_NEIGHBOURS = 24  # whose weights stand for those of a Markov solver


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
        self._problem = self._model.as_problem()
        self._base = records.restored(self._problem, sweep)

    def record(self) -> dict[str, np.ndarray] | None:
        return records.record(self._base)

    @functools.cached_property
    def _conditioned(self) -> Any:
        model, base = self._model, self._base
        if not has_coefficients(model) or model.mean_function.root is None:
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

    def left_out(self, chosen: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance [R, 1] of f at some of the rows, each without its own site."""
        problem, X = self._problem, self._model.data[0].numpy()
        ranks = np.argsort(np.argsort(X[:, 0], kind="stable"))[chosen]
        rows, conditioned = Queries.of(tf.constant(X[chosen])), self._conditioned
        if isinstance(conditioned, WithUncertainMean):
            mean, variance, added, (index, weights, _) = conditioned.parts(rows)
            own_weight = np.sum(np.where(index == ranks[:, None], weights, 0), 1)
            added = np.asarray(added) / np.maximum(1 - own_weight, 1e-12) ** 2
        else:
            mean, variance = conditioned.marginals(rows, range(conditioned.components))
            added = np.zeros(len(chosen))
        # A site sees only the part of f that the solver holds.
        nugget = problem.placement.decomposition.nugget_covariance(rows.X)
        rest = np.ravel(problem.solver.residual())[ranks] + np.ravel(nugget)
        held = np.maximum(np.ravel(variance) - rest, 0)
        shift, precision = (np.ravel(x)[ranks] for x in natural(problem.sites()[0])[:2])
        share = np.maximum(1 - held * precision, 1e-12)
        mean = (np.ravel(mean) - held * shift) / share + np.ravel(self._model.mean_function(rows.X))
        moments = mean, held / share + rest + added
        return tuple(tf.constant(x[:, None], rows.X.dtype) for x in moments)
