"""The restricted marginal likelihood (REML) by which plans are fitted and compared.

It is exact if the rows are few. Otherwise it is Vecchia's (1988) approximation: a sample of the
rows is scored, each given its nearest earlier rows. Every plan is scored on the same sample, with
the neighbours that suit its own kernel.

Where the rows are weak, as with rare events, near ones are pooled, and the pools' means take the
place of the rows. The noise is then taken as known.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tfp_stgp.inference.neighbours.pooling import Pools, have_moved, pool
from tfp_stgp.inference.neighbours.summands import split
from tfp_stgp.inference.neighbours.whitening import PooledWhitening, Whitening
from tfp_stgp.inference.reml.fisher import Evaluation
from tfp_stgp.inference.reml.pairs import Covariance
from tfp_stgp.inference.reml.pooled import PooledCovariance, Scatter

from .effects.estimation import fitted_values, prior_design
from .effects.regression import Effect
from .geometry import Geometry
from .noisy_rows import NoisyRows
from .plan import Plan
from .scored_rows import ScoredPools, ScoredRows
from .settings import Sample, Settings
from .term_sum import TermSum

Objective = Callable[[np.ndarray], Evaluation | None]  # a function of the covariance's parameters

_LEVEL_SPREAD = 1e3  # the standard deviation of the intercept's prior, relative to the values'


def search_rows(X: np.ndarray, geometry: Geometry, settings: Settings) -> np.ndarray:
    """Return the indices of the rows on which plans are compared.

    These are all the rows, unless they are very many. Then they are a few contiguous stretches, and
    a random sample from all over the record. With separate series, a stretch holds whole series.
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
    """The restricted likelihood of any plan, for values at the rows X [N, D].

    :param step: the usual gap between times.
    :param chosen: the indices of the rows to use. By default all are used.
    """

    def __init__(self, X: np.ndarray, step: float, chosen: Any = slice(None)) -> None:
        self.chosen, self._all_rows, self._step = chosen, len(X), step
        self.X = X = X[chosen]
        self._rows = ScoredRows(X, step)
        self.pooled: ScoredPools | None = None
        self._pooled_for: tuple[np.ndarray, TermSum] | None = None  # precisions, and terms
        self._fitted_values = functools.lru_cache(1)(functools.partial(fitted_values, X=X))

    def _row_noise(self, terms: TermSum, rows: NoisyRows) -> np.ndarray:
        """Return the whole noise [N] of the chosen rows: what is known, and what the terms hold."""
        codes = 0 if terms.targets is None else self.X[:, terms.targets.column].astype(int)
        return np.asarray(rows.noise[self.chosen] + terms.unit * terms.learned_noises[codes])

    def pool(
        self, terms: TermSum, rows: NoisyRows, settings: Settings, pools: Pools | None = None
    ) -> None:
        """Pool the rows, unless their noise and the terms have hardly changed.

        New pools have other means, so losses from before and after them cannot be compared.

        :param pools: a model's pools of all the rows, which are used if they are fine enough.
        """
        noise, before = self._row_noise(terms, rows), self._pooled_for
        if len(self.X) <= settings.to_compare.exact_rows:
            return
        if before and not have_moved(1 / noise, before[0]) and terms.is_near(before[1]):
            return
        fewest = settings.to_compare.exact_rows // 2
        if pools is None or len(pools) < fewest or len(pools.rows) > len(self.X):
            pools = pool(split(terms.kernel(), self.X.shape[1])[0], self.X, 1 / noise, fewest)
        self.pooled, self._pooled_for = None, (1 / noise, terms)
        if pools is not None:
            chosen = NoisyRows(self.X, rows.values[self.chosen], noise)
            self.pooled = ScoredPools(pools, chosen, terms, self._step, settings)

    def scored_share(self, sample: Sample) -> float:
        """Return the share of the rows, or of their pools, that the sample scores."""
        scored = self._scored(sample)
        return scored.count(sample) / len(scored.X)

    def _scored(self, sample: Sample) -> ScoredRows:
        return self._rows if self.pooled is None or self._rows.is_exact(sample) else self.pooled

    def is_exact(self, sample: Sample) -> bool:
        return self._scored(sample).is_exact(sample)

    def has_other_neighbours(self, covariance: TermSum, sample: Sample) -> bool:
        """Return whether the covariance calls for other neighbours than the last score used."""
        return self._scored(sample).has_other_neighbours(covariance, sample)

    def _widening(self, plan: Plan) -> float:
        """Return the factor that makes up for the degrees of freedom that the effects used."""
        return float(max(1 - max(plan.freedom - 2, 0) / self._all_rows, 0.25) ** -0.5)

    def residuals(self, plan: Plan, rows: NoisyRows) -> NoisyRows:
        """Return the chosen rows less the effects, scaled up for their degrees of freedom."""
        rows = rows.take(self.chosen)
        values = rows.values - self._fitted_values(plan.effects)
        return rows._replace(values=self._widening(plan) * values)

    def _for_vecchia(self, plan: Plan, rows: NoisyRows) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the residuals [N], the design [N, q] of the intercept and trend, and a penalty.

        Vecchia's likelihood cannot afford to integrate out every coefficient. So only those of this
        design are integrated out, and the others are fixed at their estimates. The residuals are
        scaled up for the degrees of freedom that those used. The penalty is the negative log prior
        density of the line that is subtracted here, up to a constant.
        """
        held: tuple[Effect, ...] = tuple(x for x in plan.effects if x not in plan.trend)
        level = np.full([len(rows.X), 1], _LEVEL_SPREAD * plan.terms.unit**0.5)
        design = np.hstack([level, prior_design(plan.trend, self.X)]) if plan.trend else level
        # A steep trend is taken out first, so that it leaves no large rounding errors.
        values = rows.values - self._fitted_values(held)
        weights = (1 + rows.noise / plan.terms.unit) ** -0.5  # A weak site's value may be wild.
        sizes = np.linalg.norm(design, axis=0)
        weighted = weights[:, None] * design / sizes
        line = np.linalg.lstsq(weighted, weights * values, rcond=None)[0] / sizes
        return self._widening(plan) * (values - design @ line), design, float(line @ line / 2)

    def _as_scored(
        self, scored: ScoredRows, terms: TermSum, rows: NoisyRows, *columns: np.ndarray
    ) -> tuple[Callable[[TermSum], Covariance], list[np.ndarray]]:
        """Return a map from terms to the scored rows' covariance, and their noise and columns.

        The noise is in the terms' unit. If the rows are pooled, the noise and the columns are those
        of precision-weighted means.
        """
        if not isinstance(scored, ScoredPools):
            return lambda terms: terms, [rows.noise[self.chosen] / terms.unit, *columns]
        pools, centres = scored.pools, scored.centres
        precision = terms.unit / self._row_noise(terms, rows)
        averaging, noise = pools.averaging(precision), 1 / np.bincount(pools.labels, precision)
        means = [averaging @ x for x in columns]
        return lambda x: PooledCovariance(x.with_zero_noise(), centres, noise), [noise, *means]

    def objective(self, plan: Plan, rows: NoisyRows, sample: Sample) -> Objective:
        """Return the negative log-likelihood as a function of the covariance's parameters."""
        terms, spread, chosen = plan.terms, plan.terms.unit**0.5, rows.take(self.chosen)
        if self._rows.is_exact(sample):
            values, design, penalty = chosen.values, prior_design(plan.effects, self.X), 0.0
        else:
            values, design, penalty = self._for_vecchia(plan, chosen)
        scored = self._scored(sample)
        likelihood = scored.likelihood(terms, sample)
        values, design, scatter = values / spread, design / spread, None
        # Where the noise is only an estimate, the scatter would put its error into the terms.
        if isinstance(scored, ScoredPools) and terms.log_noise is None:
            precision = terms.unit / chosen.noise
            scatter = Scatter(scored.pools, values, precision, scored.targets(sample))
        covariance_of, (noise, values, design) = self._as_scored(
            scored, terms, rows, values, design
        )
        constant = penalty + scored.count(sample) * math.log(spread)

        def evaluate(parameters: np.ndarray) -> Evaluation | None:
            moved = terms.with_values(parameters)
            at = likelihood.evaluate(covariance_of(moved), values, noise, design)
            if at and scatter and isinstance(scored, ScoredPools):
                at = at.plus(scatter.evaluate(scored.centres.noise_within(moved.terms)))
            return at and at._replace(loss=at.loss + constant)

        return evaluate

    def whitening(self, terms: TermSum, rows: NoisyRows, sample: Sample) -> Whitening:
        """Return the map that makes the sampled rows independent under the terms."""
        scored = self._scored(sample)
        covariance_of, (noise,) = self._as_scored(scored, terms, rows)
        whitening = scored.whitening(terms, covariance_of(terms), noise, sample)
        if not isinstance(scored, ScoredPools):
            return whitening
        return PooledWhitening(whitening, scored.pools, 1 / self._row_noise(terms, rows))
