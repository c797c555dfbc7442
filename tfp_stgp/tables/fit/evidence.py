"""How well a plan explains the rows: exactly if they are few, and otherwise through neighbours.

Every plan is scored on the same rows, each given the neighbours that suit that plan.
"""

import functools
import math
from collections.abc import Callable, Hashable

import numpy as np
import tensorflow as tf

from ...neighbours.choosing import Metric, Voter, take_turns
from ...neighbours.search import Search
from ...neighbours.whitening import Whitening
from ...reml import vecchia
from ...reml.exact import ExactRows
from ...reml.fisher import Evaluation
from .effects.estimation import fitted_values, prior_design
from .effects.regression import Effect
from .noisy_rows import NoisyRows
from .plan import Plan
from .settings import Sample
from .term_sum import TermSum

Objective = Callable[[np.ndarray], Evaluation | None]  # of the covariance's parameters

_LEVEL_SPREAD = 1e3  # of the prior on the level, in the covariance's unit
_MOST_LISTS = 24  # of neighbours that are kept


def neighbours_key(covariance: TermSum) -> tuple[Hashable, ...]:
    """Return a key that is equal for covariances whose rows have the same neighbours."""
    return tuple(dict.fromkeys(term.metric_key() for term in covariance.terms))


class Evidence:
    """The restricted likelihood of plans, for values at the rows X."""

    def __init__(self, X: np.ndarray, step: float) -> None:
        self.X = X
        # Otherwise rounding would choose between a day before and a day after, and do so
        # differently in each unit.
        jittered = X.copy()
        jittered[:, 0] += 1e-4 * step * np.random.default_rng(1).random(len(X))
        self._jittered = tf.constant(jittered)
        self._lists: dict[Hashable, np.ndarray] = {}
        self._last_rows: tuple[Hashable, vecchia.ConditionedRows] | None = None
        self._fitted_values = functools.lru_cache(1)(functools.partial(fitted_values, X=X))

    @functools.cached_property
    def _exact_rows(self) -> ExactRows:
        return ExactRows(self.X)

    def is_exact(self, sample: Sample) -> bool:
        return len(self.X) <= sample.exact_rows

    def _nearest(self, key: Hashable, metric: Metric, conditionals: int, count: int) -> np.ndarray:
        """Return [R, count + 1]: the nearest earlier rows by one metric, and then the row."""
        key, count = (key, min(conditionals, len(self.X))), min(count, len(self.X) - 1)
        found = self._lists.pop(key, None)
        if found is None or found.shape[1] <= count:
            search = Search((Voter((metric,)),), self._jittered, count, seed=0)
            found = search.earlier(search.sample(conditionals))
        if len(self._lists) >= _MOST_LISTS:
            del self._lists[next(iter(self._lists))]
        self._lists[key] = found
        return np.column_stack([found[:, :count], found[:, -1]])

    def _members(self, covariance: TermSum, sample: Sample) -> np.ndarray:
        """Return the sampled rows with their neighbours, which the terms take turns to name."""
        metrics = {term.metric_key(): term.metric() for term in covariance.terms}
        count = min(sample.neighbours, len(self.X) - 1)
        each = count if len(metrics) <= 2 else math.ceil(2 * count / 3)
        lists = [self._nearest(*pair, sample.conditionals, each) for pair in metrics.items()]
        chosen = take_turns([tf.constant(x[:, :-1]) for x in lists], count)
        return np.column_stack([chosen, lists[0][:, -1]])

    def _conditioned_rows(self, covariance: TermSum, sample: Sample) -> vecchia.ConditionedRows:
        key = neighbours_key(covariance), sample
        if self._last_rows is None or self._last_rows[0] != key:
            members = self._members(covariance, sample)
            self._last_rows = key, vecchia.ConditionedRows(self.X, members)
        return self._last_rows[1]

    def _residuals(self, plan: Plan, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return what the effects leave, the design of a level and any trend, and a penalty.

        Neighbours cannot afford to integrate out every coefficient, so the others are held at
        their estimates. The residuals are then widened by the freedom that those took.
        """
        held: tuple[Effect, ...] = tuple(x for x in plan.effects if x not in plan.trend)
        level = np.full([len(values), 1], _LEVEL_SPREAD * plan.terms.unit**0.5)
        design = np.hstack([level, prior_design(plan.trend, self.X)]) if plan.trend else level
        # A steep trend is taken out first, so that it leaves no large rounding errors.
        values = values - self._fitted_values(held)
        sizes = np.linalg.norm(design, axis=0)
        line = np.linalg.lstsq(design / sizes, values, rcond=None)[0] / sizes
        widening = max(1 - max(plan.freedom - 2, 0) / len(values), 0.25) ** -0.5
        return widening * (values - design @ line), design, float(line @ line / 2)

    def objective(self, plan: Plan, rows: NoisyRows, sample: Sample) -> Objective:
        """Return the negative log-likelihood as a function of the covariance's parameters."""
        covariance, spread = plan.terms, plan.terms.unit**0.5
        likelihood: ExactRows | vecchia.ConditionedRows
        if self.is_exact(sample):
            likelihood, count = self._exact_rows, len(self.X)
            values, design, penalty = rows.values, prior_design(plan.effects, self.X), 0.0
        else:
            likelihood = self._conditioned_rows(covariance, sample)
            count = min(len(self.X), sample.conditionals)
            values, design, penalty = self._residuals(plan, rows.values)
        arrays = values / spread, rows.noise / covariance.unit, design / spread
        constant = penalty + count * math.log(spread)

        def evaluate(parameters: np.ndarray) -> Evaluation | None:
            at = likelihood.evaluate(covariance.with_values(parameters), *arrays)
            return at and at._replace(loss=at.loss + constant)

        return evaluate

    def whitening(self, covariance: TermSum, rows: NoisyRows, sample: Sample) -> Whitening:
        """Return the map that makes the sampled rows independent under the covariance."""
        arguments = covariance, rows.noise / covariance.unit, covariance.unit
        if self.is_exact(sample):
            return self._exact_rows.whitening(*arguments)
        return vecchia.whitening(self.X, self._members(covariance, sample), *arguments)
