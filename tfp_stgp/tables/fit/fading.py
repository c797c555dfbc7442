"""A slope in less than a year of rows may be part of a yearly cycle, and must then not go on.

So a trend has to fit better than an arc of that cycle. If it does not, a smooth term takes its
place, under which the slope fades within months and the interval grows as wide as the cycle.
"""

import dataclasses

import numpy as np

from ...reading.dates import DAY
from ...reml.fisher import Parameters
from ..data.durations import MONTH
from .effects.bases import Harmonics
from .effects.estimation import fitted_values, misfit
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


def may_be_a_season(plan: Plan, rows: NoisyRows, evidence: Evidence, settings: Settings) -> bool:
    """Return whether the plan has a trend that a yearly cycle would explain about as well.

    The rows' times are in days, and the plan's effects are estimated.
    """
    if not plan.trend or np.ptp(rows.X[:, 0]) >= _YEAR:
        return False
    (trend,), (level, *others) = plan.trend, plan.effects
    size = trend.variances[0] * (_YEAR / rows.X[:, 0].std()) ** 2
    cycle = Effect("cycle", Harmonics(_YEAR, np.ones(1)), np.full(2, size))
    values = rows.values - fitted_values([x for x in others if x is not trend], rows.X)
    whitening = evidence.whitening(plan.terms, rows, settings.to_refine)
    of_line, of_cycle = (
        misfit([level, x], evidence.X, values[evidence.chosen], whitening) for x in (trend, cycle)
    )
    return (of_cycle - of_line) / 2 < settings.straightness_nats


def with_fading_slope(plan: Plan, geometry: Geometry, settings: Settings) -> Plan:
    """Return the plan with a smooth term in place of its trend."""
    (trend,), steps = plan.trend, settings.fading_days / geometry.step
    ends = np.array([[0.0], [settings.fading_days]])
    rise = float(np.ptp(fitted_values([trend], ends)))
    # The record is too short to say how long the term lasts or how far it goes, so both are fixed.
    lasts = Parameters.logs_of(steps, 1.0, steps, steps)
    smooth = dataclasses.replace(Matern.over_time(geometry, 2.5, steps), parameters=lasts)
    variance = variance_parameter(rise**2 / plan.terms.unit)
    variance = dataclasses.replace(variance, low=variance.values, high=variance.values)
    terms = (*plan.terms.terms, Field("fading slope", variance, (smooth,)))
    return plan.with_trend().with_covariance(dataclasses.replace(plan.terms, terms=terms))
