"""Replacing a linear trend by a damped one, in a record of less than a year.

A slope in such a record may be part of a yearly cycle, and must then not be extrapolated. So a
trend has to fit better than an arc of that cycle. If it does not, a Matérn-5/2 term takes its
place, under which the slope fades within months and the interval grows as wide as the cycle.
"""

import dataclasses

import numpy as np

from tfp_stgp.files.reading.dates import DAY
from tfp_stgp.inference.neighbours.whitening import NeighbourWhitening, Whitening
from tfp_stgp.inference.reml.fisher import Parameters

from ..data.durations import MONTH
from . import default_effects
from .effects.bases import Harmonics, Plane, Slope
from .effects.estimation import estimate_as_independent, fitted_values, penalised_sum_of_squares
from .effects.regression import Effect
from .evidence import Evidence
from .geometry import Geometry
from .noisy_rows import NoisyRows
from .plan import Plan
from .settings import Settings
from .terms.base import variance_parameter
from .terms.field import Field
from .terms.matern import Matern

_YEAR = 12 * MONTH / DAY


def _gain_of_line(
    level: Effect, trend: Effect, X: np.ndarray, y: np.ndarray, whitening: Whitening
) -> float:
    """Return the nats by which a line fits better than a yearly cycle. Times are in days."""
    size = trend.variances[0] * (_YEAR / X[:, 0].std()) ** 2
    cycle = Effect("cycle", Harmonics(_YEAR, np.ones(1)), np.full(2, size), trend.levels)
    return (
        penalised_sum_of_squares([level, cycle], X, y, whitening)
        - penalised_sum_of_squares([level, trend], X, y, whitening)
    ) / 2


def may_be_a_season(plan: Plan, rows: NoisyRows, evidence: Evidence, settings: Settings) -> bool:
    """Return whether an estimated plan has a trend that a yearly cycle would explain as well."""
    if not plan.trend or np.ptp(rows.X[:, 0]) >= _YEAR:
        return False
    (trend,), (level, *others) = plan.trend, plan.effects
    values = rows.values - fitted_values([x for x in others if x is not trend], rows.X)
    whitening = evidence.whitening(plan.terms, rows, settings.to_refine)
    gain = _gain_of_line(level, trend, evidence.X, values[evidence.chosen], whitening)
    return gain < settings.straightness_nats


def slope_may_be_a_season(X: np.ndarray, values: np.ndarray, settings: Settings) -> bool:
    """Return whether a yearly cycle explains one series' slope about as well as a line does.

    Unlike `may_be_a_season`, this needs no plan: it takes the rows as independent.
    """
    if not 0 < np.ptp(X[:, 0]) < _YEAR:
        return False
    y = (values - values.mean()) / default_effects.spread_of(values)
    level, trend = Effect("mean", Plane(), np.array([1e6])), default_effects.trend(X, 1e6)
    noise = estimate_as_independent([level, trend], X, y, 1.0)[1]
    whitening = NeighbourWhitening.independent(np.full(len(y), noise))
    return _gain_of_line(level, trend, X, y, whitening) < settings.straightness_nats


def with_fading_slope(plan: Plan, geometry: Geometry, settings: Settings) -> Plan:
    """Return the plan with a Matérn-5/2 term in place of its linear trend."""
    (trend,), steps = plan.trend, settings.fading_days / geometry.step
    assert isinstance(trend.basis, Slope)
    slope = np.sqrt(np.mean(np.square(np.asarray(trend.coefficients)))) / trend.basis.spread
    rise = float(slope * settings.fading_days)
    # The record is too short to estimate this term's lengthscale or variance, so both are fixed.
    lasts = Parameters.logs_of(steps, 1.0, steps, steps)
    smooth = dataclasses.replace(Matern.over_time(geometry, 2.5, steps), parameters=lasts)
    variance = variance_parameter(rise**2 / plan.terms.unit)
    variance = dataclasses.replace(variance, low=variance.values, high=variance.values)
    terms = (*plan.terms.terms, Field("fading slope", variance, (smooth,)))
    return plan.with_trend().with_covariance(plan.terms.with_terms(terms))
