"""Bayesian averaging over structural kernels, for short series and for separate series.

A few dozen rows cannot choose a kernel, so many kernels are drawn from a prior and weighted by
their marginal likelihoods (`inference/averaging`). This file decides when a table gets that
average, and gives it the table's effects as a design matrix.
"""

import dataclasses
from typing import Any

import numpy as np
import tensorflow as tf

from tfp_stgp.inference.averaging.average import Average
from tfp_stgp.inference.averaging.panel import Panel
from tfp_stgp.inference.averaging.prior import draw_kernels
from tfp_stgp.inference.averaging.weighing import fit_average, reweigh_on_panel

from ..data.scaling import Scaling
from ..data.schema import Rows, Schema
from ..options import AUTO
from . import damped_trend, default_effects
from .choices import Choices
from .effects.bases import Plane
from .effects.calendar_bases import MonthlyHarmonics
from .effects.regression import Effect
from .requested_effects import requested_effects
from .seasons import Seasons


def plan_weight(
    columns: Schema, rows: Rows, choices: Choices, has_callbacks: bool = False
) -> float:
    """Return the optimised plan's weight, from 0 to 1. The average over kernels has the rest."""
    own_parts = choices.kernel, choices.mean_function, choices.inference, columns.size
    if columns.space or columns.targets:
        return 1.0
    if any(x is not None for x in own_parts) or not choices.names_family:
        return 1.0
    if not choices.family.is_transformed_gaussian or {choices.method, choices.engine} != {"auto"}:
        return 1.0
    if columns.has_separate_series:
        return 0.0
    # `max_steps` and callbacks imply an optimiser, and rows at a single time are not a series.
    if has_callbacks or choices.max_steps is not None or not np.ptp(rows.inputs[:, 0]):
        return 1.0
    first, last = choices.settings.averaged_rows
    return float(np.clip((len(rows.values) - first) / (last - first), 0, 1))


def coefficient_map(effect: Effect) -> np.ndarray:
    """Return the root [p, p] of the prior covariance of an effect's p coefficients.

    It maps standard normal coefficients to the effect's own.
    """
    levels = np.ones([1, 1]) if effect.levels is None else effect.levels.root
    return np.kron(levels, np.diag(np.sqrt(effect.variances)))


def _design(effects: tuple[Effect, ...], X: Any) -> tf.Tensor:
    """Return the design [N, P] at rows X [N, D], for coefficients that are standard normal.

    Its last columns stand for groups that the fitted rows do not contain.
    """
    X = tf.convert_to_tensor(X, tf.float64)
    columns, unseen = [], []
    for effect in effects:
        values = effect.basis(X)
        if effect.levels is not None:
            weights, left = effect.levels.explain(X)
            unseen.append(tf.sqrt(left[:, None] * effect.variances) * values)
            size = effect.level_count * len(effect.variances)
            values = tf.reshape(weights[:, :, None] * values[:, None], [-1, size])
        columns.append(values @ coefficient_map(effect))
    return tf.concat([*columns, *unseen], 1)[:, 1:]  # Each series' level replaces the intercept.


def _effects(X: np.ndarray, scaling: Scaling, choices: Choices, step: float) -> tuple[Effect, ...]:
    """Return the effects of the mean, with priors for a target of variance 1.

    The trend and the seasons of fixed period are left out, because the averaged kernels hold them.
    """
    settings = choices.settings
    mean = default_effects.regression(X, np.array([-1.0, 1.0]), scaling, settings.many_groups)
    variances = np.append(1, np.ones(len(mean.columns)) * mean.inflation)
    plane = Effect("mean", Plane(tuple(map(int, mean.columns))), variances)
    asked = requested_effects(X, scaling, dataclasses.replace(choices, trend=False), 1.0)
    months = [
        Effect("season", basis, np.full(2 * len(basis.multiples), 1 / len(basis.multiples)))
        for period in choices.periods
        for basis in Seasons(step, scaling, X[:, 0]).harmonics(
            [period / scaling.spreads[0]], settings.most_harmonics
        )
        if isinstance(basis, MonthlyHarmonics)
    ]
    return plane, *mean.effects, *asked, *months


def _inputs(effects: tuple[Effect, ...], scaling: Scaling, X: Any) -> tuple[Any, Any, Any]:
    codes = tf.zeros_like(X[:, 0]) if scaling.series is None else X[:, scaling.series]
    return codes, X[:, 0], _design(effects, X)


def _panel(effects: tuple[Effect, ...], scaling: Scaling, X: Any, y: Any, step: float) -> Panel:
    codes, times, design = map(np.asarray, _inputs(effects, scaling, X))
    return Panel.of(codes, times, y, design, step)


@dataclasses.dataclass(frozen=True, eq=False)
class TableAverage:
    """A fitted average over kernels, with the effects that make up its design.

    Its times are in the unit of X, and its values are in the unit of the table's target.
    """

    series: Average
    effects: tuple[Effect, ...]  # in the order of `Regression.all_effects`, with no coefficients
    plan_weight: float  # the weight of the optimised plan, which is mixed with the average
    # The parameters of `TableModel.model` when it was built. They show whether the user has trained
    # it since.
    parameters: np.ndarray | None = None

    @classmethod
    def fit(
        cls,
        scaling: Scaling,
        rows: Rows,
        choices: Choices,
        step: float,
        weight: float,
        progress: bool,
    ) -> "TableAverage":
        """Return the average over kernels for the rows.

        :param step: the usual gap between times, in the unit of X.
        :param weight: the weight of the optimised plan.
        """
        X, sizes = scaling.inputs(rows.inputs).numpy(), choices.settings.weighing
        effects = _effects(X, scaling, choices, step)
        months = [x.basis.period for x in effects if isinstance(x.basis, MonthlyHarmonics)]
        periods = [x / scaling.spreads[0] for x in choices.periods]
        periods = [x / step for x in periods if x not in months and x > 1.5 * step]
        trend = choices.trend if isinstance(choices.trend, bool) else None
        is_one_dated = scaling.columns.dated and not scaling.columns.has_separate_series
        if trend is None and is_one_dated:
            trend = (
                False
                if damped_trend.slope_may_be_a_season(X, rows.values, choices.settings)
                else None
            )
        is_logged = choices.family.link is not None
        scales = not is_logged, is_logged or choices.likelihood.lower() == AUTO
        panel = _panel(effects, scaling, X, rows.values, step)
        kernels = draw_kernels(sizes.kernels, periods, trend)
        return cls(fit_average(panel, kernels, scales, sizes, progress), effects, weight)

    def inputs(self, scaling: Scaling, X: Any) -> tuple[Any, Any, Any]:
        """Return the series' code [N], the time [N] and the design [N, P] of the rows X."""
        return _inputs(self.effects, scaling, X)

    def on_rows(self, scaling: Scaling, rows: Rows, choices: Choices) -> "TableAverage":
        """Return the average conditioned on other rows.

        What the series share is kept, unless the rows have other groups. Then all is fitted again.
        """
        X, step = scaling.inputs(rows.inputs).numpy(), self.series.panel.step
        if any(x.levels and x.levels.seen_in(X) is not x.levels for x in self.effects):
            return self.fit(scaling, rows, choices, step, self.plan_weight, progress=False)
        panel = _panel(self.effects, scaling, X, rows.values, step)
        series = reweigh_on_panel(self.series, panel, choices.settings.weighing)
        return dataclasses.replace(self, series=series)
