"""How well a plan explains the rows: exactly if they are few, and otherwise through neighbours.

Every plan is scored on the same rows, each given the neighbours that suit that plan.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...neighbours.whitening import Whitening
from ...reml import vecchia
from ...reml.exact import ExactRows
from ...reml.fisher import Evaluation
from .effects.estimation import fitted_values, prior_design
from .effects.regression import Effect
from .geometry import Geometry
from .neighbour_lists import NeighbourLists
from .noisy_rows import NoisyRows
from .plan import Plan
from .settings import Sample, Settings
from .term_sum import TermSum

Objective = Callable[[np.ndarray], Evaluation | None]  # of the covariance's parameters

_LEVEL_SPREAD = 1e3  # of the prior on the level, in the covariance's unit


def stretches(X: np.ndarray, geometry: Geometry, settings: Settings) -> np.ndarray:
    """Return the rows that a search sees: all, or of very many, stretches and a scattering.

    A stretch of separate series holds whole series, and not a few times of them all.
    """
    count, series = len(X), geometry.series_column
    if count <= settings.most_search_rows:
        return np.arange(count)
    length = settings.most_search_rows // settings.stretches
    starts = np.linspace(0, count - length, settings.stretches).astype(int)
    scattered = np.random.default_rng(0).choice(count, settings.scattered_rows)
    order = np.arange(count) if series is None else np.argsort(X[:, series], kind="stable")
    return np.union1d(order[starts[:, None] + np.arange(length)], scattered)


class Evidence:
    """The restricted likelihood of plans, for values at the rows X.

    :param chosen: the rows that it looks at, if not all.
    """

    def __init__(self, X: np.ndarray, step: float, chosen: Any = slice(None)) -> None:
        self.chosen, self._all_rows = chosen, len(X)
        self.X = X = X[chosen]
        self._neighbours = NeighbourLists(X, step)
        self._last: tuple[Any, Any] = None, None  # the last score's members, and their rows
        self._fitted_values = functools.lru_cache(1)(functools.partial(fitted_values, X=X))

    @functools.cached_property
    def _exact_rows(self) -> ExactRows:
        return ExactRows(self.X)

    def is_exact(self, sample: Sample) -> bool:
        return len(self.X) <= sample.exact_rows

    def _conditioned_rows(self, covariance: TermSum, sample: Sample) -> vecchia.ConditionedRows:
        members = self._neighbours.members(covariance, sample)
        if not np.array_equal(members, self._last[0]):
            self._last = members, vecchia.ConditionedRows(self.X, members)
        return self._last[1]

    def has_other_neighbours(self, covariance: TermSum, sample: Sample) -> bool:
        """Return whether the covariance calls for other neighbours than the last score used."""
        if self.is_exact(sample):
            return False
        return not np.array_equal(self._neighbours.members(covariance, sample), self._last[0])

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
        widening = max(1 - max(plan.freedom - 2, 0) / self._all_rows, 0.25) ** -0.5
        return widening * (values - design @ line), design, float(line @ line / 2)

    def objective(self, plan: Plan, rows: NoisyRows, sample: Sample) -> Objective:
        """Return the negative log-likelihood as a function of the covariance's parameters."""
        covariance, spread, rows = plan.terms, plan.terms.unit**0.5, rows.take(self.chosen)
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
        arguments = covariance, rows.noise[self.chosen] / covariance.unit, covariance.unit
        if self.is_exact(sample):
            return self._exact_rows.whitening(*arguments)
        return vecchia.whitening(self.X, self._neighbours.members(covariance, sample), *arguments)
