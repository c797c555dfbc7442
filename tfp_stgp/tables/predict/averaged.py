"""Predictions from an average over kernels. A plan that is mixed with it is one more member."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import tensorflow as tf

from tfp_stgp.foundations.conversion import as_seed
from tfp_stgp.inference.averaging.draws import draws_by_series
from tfp_stgp.inference.averaging.graph import AverageGraph
from tfp_stgp.inference.averaging.mixture import StudentMixture

from ..data.scaling import Scaling
from ..data.schema import Rows
from ..families.mixture import MixturePredictive
from ..fit.averaged import TableAverage
from ..fit.choices import Choices
from ..fit.member_model import member_model
from ..report.averaged import average_quantities
from ..report.quantities import Quantity, Units
from .answers import PlanAnswers
from .serving import ServedAverage
from .totals import Total

_ROWS_AT_ONCE = 2**16
_GAUSSIAN_FREEDOM = 1e7  # Student's t with these degrees of freedom stands for a Gaussian.


class AveragedAnswers:
    """The `Answers` of an average over kernels.

    :param plan: the answers of `TableModel.model`, which count only if the plan has weight.
    """

    def __init__(
        self, table: TableAverage, plan: PlanAnswers, scaling: Scaling, rows: Rows, choices: Choices
    ) -> None:
        self._table, self._average, self._plan = table, table.series, plan
        self._scaling, self._rows, self._choices = scaling, rows, choices

    def _inputs(self, X: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        codes, times, design = map(np.asarray, self._table.inputs(self._scaling, X))
        return codes, times, design

    def _with_plan(self, mixture: StudentMixture, moments: Callable[[], Any]) -> StudentMixture:
        """Return the mixture with the plan as one more member, if the plan has weight.

        :param moments: a function that returns the plan's mean and variance [R, 1] of f.
        """
        if not (weight := self._table.plan_weight):
            return mixture
        centre, spread = self._scaling.centre, self._scaling.spread
        mean, variance = (tf.cast(x, tf.float64) for x in moments()[:2])
        with tf.init_scope():
            noise = float(self._plan.model_of(0).likelihood.variance.numpy())
        ones, is_logged = tf.ones_like(mean), self._choices.family.link is not None
        plan = StudentMixture(
            weights=weight * ones,
            location=centre + spread * mean,
            latent=spread**2 * variance,
            noise=spread**2 * noise * ones,
            freedom=_GAUSSIAN_FREEDOM * ones,
            logged=tf.fill(tf.shape(mean), is_logged),
        )
        rest = mixture._replace(weights=(1 - weight) * mixture.weights)
        return StudentMixture(*(tf.concat(x, 1) for x in zip(rest, plan, strict=True)))

    def _mixture(self, X: Any) -> StudentMixture:
        own = self._average.predict(*self._inputs(X))
        return self._with_plan(own, lambda: self._plan.latent.posterior.predict_f(X))

    def _in_model_units(self, mixture: StudentMixture) -> MixturePredictive:
        arrays = StudentMixture(*map(np.asarray, mixture))
        return MixturePredictive(arrays, self._scaling.centre, self._scaling.spread)

    def pieces(self, X: np.ndarray) -> list[np.ndarray]:
        column = self._scaling.series
        order = np.argsort(X[:, 0 if column is None else column], kind="stable")
        return np.split(order, range(_ROWS_AT_ONCE, len(X), _ROWS_AT_ONCE))

    def predictive(self, X: Any) -> MixturePredictive:
        return self._in_model_units(self._mixture(X))

    def left_out(self, X: Any, chosen: np.ndarray) -> MixturePredictive:
        own = self._average.left_out(chosen)
        return self._in_model_units(
            self._with_plan(own, lambda: self._plan.latent_left_out(chosen))
        )

    def _draws(self, X: Any, count: int, seed: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the indices [n] of each series' rows, and their draws [count, n]."""
        number = int(as_seed(seed)[1]) % 2**32
        of_plan = np.random.default_rng([number, 1]).random(count) < self._table.plan_weight
        for rows, draws in draws_by_series(self._average, *self._inputs(X), count, number):
            scaled = (draws - self._scaling.centre) / self._scaling.spread
            if of_plan.any():  # There is then only one series.
                scaled[of_plan] = self._plan.draws(np.asarray(X)[rows], int(of_plan.sum()), number)
            yield rows, scaled

    def draws(self, X: Any, count: int, seed: Any) -> np.ndarray:
        result = np.empty([count, len(X)])
        for rows, draws in self._draws(X, count, seed):
            result[:, rows] = draws
        return result

    def totals(
        self, X: np.ndarray, weights: np.ndarray, groups: list[np.ndarray], level: float
    ) -> Iterator[Total]:
        """Yield each group's total, from the cells' exact moments and the draws' correlations."""
        centre, spread = self._scaling.centre, self._scaling.spread
        means, stds = np.empty([2, len(X)])
        for rows in self.pieces(X):
            mean, variance = self._mixture(X[rows]).moments(noisy=False)
            means[rows], stds[rows] = (mean - centre) / spread, np.sqrt(variance) / spread
        cells, count = np.concatenate(groups), self._choices.settings.total_draws
        group = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        sums = scipy.sparse.csr_array((weights[cells], (cells, group)), (len(X), len(groups)))
        totals, variances = np.zeros([len(groups), count]), np.zeros(len(groups))
        for rows, draws in self._draws(X, count, seed=0):
            touched = np.unique(sums[rows].indices)
            own = sums[rows][:, touched].T
            totals[touched] += own @ draws.T
            standard = (draws - draws.mean(0)) / draws.std(0).clip(1e-300)
            variances[touched] += np.var(own @ (standard * stds[rows]).T, 1)
        ends = np.quantile(totals, [(1 - level) / 2, (1 + level) / 2], axis=1)
        yield from map(Total, sums.T @ means, np.sqrt(variances), *ends)

    def quantities(self, units: Units) -> list[Quantity]:
        if self._table.plan_weight:
            return self._plan.quantities(units)
        mean = self._plan.model_of(0).mean_function
        return list(average_quantities(self._average, mean, units, self._choices.settings))

    def model_of(self, code: int) -> Any:
        if not self._scaling.columns.has_separate_series:
            return self._plan.model_of(code)
        return member_model(self._table, self._scaling, self._rows, self._choices, code)

    def for_export(self) -> ServedAverage:
        graph, scaling = AverageGraph(self._average), self._scaling
        plan: Any = self._plan.for_export() if self._table.plan_weight else None

        def predict(X: tf.Tensor) -> StudentMixture:
            own = graph.predict(*self._table.inputs(scaling, X))
            return self._with_plan(own, lambda: plan.predict_f_and_y(X))

        return ServedAverage(predict, scaling, is_positive=self._choices.family.link is not None)
